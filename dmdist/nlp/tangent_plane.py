"""The bound of a convex function: it is above its tangent plane, wherever that is taken.

At a kink any mixture of the sides will do, at the cost of what it falls short by at the point. So
the solver that chose the point and the mixtures may be as wrong as it likes.
"""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE, size_of
from dmdist.atoms.table import (
    COMPOSITE,
    EIGENVALUE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    LINEAR,
    PIVOT,
    SUM,
    curve_slope_terms,
)
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.nlp.smoothing import (
    Smoothed,
    derive,
    is_kink,
    lead_of,
    mix,
    pass_back,
    seed_weights,
)
from dmdist.polytope.domain import Domain, knapsack
from dmdist.tape.composites import Branch, lowest
from dmdist.tape.eigenvalues import elements_of, size_of_matrix, spread_shares
from dmdist.tape.entries import arc_of, error_growth


@shared
def tangent_bound(
    model: Smoothed,
    level: float,
    doubts: Floats,
    box: tuple[Floats, Floats, Floats],
    domain: Domain,
) -> tuple[float, float, float]:
    """The least of top - level * bottom over a box, the plane's multiplier, and the rounding.

    It needs the cells' intervals, and their true values at a point. `doubts` has rows of an entry
    and how far it may be from convex. `box` is lo, hi, and room for the plane's coefficients.
    """
    (lo, hi, costs), cells = box, model.cells
    n, size = len(lo), 0.0
    value = cells[len(cells) - 1].at - (
        level * cells[model.bottom].at if model.bottom >= 0 else 0.0
    )
    seed_weights(model, level)
    for k in range(len(cells) - 1, n - 1, -1):
        cell = cells[k]
        if cell.gross_weight == 0.0:
            continue
        if model.links[k].unknown >= 0:
            # If the sides of a maximum are mixed in shares that sum to 1, its range is no matter.
            mixed = model.tape.entries[k].number == 1.0 and abs(cell.weight) <= ALLOWANCE * (
                cell.gross_weight * error_growth(len(cells) // 16 + n)
            )
            if not mixed:
                value += min(cell.weight * (cell.lo - cell.at), cell.weight * (cell.hi - cell.at))
            size += cell.gross_weight * (abs(cell.at) if mixed else size_of(cell))
        else:
            _mix_to_one(model, model.tape.entries[k])
            value -= _shortfall(model, k)
            size += cell.gross_weight * _rounded(model, k)
            pass_back(model, k, n)
    for d in range(len(doubts)):
        value -= cells[int(doubts[d, 0])].gross_weight * doubts[d, 1]
    for i in range(n):
        costs[i] = cells[i].weight / domain.divisor
        value -= cells[i].weight * cells[i].at
        size += cells[i].gross_weight * cells[i].at
    if not math.isfinite(value + size):
        return -math.inf, 0.0, 0.0
    least, multiplier = knapsack(costs, lo, hi, domain.mass)
    rounding = ALLOWANCE * error_growth(len(cells) // 16 + n) * size
    # A far corner's rounding matters only where the reduced cost does not dwarf it.
    for i in range(n):
        doubt = ALLOWANCE * error_growth(len(cells) // 16) * cells[i].gross_weight / domain.divisor
        rounding += min(doubt, max(doubt - (costs[i] - multiplier), 0.0)) * (hi[i] - lo[i])
    rounding += ALLOWANCE * abs(multiplier) * domain.mass
    return value + least - rounding, multiplier, rounding


@inline
def _mix_to_one(model: Smoothed, entry: Any) -> None:
    """Makes the weights of a lifted maximum's hinges sum to one, so that its t cancels."""
    addends, links, total = model.tape.addends, model.links, 0.0
    if entry.kind != SUM or entry.b - entry.a < 3:
        return
    last = addends[entry.b - 1].entry
    if links[last].unknown < 0 or model.tape.entries[last].number != 1.0:
        return
    for s in range(entry.a, entry.b - 1):
        total += 1.0 + links[addends[s].entry].dual
    for s in range(entry.a, entry.b - 1 if total > 0.0 else entry.a):
        link = links[addends[s].entry]
        link.dual = 2.0 * (1.0 + link.dual) / total - 1.0


@routine
def _shortfall(model: Smoothed, k: int) -> float:
    """Sets a function's derivatives, and returns how far its line is below it at the point."""
    entry, cell, link = model.tape.entries[k], model.cells[k], model.links[k]
    if is_kink(entry):
        lead = lead_of(entry, model.cells)
        mix(entry, link, link.dual)
        return float(abs(cell.weight) * 0.5 * (abs(lead) - link.dual * lead))
    if entry.kind == EIGENVALUE and link.dual > 0.0:
        elements, order = elements_of(model.tape.addends, entry, model.cells)
        return float(abs(cell.weight) * spread_shares(elements, order, link.dual)[1])
    if entry.kind < FIRST_BIVARIATE and entry.kind != COMPOSITE:
        return 0.0
    derive(model, entry, link, cell.at)
    argument = model.cells[entry.a]
    if entry.kind == PIVOT and link.in_a == 0.0:
        return math.inf
    if not math.isfinite(link.in_a) and argument.hi - argument.lo <= 4.0 * argument.padding:
        link.in_a = 0.0  # The box holds it at an edge.
        return float(abs(cell.weight) * (cell.hi - cell.lo))
    if entry.kind != COMPOSITE:
        return 0.0
    sign = math.copysign(1.0, cell.weight)
    branch = Branch(entry.b, sign, argument.lo, argument.hi, 0.0)
    intercept = lowest(model.composites, branch, sign * link.in_a)[0]
    return float(abs(cell.weight) * (sign * (cell.at - link.in_a * argument.at) - intercept))


@inline
def _rounded(model: Smoothed, k: int) -> float:
    """The size of what an entry adds up, beyond its operands."""
    entry, cell = model.tape.entries[k], model.cells[k]
    if entry.kind == LINEAR or entry.kind == SUM:
        return float(abs(entry.number))
    if entry.kind == EIGENVALUE:
        elements, order = elements_of(model.tape.addends, entry, model.cells)
        return size_of_matrix(elements, order)
    if entry.kind < FIRST_CURVE:
        return float(abs(cell.at))
    arc = arc_of(entry, cell, model.cells[entry.a])
    terms = curve_slope_terms(entry.kind, arc)
    return float(abs(cell.at) + (terms * min(arc.hi - arc.lo, 1e300) if terms else 0.0))
