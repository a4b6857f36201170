"""A rising function of an objective has the same minimiser: it only relabels the values."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.tree.search import BOUND, Budget, Counters, Goal, Incumbent, Search, Step

_OUTWARD = 4.0 * EPSILON
_SLACKS = 2.0 ** np.arange(-56.0, 12.0, 0.25)  # As shares of the inner value.


class Layer(NamedTuple):
    """constant + factor * atom(sign * t), where the atom's argument is not below `edge`."""

    constant: float
    factor: float
    atom: Any
    p: float
    sign: float
    edge: float

    def at(self, t: Any, outward: float) -> Any:
        """Its values, less that share for rounding."""
        t = t * (1.0 - np.copysign(outward, t))
        term = self.factor * self.atom.numpy(np.maximum(self.sign * t, self.edge) + 0.0, self.p)
        return (
            self.constant - outward * abs(self.constant) + term * (1.0 - np.copysign(outward, term))
        )


class Labels(NamedTuple):
    """The objective is the layers, last first, of a search's value plus `offset`."""

    layers: tuple[Layer, ...]
    offset: float = 0.0
    allowance: float = 0.0

    def value(self, inner: Any) -> Any:
        """The objective where the search has these values."""
        return self._through(np.add(inner, self.offset), 0.0)

    def bound(self, inner: Any) -> Any:
        """Its bounds where the search has these."""
        return self._through(np.add(inner, self.offset) - self.allowance, _OUTWARD)

    def slack(self, inner: float, outer_slack: float) -> float:
        """How far a search's bound may be below its value, to leave no more than that."""
        if not math.isfinite(inner):
            return 0.0
        with np.errstate(over="ignore"):
            slacks = _SLACKS * (abs(inner) or 1.0)
            fits = self.bound(inner - slacks) >= self.value(inner) - outer_slack
        return float(slacks[fits].max(initial=0.0))

    def _through(self, t: Any, outward: float) -> Any:
        with np.errstate(all="ignore"):
            for layer in reversed(self.layers):
                t = layer.at(t, outward)
        return t


class Relabelled(Search):
    """A node's last column is its inner bound, and a point's last entry its inner value."""

    def __init__(self, inner: Search, labels: Labels, goal: Goal, *, constrained: bool) -> None:
        self.inner, self.labels, self.goal, self.constrained = inner, labels, goal, constrained
        self.method, self.most_slack = inner.method, inner.goal.slack

    def root(self) -> Floats:
        return self._frontier(self.inner.root())

    def seed(self, start: Floats | None) -> Floats:
        return np.append(self.inner.seed(start), math.inf)

    def locate(self, point: Floats) -> Floats:
        return self.inner.locate(point[:-1])

    def functions(self) -> dict[str, Any]:
        return self.inner.functions()

    def layout(self) -> list[float]:
        return self.inner.layout()

    def covering(self, frontier: Floats) -> Floats:
        return np.column_stack([self.inner.covering(frontier[:, :-1]), frontier[:, -1]])

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        before = Incumbent(incumbent.point[-1], incumbent.point[:-1])
        inner_frontier = frontier[:, :-1].copy()
        inner_frontier[:, BOUND] = frontier[:, -1]
        slack = self._slack(before.value) if len(frontier) else self.most_slack
        self.inner.goal = Goal(slack)
        left, best, done = self.inner.advance(inner_frontier, before, budget)
        # An infinite inner value may have a finite label, but under constraints it may be no point.
        doubtful = self.constrained and best.value == math.inf
        value = math.inf if doubtful else float(self.labels.value(best.value))
        found = Incumbent(value, np.append(best.point, best.value))
        if (
            len(frontier)
            and best.value < before.value
            and 1.5 * self._slack(best.value) < min(slack, best.value - done.floor)
        ):
            # Down here the labels are steeper, so what was pruned has to be seen again.
            return Step(frontier, found, Counters(done.nodes, done.evaluations))
        left, floor = self._frontier(left), float(self.labels.bound(done.floor))
        left[:, BOUND] = left[:, BOUND].clip(min=frontier[:, BOUND].min(initial=math.inf))
        floor = floor if done.floor < math.inf or doubtful else math.inf
        return Step(left, found, Counters(done.nodes, done.evaluations, floor))

    def _slack(self, inner: float) -> float:
        return min(self.labels.slack(inner, 0.6 * self.goal.slack), self.most_slack)

    def _frontier(self, inner: Floats) -> Floats:
        frontier = np.column_stack([inner, inner[:, BOUND]])
        frontier[:, BOUND] = self.labels.bound(inner[:, BOUND])
        return frontier
