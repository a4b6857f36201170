"""A primal-dual interior-point method over a box and the plane, on exact derivatives.

One number, `barrier`, scales both the bounds' barrier and the kinks' smoothing, and falls to 0.
The result is a local minimum. If the function is convex it comes with a proven bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.table import ABSOLUTE
from dmdist.compiler.kernels import inline, routine
from dmdist.search.contract import copy, fill
from dmdist.search.domain import Domain, centre, sum_of
from dmdist.search.formulas.composites import enclose_any
from dmdist.search.formulas.newton.smoothing import (
    Smoothed,
    add_gradient,
    aim_duals,
    differentiate,
    is_kink,
    lead_of,
    smooth_values,
)
from dmdist.search.formulas.newton.tangent_plane import tangent_bound
from dmdist.search.formulas.tape import enclose_variables

UNKNOWN = np.dtype([(name, np.float64) for name in ("lo", "hi", "at_lo", "at_hi", "slope", "unit")])
"""Its bounds, which are infinite where they cannot bind; their multipliers; and its scaling."""
STATE = np.dtype(
    (
        np.record,
        [
            (name, np.int64)
            for name in ("convex", "done", "iterations", "stage", "stalls", "pivot", "bounds")
        ]
        # The levels for which top - level * bottom is convex, and the one in use.
        + [(name, np.float64) for name in ("least_level", "most_level", "level")]
        + [(name, np.float64) for name in ("barrier", "scale", "smoothed", "shift", "merit")]
        # What to stop at: a gap, a bound that is enough, or a share of the way to that.
        # A negative gap is a share of `scale`.
        + [(name, np.float64) for name in ("gap", "cutoff", "share")]
        + [(name, np.float64) for name in ("value", "bound", "plane", "price", "noise")],
    )
)

_MOST_ITERATIONS, _MOST_STALLS, _MOST_HALVINGS = 500, 4, 30
_TO_BOUNDARY, _OFF_THE_BOUNDS = 0.995, 1e-3
_MOST_LEVELS = 12
_LEAST_SMOOTHING = 1e-14
_LONGEST_STAGE = 40  # Iterations at one barrier.
_WELL_CENTRED = 30.0  # The gap that is proven there, as a multiple of the barrier's own.


class Newton(NamedTuple):
    """`lo` and `hi` are in the domain's units, and z in those of x."""

    function: Smoothed
    domain: Domain
    doubts: Floats
    lo: Floats
    hi: Floats
    costs: Floats
    unknowns: Any
    z: Floats
    trial: Floats
    step: Floats
    hessian: Floats
    factor: Floats
    state: Any


@inline
def smoothing(model: Newton) -> float:
    """Each kink's epsilon, as a share of its width."""
    return float(max(model.state.barrier, _LEAST_SMOOTHING))


@inline
def _mu(model: Newton) -> float:
    return float(model.state.barrier * model.state.scale / max(model.state.bounds, 1))


@inline
def quotient(function: Smoothed) -> float:
    """top / bottom, or top alone, from the cells."""
    top = function.cells[len(function.cells) - 1].at
    return float(top / function.cells[function.bottom].at if function.bottom >= 0 else top)


@routine
def start(model: Newton) -> None:
    """Sets out from z, or from the box's middle if that is NaN."""
    function, state, domain, n = model.function, model.state, model.domain, len(model.lo)
    cells, z = function.cells, model.z
    box = model.lo, model.hi, enclose_variables(cells, model.lo, model.hi, domain)
    for k in range(n, len(cells)):
        enclose_any(function.tape, function.composites, cells, k, box, domain)
    centre(model.lo, model.hi, domain, False, model.costs)
    state.bounds = state.iterations = state.stage = state.stalls = 0
    for i in range(len(z)):
        unknown = model.unknowns[i]
        unknown.lo, unknown.hi = -math.inf, math.inf
        if i < n:
            middle = model.costs[i] / domain.divisor
            z[i] = middle if math.isnan(z[i]) else z[i] + _OFF_THE_BOUNDS * (middle - z[i])
            free = cells[i].lo < z[i] < cells[i].hi
            capped = model.hi[i] - model.lo[i] < box[2] * (1.0 - 1e-9)
            unknown.lo = cells[i].lo if free else z[i]
            unknown.hi = z[i] if not free else cells[i].hi if capped else math.inf
            state.bounds += free * (1 + capped)
    state.bound = cells[len(cells) - 1].lo if function.bottom < 0 else -math.inf
    state.plane, state.shift, state.noise = -math.inf, 0.0, 0.0
    _start_kinks(model, box[2] / domain.divisor)
    for i in range(len(z)):
        unknown, mu = model.unknowns[i], _mu(model)
        unknown.at_lo, unknown.at_hi = mu / (z[i] - unknown.lo), mu / (unknown.hi - z[i])


@routine
def _start_kinks(model: Newton, spare: float) -> None:
    """Gives each kink a width, and the function a scale, from how they vary at the start."""
    function, state, n = model.function, model.state, len(model.lo)
    cells, links = function.cells, function.links
    for k in range(len(cells)):
        links[k].width = links[k].dual = 0.0
    defined = smooth_values(function, model.z[:n], n, 0.0)
    state.value = quotient(function) if defined else math.inf
    state.done = not math.isfinite(state.value)
    if state.done:
        return
    for i in range(n, len(model.z)):
        model.z[i] = cells[function.unknowns[i]].at
    for k in range(n, len(cells)):
        if is_kink(function.tape.entries[k]):
            links[k].dual = np.sign(lead_of(function.tape.entries[k], cells))
    state.level = min(max(state.value, state.least_level), state.most_level)
    differentiate(function, n, 0.0, state.level)
    for k in range(n, len(cells)):
        entry = function.tape.entries[k]
        if is_kink(entry):
            a, b, lead = cells[entry.a], cells[entry.b], lead_of(entry, cells)
            b_lo, b_hi = (0.0, 0.0) if entry.kind == ABSOLUTE else (b.lo, b.hi)
            links[k].dual = 1.0 if a.lo >= b_hi else -1.0 if a.hi <= b_lo else 0.0
            if links[k].dual == 0.0:
                fill(model.step, 0.0)
                add_gradient(function, model.step, links[entry.a], 1.0)
                add_gradient(
                    function, model.step, links[entry.b], 1.0 if entry.kind == ABSOLUTE else -1.0
                )
                links[k].width = max(
                    _variation(model, model.step, spare),
                    1e-3 * abs(lead),
                    links[k].least_width,
                    1e-100,
                )
    while not (
        smooth_values(function, model.z, n, smoothing(model)) and math.isfinite(quotient(function))
    ):
        state.done = state.barrier < _LEAST_SMOOTHING
        state.barrier *= 0.01
        if state.done:
            return
    for k in range(n, len(cells)):
        if links[k].width > 0.0:
            lead = lead_of(function.tape.entries[k], cells)
            epsilon = smoothing(model) * links[k].width
            links[k].dual = lead / math.sqrt(lead * lead + epsilon * epsilon)
    differentiate(function, n, smoothing(model), state.level)
    for i in range(n):
        model.step[i] = cells[i].weight
    state.scale = max(
        _variation(model, model.step, spare), 1e-9 * abs(cells[len(cells) - 1].at), 1e-280
    )
    state.gap = max(state.gap, -state.gap * state.scale)


@routine
def _variation(model: Newton, slopes: Floats, spare: float) -> float:
    """How much a linear function changes on the way to a typical corner."""
    count = mean = total = 0.0
    for i in range(len(model.lo)):
        free = model.unknowns[i].lo < model.unknowns[i].hi
        count, mean = count + free, mean + (slopes[i] if free else 0.0)
    for i in range(len(model.lo)):
        if model.unknowns[i].lo < model.unknowns[i].hi:
            total += abs(slopes[i] - mean / count)
    return total / max(count, 1.0) * spare


@routine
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
    return float(value - _mu(model) * logarithms)


@routine
def reduce_to_plane(model: Newton) -> None:
    """Adds the barrier, lets the freest variable keep the sum, and scales the diagonal to 1."""
    matrix, unknowns, z, n = model.hessian, model.unknowns, model.z, len(model.lo)
    pivot, freest, mu = 0, -1.0, _mu(model)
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
    model.state.shift = model.state.shift / 10.0 if model.state.shift > 1e-9 else 0.0


@inline
def raise_shift(state: Any) -> bool:
    """After a failed factorisation: what to add to the diagonal next. False if it is hopeless."""
    state.shift = max(state.shift * 8.0, 1e-13 if state.convex else 1e-4)
    state.done = state.shift > 1e20
    return not state.done


@routine
def advance(model: Newton) -> None:
    """Takes Newton's step, given the Cholesky factor, and lowers the barrier or stops."""
    function, state, z, step = model.function, model.state, model.z, model.step
    decrement, mu = _solve_for_step(model), _mu(model)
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
    factor, step, unknowns, decrement, moved = model.factor, model.step, model.unknowns, 0.0, 0.0
    for i in range(len(step)):
        total = -unknowns[i].slope * unknowns[i].unit if unknowns[i].unit > 0.0 else 0.0
        for j in range(i):
            total -= factor[i, j] * step[j]
        step[i] = total / factor[i, i]
        decrement += step[i] * step[i]
    for i in range(len(step) - 1, -1, -1):
        step[i] /= factor[i, i]
        for j in range(i):
            step[j] -= factor[i, j] * step[i]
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
    excess = _mu(model) * state.bounds + state.smoothed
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


@routine
def prove(model: Newton) -> float:
    """Raises the bound by the tangent plane at z, and returns how far that falls from z.

    A quotient is at least any level at which top - level * bottom is not negative.
    """
    function, state, box = model.function, model.state, (model.lo, model.hi, model.costs)
    if not smooth_values(function, model.z, len(model.lo), 0.0):
        return math.inf
    state.value, level = quotient(function), state.level
    bottom = function.cells[function.bottom].at if function.bottom >= 0 else 0.0
    state.plane, state.price, state.noise = tangent_bound(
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


@routine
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
