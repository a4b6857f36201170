"""Turning any multipliers into a bound, so that the simplex method's errors cost speed only.

A sum of entries is at least itself less multiples of the cuts' slacks. That is linear in the
unknowns, and whatever does not cancel in it is charged at the worse end of its interval.
"""

import math

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE, weigh
from dmdist.atoms.table import LINEAR, SUM
from dmdist.compiler.kernels import inline, shared
from dmdist.polytope.domain import Domain, knapsack
from dmdist.relaxations.lp.tableau import NodeLP, is_linear
from dmdist.tape.entries import error_growth


@inline
def clear_weights(lp: NodeLP) -> None:
    """Zeroes the weights, for the caller to weigh the entries whose sum is to be bounded."""
    for k in range(len(lp.cells)):
        cell = lp.cells[k]
        cell.weight = cell.gross_weight = lp.notes[k].carried = 0.0


@shared
def certify(
    lp: NodeLP, multipliers: Floats, box: tuple[Floats, Floats, Floats], domain: Domain
) -> tuple[float, float]:
    """The bound, and the plane's multiplier. `box` is lo, hi, and room for the costs of x."""
    tape, cells, (lo, hi, costs) = lp.tape, lp.cells, box
    constant = size = 0.0
    for j in range(len(multipliers)):
        cut, y = lp.active[j], multipliers[j]
        if y > 0.0 and (cut.a != cut.entry or is_linear(tape.entries[cut.entry])):
            weigh(cells[cut.entry], -y * cut.own)
            weigh(cells[cut.a], y * cut.in_a)
            weigh(cells[cut.b], y * cut.in_b)
            lp.notes[cut.entry].carried += y * cut.own
            constant, size = constant + y * cut.constant, size + y * abs(cut.constant)
    for k in range(len(cells) - 1, len(lo) - 1, -1):
        entry, weight, gross = tape.entries[k], cells[k].weight, cells[k].gross_weight
        if gross == 0.0:
            continue
        if entry.kind == LINEAR:
            for i in range(len(lo)):
                cells[i].weight += weight * tape.forms[entry.a, i]
                cells[i].gross_weight += gross * abs(tape.forms[entry.a, i])
        elif entry.kind == SUM:
            for s in range(entry.a, entry.b):
                factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
                addend.weight += weight * factor
                addend.gross_weight += gross * abs(factor)
        if is_linear(entry):
            constant, size = constant + weight * entry.number, size + gross * abs(entry.number)
        else:
            low, high = cells[k].lo, cells[k].hi
            near, far = (low, high) if weight > 0.0 else (high, low)
            constant += weight * near
            size += gross * (abs(near) + abs(far) * (abs(weight) < 1e-6 * gross))
    for i in range(len(lo)):
        costs[i] = cells[i].weight / domain.divisor
        size += cells[i].gross_weight * cells[i].hi
    lp.effort.work += tape.forms.size + len(tape.addends) + 8 * len(cells)
    if not math.isfinite(constant + size):
        return -math.inf, 0.0
    least, multiplier = knapsack(costs, lo, hi, domain.mass)
    size += abs(multiplier) * domain.mass
    return constant + least - ALLOWANCE * error_growth(len(cells) // 4) * size, multiplier
