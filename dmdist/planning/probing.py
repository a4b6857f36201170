"""Choosing between searches by an estimate of their whole work, which no clock enters.

The estimate is Rubinstein's stochastic enumeration: go down the tree level by level, keep a few
nodes of each at random, and let them stand for the rest. Those of least bound are kept too, since
in many variables most nodes close and one does not. It can still fall far short, so the winner
is held to its estimate, and doubted if it breaks it.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Generic, TypeVar

import numpy as np

from dmdist.arrays import Floats
from dmdist.stopping import check_stop
from dmdist.tree.search import BOUND, Budget, Incumbent, Search

Candidate = TypeVar("Candidate", bound=Search)

_HARDEST, _SAMPLED = 2, 4
_MOST_WORK = 400_000_000  # A fraction of a second.
_WORK_A_CALL = 40_000
_BENEFIT_OF_THE_DOUBT, _LEAST_PATIENCE, _MOST_PATIENCE = 20.0, 6e7, 2e9
_FIRST_LEVELS, _GAP_LEFT = 3, 0.4
_DOUBT, _MOST_HANDICAP = 1000.0, 30.0
_ROUT = 64.0  # A handicap that settles it at the roots.


class _Probe(Generic[Candidate]):
    def __init__(self, search: Candidate, doubted: bool) -> None:
        self.search, self.frontier, self._doubted = search, search.root(), doubted
        self.estimate = self._nodes = 0.0
        self._stand_for = np.full(1, _DOUBT if doubted else 1.0)
        self._random = np.random.default_rng(0)
        self.root_bound = -math.inf

    @property
    def bound(self) -> float:
        return float(self.frontier[:, BOUND].mean()) if len(self.frontier) else math.inf

    @property
    def patience(self) -> float:
        """Once it has ended: how many nodes its search may take. A long one is never dropped."""
        work = min(max(_BENEFIT_OF_THE_DOUBT * self.estimate, _LEAST_PATIENCE), _MOST_PATIENCE)
        lasting = self._doubted or not 0 < self.estimate < _MOST_PATIENCE
        return math.inf if lasting else self.nodes_in(work)

    def nodes_in(self, work: float) -> float:
        return math.ceil(work * self._nodes / self.estimate) if self.estimate else math.inf

    def handicap(self, value: float, best_bound: float) -> float:
        """The further its root is from closing, the likelier its estimate is to fall short."""
        own, least = value - self.root_bound, value - best_bound
        return min(own / least, _MOST_HANDICAP) ** 2 if 0 < least < own else 1.0

    def descend(self, incumbent: Incumbent) -> tuple[Incumbent, float]:
        """One level. Returns the best point, and the work that this took."""
        search, start, children, at_root = self.search, self.search.work, [], not self._nodes
        for node, count in zip(self.frontier, self._stand_for):
            check_stop()
            before = search.work
            left, incumbent, _ = search.advance(node[None, :], incumbent, Budget(1))
            children.append(left)
            self.estimate += count * (search.work - before)
            self._nodes += count
        self._thin(np.concatenate(children), np.repeat(self._stand_for, list(map(len, children))))
        self.root_bound = self.bound if at_root else self.root_bound
        return incumbent, search.work - start + _WORK_A_CALL * len(children)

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


def audition(
    searches: Sequence[Candidate],
    incumbent: Incumbent,
    doubted: Collection[str],
    out_of_time: Callable[[], bool],
    outsiders: Collection[Candidate] = (),
) -> tuple[Candidate, Incumbent, float]:
    """The search that promises to close first, the best point met, and the search's patience.

    The one with the least estimate so far goes on, so a hopeless one costs only a few levels.
    An outsider stays in only if its first levels close most of the gap that the first root leaves.
    """
    probes = [_Probe(search, search.method.bounding in doubted) for search in searches]
    for probe in [probe for probe in probes if probe.search in outsiders]:
        incumbent = probes[0].descend(incumbent)[0]
        for _ in range(_FIRST_LEVELS):
            incumbent = probe.descend(incumbent)[0] if len(probe.frontier) else incumbent
        gap = incumbent.value - probe.frontier[:, BOUND].min(initial=math.inf)
        if len(probes[0].frontier) and gap > _GAP_LEFT * (incumbent.value - probes[0].root_bound):
            probes.remove(probe)
    spent = 0.0
    while len(probes) > 1 and spent < _MOST_WORK and not out_of_time():
        best_root = max(probe.root_bound for probe in probes)
        scores = [probe.estimate * probe.handicap(incumbent.value, best_root) for probe in probes]
        leader = probes[np.argmin(scores)]
        rivals = (probe for probe in probes if probe is not leader)
        if not doubted and all(p.handicap(incumbent.value, best_root) > _ROUT for p in rivals):
            return leader.search, incumbent, leader.nodes_in(_MOST_PATIENCE)
        if not len(leader.frontier):
            return leader.search, incumbent, leader.patience
        incumbent, work = leader.descend(incumbent)
        spent += work
    return max(probes, key=lambda probe: probe.bound).search, incumbent, math.inf
