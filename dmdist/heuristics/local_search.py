"""Good points, by Newton's method from several starts."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import time_is_up
from dmdist.nlp.solver import Smooth, Solver
from dmdist.polytope.decisions import Decisions
from dmdist.polytope.domain import Box, Domain
from dmdist.stopping import should_stop
from dmdist.tree.search import Incumbent

_ACCURACY = 1e-10  # As a share of how much the function varies.
_WIDE_BARRIER, _NARROW_BARRIER, _POLISHING_BARRIER = 1.0, 1e-3, 1e-4
_WORK_BESIDE_A_SEARCH = 100_000_000  # About as much as a round of the search itself.
_SHARE_FOR_POLISHING = 0.2  # Of the search's work. Past it, a new point waits.
_WORK_A_START = 200_000  # Python's own.


class LocalSearch:
    """Multistart local search. Its values are the smoothed ones, so its points need a check."""

    def __init__(
        self,
        smooth: Smooth,
        domain: Domain,
        decisions: Decisions,
        part_at: Callable[[Floats], Domain],
    ) -> None:
        """`part_at` gives the part of the domain that a descent from a point has to stay in."""
        self._part_at = part_at
        self._solver, self._decisions = Solver(smooth, domain, convex=False), decisions
        self._domain, self._random = domain, np.random.default_rng(0)
        self._starts, self._descents, self._credit = 0, 0, 0.0
        self._most_iterations = math.inf
        self._allowance = _SHARE_FOR_POLISHING * _WORK_BESIDE_A_SEARCH
        self._unpolished: Floats | None = None

    @property
    def spent(self) -> float:
        """The work of all its descents."""
        return self._solver.iterations * self._solver.work + self._descents * _WORK_A_START

    @property
    def work(self) -> float:
        """About that of one start. Raising the weights of constraints takes many iterations."""
        return max(30 * self._solver.work + _WORK_A_START, self.spent / max(self._starts, 1))

    def polish(self, point: Floats) -> Incumbent:
        """The local minimum beside a point, with the decisions taken as they are there."""
        if (part := self._decisions.part_at(point, self._part_at(point))) is None:
            return Incumbent(math.inf, point)
        start = point if part is self._domain else part.fit(point, integer=False)
        return self._descend(start, part.box(), _POLISHING_BARRIER)

    def from_next_start(self, box: Box | None = None) -> Incumbent:
        """The first is the middle. Of the others some are spread evenly, and some near a face."""
        domain, k, self._starts = self._domain, self._starts, self._starts + 1
        if box is not None and k % 2:
            return self.polish(domain._replace(lo=box[0], hi=box[1]).middle(integer=False))
        weights = self._random.exponential(size=len(domain.lo)) ** (k and 1 + 2 * (k % 3))
        start = domain.fit(domain.lo + domain.spare * weights / weights.sum(), integer=False)
        barrier = _NARROW_BARRIER if k % 3 else _WIDE_BARRIER
        found = self._descend(start, self._part_at(start).box(), barrier)
        return self.polish(found.point) if self._decisions.binds else found

    def beside_a_search(
        self, new: Floats | None, work: float, box: Box | None
    ) -> Iterator[Incumbent]:
        """Descends from a search's new best point, and from more starts for a dwindling share."""
        self._most_iterations = _WORK_BESIDE_A_SEARCH / self._solver.work
        self._credit = self._credit + work
        self._allowance = self._allowance + _SHARE_FOR_POLISHING * work
        self._unpolished = self._unpolished if new is None else new
        if self._unpolished is not None and (self._allowance > 0 or not work):
            spent, point, self._unpolished = self.spent, self._unpolished, None
            yield self.polish(point)
            self._allowance -= self.spent - spent
        while self._credit > self.work * self._starts * 2 and not time_is_up():
            self._credit -= self.work * self._starts * 2
            yield self.from_next_start(box)

    def _descend(self, start: Floats, box: Box, barrier: float) -> Incumbent:
        """A local minimum. The greater the barrier, the further it may be from the start."""
        solver, best = self._solver, Incumbent(math.inf, start)
        solver.reset_weights()
        self._descents += 1
        steps = solver.solve(box, start, barrier, (-_ACCURACY, -math.inf, 0.0))
        for calls, _ in enumerate(steps, 1):
            if (
                calls * solver.state["burst"] >= self._most_iterations
                or should_stop()
                or time_is_up()
            ):
                break
        for point in solver.points():
            best = best.or_better(Incumbent(solver.value(point), point))
        return best
