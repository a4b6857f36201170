"""One round of the solver: an active-set method for the augmented Lagrangian, along the hulls.

The rows are penalties, so nothing limits a step but the ends of each free column's segment.
"""

import math

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.linalg.cholesky import append, remove, solve
from dmdist.linalg.vectors import add_multiple, copy, dot, fill, long_dot
from dmdist.relaxations.perspective.hulls import DOWN, UP, locate
from dmdist.relaxations.perspective.workspace import Perspective
from dmdist.relaxations.qp.active_set import Stop, must_pause

_STEPS_A_LOOK, _MOST_IDLE = 64, 30
_LEAST_PIVOT = 1e-13
_FLAT = 1e-24  # As a share of a typical value, what moving a column has to promise.


@shared
def descend(model: Perspective, u: Floats, stop: Stop) -> None:
    """Moves the point, and leaves the multipliers of where it ends."""
    state, limits = model.state, model.limits
    _hold_rows(model, u)
    state.size = state.late = 0
    for i in range(len(u)):
        segment = model.hulls.segments[i, UP]
        if segment.left + model.hulls.columns[i].thin < u[i] < segment.right:
            _enter(model, i, UP)
    arrived, idle = state.size == 0, 0
    for steps in range(1, 20 * (len(u) + len(limits))):
        if arrived and not _release(model, u):
            break
        length = _step(model, u)
        arrived, idle = length == 1.0, idle + (length == 0.0)
        stop.tally.work += len(u) * (state.size + 2 * len(limits) + 10)
        state.late = steps % _STEPS_A_LOOK == 0 and must_pause(stop)
        if state.late or idle > _MOST_IDLE + state.size:
            break
    for i in model.free[: state.size]:
        locate(model.hulls, i, u)


@shared
def take_gradient(model: Perspective, u: Floats) -> float:
    """Computes the rest's gradient afresh, and returns the rest's quadratic term."""
    n, gradient, v = len(model.convex), model.gradient, model.vector[: len(u)]
    fill(gradient, 0.0)
    for i in range(len(u)):
        v[i] = u[i] - model.hulls.columns[i].centre
        if v[i] != 0.0 and i < n:
            add_multiple(2.0 * v[i], model.convex[i], gradient)
    quadratic = 0.5 * long_dot(gradient, v)
    add_multiple(1.0, model.linear, gradient)
    return quadratic


@inline
def take_costs(model: Perspective, weights: Floats) -> None:
    """Adds the linear rows to the gradient, with these multipliers."""
    for i in range(len(model.costs)):
        model.costs[i] = weights[len(weights) - 1] * model.gradient[i]
    for k in range(model.piecewise, len(model.limits)):
        if weights[k] != 0.0:
            add_multiple(weights[k], model.table[k], model.costs)


@inline
def sum_links(model: Perspective) -> None:
    """Notes the value of each piecewise row, on the hulls."""
    for k in range(model.piecewise):
        model.limits[k].at = 0.0
    for j in range(len(model.hulls.links)):
        if model.hulls.links[j].row < model.piecewise:
            model.limits[model.hulls.links[j].row].at += model.hulls.links[j].value


@inline
def _hold_rows(model: Perspective, u: Floats) -> None:
    """A piecewise row is held while it has an anchor, since its hulls would jump without one."""
    v = model.vector[: len(u)]
    for i in range(len(u)):
        v[i] = u[i] - model.hulls.columns[i].centre
    for k in range(len(model.limits)):
        limit, anchor = model.limits[k], model.anchors[k]
        if k < model.piecewise:
            limit.side = limit.most if anchor > 0.0 else limit.least if anchor < 0.0 else math.nan
        else:
            limit.at = long_dot(model.table[k], v)
            at = limit.at + anchor / limit.stiffness
            inactive = limit.least < at < limit.most and not limit.equal
            limit.side = math.nan if inactive else min(max(at, limit.least), limit.most)
        held = not math.isnan(limit.side)
        model.multipliers[k] = anchor + limit.stiffness * (limit.at - limit.side) if held else 0.0


@inline
def _own_slope(model: Perspective, u: Floats, i: int, way: int) -> float:
    """The slope of a column's square and its links."""
    column, segment = model.hulls.columns[i], model.hulls.segments[i, way]
    twice = 2.0 * u[i] if segment.curved else segment.left + segment.right
    slope = column.d * (twice - 2.0 * column.centre)
    for j in range(column.first_link, column.end_link):
        link = model.hulls.links[j]
        slope += model.multipliers[link.row] * (link.up if way == UP else link.down)
    return float(slope)


@routine
def _enter(model: Perspective, i: int, way: int) -> None:
    """Frees a column. From then on its upward segment is the one that it is on."""
    column = model.hulls.columns[i]
    state = model.state
    ours = model.hulls.segments[i, UP]
    chosen = model.hulls.segments[i, way]
    ours.left, ours.right, ours.curved = chosen.left, chosen.right, chosen.curved
    for j in range(column.first_link, column.end_link):
        link = model.hulls.links[j]
        link.up = link.up if way == UP else link.down
        if link.row < model.piecewise:
            model.table[link.row, i] = link.up
    model.free[state.size], state.size = i, state.size + 1
    _factor_in(model, state.size - 1)


@routine
def _factor_in(model: Perspective, place: int) -> None:
    entries = model.vector[: place + 1]
    free = model.free
    i = model.free[place]
    n = len(model.convex)
    for a in range(place + 1):
        entries[a] = 2.0 * model.convex[i, free[a]] if max(i, free[a]) < n else 0.0
    for k in range(len(model.limits)):
        if model.table[k, i] != 0.0 and not math.isnan(model.limits[k].side):
            row, pull = model.table[k], model.limits[k].stiffness * model.table[k, i]
            for a in range(place + 1):
                entries[a] += pull * row[free[a]]
    entries[place] += 2.0 * model.hulls.columns[i].d * model.hulls.segments[i, UP].curved
    append(model.upper, entries, _LEAST_PIVOT * max(entries[place], model.hulls.columns[i].bend))


@inline
def _hold(model: Perspective, k: int, side: float) -> None:
    """Holds a row to one of its sides, or with NaN lets it go."""
    model.limits[k].side, model.multipliers[k] = side, 0.0
    for place in range(model.state.size):
        _factor_in(model, place)


@inline
def _release(model: Perspective, u: Floats) -> bool:
    """Releases a row, or else the steepest column, at a face's least point. False if none."""
    for k in range(model.piecewise, len(model.limits)):
        limit, multiplier = model.limits[k], model.multipliers[k]
        if (multiplier if limit.side == limit.most else -multiplier) < 0.0 and not limit.equal:
            _hold(model, k, math.nan)
            return True
    take_costs(model, model.multipliers)
    for i in model.free[: model.state.size]:
        model.costs[i] = math.nan
    best, best_way, steepest = -1, UP, _FLAT * model.unit
    for i in range(len(u)):
        if u[i] < model.hulls.segments[i, UP].right:
            slope = model.costs[i] + _own_slope(model, u, i, UP)
            if slope < 0.0 and slope * slope > steepest * model.hulls.columns[i].bend:
                best, best_way, steepest = i, UP, slope * slope / model.hulls.columns[i].bend
        if u[i] > model.hulls.segments[i, DOWN].left:
            slope = model.costs[i] + _own_slope(model, u, i, DOWN)
            if slope > 0.0 and slope * slope > steepest * model.hulls.columns[i].bend:
                best, best_way, steepest = i, DOWN, slope * slope / model.hulls.columns[i].bend
    if best >= 0:
        _enter(model, best, best_way)
    return best >= 0


@inline
def _step(model: Perspective, u: Floats) -> float:
    """Heads for the face's least point, and returns how much of the way it got."""
    size, free, limits, rates = model.state.size, model.free, model.limits, model.direction
    step, length, blocker, row, side = model.vector[:size], 1.0, -1, -1, math.nan
    for a in range(size):
        step[a] = -model.gradient[free[a]] - _own_slope(model, u, free[a], UP)
    for k in range(model.piecewise, len(limits)):
        for a in range(size if model.multipliers[k] != 0.0 else 0):
            step[a] -= model.multipliers[k] * model.table[k, free[a]]
    solve(model.upper, step)
    if not math.isfinite(dot(step, step)):
        return 0.0
    for a in range(size):
        segment = model.hulls.segments[free[a], UP]
        room = segment.right - u[free[a]] if step[a] > 0.0 else u[free[a]] - segment.left
        if room < length * abs(step[a]):
            length, blocker = room / abs(step[a]), a
    for k in range(len(limits)):
        limit, rate = limits[k], 0.0
        for a in range(size):
            rate += model.table[k, free[a]] * step[a]
        rates[k] = rate
        if k >= model.piecewise and math.isnan(limit.side) and rate != 0.0:
            end = limit.most if rate > 0.0 else limit.least
            reach = (end - limit.at - model.anchors[k] / limit.stiffness) / rate
            if reach < length:
                length, blocker, row, side = max(reach, 0.0), -1, k, end
    for a in range(size):
        i, segment = free[a], model.hulls.segments[free[a], UP]
        moved = min(max(u[i] + length * step[a], segment.left), segment.right)
        moved = moved if a != blocker else segment.right if step[a] > 0.0 else segment.left
        if i < len(model.convex):
            add_multiple(2.0 * (moved - u[i]), model.convex[i], model.gradient)
        u[i] = moved
    # A multiplier that is updated, and not computed anew, is spared its row's cancellation.
    for k in range(len(limits)):
        limits[k].at += length * rates[k]
        if not math.isnan(limits[k].side):
            model.multipliers[k] += limits[k].stiffness * length * rates[k]
    if row >= 0:
        _hold(model, row, side)
    elif blocker >= 0:
        locate(model.hulls, free[blocker], u)
        remove(model.upper, blocker, size)
        copy(free[blocker + 1 : size], free[blocker:])
        model.state.size -= 1
    return length
