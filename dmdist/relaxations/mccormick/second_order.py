"""A bound from the value, gradient and Hessian at a point, in which a sum's terms can cancel.

The objective is exactly its tangent plane plus, for each function in it, that function's weight
times its departure from its own tangent. Those departures are quadratics, up to a remainder of the
third order, and only the remainders are bounded one by one. The widest variable, the pivot, is
written as the total less the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE, size_of
from dmdist.atoms.table import (
    ENSEMBLE,
    FIRST_CURVE,
    LINEAR,
    PRODUCT,
    SLACK,
    SUM,
    VARIABLE,
    curve_derivatives,
    curve_slope_terms,
    curve_twist,
)
from dmdist.compiler.kernels import inline, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import fill
from dmdist.polytope.domain import Domain, resolution, widest
from dmdist.relaxations.mccormick.quadratic_model import QuadraticModel
from dmdist.tape.entries import Tape, arc_of, error_growth, is_opaque, of_kind

JET = record_type(
    "",
    "middle radius",  # The interval of an entry less its tangent plane.
    "slope bend",  # A curve's derivatives.
    "least most",  # The interval of a curve less its parabola.
    "rounding",
)


USE = record_type("nodes", "work wins needed")
"""How often it closes a box that the first order left open, and how often it has to, to pay."""

_MOST_VARIABLES, _MOST_GRADIENT_ENTRIES = 20, 2_000_000
_WINS_A_PASS, _MEMORY = 0.03, 0.95
PROBE_EVERY = 16


class Expansion(NamedTuple):
    """A gradient and a jet for each entry; none if the bound does not apply."""

    gradients: Floats
    jets: Any
    quadratic: QuadraticModel
    use: Any

    @classmethod
    def of(cls, tape: Tape, n: int, *, eager: bool) -> "Expansion":
        """Allocates the workspace. It takes no kink of two arguments, and few variables."""
        kinds, use = tape.entries["kind"], np.zeros(1, dtype=USE)[0]
        taken = of_kind(tape.entries, VARIABLE, LINEAR, SUM, PRODUCT, SLACK, ENSEMBLE)
        smooth = (taken | (kinds >= FIRST_CURVE)).all()
        small = n <= _MOST_VARIABLES and len(kinds) * n <= _MOST_GRADIENT_ENTRIES
        passes = 1.0 + n / 4 + n * n / 25  # About how many evaluations it costs.
        count = len(kinds) if smooth and small else 0
        n, use["needed"] = n * (count > 0), -1.0 if eager else _WINS_A_PASS * passes
        use["work"] = passes * tape.evaluation_work
        return cls(np.zeros((count, n)), np.zeros(count, dtype=JET), QuadraticModel.empty(n), use)


@inline
def record_probe(use: Any, won: bool) -> None:
    """Notes whether the bound closed a box. Recent probes count for most."""
    use.wins = _MEMORY * use.wins + (1.0 - _MEMORY) * won


@shared
def expand(
    tape: Tape, cells: Any, model: Expansion, lo: Floats, hi: Floats, domain: Domain
) -> tuple[float, int]:
    """Fills in a quadratic below the objective, after both forward passes over a regular box.

    Returns its constant, which is NaN at a kink, and the pivot.
    """
    n, pivot, gradients = len(lo), widest(lo, hi), model.gradients
    for i in range(n):
        fill(gradients[i], -1.0 * (i == pivot))
        gradients[i, i], gradients[i, pivot] = 1.0, 0.0
        jet = model.jets[i]
        jet.middle, jet.rounding = 0.0, ALLOWANCE * cells[i].hi
        jet.rounding += (i == pivot) * n * resolution(domain) / domain.divisor
        jet.radius = jet.rounding
    for k in range(n, len(cells)):
        _differentiate(tape, cells, model, k)
    return _gather(tape, cells, model, n), pivot


@inline
def _differentiate(tape: Tape, cells: Any, model: Expansion, k: int) -> None:
    entry, cell, jet = tape.entries[k], cells[k], model.jets[k]
    fill(model.gradients[k], 0.0)
    jet.middle = jet.radius = least = most = 0.0
    jet.rounding = ALLOWANCE * size_of(cell)
    if entry.kind == LINEAR:
        for i in range(tape.forms.shape[1]):
            _chain(cells, model, k, i, tape.forms[entry.a, i])
    elif entry.kind == SUM:
        for s in range(entry.a, entry.b):
            _chain(cells, model, k, tape.addends[s].entry, tape.addends[s].factor)
        jet.rounding *= error_growth(entry.b - entry.a)
    elif entry.kind == PRODUCT:
        _chain(cells, model, k, entry.a, cells[entry.b].at)
        _chain(cells, model, k, entry.b, cells[entry.a].at)
        most = _reach(cells[entry.a]) * _reach(cells[entry.b])
        least = -most
    elif is_opaque(entry):
        least, most = jet.least, jet.most = cell.lo - cell.at, cell.hi - cell.at
    else:
        least, most = _expand_curve(entry, cell, cells[entry.a], jet)
        _chain(cells, model, k, entry.a, jet.slope)
    jet.middle += 0.5 * (least + most)
    jet.radius += 0.5 * (most - least) + jet.rounding


@inline
def _chain(cells: Any, model: Expansion, k: int, operand: int, factor: float) -> None:
    jet, source = model.jets[k], model.jets[operand]
    for i in range(model.gradients.shape[1]):
        model.gradients[k, i] += factor * model.gradients[operand, i]
    jet.middle += factor * source.middle
    jet.radius += abs(factor) * source.radius
    jet.rounding += ALLOWANCE * abs(factor) * (size_of(cells[operand]) + source.radius)


@inline
def _reach(cell: Any) -> float:
    return float(max(cell.hi - cell.at, cell.at - cell.lo))


@inline
def _expand_curve(entry: Any, cell: Any, argument: Any, jet: Any) -> tuple[float, float]:
    """Returns the interval of the curve less its tangent."""
    arc, t = arc_of(entry, cell, argument), argument.at
    jet.slope, jet.bend = curve_derivatives(entry.kind, t, cell.at, arc.p)
    twist, below, above = curve_twist(entry.kind, arc), arc.lo - t, arc.hi - t
    reach = max(-below, above)
    parabola = 0.5 * jet.bend * reach * reach
    if twist == 0.0:  # On each side the remainder is between 0 and its chord. A tilt halves it.
        first = arc.at_lo - cell.at - below * (jet.slope + 0.5 * jet.bend * below)
        last = arc.at_hi - cell.at - above * (jet.slope + 0.5 * jet.bend * above)
        tilt = 0.5 * (last - first) / (above - below + 1e-300)
        tilt = tilt if abs(last - first) > 1e3 * jet.rounding else 0.0
        jet.slope += tilt
        jet.least = min(min(first, 0.0) - tilt * below, min(last, 0.0) - tilt * above)
        jet.most = max(max(first, 0.0) - tilt * below, max(last, 0.0) - tilt * above)
    else:
        jet.most = twist * reach * reach * reach / 6.0
        jet.least = -jet.most
    if not below <= 0.0 <= above:
        jet.least = math.nan
    terms = curve_slope_terms(entry.kind, arc) * reach * (1.0 + reach)
    jet.rounding += ALLOWANCE * (2.0 * size_of(cell) + abs(parabola) + terms)
    return min(parabola, 0.0) + jet.least, max(parabola, 0.0) + jet.most


@inline
def _gather(tape: Tape, cells: Any, model: Expansion, n: int) -> float:
    """The backward pass."""
    quadratic, last = model.quadratic, len(cells) - 1
    for i in range(n):
        fill(quadratic.hessian[i], 0.0)
        quadratic.slopes[i] = model.gradients[last, i]
        quadratic.reach[i] = _reach(cells[i])
    for k in range(last):
        cells[k].weight = cells[k].gross_weight = 0.0
    cells[last].weight = cells[last].gross_weight = 1.0
    constant, rounding = cells[last].at, 0.0
    for k in range(last, -1, -1):
        entry, jet, weight = tape.entries[k], model.jets[k], cells[k].weight
        gross = cells[k].gross_weight
        rounding += gross * (2.0 * jet.rounding + ALLOWANCE * (abs(jet.middle) + jet.radius))
        if k < n:
            continue
        if entry.kind == LINEAR:
            for i in range(n):
                cells[i].gross_weight += gross * abs(tape.forms[entry.a, i])
        elif entry.kind == SUM:
            for s in range(entry.a, entry.b):
                _pass(cells[k], cells[tape.addends[s].entry], tape.addends[s].factor)
        elif entry.kind == PRODUCT:
            _pass(cells[k], cells[entry.a], cells[entry.b].at)
            _pass(cells[k], cells[entry.b], cells[entry.a].at)
            constant += _add_product(cells, model, entry.a, entry.b, weight)
        elif is_opaque(entry):
            constant += weight * (jet.least if weight > 0.0 else jet.most)
        else:
            _pass(cells[k], cells[entry.a], jet.slope)
            constant += weight * (jet.least if weight > 0.0 else jet.most) + 0.0 * jet.least
            constant += _add_product(cells, model, entry.a, entry.a, 0.5 * weight * jet.bend)
    return float(constant - error_growth(len(cells) // 4) * rounding)


@inline
def _pass(cell: Any, operand: Any, factor: float) -> None:
    operand.weight += cell.weight * factor
    operand.gross_weight += cell.gross_weight * abs(factor)


@inline
def _add_product(cells: Any, model: Expansion, a: int, b: int, weight: float) -> float:
    """Adds a multiple of the product of two entries' changes, and returns its constant term."""
    quadratic, one, other = model.quadratic, model.jets[a], model.jets[b]
    size_a, size_b = abs(one.middle), abs(other.middle)
    for i in range(len(quadratic.slopes)):
        in_a, in_b = model.gradients[a, i], model.gradients[b, i]
        if in_a != 0.0 or in_b != 0.0:
            size_a += abs(in_a) * quadratic.reach[i]
            size_b += abs(in_b) * quadratic.reach[i]
            in_a, in_b = weight * in_a, weight * in_b
            quadratic.slopes[i] += in_a * other.middle + in_b * one.middle
            for j in range(i + 1):
                quadratic.hessian[i, j] += (
                    in_a * model.gradients[b, j] + in_b * model.gradients[a, j]
                )
    error = min(size_a, _reach(cells[a]) + one.radius) * other.radius
    error += min(size_b, _reach(cells[b]) + other.radius) * one.radius
    error += 0.0 if a == b and weight > 0.0 else one.radius * other.radius
    error += ALLOWANCE * error_growth(len(cells)) * size_a * size_b
    return float(weight * one.middle * other.middle - abs(weight) * error)
