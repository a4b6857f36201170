"""Propagation over a box alone, which has no sum row and may have infinite sides."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE
from dmdist.atoms.table import LINEAR
from dmdist.compiler.kernels import inline, kernel
from dmdist.polytope.domain import Domain
from dmdist.tape.entries import FORGIVEN, Tape, enclose_entry, error_growth
from dmdist.tape.propagation import narrow_entries

_WORTH_A_ROUND = 0.05  # The share of an interval that a round has to remove.
_NEARLY_WHOLE = 1e-6


@kernel
def narrow_open_box(
    tape: Tape, cells: Any, lo: Floats, hi: Floats, integer: Any, rounds: int
) -> bool:
    """Narrows lo and hi, which have every entry, up and down the tape. False if nothing is left.

    With no rounds it goes up alone, and so finds each entry's range, whatever the constraints.
    """
    n = len(integer)
    for left in range(rounds, -1, -1):
        for k in range(len(cells)):
            cells[k].lo, cells[k].hi = lo[k], hi[k]
            if k >= n:
                _enclose(tape, cells, k, lo, n)
                cells[k].lo, cells[k].hi = max(lo[k], cells[k].lo), min(hi[k], cells[k].hi)
            if cells[k].lo > cells[k].hi:
                return False
        if left and not narrow_entries(tape, cells, n):
            return False
        changed = False
        for k in range(len(cells)):
            least, most = cells[k].lo, cells[k].hi
            if k < n and integer[k]:
                least, most = np.ceil(least - _NEARLY_WHOLE), np.floor(most + _NEARLY_WHOLE)
            if least > most:
                return False
            changed |= _has_gained(lo[k], least, most) or _has_gained(-hi[k], -most, -least)
            lo[k], hi[k] = least, most
        if not changed:
            break
    return True


@inline
def _has_gained(before: float, least: float, most: float) -> bool:
    return least - before > _WORTH_A_ROUND * min(most - least, 1.0 + abs(least))


@inline
def _enclose(tape: Tape, cells: Any, k: int, unused: Floats, n: int) -> None:
    entry, cell = tape.entries[k], cells[k]
    if entry.kind != LINEAR:  # No other entry looks at the domain.
        enclose_entry(tape, cells, k, unused, unused, 0.0, Domain(unused, unused, 0.0, 1.0, False))
        return
    least = most = entry.number
    size_below = size_above = abs(entry.number)
    for i in range(n):
        factor = tape.forms[entry.a, i]
        if factor != 0.0:
            low, high = factor * cells[i].lo, factor * cells[i].hi
            low, high = min(low, high), max(low, high)
            least, size_below = least + low, size_below + abs(low)
            most, size_above = most + high, size_above + abs(high)
    growth = ALLOWANCE * error_growth(n)
    cell.lo = least - growth * size_below if size_below < math.inf else -math.inf
    cell.hi = most + growth * size_above if size_above < math.inf else math.inf
    cell.padding = FORGIVEN * size_below if size_below < math.inf else 0.0
