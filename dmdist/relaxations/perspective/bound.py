"""The perspective relaxation, and the bound that any point and any multipliers give.

The objective is a convex rest, plus d_i (u_i - centre_i)^2 for each variable. Take the rest's
tangent, and dualise the rows and the plane: what is left is separable. Each undecided variable then
has a gain from being in, and only so many gains count as there are places left.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.spectrum import hessian_of
from dmdist.analysis.standard_form import StandardForm
from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.compiler.kernels import inline, routine
from dmdist.compiler.records import record_type
from dmdist.model.offsets import middle
from dmdist.polytope.cardinality import Cardinality, is_undecided, places_left
from dmdist.polytope.rows import is_equality

ROUNDING = 1e-13
_STIFFNESS = 1e4  # Of the penalties, as a multiple of a typical curvature.

LIMIT = record_type("", "least most equal stiffness anchor side multiplier")
"""A row's penalty: the `side` that it is held to, or NaN, and as `anchor` its last multiplier."""
PIECE = record_type("", "bottom top left right reach gain")
"""A variable's cost is linear from its zero to `bottom` and to `top`, and quadratic beyond.

A free variable is on the piece from `left` to `right`. `reach` is 1 / sqrt(d).
"""
STATE = np.dtype(
    [("size", np.int64), ("late", np.bool_)]
    + [(name, np.float64) for name in ("tangent", "bound", "last_in", "first_out")],
    align=True,
)


class Perspective(NamedTuple):
    """The rest is u' convex u + linear . u + constant, which is convex off the plane too.

    The table has the rows, then the plane, then the free variables' shares of a place.
    """

    convex: Floats
    linear: Floats
    constant: float
    diagonal: Floats
    centre: Floats
    unit: float
    """A typical slope."""
    table: Floats
    limits: Any
    pieces: Any
    state: Any
    gradient: Floats
    """The rest's, with the rows' and the plane's multipliers."""
    free: Ints
    upper: Floats
    vector: Floats

    @classmethod
    def of(cls, objective: Floats, diagonal: Floats, form: StandardForm) -> "Perspective":
        """Allocates the workspace for u' objective u, where u is a point of the form."""
        n, mass, rows = len(objective), form.domain.mass, form.rows
        centre, rest = form.cardinality.zero.clip(0.0), objective - np.diag(diagonal)
        convex = np.zeros((n, n))
        convex[1:, 1:] = hessian_of(rest)
        linear = 2.0 * (mass * (rest[0] - rest[0, 0]) + diagonal * centre)
        constant = mass**2 * rest[0, 0] - diagonal @ centre**2
        bends = convex.diagonal() + diagonal + np.abs(linear) / mass
        typical = middle(bends[bends > 0]) if (bends > 0).any() else 1.0 / mass**2
        # A row that is nearly the plane would be slow to settle beside it.
        middles = np.sort(rows.matrix, axis=1)[:, n // 2]
        table = np.vstack([rows.matrix - middles[:, None], np.ones(n), np.zeros(n)])
        limits, rounding = np.zeros(len(table), dtype=LIMIT), 4.0 * EPSILON * np.abs(middles) * mass
        limits["least"][:-1] = np.append(rows.least - middles * mass - rounding, mass)
        limits["most"][:-1] = np.append(rows.most - middles * mass + rounding, mass)
        limits["equal"][:-1] = np.append(is_equality(rows.least, rows.most, rows.margins), True)
        limits["stiffness"] = _STIFFNESS * typical / np.abs(table).max(axis=1).clip(1e-100) ** 2
        pieces = np.zeros(n, dtype=PIECE)
        pieces["reach"] = 1.0 / np.sqrt(diagonal.clip(1e-6 * typical))
        numbers = convex, linear, float(constant), diagonal, centre, typical * mass
        room = np.zeros(n), np.zeros(n, dtype=np.int64), np.empty((n, n | 1)), np.zeros(n + 1)
        return cls._make((*numbers, table, limits, pieces, np.zeros(1, dtype=STATE)[0], *room))


@routine
def bound_of(model: Perspective, cardinality: Cardinality, lo: Floats, hi: Floats) -> float:
    """The bound from the gradient and the multipliers as they stand. It also sets the gains."""
    state, best, count = model.state, model.vector, 0
    places, bound = places_left(cardinality, lo, hi), model.constant - state.tangent
    size = abs(model.constant) + abs(state.tangent)
    for k in range(len(model.limits) - 1):
        limit = model.limits[k]
        if limit.multiplier != 0.0:
            term = limit.multiplier * (limit.most if limit.multiplier > 0.0 else limit.least)
            bound, size = bound - term, size + abs(term)
    for i in range(len(lo)):
        slope, d, centre = model.gradient[i], model.diagonal[i], model.centre[i]
        term = slope * centre
        if is_undecided(cardinality, i, lo, hi):
            rise = _least(slope, d, cardinality.above[i] - centre, hi[i] - centre)
            gain = min(rise, _least(slope, d, lo[i] - centre, cardinality.below[i] - centre))
            model.pieces[i].gain = gain
            if gain < 0.0:
                count = _keep_least(best[: places + 1], count, gain)
        elif lo[i] != centre or hi[i] != centre:
            term += _least(slope, d, lo[i] - centre, hi[i] - centre)
        bound, size = bound + term, size + abs(term)
    for a in range(min(count, places)):
        bound, size = bound + best[a], size - best[a]
    state.last_in = best[places - 1] if 0 < places <= count else 0.0
    state.first_out = best[places] if places < count else 0.0
    state.bound = bound - 0.1 * ROUNDING * size if math.isfinite(bound) else -math.inf
    return float(state.bound)


@inline
def _least(slope: float, d: float, a: float, b: float) -> float:
    """The least of slope x + d x^2 from a to b."""
    if a > b:
        return math.inf
    x = a if slope + 2.0 * d * a >= 0.0 else b if slope + 2.0 * d * b <= 0.0 else -0.5 * slope / d
    return x * (slope + d * x)


@inline
def _keep_least(ordered: Floats, count: int, value: float) -> int:
    """Puts a value among the first so many, in order, and returns how many there now are."""
    place = count
    while place > 0 and ordered[place - 1] > value:
        if place < len(ordered):
            ordered[place] = ordered[place - 1]
        place -= 1
    if place < len(ordered):
        ordered[place] = value
    return min(count + 1, len(ordered))


@inline
def decide_by_gains(
    model: Perspective, cardinality: Cardinality, lo: Floats, hi: Floats, ceiling: float
) -> bool:
    """Rules out whatever would raise the last bound to the ceiling; True if there was any."""
    state, decided = model.state, False
    room = (ceiling - state.bound) * (1.0 + 1e-9)
    for i in range(len(lo)):
        if not is_undecided(cardinality, i, lo, hi):
            continue
        gain, zero = model.pieces[i].gain, cardinality.zero[i]
        if gain - state.last_in > room:
            lo[i], hi[i], decided = zero, zero, True
        elif state.first_out - gain > room and lo[i] == zero:
            lo[i], decided = cardinality.above[i], True
    return decided
