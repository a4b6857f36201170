"""The warm-start cache: a few solved LPs, for their nodes' children to go on from."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import copy
from dmdist.relaxations.lp.separation import CUTS_AN_ENTRY
from dmdist.relaxations.lp.tableau import CUT, store
from dmdist.tree.run import Run

USAGE = record_type("children age")

_MOST_KEPT, _FEWEST_KEPT, _MOST_NUMBERS = 40, 8, 8_000_000


class WarmStartCache(NamedTuple):
    """Solved LPs by their place in the cache, each with the intervals on which its cuts hold."""

    usage: Any
    tableaus: Floats
    actives: Any
    pools: Any
    los: Floats
    his: Floats

    @classmethod
    def empty(cls, entries: int, n: int, nonlinear: int) -> "WarmStartCache":
        """An empty cache for a tape with so many entries, variables and nonlinear entries."""
        width = n + nonlinear
        count = min(max(_MOST_NUMBERS // (entries * width), _FEWEST_KEPT), _MOST_KEPT)
        actives, pools = (
            np.zeros((count, size), CUT) for size in (width, CUTS_AN_ENTRY * nonlinear)
        )
        los, his = np.full((2, count, entries), np.nan)
        return cls(
            np.zeros(count, USAGE), np.zeros((count, entries, width)), actives, pools, los, his
        )


@routine
def take_place(
    cache: WarmStartCache, parent: int, lo: Floats, hi: Floats, run: Run
) -> tuple[int, bool]:
    """A place in the cache to work in, and whether it has the parent's LP.

    A node may come from another process or from a file, so `parent` is only a hint.
    """
    _count_children(cache, run)
    warm = 0 <= parent < len(cache.usage)
    for k in range(len(lo) * warm):
        warm = warm and cache.los[parent, k] <= lo[k] and hi[k] <= cache.his[parent, k]
    place = parent if warm and cache.usage[parent].children <= 0 else _least_wanted(cache, parent)
    if warm and place != parent:
        for k in range(len(lo)):
            copy(cache.tableaus[parent, k], cache.tableaus[place, k])
        for j in range(cache.actives.shape[1]):
            store(cache.actives[place, j], cache.actives[parent, j], 1.0)
        for p in range(cache.pools.shape[1]):
            store(cache.pools[place, p], cache.pools[parent, p], 1.0)
    copy(lo, cache.los[place])
    copy(hi, cache.his[place])
    return place, warm


@inline
def _count_children(cache: WarmStartCache, run: Run) -> None:
    for place in range(len(cache.usage)):
        cache.usage[place].children = 0
    for k in range(run.tally.height):
        parent = int(run.stack[k, run.stack.shape[1] - 1])
        if 0 <= parent < len(cache.usage):
            cache.usage[parent].children += 1


@inline
def _least_wanted(cache: WarmStartCache, spared: int) -> int:
    best = 1 if spared == 0 else 0
    for s in range(len(cache.usage)):
        if s != spared and cache.usage[s].children <= 0:
            return s
        if s != spared and cache.usage[s].age < cache.usage[best].age:
            best = s
    return best
