"""Taylor models of kernel models over a box, in which their cancelling weights do no harm.

A mean is <w, phi(z)>, so by Cauchy and Schwarz its remainder is at most the norm of w times that of
phi's own. A variance is the squared norm of phi(z) under the posterior, which is at most the norm
under the prior. So the posterior norms of phi's first two derivatives, and the prior's bound on the
rest, bound its remainder too.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.linalg.vectors import add_multiple, copy, dot, fill
from dmdist.relaxations.fitted.radial import moments, profile, remainders, steepest_third
from dmdist.relaxations.fitted.surrogates import Surrogates
from dmdist.tape.entries import Tape

_WIDE = 0.3  # From this radius on, the terms' own intervals may beat any polynomial.


class Taylor(NamedTuple):
    """Room for one polynomial, in the scaled features' distances from the middle of their box.

    A jet is a value, a gradient, and then the lower triangle of a Hessian, row by row.
    """

    middle: Floats
    reach: Floats
    centre: Floats
    """The nearest point of the features' plane to the middle, where the jets are taken."""
    offset: Floats
    jet: Floats
    spare_jet: Floats
    jets: Floats
    """The jet of the covariance with each observation."""

    @classmethod
    def of(cls, surrogates: Surrogates) -> "Taylor":
        """Allocates the workspace."""
        d, observations = surrogates.centres.shape[1], surrogates.weights.shape[1]
        size = _jet_size(d)
        return cls._make(map(np.zeros, (d, d, d, d, size, size, (observations, size))))


class Fit(NamedTuple):
    """The model less the polynomial is from `below` to `above`, and the model from lo to hi."""

    below: float
    above: float
    lo: float
    hi: float


@inline
def _jet_size(d: int) -> int:
    return 1 + d + d * (d + 1) // 2


@inline
def _second(d: int, i: int, j: int) -> int:
    """The place of a second derivative in a jet, for j <= i."""
    return 1 + d + i * (i + 1) // 2 + j


@shared
def fit_surrogate(
    surrogates: Surrogates, m: int, room: Taylor, tape: Tape, cells: Any, ranges: Floats
) -> None:
    """Writes a model's quadratic onto the tape, and gives its slack and its sum their ranges."""
    model = surrogates.models[m]
    d, radius = model.end_feature - model.first_feature, _place(surrogates, m, room, tape, cells)
    jet = room.jet[: _jet_size(d)]
    if not math.isfinite(radius):
        top = model.factor + model.constant + model.noise if model.is_variance else model.norm
        fit, jet[0] = Fit(-math.inf, math.inf, -top, top), 0.0
        fill(room.middle, 0.0)
    elif model.is_variance:
        fit = _fit_variance(surrogates, m, room, radius)
    else:
        fit = _fit_mean(surrogates, m, room, radius)
    if model.is_variance:  # It is put at 0 where rounding has it below.
        fit = Fit(fit.below, fit.above + max(-fit.lo, 0.0), max(fit.lo, 0.0), max(fit.hi, 0.0))
    if not fit.above - fit.below < fit.hi - fit.lo:
        jet[0] = min(max(jet[0], fit.lo), fit.hi)
        size = ALLOWANCE * abs(jet[0])
        fit = Fit(fit.lo - jet[0] - size, fit.hi - jet[0] + size, fit.lo, fit.hi)
        fill(jet[1:], 0.0)
    _write(tape, model.entry, d, room)
    ranges[model.entry, 0], ranges[model.entry, 1] = fit.below, fit.above
    ranges[model.entry + 4 * d + 1, 0], ranges[model.entry + 4 * d + 1, 1] = fit.lo, fit.hi


@routine
def _place(surrogates: Surrogates, m: int, room: Taylor, tape: Tape, cells: Any) -> float:
    """Finds the centre, and returns how far from it a point of the box on the plane can be."""
    model, square, off = surrogates.models[m], 0.0, 0.0
    d, first = model.end_feature - model.first_feature, tape.entries[model.entry].a
    planes = surrogates.projectors[model.first_feature : model.end_feature]
    for i in range(d):
        scale, cell = tape.addends[first + i].factor, cells[tape.addends[first + i].entry]
        room.middle[i] = 0.5 * scale * (cell.lo + cell.hi)
        room.reach[i] = 0.5 * scale * (cell.hi - cell.lo) + ALLOWANCE * abs(room.middle[i])
        room.offset[i] = room.middle[i] - planes[i, 0]
        square += room.reach[i] ** 2
    for i in range(d):
        room.centre[i] = planes[i, 0] + dot(planes[i, 1 : d + 1], room.offset)
        off += (room.centre[i] - room.middle[i]) ** 2
    off = max(math.sqrt(off) - 2.0 * model.drift, 0.0)
    return math.sqrt(max(square - off * off, 0.0) + ALLOWANCE * square) + 2.0 * model.drift


@routine
def _kernel_jet(surrogates: Surrogates, m: int, j: int, room: Taylor, jet: Floats) -> float:
    """The jet along the plane of the kernel at centre j. Returns the size of its terms."""
    model, square = surrogates.models[m], 0.0
    d, first = model.end_feature - model.first_feature, model.first_feature
    for i in range(d):
        room.offset[i] = room.centre[i] - surrogates.centres[j, i]
        square += room.offset[i] ** 2
    jet[0], slope, bend = profile(model.p, square)
    for i in range(d):
        jet[1 + i] = dot(surrogates.projectors[first + i, 1 : d + 1], room.offset)
    for i in range(d):
        place, pull = _second(d, i, 0), bend * jet[1 + i]
        for k in range(i + 1):
            jet[place + k] = slope * surrogates.projectors[first + i, 1 + k] + pull * jet[1 + k]
    for i in range(d):
        jet[1 + i] *= slope
    return float(jet[0] * (1.0 + square))


@inline
def _rounding(room: Taylor, d: int, radius: float) -> float:
    """The error of a polynomial over the box, as a share of the size of its terms."""
    far = math.sqrt(dot(room.centre[:d], room.centre))
    return ALLOWANCE * (1.0 + far) * (1.0 + radius) ** 2


@inline
def _greatest_rise(room: Taylor, d: int, radius: float) -> float:
    """How far the polynomial's linear part can go in the box."""
    in_box = 0.0
    for i in range(d):
        in_box += abs(room.jet[1 + i]) * room.reach[i]
    return min(in_box, math.sqrt(dot(room.jet[1 : d + 1], room.jet[1:])) * radius)


@inline
def _greatest_form(jet: Floats, room: Taylor, d: int, radius: float) -> float:
    """A bound in the box on the size of the quadratic form that a jet's Hessian makes."""
    in_box = squares = 0.0
    for i in range(d):
        for j in range(i + 1):
            entry, count = jet[_second(d, i, j)], 1.0 + (j < i)
            in_box += count * abs(entry) * room.reach[i] * room.reach[j]
            squares += count * entry * entry
    return min(in_box, math.sqrt(squares) * radius * radius)


@routine
def _fit_mean(surrogates: Surrogates, m: int, room: Taylor, radius: float) -> Fit:
    model, size, gross = surrogates.models[m], 0.0, 0.0
    d = model.end_feature - model.first_feature
    jet, own = room.jet[: _jet_size(d)], room.spare_jet[: _jet_size(d)]
    fill(jet, 0.0)
    for j in range(model.first_centre, model.end_centre):
        weight = surrogates.weights[j, 0]
        size += abs(weight) * _kernel_jet(surrogates, m, j, room, own)
        gross += abs(weight)
        add_multiple(weight, own, jet)
    constant, linear, quadratic = remainders(model.p, radius)
    rounding = size * _rounding(room, d, radius) + model.wobble
    third = min(model.norm * quadratic, gross * steepest_third(model.p) * radius**3 / 6.0)
    second = min(model.norm * linear, 0.5 * _greatest_form(jet, room, d, radius) + third)
    change = min(model.norm * constant, _greatest_rise(room, d, radius) + second) + rounding
    lo, hi = max(jet[0] - change, -model.norm), min(jet[0] + change, model.norm)
    if radius > _WIDE:
        least, most = _range_of_terms(surrogates, m, room)
        lo, hi = max(lo, least), min(hi, most)
    if second < third:
        fill(jet[d + 1 :], 0.0)
    error = min(second, third) + rounding
    return Fit(-error, error, lo, hi)


@routine
def _range_of_terms(surrogates: Surrogates, m: int, room: Taylor) -> tuple[float, float]:
    """A mean's interval, term by term. That is the better where the kernel is narrow."""
    model, least, most, size = surrogates.models[m], 0.0, 0.0, 0.0
    d = model.end_feature - model.first_feature
    for j in range(model.first_centre, model.end_centre):
        near = far = 0.0
        for i in range(d):
            apart = abs(room.middle[i] - surrogates.centres[j, i])
            near += max(apart - room.reach[i], 0.0) ** 2
            far += (apart + room.reach[i]) ** 2
        weight = surrogates.weights[j, 0]
        one, other = weight * profile(model.p, near)[0], weight * profile(model.p, far)[0]
        least, most, size = least + min(one, other), most + max(one, other), size + abs(weight)
    return least - size * _rounding(room, d, 1.0), most + size * _rounding(room, d, 1.0)


@routine
def _whiten(surrogates: Surrogates, m: int, room: Taylor) -> float:
    """Fills in `jets`, times the whitening. Returns the size of the terms of the variance."""
    model, jets, size = surrogates.models[m], room.jets, 0.0
    width, first = _jet_size(model.end_feature - model.first_feature), model.first_centre
    for j in range(model.end_centre - first):
        _kernel_jet(surrogates, m, first + j, room, jets[j])
        for q in range(width):
            jets[j, q] *= model.factor
        jets[j, 0] += model.constant
    total = room.spare_jet[:width]
    for j in range(model.end_centre - first - 1, -1, -1):
        fill(total, 0.0)
        gross = 0.0
        for k in range(j + 1):
            add_multiple(surrogates.weights[first + j, k], jets[k, :width], total)
            gross += abs(surrogates.weights[first + j, k] * jets[k, 0])
        copy(total, jets[j])
        size += 2.0 * gross * abs(total[0])
    return size


@routine
def _fit_variance(surrogates: Surrogates, m: int, room: Taylor, radius: float) -> Fit:
    """With phi = psi + J d + H(d, d) / 2 + e, the variance is the squared norm of that sum."""
    model, size = surrogates.models[m], _whiten(surrogates, m, room)
    d, jet = model.end_feature - model.first_feature, room.jet
    jets = room.jets[: model.end_centre - model.first_centre]
    planes = surrogates.projectors[model.first_feature : model.end_feature]
    factor = model.factor * (1.0 + model.inflation)
    prior = factor + model.constant * (1.0 + model.inflation)
    (second, fourth), (constant, linear, cubic) = moments(model.p), remainders(model.p, radius)

    # The norms of the Hessian's entries bound that of H(d, d) / 2.
    norms, curve, rest = room.spare_jet, math.inf, math.sqrt(factor) * cubic
    if fourth < math.inf:
        for i in range(d):
            for j in range(i + 1):
                own = planes[i, 1 + i] * planes[j, 1 + j] + 2.0 * planes[i, 1 + j] ** 2
                q = _second(d, i, j)
                norms[q] = math.sqrt(max(factor * fourth / 3.0 * own - _inner(jets, q, q), 0.0))
        curve = min(0.5 * _greatest_form(norms, room, d, radius), math.sqrt(factor) * linear)
    beyond_tangent = min(math.sqrt(factor) * linear, curve + rest)

    # First comes the squared norm of psi + J d.
    jet[0] = prior - _inner(jets, 0, 0)
    for i in range(d):
        jet[1 + i] = -2.0 * _inner(jets, 0, 1 + i)
        for j in range(i + 1):
            covariance = factor * second * planes[i, 1 + j] - _inner(jets, 1 + i, 1 + j)
            jet[_second(d, i, j)] = 2.0 * covariance
    norm, rise = math.sqrt(max(jet[0], 0.0)), _greatest_rise(room, d, radius)
    tilt = math.sqrt(min(0.5 * _greatest_form(jet, room, d, radius), factor * second * radius**2))
    step = math.sqrt(factor) * constant
    least = max(norm - min(0.5 * rise / (norm + 1e-300) + beyond_tangent, step), 0.0)
    most = min(math.sqrt(norm * norm + rise + tilt * tilt) + beyond_tangent, norm + step)
    error, square = 2.0 * (norm + tilt) * beyond_tangent, beyond_tangent**2

    finer = 2.0 * (tilt * curve + (norm + tilt + curve) * rest) if fourth < math.inf else math.inf
    if finer < error:
        error, square = finer, curve * curve + rest * rest
        for i in range(d):
            for j in range(i + 1):
                q = _second(d, i, j)
                jet[q] -= 2.0 * (factor * second * planes[i, 1 + j] + _inner(jets, 0, q))
    rounding = (size + prior) * _rounding(room, d, radius) + model.wobble
    shift = model.noise + model.factor + model.constant - prior
    jet[0] += shift
    lo, hi = least * least + shift - rounding, min(most * most, prior) + shift + rounding
    return Fit(-error - rounding, error + square + rounding, lo, hi)


@inline
def _inner(jets: Floats, one: int, other: int) -> float:
    total = 0.0
    for j in range(len(jets)):
        total += jets[j, one] * jets[j, other]
    return total


@routine
def _write(tape: Tape, slack: int, d: int, room: Taylor) -> None:
    """Puts the polynomial in the entries that `OuterLayout` describes."""
    entries, addends, total = tape.entries, tape.addends, slack + 4 * d + 1
    entries[total].number = room.jet[0]
    for i in range(d):
        distance, earlier = slack + 1 + 4 * i, slack + 3 + 4 * i
        entries[distance].number = -room.middle[i]
        addends[entries[distance].a].factor = addends[entries[slack].a + i].factor
        for j in range(i):
            addends[entries[earlier].a + j].factor = room.jet[_second(d, i, j)]
        addends[entries[total].a + 1 + 3 * i].factor = room.jet[1 + i]
        addends[entries[total].a + 2 + 3 * i].factor = 0.5 * room.jet[_second(d, i, i)]
