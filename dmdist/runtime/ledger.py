"""The truth about a search: its open nodes, wherever they are, its incumbent and its counters."""

from dataclasses import replace

import numpy as np

from dmdist.runtime.executor import Task
from dmdist.runtime.frontier import Frontier
from dmdist.runtime.trail import Trail
from dmdist.tree.run import SHARE
from dmdist.tree.search import Counters, Step


class Ledger:
    """A node is struck off only by the reply that accounts for it, so a fault loses nothing."""

    def __init__(self, start: Step, megabytes: float, trail: Trail | None = None) -> None:
        self.waiting = Frontier(start.frontier.shape[1], megabytes)
        self.waiting.add(start.frontier)
        self.out: set[Task] = set()
        self.trail = trail or Trail()
        self.incumbent, self.counters = start.incumbent, self._filed(start.counters)

    def deal(self, count: int) -> Task:
        """Makes a task of the most urgent nodes."""
        task = Task(self.waiting.take(count))
        self.out.add(task)
        return task

    def settle(self, task: Task, step: Step, *, paused: bool = False) -> None:
        """Replaces a task's nodes by what is left of them. A paused task keeps those."""
        counters = self._filed(step.counters)
        if paused:
            task.hold(step.frontier)
        else:
            self.out.remove(task)
            self.waiting.add(step.frontier)
        self.incumbent = self.incumbent.or_better(step.incumbent)
        self.counters += counters

    def take_back(self) -> None:
        """Returns the nodes of every task to those that wait."""
        while self.out:
            self.waiting.add(self.out.pop().frontier)

    def closed(self, cutoff: float) -> bool:
        """Whether no open node has a bound below the cutoff."""
        return self._least_open_bound() >= cutoff

    def bound(self) -> float:
        """The proven bound: no feasible point is below it."""
        return min(self.incumbent.value, self.counters.floor, self._least_open_bound())

    def settled(self) -> float:
        """An estimate of the share of the problem that is done with."""
        share = self.waiting.share + sum(float(task.frontier[:, SHARE].sum()) for task in self.out)
        return min(max(1.0 - share, 0.0), 1.0)

    def state(self) -> Step:
        """The open nodes, the incumbent and the counters, from which a search can go on later."""
        frontier = np.concatenate([self.waiting.nodes(), *(task.frontier for task in self.out)])
        return Step(frontier, self.incumbent, self.counters)

    def _filed(self, counters: Counters) -> Counters:
        if not counters.trail:
            return counters
        self.trail.append(counters.trail)
        return replace(counters, trail=b"")

    def _least_open_bound(self) -> float:
        return min([self.waiting.bound, *(task.bound for task in self.out)])
