"""The first-order test, for the whole simplex only.

At a minimum there is a multiplier that no variable able to fall has a slope above, and no variable
able to rise has a slope below: else moving mass between the two would lower the objective.
"""

import math
from typing import Any

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.table import (
    EIGENVALUE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    LINEAR,
    SUM,
    bivariate_slopes,
)
from dmdist.compiler.kernels import inline, shared
from dmdist.polytope.domain import Domain
from dmdist.tape.entries import Tape, arc_of, is_opaque
from dmdist.tape.envelopes import slopes

_OUTWARD = 16.0 * EPSILON


@shared
def keep_stationary(tape: Tape, cells: Any, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Pins variables that a minimum must have at a bound. False if the box can hold none."""
    n = len(lo)
    _enclose_slopes(tape, cells, n)
    at_least, at_most = -math.inf, math.inf
    for i in range(n):
        if lo[i] > domain.lo[i]:
            at_least = max(at_least, cells[i].least_slope)
        if hi[i] < domain.hi[i]:
            at_most = min(at_most, cells[i].most_slope)
    if at_least > at_most:
        return False
    for i in range(n):
        if cells[i].least_slope > at_most:
            hi[i] = lo[i]
        elif cells[i].most_slope < at_least:
            lo[i] = hi[i]
    return True


@inline
def _enclose_slopes(tape: Tape, cells: Any, n: int) -> None:
    """Reverse differentiation in intervals, after `enclose`."""
    for k in range(len(cells)):
        cells[k].least_slope = cells[k].most_slope = 1.0 if k == len(cells) - 1 else 0.0
    for k in range(len(cells) - 1, n - 1, -1):
        entry, cell = tape.entries[k], cells[k]
        if entry.kind == LINEAR:
            for i in range(n):
                _chain_constant(cell, cells[i], tape.forms[entry.a, i])
        elif entry.kind == SUM:
            for s in range(entry.a, entry.b):
                _chain_constant(cell, cells[tape.addends[s].entry], tape.addends[s].factor)
        elif is_opaque(entry):  # It may jump just beyond the box.
            for s in range(entry.a, entry.b):
                _accumulate(cells[tape.addends[s].entry], -math.inf, math.inf)
        elif entry.kind < FIRST_BIVARIATE:
            for s in range(entry.a, entry.b):
                _chain(cell, cells[tape.addends[s].entry], -1.0 * (entry.kind == EIGENVALUE), 1.0)
        elif entry.kind < FIRST_CURVE:
            ends = bivariate_slopes(entry.kind, cells[entry.a], cells[entry.b])
            _chain(cell, cells[entry.a], ends[0], ends[1])
            _chain(cell, cells[entry.b], ends[2], ends[3])
        else:
            least, most = slopes(entry.kind, arc_of(entry, cell, cells[entry.a]))
            _chain(cell, cells[entry.a], least, most)


@inline
def _chain(cell: Any, operand: Any, least: float, most: float) -> None:
    p, q = cell.least_slope * least, cell.least_slope * most
    r, s = cell.most_slope * least, cell.most_slope * most
    if math.isnan(abs(p) + abs(q) + abs(r) + abs(s)):  # 0 times a vertical slope may be anything.
        _accumulate(operand, -math.inf, math.inf)
    else:
        _accumulate(operand, min(min(p, q), min(r, s)), max(max(p, q), max(r, s)))


@inline
def _chain_constant(cell: Any, operand: Any, factor: float) -> None:
    if factor != 0.0:
        one, other = factor * cell.least_slope, factor * cell.most_slope
        _accumulate(operand, min(one, other), max(one, other))


@inline
def _accumulate(operand: Any, low: float, high: float) -> None:
    # A vertical slope counts as merely huge on its near side, which keeps NaN out of the sums.
    low, high = min(low, 1e250), max(high, -1e250)
    operand.least_slope += low - _OUTWARD * abs(low)
    operand.most_slope += high + _OUTWARD * abs(high)
