"""The interior-point method's first point, and its scales."""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.table import ABSOLUTE, EIGENVALUE
from dmdist.compiler.kernels import routine, shared
from dmdist.linalg.vectors import fill
from dmdist.nlp.smoothing import (
    add_gradient,
    differentiate,
    is_kink,
    lead_of,
    smooth_values,
)
from dmdist.nlp.workspace import (
    LEAST_SMOOTHING,
    Newton,
    barrier_weight,
    quotient,
    smoothing,
)
from dmdist.polytope.domain import centre
from dmdist.tape.composites import enclose_any
from dmdist.tape.entries import enclose_variables

_OFF_THE_BOUNDS = 1e-3


@shared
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
        unknown, mu = model.unknowns[i], barrier_weight(model)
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
        if entry.kind == EIGENVALUE:
            fill(model.step, 0.0)
            add_gradient(function, model.step, links[k], 1.0)
            width = max(_variation(model, model.step, spare), 0.1 * abs(cells[k].at))
            links[k].least_width = max(width, min(1e-3 * (cells[k].hi - cells[k].lo), 1e100))
        elif is_kink(entry):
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
        state.done = state.barrier < LEAST_SMOOTHING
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
