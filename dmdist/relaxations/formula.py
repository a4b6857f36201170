"""What the searches of a formula share. Whatever bounds it, its values are those of one tape."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from dmdist.analysis.formula import analyse
from dmdist.arrays import Floats
from dmdist.heuristics.feasibility import Feasibility
from dmdist.heuristics.local_search import LocalSearch
from dmdist.model.model import Model
from dmdist.polytope.domain import Box, Domain
from dmdist.stopping import check_stop
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.nodes import box_of
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent, Settings, Step

_MULTISTART_WORK, _FEWEST_STARTS = 100_000_000, 3


class FormulaSearch(BoxSearch):
    """A box search of an expression, beside which Newton's method may look for points."""

    def __init__(
        self, model: Model, settings: Settings, polish: str | None, auxiliary: Any = ()
    ) -> None:
        """`polish` names the form that Newton's method is given: "smooth", "convex" or None."""
        super().__init__(model, settings, auxiliary)
        analysis = analyse(model)
        self.tape, self.smooth = analysis.tape, analysis.form(polish) if polish else None
        self.evaluation_work = self.tape.evaluation_work
        if self.smooth and not settings.integer:  # Pairwise exchange is left to the grid.
            self.improve = False

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        step = super().advance(frontier, incumbent, budget)
        if not (self.smooth and len(frontier)):
            return step
        left = step.frontier
        # What constraints leave may be too small to hit by chance, but the open boxes hold it.
        guided = len(left) and len(self.tape.limits)
        box = box_of(left[left[:, BOUND].argmin()], self.tree) if guided else None
        return self.with_local_search(step, incumbent, box)

    def with_local_search(self, step: Step, before: Incumbent, box: Box | None) -> Step:
        """A step with what Newton's method finds from its new point, and from a promising box."""
        best, left = step.incumbent, step.frontier
        new = best.point if best.value < before.value - self.goal.slack else None
        for near in self._local.beside_a_search(new, step.counters.work * bool(len(left)), box):
            if near.value < best.value:
                best = best.or_better(self.evaluated(near.point))
        return step._replace(incumbent=best)

    def multistart(
        self, known: list[Floats], most_starts: int, enough: float
    ) -> Iterator[Incumbent]:
        """Ever better incumbents: the best of the known points, and then local minima.

        It ends once the best value has been found again `enough` times.
        """
        best = min(map(self.evaluated, known or [self.seed(None)]), key=lambda each: each.value)
        yield best
        if not most_starts:
            return
        local, repeats, slack = self._local, 0, self.goal.slack
        spent = local.spent
        for k in range(most_starts):
            if k >= _FEWEST_STARTS and local.spent - spent + local.work > _MULTISTART_WORK:
                return
            check_stop()
            found = local.polish(best.point) if k == 1 else local.from_next_start()
            if found.value <= best.value + slack and k != 1:
                repeats = repeats + 1 if found.value >= best.value - slack else 0
            if found.value < math.inf and (self.tree.integer or found.value < best.value):
                yield (best := best.or_better(self.evaluated(found.point)))
            if repeats >= enough:
                return

    def evaluated(self, point: Floats) -> Incumbent:
        """The incumbent that any point of the domain gives."""
        start = Incumbent(math.inf, self.fitted(point))
        return super().advance(self._root[:0], start, Budget(0)).incumbent

    def fitted(self, point: Floats) -> Floats:
        """A point of the domain near any other, which is feasible if all goes well."""
        domain = self.decisions.part_at(point, self.tree.domain) or self.tree.domain
        point = domain.fit(point, integer=self.tree.integer)
        return point if self.tree.integer else self._feasibility.restored(point, domain)

    def smooth_part_at(self, point: Floats) -> Domain:
        """The part of the domain to which Newton's method should keep, if it starts at a point."""
        return self.tree.domain

    @cached_property
    def _feasibility(self) -> Feasibility:
        return Feasibility(self.tape, self.tree.domain)

    @cached_property
    def _local(self) -> LocalSearch:
        assert self.smooth is not None
        return LocalSearch(self.smooth, self.tree.domain, self.decisions, self.smooth_part_at)
