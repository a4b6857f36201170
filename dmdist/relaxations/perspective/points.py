"""Good points: rounding a relaxed point to pieces, and diving for whole numbers."""

import math

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import inline, shared
from dmdist.linalg.vectors import copy, dot, fill, long_dot, sum_of
from dmdist.polytope.domain import is_on_the_plane, make_feasible
from dmdist.relaxations.perspective.active_set import take_gradient
from dmdist.relaxations.perspective.activities import empty_forms, may_narrow, take_activities
from dmdist.relaxations.perspective.bound import ROUNDING
from dmdist.relaxations.perspective.hulls import find_live, link_value
from dmdist.relaxations.perspective.solver import relax
from dmdist.relaxations.perspective.workspace import Perspective
from dmdist.relaxations.qp.active_set import Stop, next_pause
from dmdist.tree.run import Run, cutoff, discard, offer

LO, HI, POINT = 0, 1, 2
"""The rows of a trial."""
LEAST_FRACTION = 1e-7

_EXACT = 1e-23  # What a round may still promise at a trial point, as a share of a typical value.
_GUARD = 4.0  # In a column's `thin`. So far a form keeps from a jump, lest rounding cross it.


@shared
def offer_trial(model: Perspective, run: Run) -> bool:
    """Offers the trial's variables as they are, if they are feasible. True if they are taken."""
    u, n, limits = model.trial[POINT], len(model.convex), model.limits
    for j in range(len(model.forms)):
        u[n + j] = dot(model.forms[j], u[:n])
    run.tally.evaluations += 1
    value, v = model.constant + take_gradient(model, u), model.vector[: len(u)]
    for k in range(len(limits)):
        limits[k].at = long_dot(model.table[k], v) if k >= model.piecewise else 0.0
    for i in range(len(u)):
        column = model.hulls.columns[i]
        if not find_live(model.hulls, i, u[i], u[i]) or (column.integer and u[i] != np.rint(u[i])):
            return False
        value += v[i] * (model.linear[i] + column.d * v[i])
        for j in range(column.first_link, column.end_link):
            term = link_value(model.hulls, i, j, column.first_live, u[i])
            if model.hulls.links[j].row == len(limits):
                value += term
            else:
                limits[model.hulls.links[j].row].at += term
    for k in range(len(limits)):
        limit = limits[k]
        if not limit.least - limit.margin <= limit.at <= limit.most + limit.margin:
            return False
    doubt = ROUNDING * (model.magnitude + abs(value - model.constant)) + model.doubt
    if model.domain.integral and abs(value - run.tally.value) <= doubt:
        for i in range(n):  # Rounding may have put two points in the wrong order.
            if u[i] != run.point[i]:
                discard(run, min(value, run.tally.value) - doubt)
    return offer(run, value, u[:n])


@shared
def try_rounding(model: Perspective, lo: Floats, hi: Floats, run: Run) -> bool:
    """Offers a good point of a box, near the trial's. True if that is a clear gain."""
    least, most, u, before = model.trial[LO], model.trial[HI], model.trial[POINT], cutoff(run)
    copy(lo, least)
    copy(hi, most)
    _loosen(model, 1.0)
    found = _decide(model, least, most, u) and _dive(model, least, most, u, run)
    _loosen(model, 0.0)
    if not found:
        return False
    n, domain = len(model.convex), model.domain
    for i in range(n):
        dust = 16.0 * EPSILON * domain.mass
        u[i] = least[i] if u[i] < least[i] + dust else most[i] if u[i] > most[i] - dust else u[i]
        if abs(u[i] - model.hulls.columns[i].centre) < dust:
            u[i] = min(max(model.hulls.columns[i].centre, least[i]), most[i])
    if model.slack >= 0:
        u[model.slack] = 0.0
        u[model.slack] = domain.mass - sum_of(u[:n])
    make_feasible(u[:n], least[:n], most[:n], domain.mass)
    if not is_on_the_plane(u[:n], domain):
        return False
    return offer_trial(model, run) and run.tally.value < before


@inline
def _loosen(model: Perspective, share: float) -> None:
    """Lets the rows take up the guards, since their forms may have to be right on their jumps."""
    for k in range(len(model.limits)):
        limit = model.limits[k]
        limit.least = limit.given_least - share * limit.give
        limit.most = limit.given_most + share * limit.give


@inline
def _decide(model: Perspective, lo: Floats, hi: Floats, u: Floats) -> bool:
    """Decides every column: first those at rest, then the others from the largest down."""
    if not take_activities(model, lo, hi, len(model.limits)):
        return False
    waiting, count = model.free, 0
    for i in range(len(u)):
        column = model.hulls.columns[i]
        column.size = column.bend * (u[i] - column.centre) ** 2
        if column.undecided:
            place, count = count, count + 1
            while place > 0 and _comes_before(
                column.size, model.hulls.columns[waiting[place - 1]].size
            ):
                waiting[place], place = waiting[place - 1], place - 1
            waiting[place] = i
    for i in waiting[:count]:
        if not _choose_pieces(model, i, lo, hi, u[i]):
            return False
    empty_forms(model, lo, hi)
    for i in range(len(model.convex), len(u)):
        column, guard = model.hulls.columns[i], _GUARD * model.hulls.columns[i].thin
        if find_live(model.hulls, i, lo[i], hi[i]) and hi[i] - lo[i] > 4.0 * guard:
            lo[i] += guard * model.hulls.pieces[column.first_live].parted
            hi[i] -= guard * (
                column.end_live < column.end and model.hulls.pieces[column.end_live].parted
            )
    return True


@inline
def _comes_before(size: float, other: float) -> bool:
    return other != 0.0 and (size == 0.0 or size > other)


@inline
def _choose_pieces(model: Perspective, i: int, lo: Floats, hi: Floats, at: float) -> bool:
    """Narrows a column to the run of unparted pieces that is cheapest, of those that may do."""
    column = model.hulls.columns[i]
    pieces = model.hulls.pieces
    rows = len(model.limits)
    old = (lo[i], hi[i])
    best, chosen, start, cost = math.inf, old, lo[i], math.inf
    for p in range(column.first_live, column.end_live):
        x = min(max(at, pieces[p].start, old[0]), pieces[p].end, old[1])
        own = column.bend * (x - at) ** 2
        for j in range(column.first_link, column.end_link):
            own += link_value(model.hulls, i, j, p, x) if model.hulls.links[j].row == rows else 0.0
        if p == column.first_live or pieces[p].parted:
            start, cost = max(pieces[p].start, old[0]), math.inf
        cost, new = min(cost, own), (start, min(pieces[p].end, old[1]))
        is_last = p + 1 == column.end_live or pieces[p + 1].parted
        # A mere hair from a point is no reason to leave it.
        is_better = cost < best or (
            cost <= best + column.bend * column.thin**2 and new[0] == new[1]
        )
        if is_last and is_better and may_narrow(model, i, old, new, rows, False):
            best, chosen = cost - column.bend * column.thin**2 * (new[0] == new[1]), new
    lo[i], hi[i] = chosen
    return best < math.inf and may_narrow(model, i, old, chosen, rows, True)


@inline
def _dive(model: Perspective, lo: Floats, hi: Floats, u: Floats, run: Run) -> bool:
    """Rounds one integer after another, each the other way if need be, and solves for the rest."""
    fill(model.anchors[: model.piecewise], 0.0)
    last, other, is_open = -1, (0.0, 0.0), False
    for i in range(len(u)):
        is_open |= model.hulls.columns[i].integer != 0 and lo[i] < hi[i]
    for _ in range(4 * len(u) + 2):
        gap = 0.0 if is_open else _EXACT * model.unit
        stop = Stop(gap, min(run.tally.value, run.tally.ceiling), next_pause(run), run.tally)
        if relax(model, (lo, hi, u), stop) >= stop.bound or model.state.late:
            if last < 0 or model.state.late:
                return False
            (lo[last], hi[last]), last = other, -1
        elif not is_open:
            return True
        else:
            last = _nearest_fractional(model, u)
            if last >= 0:
                down, up = (lo[last], np.floor(u[last])), (np.ceil(u[last]), hi[last])
                rising = u[last] - down[1] > 0.5
                (lo[last], hi[last]), other = (up, down) if rising else (down, up)
                continue
            for i in range(len(u)):
                if model.hulls.columns[i].integer:
                    lo[i] = hi[i] = np.rint(u[i]) + 0.0
            is_open = False
    return False


@inline
def _nearest_fractional(model: Perspective, u: Floats) -> int:
    """The integer whose rounding is the least in doubt, for its weight; -1 if all are whole."""
    best, most = -1, -1.0
    for i in range(len(u)):
        off = abs(u[i] - np.rint(u[i]))
        score = model.hulls.columns[i].bend * (0.6 - off)
        if model.hulls.columns[i].integer and off > LEAST_FRACTION and score > most:
            best, most = i, score
    return best
