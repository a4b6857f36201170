"""A primal-dual interior-point method over a box and the plane, on exact derivatives.

One number, `barrier`, scales both the bounds' barrier and the kinks' smoothing, and falls to 0.
The result is a local minimum. If the function is convex it comes with a proven bound.
"""

import math
from typing import Any

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.linalg.cholesky import solve_lower, solve_upper
from dmdist.linalg.vectors import copy, dot, fill, sum_of
from dmdist.nlp.smoothing import (
    Smoothed,
    aim_duals,
    differentiate,
    smooth_values,
)
from dmdist.nlp.tangent_plane import tangent_bound
from dmdist.nlp.workspace import (
    Newton,
    barrier_weight,
    quotient,
    smoothing,
)

_MOST_ITERATIONS, _MOST_STALLS, _MOST_HALVINGS = 500, 4, 30
_TO_BOUNDARY = 0.995
_MOST_LEVELS = 12
_LONGEST_STAGE = 40  # Iterations at one barrier.
_WELL_CENTRED = 30.0  # The gap that is proven there, as a multiple of the barrier's own.


@shared
def linearise(model: Newton) -> None:
    """The merit and its derivatives at z. The slots' bends are left to add to `hessian`."""
    function, state, n = model.function, model.state, len(model.lo)
    smooth_values(function, model.z, n, smoothing(model))
    # No plane proves the least value of a quotient itself, so the level is a little lower.
    level = quotient(function) - 0.5 * _wanted_gap(state, quotient(function))
    state.level = min(max(level, state.least_level), state.most_level)
    state.merit = _merit(model, model.z)
    state.smoothed = differentiate(function, n, smoothing(model), state.level)
    for i in range(len(model.z)):
        for j in range(len(model.z)):
            model.hessian[i, j] = function.crossed[i, j] + function.crossed[j, i]
        model.hessian[i, i] += function.bends[i]


@inline
def _wanted_gap(state: Any, value: float) -> float:
    return float(max(state.gap, state.share * abs(state.cutoff - value) if state.share else 0.0))


@inline
def _merit(model: Newton, z: Floats) -> float:
    """The function, as the cells have it, plus the barrier."""
    cells, bottom, logarithms = model.function.cells, model.function.bottom, 0.0
    for i in range(len(model.lo)):
        unknown = model.unknowns[i]
        if unknown.lo < unknown.hi:
            logarithms += math.log(z[i] - unknown.lo)
            logarithms += math.log(unknown.hi - z[i]) if unknown.hi < math.inf else 0.0
    value = cells[len(cells) - 1].at - (
        model.state.level * cells[bottom].at if bottom >= 0 else 0.0
    )
    return float(value - barrier_weight(model) * logarithms)


@routine
def reduce_to_plane(model: Newton) -> None:
    """Adds the barrier, lets the freest variable keep the sum, and scales the diagonal to 1."""
    matrix, unknowns, z, n = model.hessian, model.unknowns, model.z, len(model.lo)
    pivot, freest, mu = 0, -1.0, barrier_weight(model)
    for i in range(len(z)):
        unknown = unknowns[i]
        if unknown.lo < unknown.hi:
            below, above = z[i] - unknown.lo, unknown.hi - z[i]
            matrix[i, i] += unknown.at_lo / below + unknown.at_hi / above
            unknown.slope = (
                model.function.cells[model.function.unknowns[i]].weight - mu / below + mu / above
            )
            if i < n and min(below, above) > freest:
                pivot, freest = i, min(below, above)
    model.state.pivot, corner, slope = pivot, matrix[pivot, pivot], unknowns[pivot].slope
    copy(matrix[pivot], model.trial)
    for i in range(len(z)):
        unknown, own = unknowns[i], model.trial[i] - corner * (i < n)
        unknown.slope -= slope * (i < n)
        for j in range(i + 1):
            matrix[i, j] -= (model.trial[j] if i < n else 0.0) + (own if j < n else 0.0)
        moves = unknown.lo < unknown.hi and i != pivot
        unknown.unit = (
            1.0 / math.sqrt(abs(matrix[i, i]) + 1e-12 * abs(corner) + 1e-300) if moves else 0.0
        )
        for j in range(i + 1):
            scale = unknown.unit * unknowns[j].unit
            matrix[i, j] = matrix[i, j] * scale if scale > 0.0 else 1.0 * (i == j)
    least = 1e-9 if model.state.convex else 1e-5 * _first_shift(model.state)
    model.state.shift = model.state.shift / 10.0 if model.state.shift > least else 0.0


@inline
def _first_shift(state: Any) -> float:
    """A smoothed kink fills the diagonal as the barrier falls, so the shift has to fall with it."""
    if state.convex:
        return 1e-13
    return float(min(max(0.01 * state.barrier, 1e-16), 1e-4)) if state.smoothed > 0.0 else 1e-4


@inline
def raise_shift(state: Any) -> bool:
    """Raises the diagonal shift after a failed factorisation. False if that is hopeless."""
    state.shift = max(state.shift * 8.0, _first_shift(state))
    state.done = state.shift > 1e20
    return not state.done


@shared
def advance(model: Newton) -> None:
    """Takes Newton's step, given the Cholesky factor, and lowers the barrier or stops."""
    function, state, z, step = model.function, model.state, model.z, model.step
    decrement, mu = _solve_for_step(model), barrier_weight(model)
    aim_duals(function, step, smoothing(model))
    length = 1.0
    for i in range(len(model.lo)):
        unknown = model.unknowns[i]
        if step[i] != 0.0:
            room = z[i] - unknown.lo if step[i] < 0.0 else unknown.hi - z[i]
            length = min(length, _TO_BOUNDARY * room / abs(step[i]))
    length = _backtrack(model, length, decrement)
    for i in range(len(model.lo)):
        unknown = model.unknowns[i]
        if unknown.lo < unknown.hi:
            unknown.at_lo = _multiplier(unknown.at_lo, z[i] - unknown.lo, step[i], length, mu)
            unknown.at_hi = _multiplier(unknown.at_hi, unknown.hi - z[i], -step[i], length, mu)
    settled = _move_duals(function, length)
    for i in range(len(z)):
        z[i] += length * step[i]
    state.iterations, state.stage = state.iterations + 1, state.stage + 1
    _review(model, decrement, length, settled)


@inline
def _move_duals(function: Smoothed, length: float) -> bool:
    """Returns whether they have settled. If the barrier fell sooner, nested kinks would jam."""
    change = heaviest = undecided = 0.0
    for k in range(len(function.links)):
        link = function.links[k]
        if link.width > 0.0:
            wanted = link.dual + link.move + link.in_a
            weight = function.cells[k].weight * link.width
            change += max(weight, 0.0) * abs(wanted - link.dual)
            undecided += max(weight, 0.0) * (1.0 - link.dual * link.dual)
            heaviest = max(heaviest, weight)
            nearest = 1.0 - (1.0 - _TO_BOUNDARY) * (1.0 - link.dual * math.copysign(1.0, wanted))
            link.dual = min(max(wanted, -nearest), nearest)
    return heaviest == 0.0 or (length > 0.9 and change <= 0.5 * heaviest + 0.1 * undecided)


@inline
def _multiplier(old: float, room: float, step: float, length: float, mu: float) -> float:
    if room == math.inf:
        return 0.0
    central = mu / (room + length * step)
    return min(
        max((mu - old * step) / room, (1.0 - _TO_BOUNDARY) * old, 1e-10 * central), 1e10 * central
    )


@routine
def _solve_for_step(model: Newton) -> float:
    """Returns the fall in merit that the step promises, to first order."""
    step, unknowns, moved = model.step, model.unknowns, 0.0
    for i in range(len(step)):
        step[i] = -unknowns[i].slope * unknowns[i].unit if unknowns[i].unit > 0.0 else 0.0
    solve_lower(model.factor, step)
    decrement = dot(step, step)
    solve_upper(model.factor, step)
    for i in range(len(step)):
        step[i] *= unknowns[i].unit
        moved += step[i] * (i < len(model.lo))
    step[model.state.pivot] = -moved
    return decrement


@routine
def _backtrack(model: Newton, length: float, decrement: float) -> float:
    state, n = model.state, len(model.lo)
    blur = state.noise + 16.0 * EPSILON * abs(state.merit)
    for _ in range(_MOST_HALVINGS):
        for i in range(len(model.z)):
            model.trial[i] = model.z[i] + length * model.step[i]
        if smooth_values(model.function, model.trial, n, smoothing(model)):
            merit = _merit(model, model.trial)
            if -math.inf < merit <= state.merit - 1e-4 * length * decrement + blur:
                return length
        length *= 0.5
    fill(model.step, 0.0)
    return 0.0


@routine
def _review(model: Newton, decrement: float, length: float, settled: bool) -> None:
    function, state = model.function, model.state
    excess = barrier_weight(model) * state.bounds + state.smoothed
    unit = function.cells[function.bottom].at if function.bottom >= 0 else 1.0
    blur = state.noise + 4.0 * EPSILON * abs(state.merit)
    stuck = length == 0.0 or state.stage > _LONGEST_STAGE or max(decrement, excess) <= blur
    state.stalls += stuck
    centred = stuck or (settled and decrement <= 2.0 * excess)
    state.done = state.stalls >= _MOST_STALLS or state.iterations >= _MOST_ITERATIONS
    state.value = quotient(function)
    wanted = _wanted_gap(state, state.value)
    close = centred and excess + decrement <= wanted * unit
    telling = close or (centred and (state.value > state.cutoff or state.smoothed > 0.0))
    if state.convex and (telling or state.done or state.noise == 0.0):
        proven = prove(model)
        centred &= stuck or state.smoothed == 0.0 or proven <= _WELL_CENTRED * excess + blur
        finished = state.value - state.bound <= max(wanted, 4.0 * state.noise / unit)
        state.done |= state.bound >= state.cutoff > -math.inf or (
            finished and (state.value < state.cutoff or wanted == state.gap)
        )
    elif close:
        state.done = True
    if centred:
        state.stage = 0
        state.barrier *= min(max(decrement / excess, 0.02 if state.smoothed else 1e-3), 0.2)


@shared
def prove(model: Newton) -> float:
    """Raises the bound by the tangent plane at z, and returns how far that falls from z.

    A quotient is at least any level at which top - level * bottom is not negative.
    """
    function, state, box = model.function, model.state, (model.lo, model.hi, model.costs)
    if not smooth_values(function, model.z, len(model.lo), 0.0):
        return math.inf
    state.value, level = quotient(function), state.level
    bottom = function.cells[function.bottom].at if function.bottom >= 0 else 0.0
    state.plane, state.multiplier, state.noise = tangent_bound(
        function, level, model.doubts, box, model.domain
    )
    if function.bottom < 0:
        state.bound = max(state.bound, state.plane)
        return float(state.value - state.plane)
    plane = state.plane
    for _ in range(_MOST_LEVELS):
        if not plane < 0.0 or not math.isfinite(level):
            break
        level -= 1.5 * (state.noise - plane) / bottom + 2.0 * (state.level - level)
        level = max(level, state.least_level)
        plane = tangent_bound(function, level, model.doubts, box, model.domain)[0]
    state.bound = max(state.bound, level) if plane >= 0.0 else state.bound
    return float((state.value - state.level) * bottom - state.plane)


@shared
def settle(model: Newton, point: Floats) -> None:
    """z in the domain's units, with what the barrier alone held off a bound put on it."""
    loosest, room = 0, -1.0
    for i in range(len(point)):
        unknown, z = model.unknowns[i], model.z[i]
        below = z - unknown.lo
        above = unknown.hi - z
        reach = model.domain.mass / model.domain.divisor
        point[i] = min(max(z * model.domain.divisor, model.lo[i]), model.hi[i])
        if unknown.lo < unknown.hi and min(below, above) < 1e-5 * reach:
            force = unknown.at_lo if below < above else unknown.at_hi
            if force * reach * reach > min(below, above) * model.state.scale:
                point[i] = model.lo[i] if below < above else model.hi[i]
        if min(point[i] - model.lo[i], model.hi[i] - point[i]) > room:
            loosest, room = i, min(point[i] - model.lo[i], model.hi[i] - point[i])
    if room <= 0.0:  # A corner, whose largest variable takes up the rounding.
        for i in range(len(point)):
            loosest = i if point[i] - model.lo[i] > point[loosest] - model.lo[loosest] else loosest
    point[loosest] += model.domain.mass - sum_of(point)
