"""The one loop: deal nodes out, take back what is left, and watch the limits."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from dmdist.compiler.clock import now
from dmdist.errors import BrokenPromiseError, ClusterError
from dmdist.options import Options
from dmdist.oracles.calls import Calls
from dmdist.result import Snapshot, Status, Stint
from dmdist.runtime.checkpoint import Checkpoint
from dmdist.runtime.executor import MOST_LOSSES, Executor, Reply, SerialExecutor, Task, crashing
from dmdist.runtime.journal import Journal
from dmdist.runtime.ledger import Ledger
from dmdist.runtime.ray.launcher import RayLauncher
from dmdist.tree.run import UNLIMITED
from dmdist.tree.search import Budget, Counters, Search, Step
from dmdist.tuning import tuning

_REPORT_SECONDS = 0.1
_AUTOMATIC_SPLIT_SECONDS = 0.2
_SEARCHING_A_SAVE = 4.0  # However large the checkpoint, the search gets this much more time.
_TASKS_A_DOUBLING, _MOST_LEAD = 8, 1.5
_FEWEST_NODES, _MOST_TASK_BYTES = 32, 2e6


@dataclass
class Controls:
    """The caller's hold on a run."""

    stop: threading.Event = field(default_factory=threading.Event)
    started: float = field(default_factory=now)
    deadline: float = math.inf
    target: float = -math.inf
    last_node: int = UNLIMITED
    is_futile: Callable[[Ledger], bool] | None = None
    """Whether the search had better be given up, as at its last node."""
    checkpoint: Checkpoint | None = None
    report: Callable[[], None] | None = None
    launcher: RayLauncher | None = None
    calls: Calls = field(default_factory=Calls)


class Coordinator:
    """Runs a search from a given state until it is closed or a limit is reached."""

    def __init__(self, search: Search, start: Step, options: Options, controls: Controls) -> None:
        self.search, self.options, self.controls = search, options, controls
        self.ledger = Ledger(
            start,
            options.frontier_memory,
            controls.checkpoint.trail if controls.checkpoint else None,
        )
        self.journal = Journal()
        self._here = SerialExecutor(search, controls.deadline, controls.stop)
        self.executor: Executor = self._here
        self.backend, self.workers = self._here.name, 1
        self._launcher = controls.launcher or RayLauncher(options)
        self._launcher.prepare(search)
        self._nodes_promised = 0
        self._most_dealt = max(1, int(_MOST_TASK_BYTES / (8 * start.frontier.shape[1])))
        self._dealt_at_once = min(_FEWEST_NODES, self._most_dealt)
        self._next_report = self._next_save = 0.0

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return now() - self.controls.started

    @property
    def awaits_ray(self) -> bool:
        """Whether the search is to move to a Ray that is still starting."""
        return self._launcher.starting

    @property
    def searches_meanwhile(self) -> bool:
        """Whether it runs in this process until then."""
        return self._spreads_calls or not self._launcher.waiting

    @property
    def _spreads_calls(self) -> bool:
        return self.search.keeps_values and self.controls.calls.are_slow(self.search.functions())

    def count_calls(self) -> None:
        """Books the calls that black boxes have had since the last time, and who made them."""
        calls, started = self.controls.calls, self.controls.started
        if calls.uncounted:
            self.ledger.counters += Counters(evaluations=calls.take_count())
        while calls.pool and calls.pool.stints:
            worker, start, end, _ = calls.pool.stints.pop(0)
            self.journal.add_stint(Stint(worker, start - started, end - started, 0))
            self.backend, self.workers = "ray", max(self.workers, calls.pool.most_workers)

    def run(self) -> Status:
        """Searches, and leaves a checkpoint however that ends."""
        try:
            self._keep_records()
            while (status := self._reason_to_stop()) is None:
                self._turn()
                self._keep_records()
        except Exception as error:
            if isinstance(error, BrokenPromiseError) and self.controls.checkpoint:
                self.controls.checkpoint.broken_promise = str(error)
            self._finish()
            raise
        except BaseException:  # The ledger may be half updated, so it is not saved.
            self._launcher.close()
            raise
        self._finish()
        return "optimal" if self._closed() else status

    def _turn(self) -> None:
        if self.executor is self._here and not self._spreads_calls:
            if (ray := self._launcher.poll()) is not None:
                self._turn_to(ray)
                self.backend = ray.name
                self._split()
                return
            if self._launcher.waiting:
                return
        self._deal()
        try:
            with self.controls.calls.meanwhile(self._keep_records):
                replies = self.executor.collect()
        except ClusterError as error:
            self._launcher.give_up(error)
            self._turn_to(self._here)
            return
        for reply in replies:
            self._absorb(reply)
        self.ledger.incumbent = self.executor.swap(self.ledger.incumbent)
        self.workers = max(self.workers, self.executor.workers)
        if self.executor.silent:
            self._turn_to(self._here)

    def _turn_to(self, executor: Executor) -> None:
        self.ledger.take_back()
        self.executor, self._nodes_promised = executor, 0

    def _closed(self) -> bool:
        return self.ledger.closed(self.search.goal.cutoff(self.ledger.incumbent.value))

    def _reason_to_stop(self) -> Status | None:
        # A clock has chosen where a round pauses, so the search's own state decides nothing there.
        settled = self.executor is not self._here or not self.ledger.out
        if settled and self._closed():
            return "optimal"
        if settled and self.ledger.incumbent.value <= self.controls.target:
            return "target"
        if self.controls.stop.is_set():
            return "interrupted"
        futile = settled and self.controls.is_futile and self.controls.is_futile(self.ledger)
        if futile or self.ledger.counters.nodes >= self.controls.last_node:
            return "node_limit"
        return "time_limit" if now() >= self.controls.deadline else None

    def _split(self) -> None:
        """Expands the frontier level by level, into the independent subtrees P(a,K)."""
        self.workers = max(self.executor.workers, 1)
        depth, deadline = self.options.split_depth, math.inf
        if depth is None:
            depth = math.ceil(math.log2(self.workers)) + 2
            deadline = now() + _AUTOMATIC_SPLIT_SECONDS
        for _ in range(depth):
            if len(self.ledger.waiting) >= 2**depth:
                return
            for task in [self.ledger.deal(1) for _ in range(len(self.ledger.waiting))]:
                go_on = now() < deadline and self._reason_to_stop() is None
                step = self.search.advance(task.frontier, self.ledger.incumbent, Budget(int(go_on)))
                self.ledger.settle(task, step)
            if not go_on:
                return

    def _deal(self) -> None:
        ledger, executor, limited = self.ledger, self.executor, self.options.node_limit is not None
        while len(ledger.out) < executor.seats and ledger.waiting:
            nodes_left = self.controls.last_node - ledger.counters.nodes - self._nodes_promised
            nodes = -(-nodes_left // (executor.seats - len(ledger.out)))
            if limited and executor is not self._here and tuning().hand_back:
                nodes = min(nodes, self._nodes_in_step())
            if nodes <= 0:
                return
            fair_share = math.ceil(len(ledger.waiting) / executor.seats)
            most = self._dealt_at_once if tuning().hand_back else 1
            most = (self.search.breadth() if executor is self._here else 0) or most
            task = ledger.deal(min(most, fair_share))
            task.nodes, task.visited_before = nodes, ledger.counters.nodes
            self._nodes_promised += task.nodes * limited
            executor.submit(task, ledger.incumbent)
        if len(ledger.out) < executor.workers:
            executor.recall()

    def _nodes_in_step(self) -> int:
        """A task's budget under a node limit, which no worker may spend ahead of the others.

        The bound is that of the worst node, so one that lags would leave it low at the stop.
        """
        visited, seats = self.ledger.counters.nodes, self.executor.seats
        oldest = min((task.visited_before for task in self.ledger.out), default=visited)
        if visited > _MOST_LEAD * oldest + _FEWEST_NODES * seats:
            return 0
        return max(visited // (_TASKS_A_DOUBLING * seats), _FEWEST_NODES)

    def _absorb(self, reply: Reply) -> None:
        task, step = reply.task, reply.step
        if step is None:
            self._deal_again(task, reply.worker)
            return
        self.ledger.settle(task, step, paused=reply.paused)
        end = self.seconds
        self.journal.add_stint(Stint(reply.worker, end - reply.seconds, end, step.counters.nodes))
        if reply.paused:
            return
        if self.options.node_limit is not None:
            self._nodes_promised -= task.nodes
        # Tasks that run dry were too small; tasks that do not can spare nodes for others.
        wanted = (
            max(self._dealt_at_once // 2, _FEWEST_NODES) if len(step.frontier) else 4 * task.dealt
        )
        if self.search.keeps_values:  # It goes best first, which a few nodes leave no room for.
            wanted = max(wanted, step.counters.nodes // 2)
        self._dealt_at_once = min(max(wanted, self._dealt_at_once // 2, 1), self._most_dealt)

    def _deal_again(self, task: Task, cause: str) -> None:
        task.losses += 1
        if task.losses >= MOST_LOSSES:
            raise crashing("The same nodes", cause)
        self.executor.submit(task, self.ledger.incumbent)

    def _keep_records(self) -> None:
        self.count_calls()
        seconds, controls = self.seconds, self.controls
        if self.journal.due(seconds, self.ledger.incumbent.value):
            self._take_snapshot()
        if controls.checkpoint and seconds >= self._next_save:
            self._save(controls.checkpoint)
            pause = _SEARCHING_A_SAVE * (self.seconds - seconds)
            self._next_save = self.seconds + max(self.options.checkpoint_interval, pause)
        if controls.report and seconds >= self._next_report:
            controls.report()
            self._next_report = self.seconds + _REPORT_SECONDS

    def _take_snapshot(self) -> None:
        ledger = self.ledger
        self.journal.add_snapshot(
            Snapshot(self.seconds, ledger.counters.nodes, ledger.incumbent.value, ledger.bound())
        )

    def _finish(self) -> None:
        for reply in self.executor.close():
            self._absorb(reply)
        self._launcher.close()
        self.count_calls()
        self._take_snapshot()
        if self.controls.checkpoint:
            self._save(self.controls.checkpoint)

    def _save(self, checkpoint: Checkpoint) -> None:
        checkpoint.save(self.ledger.state(), self.controls.calls.samples(self.search.functions()))
