"""The bound that any point and any multipliers give, and reduced-cost fixing by it.

The convex rest lies above its tangent. With that in its place, and with the rows dualised, what is
left is separable: each column takes its least value over its live pieces, in whole numbers if it is
an integer.
"""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, shared
from dmdist.relaxations.perspective.active_set import take_costs, take_gradient
from dmdist.relaxations.perspective.hulls import line_on
from dmdist.relaxations.perspective.workspace import Perspective

ROUNDING = 1e-13


@shared
def bound_of(model: Perspective, lo: Floats, hi: Floats, u: Floats) -> float:
    """The bound at the multipliers. It notes how far each column's point is from its least."""
    quadratic, state = take_gradient(model, u), model.state
    bound, size = _dual_value(model, lo, hi, model.multipliers)
    state.magnitude = model.magnitude + quadratic
    for i in range(len(u)):
        column = model.hulls.columns[i]
        v = u[i] - column.centre
        here = column.d * column.square
        state.magnitude += abs(model.linear[i] * v) + here
        for j in range(column.first_link, column.end_link):
            link = model.hulls.links[j]
            here += model.multipliers[link.row] * link.value
            state.magnitude += abs(link.value) if link.row == len(model.limits) else 0.0
        column.mismatch = abs(here + model.costs[i] * v - column.least)
    bound += model.constant - quadratic - 0.1 * ROUNDING * size
    state.bound = bound if math.isfinite(bound) else -math.inf
    return float(state.bound)


@inline
def is_infeasible(model: Perspective, lo: Floats, hi: Floats) -> bool:
    """Whether the last change of the multipliers proves that, by Farkas's lemma."""
    for k in range(len(model.limits)):
        change = model.multipliers[k] - model.anchors[k]
        side = model.limits[k].most if change > 0.0 else model.limits[k].least
        model.direction[k] = change if math.isfinite(side) else 0.0
    value, size = _dual_value(model, lo, hi, model.direction)
    return bool(value > ROUNDING * size)


@shared
def _dual_value(model: Perspective, lo: Floats, hi: Floats, weights: Floats) -> tuple[float, float]:
    """The least of the separable terms, and their size. The objective has a weight too."""
    take_costs(model, weights)
    value = size = 0.0
    for k in range(len(model.limits)):
        if weights[k] != 0.0:
            limit = model.limits[k]
            term = weights[k] * (limit.most if weights[k] > 0.0 else limit.least)
            value, size = value - term, size + abs(term) + abs(weights[k]) * _lost(model, k)
    for i in range(len(lo)):
        column, least = model.hulls.columns[i], math.inf
        for p in range(column.first_live, column.end_live):
            least = min(least, _least_on(model, i, p, lo[i], hi[i], weights))
        column.least, value, size = least, value + least, size + abs(least)
    return value, size


@inline
def _lost(model: Perspective, k: int) -> float:
    """What may cancel in a piecewise row. A linear one has its sides widened for that."""
    return float(model.limits[k].step if k < model.piecewise else 0.0)


@inline
def _least_on(model: Perspective, i: int, p: int, lo: float, hi: float, weights: Floats) -> float:
    column, piece = model.hulls.columns[i], model.hulls.pieces[p]
    slope, offset = line_on(model.hulls, i, p, weights)
    a, b = max(piece.start, lo) - column.centre, min(piece.end, hi) - column.centre
    d, slope = column.d * weights[len(weights) - 1], slope + model.costs[i]
    x = a if slope + 2.0 * d * a >= 0.0 else b if slope + 2.0 * d * b <= 0.0 else -0.5 * slope / d
    x = np.rint(x) if column.integer else x
    return float(x * (slope + d * x) + offset)


@shared
def fix_by_reduced_costs(model: Perspective, lo: Floats, hi: Floats, ceiling: float) -> bool:
    """Cuts off the ends at which the last bound would reach the ceiling; True if there were any."""
    room, changed = (ceiling - model.state.bound) * (1.0 + 1e-9), False
    for i in range(len(lo) if room < math.inf else 0):
        column, weights = model.hulls.columns[i], model.multipliers
        if lo[i] == hi[i] or not (column.undecided or column.integer):
            continue
        first, last, level = column.first_live, column.end_live - 1, column.least + room
        while first < last and _least_on(model, i, first, lo[i], hi[i], weights) > level:
            first += 1
        while last > first and _least_on(model, i, last, lo[i], hi[i], weights) > level:
            last -= 1
        least = max(lo[i], model.hulls.pieces[first].start)
        most = min(hi[i], model.hulls.pieces[last].end)
        if column.integer:
            least = max(least, _last_below(model, i, first, level, -1.0))
            most = min(most, _last_below(model, i, last, level, 1.0))
        if (least > lo[i] or most < hi[i]) and least <= most:
            lo[i], hi[i], changed = least, most, True
    return changed


@inline
def _last_below(model: Perspective, i: int, p: int, level: float, way: float) -> float:
    """The last whole number, going one way, at which a piece's term may be under a level."""
    slope, offset = line_on(model.hulls, i, p, model.multipliers)
    d, slope, room = model.hulls.columns[i].d, way * (slope + model.costs[i]), level - offset
    root = math.sqrt(max(slope * slope + 4.0 * d * room, 0.0))
    reach = 2.0 * room / (slope + root) if slope > 0.0 else (root - slope) / (2.0 * d)
    if math.isnan(reach):
        return way * math.inf
    return float(model.hulls.columns[i].centre + way * np.floor(reach + 1e-6 * (1.0 + abs(reach))))
