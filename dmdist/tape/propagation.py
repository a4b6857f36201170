"""Narrowing a node's intervals: from the objective and the constraints down, and up again."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE
from dmdist.atoms.table import ABOVE, AT_LEAST, MAXIMUM, POWER, PRODUCT, QUANTILE, SUM
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.polytope.domain import Domain, tighten
from dmdist.tape.composites import Composites, enclose_any
from dmdist.tape.entries import Tape, enclose_variables, error_growth


@inline
def is_step(entry: Any) -> bool:
    """Whether it is 0 or 1."""
    return bool(entry.kind == ABOVE or entry.kind == AT_LEAST)


@inline
def _is_partial(entry: Any) -> bool:
    """Whether it is a curve with an edge or a pole."""
    return bool(entry.has_pole or entry.start > -math.inf)


@routine
def propagate(
    tape: Tape, composites: Composites, cells: Any, lo: Floats, hi: Floats, domain: Domain
) -> bool:
    """Narrows lo and hi, which have every entry, and fills the cells. False if no point is left."""
    n = len(domain.lo)
    enclose_variables(cells, lo[:n], hi[:n], domain)
    for k in range(n, len(cells)):
        cells[k].lo, cells[k].hi = lo[k], hi[k]
    if not narrow_by_limits(tape, cells, lo[:n], hi[:n], domain):
        return False
    box = lo[:n], hi[:n], enclose_variables(cells, lo[:n], hi[:n], domain)
    for k in range(n, len(cells)):
        cell = cells[k]
        least, most = cell.lo, cell.hi
        enclose_any(tape, composites, cells, k, box, domain)
        lo[k], hi[k] = cell.lo, cell.hi = max(least, cell.lo), min(most, cell.hi)
        if cell.lo > cell.hi:
            return False
    return True


@shared
def narrow_by_limits(tape: Tape, cells: Any, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Carries the cells' intervals and the constraints down to the box. False if it is empty."""
    n, constrained = len(lo), len(tape.limits) > 0
    for c in range(len(tape.limits)):
        limit = tape.limits[c]
        cell = cells[limit.entry]
        cell.lo, cell.hi = max(cell.lo, limit.least), min(cell.hi, limit.most)
    for k in range(len(cells) - 1, n - 1, -1):
        entry = tape.entries[k]
        if cells[k].lo > cells[k].hi:
            return False
        if entry.kind == SUM:
            _narrow_addends(tape, entry, cells[k], cells)
        elif entry.kind == MAXIMUM:
            for a in (entry.a, entry.b):
                cells[a].hi = min(cells[a].hi, cells[k].hi)
        elif entry.kind == QUANTILE and entry.number == 1.0:
            for s in range(entry.a, entry.b):
                side = cells[tape.addends[s].entry]
                side.hi = min(side.hi, cells[k].hi)
        elif is_step(entry):
            _settle_step(entry, cells[k], cells[entry.a])
        elif constrained and entry.kind == PRODUCT:
            _narrow_factor(cells[k], cells[entry.a], cells[entry.b])
            _narrow_factor(cells[k], cells[entry.b], cells[entry.a])
        elif constrained and entry.kind == POWER and entry.number == 2.0:
            reach = math.sqrt(max(cells[k].hi, 0.0)) * (1.0 + ALLOWANCE)
            base = cells[entry.a]
            base.lo, base.hi = max(base.lo, -reach), min(base.hi, reach)
        elif constrained and _is_partial(entry) and not _narrow_argument(entry, cells[k], cells):
            return False
    for i in range(n):
        narrow_variable(i, cells[i].lo, cells[i].hi, lo, hi, domain)
        if lo[i] > hi[i]:
            return False
    return tighten(lo, hi, domain)


@inline
def _narrow_argument(entry: Any, cell: Any, cells: Any) -> bool:
    """To where a curve is defined, and as far from a pole as its limits keep it. False if empty."""
    argument = cells[entry.a]
    argument.lo = max(argument.lo, entry.start - entry.grace)
    if entry.kind == POWER and entry.number < 0.0 and argument.lo <= 0.0 <= argument.hi:
        odd = entry.number % 2.0 == 1.0
        above = _nearest_to_pole(cell.hi, entry.number)
        below = _nearest_to_pole(-cell.lo if odd else cell.hi, entry.number)
        if argument.lo > -below:
            argument.lo = above
        elif above > 0.0 and argument.hi < above:
            argument.hi = -below
    return bool(argument.lo <= argument.hi)


@inline
def _nearest_to_pole(size: float, power: float) -> float:
    """The least t whose negative power is within a size, rounded down."""
    return float(size ** (1.0 / power) * (1.0 - 1e-12)) if size > 0.0 else math.inf


@inline
def _narrow_factor(product: Any, factor: Any, other: Any) -> None:
    """Where the other factor is clear of 0, this one is the product over that."""
    if (other.lo > 0.0 or other.hi < 0.0) and math.isfinite(other.hi - other.lo):
        p, q = product.lo / other.lo, product.lo / other.hi
        r, s = product.hi / other.lo, product.hi / other.hi
        least, most = min(min(p, q), min(r, s)), max(max(p, q), max(r, s))
        if math.isfinite(least):
            factor.lo = max(factor.lo, least - ALLOWANCE * abs(least))
        if math.isfinite(most):
            factor.hi = min(factor.hi, most + ALLOWANCE * abs(most))


@inline
def narrow_variable(
    i: int, least: float, most: float, lo: Floats, hi: Floats, domain: Domain
) -> None:
    """Narrows a variable's bounds to an interval in the units of x."""
    least, most = least * domain.divisor, most * domain.divisor
    if domain.integral:
        least, most = np.ceil(least * (1.0 - 1e-14) - 1e-9), np.floor(most * (1.0 + 1e-14) + 1e-9)
    lo[i], hi[i] = max(lo[i], least), min(hi[i], most)


@inline
def _narrow_addends(tape: Tape, entry: Any, cell: Any, cells: Any) -> None:
    room_above, room_below = cell.hi - entry.number, entry.number - cell.lo
    size_above, size_below = abs(cell.hi) + abs(entry.number), abs(cell.lo) + abs(entry.number)
    for s in range(entry.a, entry.b):
        low, high = _term(tape.addends[s], cells)
        room_above, size_above = room_above - low, size_above + abs(low)
        room_below, size_below = room_below + high, size_below + abs(high)
    growth = ALLOWANCE * error_growth(entry.b - entry.a)
    room_above, room_below = room_above + growth * size_above, room_below + growth * size_below
    for s in range(entry.a, entry.b):
        factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
        up, down = (room_above, room_below) if factor > 0.0 else (room_below, room_above)
        least, most = addend.hi - down / abs(factor), addend.lo + up / abs(factor)
        if math.isfinite(least):
            addend.lo = max(addend.lo, least)
        if math.isfinite(most):
            addend.hi = min(addend.hi, most)


@inline
def _term(addend: Any, cells: Any) -> tuple[float, float]:
    one, other = addend.factor * cells[addend.entry].lo, addend.factor * cells[addend.entry].hi
    return (one, other) if addend.factor > 0.0 else (other, one)


@inline
def _settle_step(entry: Any, cell: Any, argument: Any) -> None:
    if cell.lo > 1e-9:
        cell.lo, argument.lo = 1.0, max(argument.lo, entry.number)
    if cell.hi < 1.0 - 1e-9:
        cell.hi, argument.hi = 0.0, min(argument.hi, entry.number)
