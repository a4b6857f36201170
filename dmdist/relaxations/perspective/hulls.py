"""The convex hull of each column's term in the Lagrangian, and where the column is on it.

A hull is a chain of arcs of the pieces' parabolas, joined by chords. With a chord from a point,
that is the perspective reformulation. Along it, each link's value is continuous and piecewise
linear. An integer's arcs are chords between whole numbers, in a window round its value.
"""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.relaxations.perspective.workspace import Hulls

DOWN, UP = 0, 1
_WINDOW = 2.0


@inline
def find_live(hulls: Hulls, i: int, lo: float, hi: float) -> bool:
    """Finds a column's live pieces, or returns False. One that only touches another is left out."""
    column, pieces = hulls.columns[i], hulls.pieces
    first, end = column.first, column.end
    while first < end and (
        pieces[first].end < lo or (first + 1 < end and pieces[first + 1].start <= lo)
    ):
        first += 1
    while end > first and (
        pieces[end - 1].start > hi or (end - 1 > first and pieces[end - 2].end >= hi)
    ):
        end -= 1
    column.first_live, column.end_live, column.undecided = first, end, 0
    for p in range(first + 1, end):
        column.undecided |= pieces[p].parted
    return bool(first < end and lo <= hi)


@inline
def line_on(hulls: Hulls, i: int, p: int, weights: Floats) -> tuple[float, float]:
    """The slope and the offset of a column's links on a piece, summed with these multipliers."""
    column, slope, offset = hulls.columns[i], 0.0, 0.0
    for j in range(column.first_link, column.end_link):
        weight, line = weights[hulls.links[j].row], hulls.pieces[p].line + j - column.first_link
        slope = slope + weight * hulls.lines[line, 0]
        offset = offset + weight * hulls.lines[line, 1]
    return slope, offset


@routine
def make_hull(hulls: Hulls, i: int, lo: float, hi: float, anchors: Floats) -> None:
    """Makes a column's hull for the anchors, by Graham's scan over its pieces."""
    column, arcs = hulls.columns[i], hulls.arcs
    first, centre, count = column.first, column.centre, column.first
    for p in range(column.first_live, column.end_live):
        slope, offset = line_on(hulls, i, p, anchors)
        a, b = max(hulls.pieces[p].start, lo), min(hulls.pieces[p].end, hi)
        while True:
            new = arcs[count]
            new.piece, new.slope, new.offset, new.a, new.b = p, slope, offset, a, b
            new.start, new.end, new.entry = a, b, -math.inf
            if count == first:
                break
            old = arcs[count - 1]
            leaving = _join(hulls, column, old, new, centre)
            if leaving > old.start or (leaving == old.start and new.entry > old.entry):
                old.end = leaving
                break
            if leaving < old.start and new.entry > old.entry:  # Rounding has crossed them.
                old.end = old.start
                break
            count -= 1
        count += 1
    column.end_hull = count - (count > first + 1 and arcs[count - 1].entry == math.inf)


@inline
def _join(hulls: Hulls, column: Any, old: Any, new: Any, centre: float) -> float:
    """Finds the common tangent of two arcs, and returns where it leaves the first."""
    d, left, right = column.d, old.b, new.a
    is_a_kink = new.piece == old.piece + 1 and not hulls.pieces[new.piece].parted
    if not (is_a_kink and new.slope >= old.slope):
        left = old.a
        for _ in range(1 if old.a == old.b else 3):
            right = _touching(column, old, left, new, 1.0)
            left = _touching(column, new, right, old, -1.0)
    x, y = left - centre, right - centre
    rise = y * (d * y + new.slope) + new.offset - (x * (d * x + old.slope) + old.offset)
    new.start = right
    if right - left > column.thin:
        new.entry = rise / (right - left)
    elif abs(rise) > column.tie and not is_a_kink:
        new.entry = math.copysign(math.inf, rise)
    else:
        new.entry = 2.0 * d * x + (new.slope if new.a < new.b else old.slope)
    return float(left)


@inline
def _touching(column: Any, source: Any, at: float, target: Any, way: float) -> float:
    """Where a line from a point of one arc touches another, which lies that way from it."""
    if target.a == target.b:
        return float(target.a)
    x = at - column.centre
    height = (target.slope - source.slope) * x + target.offset - source.offset
    at += way * math.sqrt(height / column.d) if height > 0.0 else 0.0
    return float(min(max(np.rint(at) if column.integer else at, target.a), target.b))


@routine
def locate(hulls: Hulls, i: int, u: Floats) -> None:
    """Notes a column's values on its hull, and its segments and slopes either way."""
    column, arcs = hulls.columns[i], hulls.arcs
    first, last = column.first, column.end_hull - 1
    x, thin, h = u[i], column.thin, first
    while h < last and arcs[h].end < x:
        h += 1
    on_a_chord = h > first and x < arcs[h].start and arcs[h].start - arcs[h - 1].end > thin
    column.chord = h if on_a_chord else -1
    _take_values(hulls, i, x, h - on_a_chord, h)
    ahead = behind = h
    while ahead <= last and arcs[ahead].end <= x + thin:
        ahead += 1
    while behind >= first and arcs[behind].start >= x - thin:
        behind -= 1
    if first < ahead <= last and x + thin < arcs[ahead].start:
        _take_slopes(hulls, i, x, ahead - 1, ahead, UP)
    elif ahead <= last:
        _take_slopes(hulls, i, x, ahead, ahead, UP)
    else:
        hulls.segments[i, UP].left = hulls.segments[i, UP].right = x
    if first <= behind < last and x - thin > arcs[behind].end:
        _take_slopes(hulls, i, x, behind, behind + 1, DOWN)
    elif behind >= first:
        _take_slopes(hulls, i, x, behind, behind, DOWN)
    else:
        hulls.segments[i, DOWN].left = hulls.segments[i, DOWN].right = x


@inline
def link_value(hulls: Hulls, i: int, j: int, p: int, x: float) -> float:
    """The value of one of a column's links, on the line of one of its pieces."""
    column = hulls.columns[i]
    line = hulls.pieces[p].line + j - column.first_link
    return float(hulls.lines[line, 0] * (x - column.centre) + hulls.lines[line, 1])


@inline
def _take_values(hulls: Hulls, i: int, x: float, before: int, after: int) -> None:
    column, old, new = hulls.columns[i], hulls.arcs[before], hulls.arcs[after]
    left = right = x
    share = 0.0
    if before < after:
        left, right = old.end, new.start
        share = (x - left) / (right - left)
    elif column.integer and abs(x - column.window) < _WINDOW:
        left, right = np.floor(x), np.floor(x) + 1.0
    column.square = (x - column.centre) ** 2 + (x - left) * (right - x)
    for j in range(column.first_link, column.end_link):
        value = link_value(hulls, i, j, old.piece, left if before < after else x)
        if before < after:
            value += share * (link_value(hulls, i, j, new.piece, right) - value)
        hulls.links[j].value = value


@inline
def _take_slopes(hulls: Hulls, i: int, x: float, before: int, after: int, way: int) -> None:
    column, old, new = hulls.columns[i], hulls.arcs[before], hulls.arcs[after]
    left, right, curved = old.end, new.start, False
    if before == after:
        left, right, curved = old.start, old.end, True
        if column.integer and column.d > 0.0:
            step = np.floor(x) if way == UP else np.ceil(x) - 1.0
            if step < column.window - _WINDOW:
                right = min(right, column.window - _WINDOW)
            elif step >= column.window + _WINDOW:
                left = max(left, column.window + _WINDOW)
            else:
                left, right, curved = max(left, step), min(right, step + 1.0), False
    segment = hulls.segments[i, way]
    segment.left, segment.right, segment.curved = min(left, x), max(right, x), curved
    for j in range(column.first_link, column.end_link):
        slope = hulls.lines[hulls.pieces[old.piece].line + j - column.first_link, 0]
        if before < after:
            rise = link_value(hulls, i, j, new.piece, right) - link_value(
                hulls, i, j, old.piece, left
            )
            slope = rise / (right - left)
        if way == UP:
            hulls.links[j].up = slope
        else:
            hulls.links[j].down = slope
