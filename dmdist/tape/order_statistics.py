"""The k-th largest of an entry's addends, and the sum of the k largest. Both rise in each."""

import math
from typing import Any

from dmdist.atoms.table import QUANTILE
from dmdist.compiler.kernels import inline, routine

AT, LO, HI = range(3)
"""Which of the addends' numbers to rank."""


@inline
def kth_largest(addends: Any, entry: Any, cells: Any, side: int) -> float:
    """The addends' value at the entry's own rank."""
    return of_rank(entry.number, addends, entry, cells, side)


@routine
def of_rank(rank: float, addends: Any, entry: Any, cells: Any, side: int) -> float:
    """The value of a rank, found by halving the range of values, which needs no room to sort in."""
    if not 1.0 <= rank <= entry.b - entry.a:
        return math.inf if rank < 1.0 else -math.inf
    low, high = math.inf, -math.inf
    for s in range(entry.a, entry.b):
        value = _number(cells[addends[s].entry], side)
        low, high = min(low, value), max(high, value)
    while low < high:
        middle = 0.5 * max(low, -1e308) + 0.5 * min(high, 1e308)
        middle = middle if low <= middle < high else low
        count, below, above = 0, low, high
        for s in range(entry.a, entry.b):
            value = _number(cells[addends[s].entry], side)
            count += value > middle
            above = min(above, value if value > middle else math.inf)
            below = max(below, -math.inf if value > middle else value)
        low, high = (above, high) if count >= rank else (low, below)
    return low


@routine
def order_statistic(addends: Any, entry: Any, cells: Any, side: int) -> tuple[float, float]:
    """The entry's value, and the size of the terms that were summed for it."""
    kth = kth_largest(addends, entry, cells, side)
    if entry.kind == QUANTILE:
        return kth, 0.0
    total, size, left = 0.0, 0.0, entry.number
    for s in range(entry.a, entry.b):
        value = _number(cells[addends[s].entry], side)
        if value > kth:
            total, size, left = total + value, size + abs(value), left - 1.0
    return total + left * kth, size + left * abs(kth)


@routine
def share_out(addends: Any, entry: Any, cells: Any, weight: float, gross: float) -> None:
    """Passes a weight to the addends that make up the entry's value at the point."""
    kth = kth_largest(addends, entry, cells, AT)
    left, ties = entry.number, 0.0
    for s in range(entry.a, entry.b):
        left -= cells[addends[s].entry].at > kth
        ties += cells[addends[s].entry].at == kth
    above, left = (0.0, 1.0) if entry.kind == QUANTILE else (1.0, left)
    for s in range(entry.a, entry.b):
        addend = cells[addends[s].entry]
        share = above if addend.at > kth else left / ties if addend.at == kth else 0.0
        addend.weight += weight * share
        addend.gross_weight += gross * share


@inline
def _number(cell: Any, side: int) -> float:
    return float(cell.at if side == AT else cell.lo if side == LO else cell.hi)
