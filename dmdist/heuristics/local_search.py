"""Good points, by Newton's method from several starts."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dmdist.arrays import Floats
from dmdist.nlp.solver import Smooth, Solver
from dmdist.polytope.cardinality import Cardinality
from dmdist.polytope.domain import Domain
from dmdist.tree.search import Incumbent

_ACCURACY = 1e-10  # As a share of how much the function varies.
_WIDE_BARRIER, _NARROW_BARRIER, _POLISHING_BARRIER = 1.0, 1e-3, 1e-4
_WORK_A_START = 200_000  # Python's own.

Box = tuple[Floats, Floats]


class LocalSearch:
    """Its values are a solver's own, and its points lie anywhere in the domain."""

    def __init__(self, smooth: Smooth, domain: Domain, cardinality: Cardinality) -> None:
        self._solver, self._cardinality = Solver(smooth, domain, convex=False), cardinality
        self.work = 30 * self._solver.work + _WORK_A_START
        """About that of one start."""
        self._domain, self._random = domain, np.random.default_rng(0)
        self._starts, self._credit = 0, 0.0

    def polish(self, point: Floats, out_of_time: Callable[[], bool]) -> Incumbent:
        """The local minimum beside a point, on a support that the cardinality constraint allows."""
        if (part := self._cardinality.round_the_support(point, self._domain)) is None:
            return Incumbent(math.inf, point)
        start = point if part is self._domain else part.fit(point, integer=False)
        return self._descend(start, part.box(), _POLISHING_BARRIER, out_of_time)

    def from_next_start(self, out_of_time: Callable[[], bool], box: Box | None = None) -> Incumbent:
        """The first is the middle. Of the others some are spread evenly, and some near a face."""
        domain, k, self._starts = self._domain, self._starts, self._starts + 1
        if box is not None and k % 2:
            return self.polish(
                domain._replace(lo=box[0], hi=box[1]).middle(integer=False), out_of_time
            )
        weights = self._random.exponential(size=len(domain.lo)) ** (k and 1 + 2 * (k % 3))
        start = domain.fit(domain.lo + domain.spare * weights / weights.sum(), integer=False)
        barrier = _NARROW_BARRIER if k % 3 else _WIDE_BARRIER
        found = self._descend(start, domain.box(), barrier, out_of_time)
        return self.polish(found.point, out_of_time) if self._cardinality.binds else found

    def beside_a_search(
        self, new: Floats | None, work: float, box: Box | None, out_of_time: Callable[[], bool]
    ) -> Iterator[Incumbent]:
        """From a search's new best point, and from more starts for a dwindling share of work."""
        if new is not None:
            yield self.polish(new, out_of_time)
        self._credit += work
        while self._credit > self.work * self._starts * 2 and not out_of_time():
            self._credit -= self.work * self._starts * 2
            yield self.from_next_start(out_of_time, box)

    def _descend(
        self, start: Floats, box: Box, barrier: float, out_of_time: Callable[[], bool]
    ) -> Incumbent:
        """A local minimum. The greater the barrier, the further it may be from the start."""
        solver, best = self._solver, Incumbent(math.inf, start)
        solver.reset_weights()
        for _ in solver.solve(box, start, barrier, (-_ACCURACY, -math.inf, 0.0)):
            if out_of_time():
                break
        for point in solver.points():
            best = best.or_better(Incumbent(solver.value(point), point))
        return best
