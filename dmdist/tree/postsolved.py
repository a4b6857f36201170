"""A search whose values go through rising functions that presolve took off its objective."""

import math
from dataclasses import replace

import numpy as np

from dmdist.arrays import Floats
from dmdist.oracles.user_functions import UserFunction
from dmdist.presolve.postsolve import ValueMap
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Goal, Incumbent, Search, Step
from dmdist.tree.wrapping import Wrapping


class Postsolved(Wrapping):
    """A point's last entry is its inner value."""

    def __init__(
        self, inner: Search, value_map: ValueMap, goal: Goal, *, constrained: bool
    ) -> None:
        self.inner, self.value_map = inner, value_map
        self.goal, self.constrained = goal, constrained
        self.method, self.most_slack = inner.method, inner.goal.slack

    def seed(self, start: Floats | None) -> Floats:
        return np.append(self.inner.seed(start), math.inf)

    def locate(self, point: Floats) -> Floats:
        return self.inner.locate(point[:-1])

    def functions(self) -> dict[str, UserFunction]:
        return self.inner.functions()

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        before = Incumbent(incumbent.point[-1], incumbent.point[:-1])
        slack = self._slack(before.value) if len(frontier) else self.most_slack
        self.inner.goal = Goal(slack, self._ceiling(before.value))
        left, best, done = self.inner.advance(self.unwrapped(frontier), before, budget)
        # An infinite inner value may have a finite image, but under constraints it may be no point.
        doubtful = self.constrained and best.value == math.inf
        value = math.inf if doubtful else float(self.value_map.value(best.value))
        found = Incumbent(value, np.append(best.point, best.value))
        if (
            len(frontier)
            and best.value < before.value
            and 1.5 * self._slack(best.value) < min(slack, best.value - done.floor)
        ):
            # Down here the map is steeper, so what was pruned has to be seen again.
            return Step(frontier, found, replace(done, floor=math.inf))
        left = self.wrapped(left, frontier[:, BOUND].min(initial=math.inf))
        floor = float(self.value_map.bound(done.floor))
        floor = floor if done.floor < math.inf or doubtful else math.inf
        return Step(left, found, replace(done, floor=floor))

    def _slack(self, inner: float) -> float:
        return min(self.value_map.slack(inner, 0.6 * self.goal.slack), self.most_slack)

    def _ceiling(self, inner: float) -> float:
        """The inner bound that a relative gap, or a ceiling, makes enough."""
        if not (math.isfinite(inner) and (self.goal.relative or self.goal.ceiling < math.inf)):
            return math.inf
        value = float(self.value_map.value(inner))
        return inner - self.value_map.slack(inner, value - self.goal.cutoff(value))

    def outer_bound(self, inner: Floats) -> Floats:
        return np.asarray(self.value_map.bound(inner))
