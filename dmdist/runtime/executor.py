"""What the coordinator asks of whatever runs its tasks, and the executor that needs no Ray."""

import math
import threading
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.errors import ObjectiveError
from dmdist.stopping import Stopped, stopping_when
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent, Search, Step
from dmdist.tuning import tuning

SLICE_SECONDS = 0.05
MOST_LOSSES = 5
_FIRST_ROUND = 1024  # Nodes.
_FIRST_TIMED_ROUND = 0.001  # As a share of the longest round.
_GROWTH_A_NODE, _MOST_GROWTH = 1 / 80_000, 0.25  # The dearer a node, the slower the rounds grow.
_GRACE_SECONDS = 0.5  # A slice that outlasts a stop, and has taken this long, is dropped.


@dataclass(eq=False)
class Task:
    """Some nodes on their way. They stay the coordinator's until a reply replaces them."""

    frontier: Floats
    nodes: int = 0
    """How many it may visit."""
    visited_before: int = 0
    """How many the whole search had visited when it was dealt."""
    losses: int = 0

    def __post_init__(self) -> None:
        self.dealt = len(self.frontier)
        self.hold(self.frontier)

    def hold(self, frontier: Floats) -> None:
        """Replaces the executor's nodes."""
        self.frontier, self.bound = frontier, float(frontier[:, BOUND].min())


class Reply(NamedTuple):
    """How a task ended. Without a step it was lost, and `worker` says how."""

    task: Task
    step: Step | None
    worker: str
    seconds: float = 0.0
    paused: bool = False
    """Whether the task goes on, with the nodes that are left."""


class Executor(Protocol):
    """Whatever runs the coordinator's tasks."""

    name: str
    workers: int
    """How many tasks can run now."""
    seats: int
    """How many tasks to have out. More than `workers` shows an autoscaler the demand."""
    silent: bool
    """Whether it has given up on its tasks, as no worker answers."""

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        """Starts a task, or queues it."""

    def collect(self) -> list[Reply]:
        """The tasks that have ended. Returns within about a slice."""

    def swap(self, incumbent: Incumbent) -> Incumbent:
        """Tells running tasks of this incumbent, and returns the best that is known."""

    def recall(self) -> None:
        """Asks running tasks to hand their nodes back soon."""

    def close(self) -> list[Reply]:
        """Ends every task, with the replies of those that stop promptly."""


def nodes_a_round(search: Search, done: int) -> int:
    """Rounds start short, so that the lowest bounds get an early look."""
    if not search.timed:
        return _FIRST_ROUND + 2 * done
    longest = tuning().round_work / search.node_work
    growth = min(_GROWTH_A_NODE * longest, _MOST_GROWTH) * done
    return search.breadth() or math.ceil(min(_FIRST_TIMED_ROUND * longest + growth, longest))


def crashing(what: str, cause: str) -> ObjectiveError:
    """The error for work that keeps losing its worker."""
    return ObjectiveError(
        f"{what} lost their worker {MOST_LOSSES} times running, so the objective seems to crash "
        "its process or to exhaust its memory. Try it with backend='serial' to see why. "
        f"Ray said: {cause}"
    )


class SerialExecutor:
    """Runs one round at a time in this process.

    A round ends after so many nodes or so much work, and never by a clock, so a run repeats node
    for node. Where only a clock can tell what a node costs, the round pauses after each slice.
    """

    name = "serial"
    workers = seats = 1
    silent = False

    def __init__(self, search: Search, deadline: float, stop: threading.Event) -> None:
        self._search, self._deadline, self._stop, self._done = search, deadline, stop, 0
        self._next: tuple[Task, Incumbent, int] | None = None
        self._work = tuning().round_work

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        nodes = task.dealt if self._search.keeps_values else nodes_a_round(self._search, self._done)
        self._next = task, incumbent, min(task.nodes, nodes)

    def collect(self) -> list[Reply]:
        if self._next is None:
            return []
        (task, incumbent, nodes), self._next = self._next, None
        start, timed = now(), self._search.timed
        limits = (SLICE_SECONDS,) if timed else (self._deadline - start, self._work)
        try:
            with stopping_when(lambda: self._is_overdue(start)) if timed else nullcontext():
                step = self._search.advance(task.frontier, incumbent, Budget(nodes, *limits))
        except Stopped:  # The ledger still has the task's nodes.
            return []
        self._done, nodes = self._done + step.counters.nodes, nodes - step.counters.nodes
        if timed and nodes and len(step.frontier):
            self._next = task, step.incumbent, nodes
        return [Reply(task, step, "local", now() - start, paused=self._next is not None)]

    def _is_overdue(self, start: float) -> bool:
        return (self._stop.is_set() or now() > self._deadline) and now() > start + _GRACE_SECONDS

    def swap(self, incumbent: Incumbent) -> Incumbent:
        return incumbent

    def recall(self) -> None:
        """Does nothing, since no task runs between calls."""

    def close(self) -> list[Reply]:
        return []
