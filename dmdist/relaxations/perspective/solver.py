"""A point and multipliers for the perspective bound. Its errors cost speed only.

Given the cardinality constraint's multiplier, an undecided variable costs the convex envelope of 0
when it is zero, and of d x^2 plus that multiplier when it is not. The rows, the sum row and the
cardinality are kept by an augmented Lagrangian. So a round is an active-set method with no limits
but the ends of each variable's piece.
"""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.cholesky import append, remove, solve
from dmdist.linalg.vectors import add_multiple, copy, dot, fill, long_dot
from dmdist.polytope.cardinality import Cardinality, is_undecided, places_left
from dmdist.relaxations.perspective.bound import Perspective, bound_of
from dmdist.relaxations.qp.active_set import Stop, must_pause

BoxAndPoint = tuple[Floats, Floats, Floats]
"""lo, hi, and a point between them."""

_MOST_ROUNDS, _STEPS_A_LOOK, _MOST_IDLE = 8, 64, 30
_LEAST_PIVOT = 1e-13
_FLAT = 1e-11  # As a share of a typical slope.
_WORTH_A_ROUND = 0.02  # Of what the bound lacks.


@routine
def relax(model: Perspective, cardinality: Cardinality, box: BoxAndPoint, stop: Stop) -> float:
    """Moves the point, and returns a bound.

    It goes on while a round promises over `stop.gap`; or if that is 0, a fair part of the lack.
    """
    (lo, hi, u), limits, best = box, model.limits, -math.inf
    places, count = places_left(cardinality, lo, hi), limits[len(limits) - 1]
    for i in range(len(u)):
        u[i] = min(max(u[i], lo[i]), hi[i])
    for k in range(len(limits)):
        limits[k].anchor = 0.0
    count.least = count.most = places
    count.anchor = _cardinality_multiplier(model, cardinality, box, places)
    for _ in range(_MOST_ROUNDS):
        _set_knots(model, cardinality, box)
        _descend(model, box, stop)
        best = max(best, bound_of(model, cardinality, lo, hi))
        if best >= stop.bound or model.state.late:
            break
        promise, count.multiplier = 0.0, max(count.multiplier, 0.0)
        for k in range(len(limits)):
            promise += (limits[k].multiplier - limits[k].anchor) ** 2 / limits[k].stiffness
            limits[k].anchor = limits[k].multiplier
        if count.anchor == 0.0:
            count.anchor = _cardinality_multiplier(model, cardinality, box, places)
        renewed = count.anchor != count.multiplier
        if not renewed and promise <= (stop.gap or _WORTH_A_ROUND * (stop.bound - best)):
            break
    return best


@inline
def _knot(
    model: Perspective, cardinality: Cardinality, box: BoxAndPoint, i: int, way: float
) -> float:
    """Where a line from the zero touches d x^2 + way^2, on the side of that sign."""
    lo, hi, zero = box[0][i], box[1][i], cardinality.zero[i]
    touching = zero + way * model.pieces[i].reach
    if math.copysign(1.0, way) > 0.0:
        knot = min(max(touching, cardinality.above[i]), hi)
    else:
        knot = max(min(touching, cardinality.below[i]), lo)
    return float(knot if abs(knot - zero) > 1e-13 * (hi - lo) else zero)


@routine
def _cardinality_multiplier(
    model: Perspective, cardinality: Cardinality, box: BoxAndPoint, places: int
) -> float:
    """One at which the point's undecided variables about fill the places; 0 if they fit anyway."""
    (lo, hi, u), root, size = box, 0.0, 0
    for i in range(len(u)):
        if u[i] != cardinality.zero[i] and is_undecided(cardinality, i, lo, hi):
            model.free[size], size = i, size + 1
    for _ in range(6 if size > places else 0):
        filled = following = weighted = 0.0
        for i in model.free[:size]:
            x, reach = u[i] - cardinality.zero[i], model.pieces[i].reach
            knot = abs(
                _knot(model, cardinality, box, i, math.copysign(root, x)) - cardinality.zero[i]
            )
            share = abs(x) / max(knot, abs(x))
            filled, weighted = filled + share, weighted + abs(x) / reach
            following += share if share < 1.0 and abs(knot - root * reach) < 1e-9 * knot else 0.0
        if root == 0.0:
            root = weighted / places if filled > places + 1e-9 else 0.0
        elif following > 0.0:
            root *= following / max(places - filled + following, 0.5 * following)
        elif filled < places:
            root *= 0.7
    return root * root


@inline
def _set_knots(model: Perspective, cardinality: Cardinality, box: BoxAndPoint) -> None:
    (lo, hi, u), count = box, model.limits[len(model.limits) - 1]
    root, following = math.sqrt(count.anchor), 0.1
    for i in range(len(u)):
        piece, zero = model.pieces[i], model.centre[i]
        piece.bottom = piece.top = zero
        if is_undecided(cardinality, i, lo, hi):
            piece.bottom = _knot(model, cardinality, box, i, -root)
            piece.top = _knot(model, cardinality, box, i, root)
            if piece.bottom < u[i] < piece.top and u[i] != zero:
                knot = (piece.top if u[i] > zero else piece.bottom) - zero
                moves = abs(abs(knot) - root * piece.reach) < 1e-9 * abs(knot)
                following += (u[i] - zero) / knot if moves else 0.0
    # With this the penalty is the multiplier's own second-order effect.
    count.stiffness = 2.0 * count.anchor / following if count.anchor > 0.0 else 1.0


@inline
def _piece(
    model: Perspective, box: BoxAndPoint, i: int, rising: bool
) -> tuple[float, float, float]:
    """The ends of the piece that a variable moves on, and its share of a place for each unit."""
    piece, zero, at = model.pieces[i], model.centre[i], box[2][i]
    if piece.bottom == piece.top:
        return box[0][i], box[1][i], 0.0
    if at > piece.top or (at == piece.top and rising):
        return piece.top, box[1][i], 0.0
    if at < piece.bottom or (at == piece.bottom and not rising):
        return box[0][i], piece.bottom, 0.0
    if at > zero or (at == zero and rising):
        return zero, piece.top, 1.0 / (piece.top - zero)
    return piece.bottom, zero, 1.0 / (piece.bottom - zero)


@inline
def _slope(model: Perspective, u: Floats, i: int, share: float) -> float:
    d, multiplier = model.diagonal[i], model.limits[len(model.limits) - 1].multiplier
    own = d / share + multiplier * share if share else 2.0 * d * (u[i] - model.centre[i])
    return float(model.gradient[i] + own)


@routine
def _descend(model: Perspective, box: BoxAndPoint, stop: Stop) -> None:
    """Runs one round, and leaves the gradient and the multipliers of its last point."""
    (lo, hi, u), state, limits = box, model.state, model.limits
    for k in range(len(limits) - 1):
        limit = limits[k]
        at = dot(model.table[k], u) + limit.anchor / limit.stiffness
        slack = limit.least < at < limit.most and not limit.equal
        limit.side = math.nan if slack else min(max(at, limit.least), limit.most)
    count = limits[len(limits) - 1]
    count.side, state.size, state.late = count.most if count.anchor > 0.0 else math.nan, 0, False
    for i in range(len(u)):
        if lo[i] < u[i] < hi[i]:
            left, right, _ = _piece(model, box, i, True)
            if left < u[i] < right:
                _enter(model, box, i, True)
    arrived, idle = False, 0
    for steps in range(1, 20 * (len(u) + len(limits))):
        if arrived and not _release(model, box):
            return
        if steps == 1:
            _refresh(model, u)
        length = _step(model, box)
        _refresh(model, u)
        arrived, idle = length == 1.0, idle + (length == 0.0)
        stop.tally.work += len(u) * (state.size + 2 * len(limits) + 10)
        state.late = steps % _STEPS_A_LOOK == 0 and must_pause(stop)
        if state.late or idle > _MOST_IDLE + state.size:
            return


@routine
def _refresh(model: Perspective, u: Floats) -> None:
    gradient, filled, last = model.gradient, 0.0, len(model.limits) - 1
    fill(gradient, 0.0)
    for i in range(len(u)):
        if u[i] != 0.0:
            add_multiple(2.0 * u[i], model.convex[i], gradient)
        piece, x = model.pieces[i], u[i] - model.centre[i]
        if x != 0.0 and piece.bottom < piece.top:
            filled += min(x / ((piece.top if x > 0.0 else piece.bottom) - model.centre[i]), 1.0)
    model.state.tangent = 0.5 * long_dot(gradient, u)
    add_multiple(1.0, model.linear, gradient)
    for k in range(last + 1):
        limit = model.limits[k]
        limit.multiplier = 0.0
        if not math.isnan(limit.side):
            at = filled if k == last else long_dot(model.table[k], u)
            limit.multiplier = limit.anchor + limit.stiffness * (at - limit.side)
            if k < last:
                add_multiple(limit.multiplier, model.table[k], gradient)


@routine
def _enter(model: Perspective, box: BoxAndPoint, i: int, rising: bool) -> None:
    """Frees a variable, on one of its pieces."""
    piece, state = model.pieces[i], model.state
    piece.left, piece.right, model.table[len(model.table) - 1, i] = _piece(model, box, i, rising)
    model.free[state.size], state.size = i, state.size + 1
    _factor_in(model, state.size - 1)


@routine
def _factor_in(model: Perspective, place: int) -> None:
    column, free, i = model.vector[: place + 1], model.free, model.free[place]
    for a in range(place + 1):
        column[a] = 2.0 * model.convex[i, free[a]]
    for k in range(len(model.limits)):
        if not math.isnan(model.limits[k].side):
            row, pull = model.table[k], model.limits[k].stiffness * model.table[k, i]
            for a in range(place + 1):
                column[a] += pull * row[free[a]]
    column[place] += 0.0 if model.table[len(model.table) - 1, i] else 2.0 * model.diagonal[i]
    append(model.upper, column, _LEAST_PIVOT * column[place])


@inline
def _hold(model: Perspective, limit: Any, side: float) -> None:
    """Holds a row to one of its sides, or with NaN lets it go."""
    limit.side = side
    for place in range(model.state.size):
        _factor_in(model, place)


@inline
def _release(model: Perspective, box: BoxAndPoint) -> bool:
    """Releases a row, or else the steepest variable, at a face's least point. False if none."""
    (lo, hi, u), flat = box, _FLAT * model.unit
    for k in range(len(model.limits) - 2):
        limit = model.limits[k]
        pushing = limit.multiplier if limit.side == limit.most else -limit.multiplier
        if pushing < 0.0 and not limit.equal:
            _hold(model, limit, math.nan)
            _refresh(model, u)
            return True
    held, best, upward, steepest = model.vector, -1, False, flat
    fill(held, 1.0)
    for i in model.free[: model.state.size]:
        held[i] = 0.0
    for i in range(len(u)):
        if held[i] and u[i] < hi[i]:
            fall = -_slope(model, u, i, _piece(model, box, i, True)[2])
            if fall > steepest:
                best, upward, steepest = i, True, fall
        if held[i] and u[i] > lo[i]:
            fall = _slope(model, u, i, _piece(model, box, i, False)[2])
            if fall > steepest:
                best, upward, steepest = i, False, fall
    if best >= 0:
        _enter(model, box, best, upward)
    return best >= 0


@inline
def _step(model: Perspective, box: BoxAndPoint) -> float:
    """Heads for the face's least point, and returns how much of the way it got."""
    u, size, shares = box[2], model.state.size, model.table[len(model.table) - 1]
    step, free, length, blocker, row = model.vector[:size], model.free, 1.0, -1, -1
    for a in range(size):
        step[a] = -_slope(model, u, free[a], shares[free[a]])
    solve(model.upper, step)
    if not math.isfinite(dot(step, step)):
        return 0.0
    for a in range(size):
        piece = model.pieces[free[a]]
        room = piece.right - u[free[a]] if step[a] > 0.0 else u[free[a]] - piece.left
        if room < length * abs(step[a]):
            length, blocker = room / abs(step[a]), a
    side = math.nan
    for k in range(len(model.limits) - 2):
        limit, rate = model.limits[k], 0.0
        if math.isnan(limit.side):
            for a in range(size):
                rate += model.table[k, free[a]] * step[a]
            end = limit.most if rate > 0.0 else limit.least
            at = long_dot(model.table[k], u) + limit.anchor / limit.stiffness
            if rate != 0.0 and (end - at) / rate < length:
                length, blocker, row, side = max((end - at) / rate, 0.0), -1, k, end
    for a in range(size):
        piece = model.pieces[free[a]]
        moved = min(max(u[free[a]] + length * step[a], piece.left), piece.right)
        u[free[a]] = moved if a != blocker else piece.right if step[a] > 0.0 else piece.left
    if row >= 0:
        _hold(model, model.limits[row], side)
    elif blocker >= 0:
        remove(model.upper, blocker, size)
        copy(free[blocker + 1 : size], free[blocker:])
        model.state.size -= 1
    return length
