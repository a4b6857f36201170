"""Probing: choosing between searches by an estimate of their work, which no clock enters.

The estimate is Rubinstein's stochastic enumeration: go down the tree level by level, keep a few
nodes of each at random, and let them stand for the rest. Those of least bound are kept too, since
in many variables most nodes close and one does not. It can still fall far short, so the others
get their turns if the winner overruns it.
"""

import math
from collections.abc import Sequence

import numpy as np

from dmdist.arrays import Floats
from dmdist.stopping import check_stop
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent, Search
from dmdist.tuning import tuning

_HARDEST, _SAMPLED = 2, 4  # The nodes that are kept of each level.
_WORK_A_CALL = 40_000  # Python's own.
_FIRST_LEVELS, _GAP_LEFT = 3, 0.4  # For an outsider.
_MOST_HANDICAP = 30.0
_ROUT = 64.0  # A handicap that settles it at the roots.


class _Probe:
    def __init__(self, search: Search) -> None:
        self.search, self.frontier = search, search.root()
        self.estimate = self._nodes = 0.0
        self._stand_for = np.ones(1)
        self._random = np.random.default_rng(0)
        self.root_bound = -math.inf

    @property
    def bound(self) -> float:
        return float(self.frontier[:, BOUND].mean()) if len(self.frontier) else math.inf

    @property
    def budget(self) -> float:
        """The work of the search's first turn, once the probe has ended."""
        wanted = tuning().budget_over_estimate * self.estimate
        return min(max(wanted, tuning().even_turn_work), tuning().most_turn_work)

    def handicap(self, value: float, best_bound: float) -> float:
        """The further its root is from closing, the likelier its estimate is to fall short."""
        own, least = value - self.root_bound, value - best_bound
        return min(own / least, _MOST_HANDICAP) ** 2 if 0 < least < own else 1.0

    def descend(self, incumbent: Incumbent) -> tuple[Incumbent, float]:
        """Goes down one level. Returns the best point, and the work that this took."""
        children, at_root, work = [], not self._nodes, 0.0
        for node, count in zip(self.frontier, self._stand_for):
            check_stop()
            left, incumbent, done = self.search.advance(node[None, :], incumbent, Budget(1))
            children.append(left)
            self.estimate, self._nodes = self.estimate + count * done.work, self._nodes + count
            work += done.work + _WORK_A_CALL
        self._thin(np.concatenate(children), np.repeat(self._stand_for, list(map(len, children))))
        self.root_bound = self.bound if at_root else self.root_bound
        return incumbent, work

    def _thin(self, frontier: Floats, counts: Floats) -> None:
        if len(frontier) > _HARDEST + _SAMPLED:
            hardest, others = np.split(np.argsort(frontier[:, BOUND], kind="stable"), [_HARDEST])
            # Evenly through the order of their bounds, each in proportion to what it stands for.
            so_far = np.cumsum(counts[others])
            share = so_far[-1] / _SAMPLED
            marks = share * (np.arange(_SAMPLED) + self._random.random())
            places, times = np.unique(np.searchsorted(so_far, marks), return_counts=True)
            frontier = frontier[np.append(hardest, others[places])]
            counts = np.append(counts[hardest], share * times)
        self.frontier, self._stand_for = frontier, counts


def probe(
    searches: Sequence[Search], incumbent: Incumbent, *, last_is_outsider: bool
) -> tuple[int, Incumbent, float]:
    """Which search promises to close first, the best point met, and the work of its first turn.

    The one with the least estimate so far goes on, so a hopeless one costs only a few levels.
    An outsider stays in only if its first levels close most of the gap that the first root leaves.
    """
    probes, spent = list(map(_Probe, searches)), 0.0
    if last_is_outsider:
        first, last = probes[0], probes[-1]
        incumbent = first.descend(incumbent)[0]
        for _ in range(_FIRST_LEVELS):
            incumbent = last.descend(incumbent)[0] if len(last.frontier) else incumbent
        gap = float(incumbent.value) - float(last.frontier[:, BOUND].min(initial=math.inf))
        if len(first.frontier) and gap > _GAP_LEFT * (incumbent.value - first.root_bound):
            probes.pop()
    while len(probes) > 1 and spent < tuning().probing_work:
        best_root = max(each.root_bound for each in probes)
        handicaps = [each.handicap(incumbent.value, best_root) for each in probes]
        place = int(np.argmin([each.estimate * own for each, own in zip(probes, handicaps)]))
        leader = probes[place]
        if (np.delete(handicaps, place) > _ROUT).all():
            return place, incumbent, tuning().most_turn_work
        if not len(leader.frontier):
            return place, incumbent, leader.budget
        incumbent, work = leader.descend(incumbent)
        spent += work
    return int(np.argmax([each.bound for each in probes])), incumbent, tuning().most_turn_work
