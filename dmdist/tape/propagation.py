"""Narrowing a node's intervals: from the objective and the constraints down, and up again."""

from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.table import (
    ABOVE,
    AT_LEAST,
    FIRST_CURVE,
    LINEAR,
    LOG_ADD_EXP,
    MAXIMUM,
    PRODUCT,
    QUANTILE,
    SUM,
)
from dmdist.compiler.kernels import inline, shared
from dmdist.polytope.domain import Domain, tighten
from dmdist.tape.composites import Composites, enclose_any
from dmdist.tape.entries import Tape, enclose_variables
from dmdist.tape.preimages import narrow_argument, narrow_factor, narrow_terms


@inline
def is_step(entry: Any) -> bool:
    """Whether it is 0 or 1."""
    return bool(entry.kind == ABOVE or entry.kind == AT_LEAST)


@shared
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
    if not narrow_entries(tape, cells, len(lo)):
        return False
    for i in range(len(lo)):
        narrow_variable(i, cells[i].lo, cells[i].hi, lo, hi, domain)
        if lo[i] > hi[i]:
            return False
    return tighten(lo, hi, domain)


@shared
def narrow_entries(tape: Tape, cells: Any, n: int) -> bool:
    """Narrows each entry's operands, from the last entry down. False if an interval is empty.

    Without constraints, the dearer steps seldom gain anything, and are left out.
    """
    constrained = len(tape.limits) > 0
    for c in range(len(tape.limits)):
        limit = tape.limits[c]
        cell = cells[limit.entry]
        cell.lo, cell.hi = max(cell.lo, limit.least), min(cell.hi, limit.most)
    for k in range(len(cells) - 1, n - 1, -1):
        entry = tape.entries[k]
        if cells[k].lo > cells[k].hi:
            return False
        if entry.kind == SUM or (constrained and entry.kind == LINEAR):
            narrow_terms(tape, entry, cells[k], cells, n)
        elif entry.kind == MAXIMUM or (constrained and entry.kind == LOG_ADD_EXP):
            for a in (entry.a, entry.b):
                cells[a].hi = min(cells[a].hi, cells[k].hi)
        elif entry.kind == QUANTILE and entry.number == 1.0:
            for s in range(entry.a, entry.b):
                side = cells[tape.addends[s].entry]
                side.hi = min(side.hi, cells[k].hi)
        elif is_step(entry):
            _settle_step(entry, cells[k], cells[entry.a])
        elif constrained and entry.kind == PRODUCT:
            narrow_factor(cells[k], cells[entry.a], cells[entry.b])
            narrow_factor(cells[k], cells[entry.b], cells[entry.a])
        elif constrained and entry.kind >= FIRST_CURVE:
            narrow_argument(entry, cells[k], cells[entry.a])
    return True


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
def _settle_step(entry: Any, cell: Any, argument: Any) -> None:
    if cell.lo > 1e-9:
        cell.lo, argument.lo = 1.0, max(argument.lo, entry.number)
    if cell.hi < 1.0 - 1e-9:
        cell.hi, argument.hi = 0.0, min(argument.hi, entry.number)
