"""The one idea: `advance(frontier, incumbent, budget)` returns what is left of the frontier.

A frontier is an array of open nodes. A node's first two numbers are public: a lower bound, and an
estimate of its share of the problem. Only its search can read the rest.

Some rules discard a node by showing that a better point lies elsewhere. So a node's bound promises
this much: if the node holds the minimiser that the search is after, it bounds the minimum.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.model.model import Model
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.decisions import NO_DECISIONS, Decisions
from dmdist.tree.run import HEADER, TALLY, UNLIMITED, Run, work_done


class Incumbent(NamedTuple):
    """The best value so far, z*, always with its point. Until one is feasible it is infinite."""

    value: float
    point: Floats

    def or_better(self, other: "Incumbent") -> "Incumbent":
        """The better of the two."""
        return other if other.value < self.value else self


class Budget(NamedTuple):
    """How far one call may go. Work is a count of operations, so it is the same in every run."""

    nodes: int = UNLIMITED
    seconds: float = math.inf
    work: float = math.inf


@dataclass(frozen=True)
class Counters:
    """The work that has been done. `floor` is the least bound of anything pruned."""

    nodes: int = 0
    evaluations: int = 0
    floor: float = math.inf
    trail: bytes = b""
    """A record of the work, if the search keeps one. Records may be joined in any order."""
    work: float = 0.0

    def __add__(self, other: "Counters") -> "Counters":
        return Counters(
            self.nodes + other.nodes,
            self.evaluations + other.evaluations,
            min(self.floor, other.floor),
            self.trail + other.trail,
            self.work + other.work,
        )


class Step(NamedTuple):
    """What a call leaves behind."""

    frontier: Floats
    incumbent: Incumbent
    counters: Counters


class Goal(NamedTuple):
    """What may be pruned: whatever cannot beat z* by `slack`, or lies above `ceiling`."""

    slack: float = 0.0
    ceiling: float = math.inf
    relative: float = 0.0
    """The slack grows to this share of the best value, which for the user is z* plus `offset`."""
    offset: float = 0.0

    def slack_at(self, value: float) -> float:
        """The slack when z* has this value."""
        grows = self.relative and math.isfinite(value)
        return max(self.slack, self.relative * abs(value + self.offset)) if grows else self.slack

    def cutoff(self, value: float) -> float:
        """The bound from which on a node is closed, when z* has this value."""
        return min(value - self.slack_at(value), self.ceiling)


class Settings(NamedTuple):
    """What any search is told, beside its model."""

    goal: Goal = Goal()
    integer: bool = False
    """Whether only grid points may be incumbents."""
    unit: bool = False
    """Whether to branch as the paper does, by cutting a side at its lower end."""
    improve: bool = True
    """Whether to improve new incumbents by local search."""
    frugal: bool = True
    """Whether to spend time on saving calls of black boxes that run as Python."""
    pseudocosts: bool = False
    """Whether to branch by pseudocosts, for which a node has to keep its origin."""


class Method(NamedTuple):
    """What runs, in the words that a result uses."""

    bounding: str
    branching: str
    evaluation: str = "compiled"


class Search(ABC):
    """A model made ready for one kind of tree. It pickles, so that workers can run it.

    A subclass with a `name` is built as `cls(model, settings, **choices)`. A checkpoint holds
    those three, and so gets the same nodes back without any planning.
    """

    named: ClassVar[dict[str, Callable[..., "Search"]]] = {}
    name: ClassVar[str] = ""

    method: Method
    goal: Goal
    headroom: int
    """How many nodes a call may need beyond those that it is given."""
    decisions: Decisions = NO_DECISIONS
    """The discrete decisions, which have to allow every incumbent."""
    node_work: float = 0.0
    evaluation_work: float = 0.0
    """About how many operations a node and an evaluation take, beside what the kernel tallies."""
    timed = False
    """Whether only a clock can tell a node's cost. A pause then has to leave its course alone."""
    keeps_values = False
    """Whether it asks for many values at once, and gains by seeing all that have been found. It
    then stays in one process if its functions are slow, and workers make the calls."""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Search.named[cls.name] = cls

    @abstractmethod
    def root(self) -> Floats:
        """The frontier that stands for the whole problem."""

    @abstractmethod
    def seed(self, start: Floats | None) -> Floats:
        """A point to begin from, given one of the model's or none."""

    def run_kernel(self, run: Run) -> None:
        """Works on the stack, or evaluates a seed."""
        raise NotImplementedError("a search has a kernel, or an `advance` of its own")

    def locate(self, point: Floats) -> Floats:
        """An incumbent's point as one of the model's."""
        return point

    def functions(self) -> dict[str, UserFunction]:
        """The user's functions that travel with the search, by name."""
        return {}

    def breadth(self) -> int:
        """How many of the lowest nodes it wants as its next round; 0 if it goes depth first."""
        return 0

    def layout(self) -> list[float]:
        """Computed numbers that the meaning of a node depends on, for checkpoints to compare."""
        return []

    @cached_property
    def _root(self) -> Floats:
        return self.root()

    def begin(self, start: Floats | None = None) -> Step:
        """The root and a first incumbent. This also loads the kernel."""
        root = self._root.copy()
        step = self.advance(root[:0], Incumbent(math.inf, self.seed(start)), Budget(0))
        return step._replace(frontier=root)

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        """Searches the nodes, last first and depth first, until they or the budget run out."""
        run = self.new_run(frontier, incumbent, budget, self.goal)
        self.run_kernel(run)
        tally = SimpleNamespace(**dict(zip(TALLY.names, run.tally.item())))
        done = Counters(tally.nodes, tally.evaluations, tally.floor, work=work_done(tally))
        return Step(run.stack[: tally.height].copy(), Incumbent(tally.value, run.point), done)

    def new_run(self, frontier: Floats, incumbent: Incumbent, budget: Budget, goal: Goal) -> Run:
        """A kernel's view of some nodes."""
        stack = np.empty((len(frontier) + self.headroom, frontier.shape[1]))
        stack[: len(frontier)] = frontier
        counts = len(frontier), min(budget.nodes, UNLIMITED), 0, 0, 0
        values = incumbent.value, goal.slack_at(incumbent.value), budget.seconds, math.inf, *goal
        work = budget.work, self.node_work, self.evaluation_work, 0.0
        tally = np.array([(*counts, *values, *work, 0.0, 0.0)], dtype=TALLY)[0]
        point = incumbent.point.copy()
        return Run(stack, point, tally, self.decisions, np.empty(2 * len(point)))

    def __getstate__(self) -> dict[str, Any]:
        """Private attributes hold scratch space and addresses, which each process makes anew."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


class EmptySearch(Search):
    """The search of a model that presolve has shown to be infeasible."""

    name, headroom = "empty", 0
    method, goal = Method("linear programme", "no", "in set-up"), Goal()

    def __init__(self, model: Model, settings: Settings) -> None:
        self.point = model.domain.lo

    def root(self) -> Floats:
        return np.zeros((0, HEADER))

    def seed(self, start: Floats | None) -> Floats:
        return self.point

    def run_kernel(self, run: Run) -> None:
        """There is nothing to work on."""


def root_node(*parts: Any, bound: float = -math.inf) -> Floats:
    """A frontier of one node that has all of the problem."""
    return np.concatenate(([bound, 1.0], *parts))[None, :]
