"""The range of each row over a box, and the pieces that those ranges rule out."""

import math

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.relaxations.perspective.hulls import find_live, link_value
from dmdist.relaxations.perspective.workspace import Perspective


@shared
def take_activities(model: Perspective, lo: Floats, hi: Floats, rows: int) -> bool:
    """Notes the ranges of the first so many rows. False if some column has no live piece."""
    for k in range(rows):
        model.limits[k].lowest = model.limits[k].highest = 0.0
    for i in range(len(lo)):
        if not find_live(model.hulls, i, lo[i], hi[i]):
            return False
        column = model.hulls.columns[i]
        for j in range(column.first_link, column.end_link):
            link = model.hulls.links[j]
            if link.row < model.piecewise:
                link.least, link.most = _range_of(model, i, j, lo[i], hi[i])
                model.limits[link.row].lowest += link.least
                model.limits[link.row].highest += link.most
        for k in range(model.piecewise, rows):
            a = model.table[k, i] * (lo[i] - column.centre)
            b = model.table[k, i] * (hi[i] - column.centre)
            model.limits[k].lowest += min(a, b)
            model.limits[k].highest += max(a, b)
    return True


@inline
def _range_of(model: Perspective, i: int, j: int, lo: float, hi: float) -> tuple[float, float]:
    least, most = math.inf, -math.inf
    for p in range(model.hulls.columns[i].first_live, model.hulls.columns[i].end_live):
        a, b = max(model.hulls.pieces[p].start, lo), min(model.hulls.pieces[p].end, hi)
        if a <= b:
            first, second = link_value(model.hulls, i, j, p, a), link_value(model.hulls, i, j, p, b)
            least, most = min(least, first, second), max(most, first, second)
    return least, most


@routine
def may_narrow(
    model: Perspective,
    i: int,
    old: tuple[float, float],
    new: tuple[float, float],
    rows: int,
    do: bool,
) -> bool:
    """Whether the first so many rows can hold once a column is narrowed. `do` narrows it."""
    column, fine = model.hulls.columns[i], True
    for j in range(column.first_link, column.end_link):
        link = model.hulls.links[j]
        if link.row < model.piecewise:
            least, most = _range_of(model, i, j, new[0], new[1])
            fine &= _may_hold(model, link.row, least - link.least, link.most - most, do)
            if do:
                link.least, link.most = least, most
    for k in range(model.piecewise, rows):
        factor = model.table[k, i]
        rise, fall = factor * (new[0] - old[0]), factor * (old[1] - new[1])
        fine &= _may_hold(model, k, max(rise, -fall), max(fall, -rise), do)
    return fine


@inline
def _may_hold(model: Perspective, k: int, rise: float, fall: float, do: bool) -> bool:
    limit = model.limits[k]
    lowest, highest = limit.lowest + rise, limit.highest - fall
    if do:
        limit.lowest, limit.highest = lowest, highest
    room = limit.margin + 1e-12 * limit.step
    return bool(lowest <= limit.most + room and highest >= limit.least - room)


@shared
def empty_forms(model: Perspective, lo: Floats, hi: Floats) -> None:
    """A form whose terms are of one sign is 0 just if they all are. No row says that exactly."""
    n = len(model.convex)
    for j in range(len(model.forms)):
        rising = falling = moving = False
        for i in range(n):
            factor = model.forms[j, i]
            rising, falling = rising or factor > 0.0, falling or factor < 0.0
            moving |= factor != 0.0 and hi[i] > 0.0
        if not moving:
            lo[n + j], hi[n + j] = max(lo[n + j], 0.0), min(hi[n + j], 0.0)
        elif lo[n + j] == hi[n + j] == 0.0 and not (rising and falling):
            for i in range(n):
                hi[i] = 0.0 if model.forms[j, i] != 0.0 else hi[i]


@shared
def propagate(model: Perspective, lo: Floats, hi: Floats) -> bool:
    """Cuts off each outer piece that a piecewise row cannot afford. False if the box is empty."""
    rows, is_tight = model.piecewise, False
    empty_forms(model, lo, hi)
    if not take_activities(model, lo, hi, rows):
        return False
    for k in range(rows):
        if not _may_hold(model, k, 0.0, 0.0, False):
            return False
        is_tight |= not _may_hold(model, k, model.limits[k].step, model.limits[k].step, False)
    for i in range(len(lo) if is_tight else 0):
        first = model.hulls.columns[i].first_live
        last = model.hulls.columns[i].end_live - 1
        old = (lo[i], hi[i])
        while first < last and not may_narrow(model, i, old, _span(model, first, old), rows, False):
            first += 1
        while last > first and not may_narrow(model, i, old, _span(model, last, old), rows, False):
            last -= 1
        new = _span(model, first, old)[0], _span(model, last, old)[1]
        if new[0] > old[0] or new[1] < old[1]:
            if not may_narrow(model, i, old, new, rows, True):
                return False
            lo[i], hi[i] = new
    return True


@inline
def _span(model: Perspective, p: int, ends: tuple[float, float]) -> tuple[float, float]:
    return max(model.hulls.pieces[p].start, ends[0]), min(model.hulls.pieces[p].end, ends[1])
