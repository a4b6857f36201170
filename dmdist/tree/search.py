"""The one idea: `advance(frontier, incumbent, budget)` returns what is left of the frontier.

A frontier is an array with one open node in each row. Its first two columns are public: a lower
bound, and an estimate of the node's share of the whole problem. Only its search can read the rest.

Some rules discard a subproblem by showing that a better point lies elsewhere. So a node's bound
promises this much: if the node holds the minimiser that the search is after, it bounds the minimum.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import inline
from dmdist.polytope.cardinality import NO_CARDINALITY, Cardinality, allows

BOUND, SHARE, HEADER = 0, 1, 2
UNLIMITED = 2**62


class Incumbent(NamedTuple):
    """The best value so far, z*, always with its point. Until one is feasible it is infinite."""

    value: float
    point: Floats

    def or_better(self, other: "Incumbent") -> "Incumbent":
        """The better of the two."""
        return other if other.value < self.value else self


class Budget(NamedTuple):
    """How far one call may go."""

    nodes: int = UNLIMITED
    seconds: float = math.inf


_NO_LIMIT = Budget()


@dataclass(frozen=True)
class Counters:
    """Work done. `floor` is the least bound of anything pruned."""

    nodes: int = 0
    evaluations: int = 0
    floor: float = math.inf
    trail: bytes = b""
    """A record of the work, if the search keeps one. Records may be joined in any order."""

    def __add__(self, other: "Counters") -> "Counters":
        return Counters(
            self.nodes + other.nodes,
            self.evaluations + other.evaluations,
            min(self.floor, other.floor),
            self.trail + other.trail,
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


class Method(NamedTuple):
    """What runs, in the words that a result uses."""

    bounding: str
    branching: str
    evaluation: str = "compiled"


class Run(NamedTuple):
    """A kernel's view of one call: the frontier as a stack, the incumbent's point, the tally."""

    stack: Floats
    point: Floats
    tally: Any
    cardinality: Cardinality
    scratch: Floats
    """Room for a box."""


_TALLY = np.dtype(
    (
        np.record,
        [(name, np.int64) for name in ("height", "node_limit", "nodes", "evaluations", "fault")]
        + [(name, np.float64) for name in ("value", "slack", "ceiling", "seconds", "floor")]
        # Values closer than `noise` cannot be told apart in double precision.
        + [(name, np.float64) for name in ("noise", "deadline")],
    )
)


class Search(ABC):
    """A problem made ready for one kind of tree. It pickles, so that workers can run it."""

    method: Method
    goal: Goal
    headroom: int
    """How many nodes a call may need beyond those that it is given."""
    work = 0.0
    """About how many operations it has done in this process, if it takes part in auditions."""

    @property
    def cardinality(self) -> Cardinality:
        """The limits on which variables of its points are not 0. No other point is taken."""
        return NO_CARDINALITY

    @abstractmethod
    def root(self) -> Floats:
        """The frontier that stands for the whole problem."""

    @abstractmethod
    def seed(self, start: Floats | None) -> Floats:
        """A point to begin from, given one in the domain's units or none."""

    def run_kernel(self, run: Run) -> None:
        """Work on the stack. An incumbent of infinite value is a seed, yet to be evaluated."""
        raise NotImplementedError("a search has a kernel, or an `advance` of its own")

    def locate(self, point: Floats) -> Floats:
        """An incumbent's point in the domain's units."""
        return point

    def functions(self) -> dict[str, Any]:
        """The user's functions that travel with the search, by name."""
        return {}

    def layout(self) -> list[float]:
        """Computed numbers that the meaning of a node depends on, for checkpoints to compare."""
        return []

    def covering(self, frontier: Floats) -> Floats:
        """Nodes that cover some which were made for another layout of the same formula."""
        return frontier

    def begin(self, start: Floats | None = None) -> Step:
        """The root and a first incumbent. This also loads the kernel."""
        root = self.root()
        step = self.advance(root[:0], Incumbent(math.inf, self.seed(start)), Budget(0))
        return step._replace(frontier=root)

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        """Search the nodes, last first and depth first, until they or the budget run out."""
        run = start_run(frontier, incumbent, self.goal, self.cardinality, budget, self.headroom)
        self.run_kernel(run)
        tally = run.tally
        return Step(
            run.stack[: tally["height"]].copy(),
            Incumbent(float(tally["value"]), run.point),
            Counters(int(tally["nodes"]), int(tally["evaluations"]), float(tally["floor"])),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Private attributes hold scratch space and addresses, which each process makes anew."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


class EmptySearch(Search):
    """For a problem whose set-up has shown that no point is feasible."""

    method, goal, headroom = Method("linear programme", "no", "in set-up"), Goal(), 0

    def __init__(self, point: Floats) -> None:
        self.point = point

    def root(self) -> Floats:
        return np.zeros((0, HEADER))

    def seed(self, start: Floats | None) -> Floats:
        return self.point

    def run_kernel(self, run: Run) -> None:
        """There is nothing to work on."""


def start_run(
    frontier: Floats,
    incumbent: Incumbent,
    goal: Goal,
    cardinality: Cardinality,
    budget: Budget = _NO_LIMIT,
    headroom: int = 0,
) -> Run:
    """A kernel's view of some nodes."""
    stack = np.empty((len(frontier) + headroom, frontier.shape[1]))
    stack[: len(frontier)] = frontier
    counts = (len(frontier), min(budget.nodes, UNLIMITED), 0, 0, 0)
    values = (incumbent.value, *goal, budget.seconds, math.inf, 0.0, 0.0)
    tally, point = np.array([counts + values], dtype=_TALLY)[0], incumbent.point.copy()
    return Run(stack, point, tally, cardinality, np.empty(2 * len(point)))


def root_node(*parts: Floats, bound: float = -math.inf) -> Floats:
    """A frontier of one node that has all of the problem."""
    return np.concatenate(([bound, 1.0], *parts))[None, :]


@inline
def start_clock(run: Run) -> None:
    """Turns the budget's seconds into a deadline."""
    run.tally.deadline = clock() + run.tally.seconds


@inline
def within_budget(run: Run) -> bool:
    """Whether to visit another node. The first is always in time, so every call makes progress."""
    tally = run.tally
    if tally.nodes >= tally.node_limit or tally.fault:
        return False
    return tally.nodes == 0 or clock() < tally.deadline


@inline
def cutoff(run: Run) -> float:
    """A subproblem whose bound reaches this is not worth searching."""
    tally = run.tally
    return min(tally.value - max(tally.slack, tally.noise), tally.ceiling)


@inline
def discard(run: Run, bound: float) -> None:
    """Records that a region with this bound is given up."""
    run.tally.floor = min(run.tally.floor, bound)


@inline
def pruned(run: Run, bound: float) -> bool:
    """Gives up a region if its bound allows."""
    if bound >= cutoff(run):
        discard(run, bound)
        return True
    return False


@inline
def offer(run: Run, value: float, point: Floats) -> bool:
    """Takes the point as the incumbent if it is better, and keeps the cardinality constraint."""
    if value < run.tally.value and allows(run.cardinality, point):
        run.tally.value = value
        copy(point, run.point)
        return True
    return False


@inline
def push(run: Run, node: Floats) -> int:
    """Copies a node onto the stack, and returns its place."""
    copy(node, run.stack[run.tally.height])
    run.tally.height += 1
    return run.tally.height - 1


@inline
def copy(source: Any, target: Any) -> None:
    """Slice assignment, without its check for overlap, which allocates."""
    for i in range(len(source)):
        target[i] = source[i]


@inline
def fill(target: Any, value: Any) -> None:
    """Sets every entry."""
    for i in range(len(target)):
        target[i] = value
