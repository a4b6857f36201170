"""A few solved programmes, kept for their nodes' children to go on from."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.relaxations.lp.separation import CUTS_AN_ENTRY
from dmdist.relaxations.lp.tableau import CUT, store
from dmdist.tree.search import copy

SLOT = np.dtype([(name, np.int64) for name in ("heirs", "age")])

_MOST_SLOTS, _FEWEST_SLOTS, _MOST_NUMBERS = 40, 8, 8_000_000


class Shelf(NamedTuple):
    """For each slot: a programme's parts, and the intervals over which its cuts hold."""

    slots: Any
    tableaus: Floats
    actives: Any
    pools: Any
    los: Floats
    his: Floats

    @classmethod
    def empty(cls, entries: int, n: int, nonlinear: int) -> "Shelf":
        """For a tape with so many entries, variables and nonlinear entries."""
        width = n + nonlinear
        count = min(max(_MOST_NUMBERS // (entries * width), _FEWEST_SLOTS), _MOST_SLOTS)
        actives, pools = (
            np.zeros((count, size), CUT) for size in (width, CUTS_AN_ENTRY * nonlinear)
        )
        los, his = np.full((2, count, entries), np.nan)
        return cls(
            np.zeros(count, SLOT), np.zeros((count, entries, width)), actives, pools, los, his
        )


@routine
def take_slot(shelf: Shelf, parent: int, lo: Floats, hi: Floats) -> tuple[int, bool]:
    """A slot to work in, and whether it has the parent's programme.

    A row may come from another process or from a file, so its parent's slot is only a hint.
    """
    warm = 0 <= parent < len(shelf.slots)
    for k in range(len(lo) * warm):
        warm = warm and shelf.los[parent, k] <= lo[k] and hi[k] <= shelf.his[parent, k]
    slot = parent if warm and shelf.slots[parent].heirs <= 0 else _least_wanted(shelf, parent)
    if warm and slot != parent:
        for k in range(len(lo)):
            copy(shelf.tableaus[parent, k], shelf.tableaus[slot, k])
        for j in range(shelf.actives.shape[1]):
            store(shelf.actives[slot, j], shelf.actives[parent, j], 1.0)
        for p in range(shelf.pools.shape[1]):
            store(shelf.pools[slot, p], shelf.pools[parent, p], 1.0)
    copy(lo, shelf.los[slot])
    copy(hi, shelf.his[slot])
    shelf.slots[slot].heirs = 0
    return slot, warm


@inline
def _least_wanted(shelf: Shelf, spared: int) -> int:
    best = 1 if spared == 0 else 0
    for s in range(len(shelf.slots)):
        if s != spared and shelf.slots[s].heirs <= 0:
            return s
        if s != spared and shelf.slots[s].age < shelf.slots[best].age:
            best = s
    return best
