"""A box round all feasible points below a cutoff, by a short search of nodes with infinite sides.

A node is dropped if it is empty or its bound reaches the cutoff, and joins the box once it is
finite. If none is left, no point outside the box can beat both the cutoff and all within.
"""

import heapq
import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.table import PRODUCT
from dmdist.polytope.domain import Box
from dmdist.presolve.extent.coercivity import narrow_by_growth
from dmdist.presolve.extent.dominance import narrow_by_dominance
from dmdist.presolve.extent.free_model import FAR, FreeModel
from dmdist.presolve.extent.outer_approximation import OuterApproximation

_NEARLY_ZERO = 1e-100
_GROWTH = 16.0  # Each cut of an infinite side is so many times further out.


class Enclosure(NamedTuple):
    """What is known of the feasible points below a cutoff."""

    box: Box | None
    """A box, perhaps endless, that holds each such point or one as good. None if there is none."""
    bound: float
    """The objective is at least this at every feasible point."""
    cutoff: float

    @property
    def is_finite(self) -> bool:
        """Whether nothing is left without a bound."""
        return self.box is None or bool(np.isfinite(self.box).all())


def enclosure(
    free: FreeModel, cutoff: float, best: Floats | None, nodes: int, *, by_lp: bool = True
) -> Enclosure:
    """The enclosure that so many nodes show. `best` is the point that gave the cutoff, if any."""
    return _Tree(free, cutoff, best, by_lp).searched(nodes)


class _Tree:
    def __init__(self, free: FreeModel, cutoff: float, best: Floats | None, by_lp: bool) -> None:
        self._free, self._cutoff, self._best, self._by_lp = free, cutoff, best, by_lp
        self._finite: list[Floats] = []
        self._open: list[tuple[float, int, Floats]] = []
        """A heap by their bounds, in which the later of two equals comes first."""
        self._ages = itertools.count(0, -1)

    @cached_property
    def _lp(self) -> OuterApproximation:
        return OuterApproximation(self._free, self._best)

    def searched(self, nodes: int) -> Enclosure:
        free = self._free
        if self._tightened(root := free.node_of(free.box, self._cutoff)):
            self._keep(root)
        while self._open and nodes > 0 and (split := self._split_of(self._open[0][2])):
            (i, cut), parent, nodes = split, heapq.heappop(self._open)[2], nodes - 2
            for side in range(2):
                child = parent.copy()
                child[side, i] = cut
                if free.propagated(child):
                    self._keep(child)
        if not (left := [*self._finite, *(node for _, _, node in self._open)]):
            return Enclosure(None, self._cutoff, self._cutoff)
        lows, highs = zip(*map(free.box_of, left))
        hull = np.min(lows, axis=0), np.max(highs, axis=0)
        return Enclosure(hull, min(self._cutoff, *map(free.bound_of, left)), self._cutoff)

    def _tightened(self, root: Floats) -> bool:
        """Tries each way to bound a variable, the cheapest first. False if the root is empty."""
        free, endless = self._free, math.inf
        while free.propagated(root):
            before, endless = endless, int(np.isinf(free.box_of(root)).sum())
            if not 0 < endless < before:
                return True
            narrow_by_growth(free, root)
            narrow_by_dominance(free, root)
            is_stuck = self._by_lp and np.isinf(free.box_of(root)).sum() == endless
            if is_stuck and not all(free.propagated(root) for _ in self._lp.tighten(root)):
                return False
        return False

    def _keep(self, node: Floats) -> None:
        if self._free.is_finite(node):
            self._finite.append(node)
            return
        node[0, -1] = max(node[0, -1], self._lp.least(node) if self._by_lp else -math.inf)
        if node[0, -1] <= node[1, -1] and node[0, -1] < math.inf:
            heapq.heappush(self._open, (self._free.bound_of(node), next(self._ages), node))

    def _split_of(self, node: Floats) -> tuple[int, float] | None:
        """An entry and a cut: for a complementarity, else for a sign, else on an infinite side."""
        (lo, hi), entries = node, self._free.tape.entries
        products = entries[(entries["kind"] == PRODUCT) & (hi <= 0.0)]
        for a, b in products[["a", "b"]].tolist():
            if lo[a] == lo[b] == 0.0 and min(hi[a], hi[b]) > _NEARLY_ZERO:
                return a, _NEARLY_ZERO
        lo, hi = node[:, : self._free.n]
        nonlinear = np.flatnonzero(self._free.is_nonlinear & (hi - lo > FAR))
        if not len(nonlinear):
            return None
        nearest = np.abs(np.clip(0.0, lo, hi))
        i = int(nonlinear[np.where((lo < 0) & (hi > 0), -1.0, nearest)[nonlinear].argmin()])
        cut = 0.0 if lo[i] < 0.0 < hi[i] else _GROWTH * max(nearest[i], 1.0 / _GROWTH)
        return (i, cut if hi[i] > 0 else -cut) if cut < FAR else None
