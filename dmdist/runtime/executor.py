"""What the coordinator asks of whatever runs its tasks, and the executor that needs no Ray."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.tree.search import BOUND, Budget, Incumbent, Search, Step

SLICE_SECONDS = 0.05
_FIRST_SLICE_NODES = 1024


@dataclass(eq=False)
class Task:
    """Some nodes on their way. They stay the coordinator's until a reply replaces them."""

    frontier: Floats
    nodes: int = 0
    losses: int = 0

    @cached_property
    def bound(self) -> float:
        """The least of its nodes' bounds."""
        return float(self.frontier[:, BOUND].min())


class Reply(NamedTuple):
    """How a task ended. Without a step it was lost, and `worker` says how."""

    task: Task
    step: Step | None
    worker: str
    seconds: float = 0.0


class Tuning(NamedTuple):
    """Parts of the Ray backend that benchmarks switch off, to show what they buy."""

    hand_back: bool = True
    share: bool = True


class Executor(Protocol):
    """Runs tasks."""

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


class SerialExecutor:
    """Runs one slice at a time in this process."""

    name = "serial"
    workers = seats = 1
    silent = False

    def __init__(self, search: Search) -> None:
        self._search = search
        self._next: tuple[Task, Incumbent] | None = None
        # Slices start short, so that the lowest bounds get an early look.
        self._nodes: float = _FIRST_SLICE_NODES

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        self._next = task, incumbent

    def collect(self) -> list[Reply]:
        if self._next is None:
            return []
        (task, incumbent), self._next = self._next, None
        start = now()
        budget = Budget(math.floor(min(task.nodes, self._nodes)), SLICE_SECONDS)
        step = self._search.advance(task.frontier, incumbent, budget)
        self._nodes += 2 * step.counters.nodes
        return [Reply(task, step, "local", now() - start)]

    def swap(self, incumbent: Incumbent) -> Incumbent:
        return incumbent

    def recall(self) -> None:
        """No task runs between calls."""

    def close(self) -> list[Reply]:
        return []
