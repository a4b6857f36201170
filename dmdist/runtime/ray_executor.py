"""Tasks on Ray workers, which may come and go."""

import logging
import math
import pickle
import time
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dmdist.errors import ClusterError, DmdistError
from dmdist.runtime import connection
from dmdist.runtime.board import MOST_LISTENERS, Board
from dmdist.runtime.executor import Reply, Task, Tuning
from dmdist.runtime.link import Link
from dmdist.runtime.worker import Order
from dmdist.search.contract import UNLIMITED, Budget, Incumbent
from dmdist.version import __version__

# Tasks lengthen with the cluster, so that this rate holds at any size.
TASKS_A_SECOND = 32.0
_FIRST_TASK_SECONDS, _USUAL_TASK_SECONDS = 0.1, 2.0
_WAIT_SECONDS = 0.1
_CENSUS_SECONDS = 1.0
_GRACE_SECONDS = 0.4
_SILENCE_SECONDS = 10.0

_log = logging.getLogger("dmdist")


def _make_entry() -> Any:
    """A closure travels by value, so it runs whichever dmdist a worker has."""

    def dmdist_search(version: str, message: bytes, payload: list[Any], board: Any) -> Any:
        import socket

        from dmdist.version import __version__ as installed

        if installed != version:
            return f"A worker on {socket.gethostname()} has dmdist {installed}"
        from dmdist.runtime.worker import work

        return work(message, payload[0], board)

    return dmdist_search


class RayExecutor:
    """One solve's tasks and incumbent actor."""

    name = "ray"

    def __init__(self, payload: bytes, most: int | None, embedded: bool, tuning: Tuning) -> None:
        self._most, self._embedded, self._tuning = most, embedded, tuning
        self._payload = ray.put(payload)
        self._running: dict[Any, tuple[Task, bytes]] = {}
        self._nodes: set[str] = set()
        self._suspects: dict[Any, float] = {}
        self._began = time.monotonic()
        self._next_census = self._next_recall = 0.0
        self._said_waiting = False
        self.workers = self.seats = 0
        cpus = self._count_workers()
        self._link = self._open_board(recalls=0)
        # On one's own machine, more workers than CPUs is a fair wish: the objective may wait.
        demand = min(1.0, math.floor(1e4 * cpus / self.seats) / 1e4) if embedded else 1.0
        self._entry = ray.remote(num_cpus=max(demand, 1e-4), max_retries=0)(_make_entry())
        connection.users.add(self)

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        order = Order(
            task.rows,
            incumbent,
            Budget(task.nodes, self._task_seconds if self._tuning.hand_back else math.inf),
            self._task_seconds + _USUAL_TASK_SECONDS,
            self._link.recalls,
            self._tuning.share,
        )
        self._launch(task, pickle.dumps(order))

    def collect(self) -> list[Reply]:
        if time.monotonic() >= self._next_census:
            self._count_workers()
            self._replace_silent_tasks()
        calls = list(self._running)
        if not ray.wait(calls, timeout=_WAIT_SECONDS)[0]:
            return []
        return [self._reply(call) for call in ray.wait(calls, num_returns=len(calls), timeout=0)[0]]

    def swap(self, incumbent: Incumbent) -> Incumbent:
        if self._link.broken:
            ray.kill(self._link.board)
            self._link = self._open_board(self._link.recalls)
        return self._link.swap(incumbent)

    def recall(self) -> None:
        if self._tuning.hand_back and time.monotonic() >= self._next_recall:
            self._next_recall = time.monotonic() + max(_WAIT_SECONDS, 0.1 * self._task_seconds)
            self._link.announce(self._link.recalls + 1)

    def close(self) -> list[Reply]:
        connection.users.discard(self)
        if not ray.is_initialized():
            return []
        self._link.announce(UNLIMITED)
        calls, replies = list(self._running), []
        ended, late = (
            ray.wait(calls, num_returns=len(calls), timeout=_GRACE_SECONDS) if calls else ([], [])
        )
        for call in ended:
            try:
                replies.append(self._reply(call))
            except DmdistError:
                continue  # Its rows stay open, which is all that matters now.
        for call in late:
            ray.cancel(call, force=True)
        ray.kill(self._link.board)
        self._running.clear()
        return [reply for reply in replies if reply.step is not None]

    @property
    def _task_seconds(self) -> float:
        """Short at first, as work has to spread before the actor is up to carry a recall."""
        grown = _FIRST_TASK_SECONDS + 0.1 * (time.monotonic() - self._began)
        return max(min(grown, _USUAL_TASK_SECONDS), self.workers / TASKS_A_SECOND)

    def _launch(self, task: Task, message: bytes) -> None:
        call = self._entry.remote(__version__, message, [self._payload], self._link.board)
        self._running[call] = task, message

    def _open_board(self, recalls: int) -> Link:
        """The actor lives beside the coordinator, whose node is the last to go."""
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        board = ray.remote(num_cpus=0, scheduling_strategy=here, max_concurrency=MOST_LISTENERS)(
            Board
        )
        return Link(board.remote(), recalls, share=self._tuning.share, patience=_USUAL_TASK_SECONDS)

    def _count_workers(self) -> int:
        self._next_census = time.monotonic() + _CENSUS_SECONDS
        alive = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        if self._nodes - alive.keys():
            due = time.monotonic() + _SILENCE_SECONDS + 2 * self._task_seconds
            self._suspects = dict.fromkeys(self._running, due) | self._suspects
        self._nodes = set(alive)
        cpus = int(sum(resources.get("CPU", 0) for resources in alive.values()))
        if self._embedded:
            self.workers = self.seats = self._most or cpus
        else:
            self.seats = self._most or max(2 * cpus, 2)
            self.workers = min(self.seats, cpus)
        if cpus == 0 and not self._said_waiting:
            _log.warning("dmdist is waiting for workers: the cluster has no CPUs now.")
        self._said_waiting = cpus == 0
        return cpus

    def _replace_silent_tasks(self) -> None:
        """Ray waits minutes for a task whose node is cut off, even once it calls that node dead.

        Where a task runs is not known here, so when a node dies every task that is out gets a term.
        """
        for call in [call for call, due in self._suspects.items() if due < time.monotonic()]:
            del self._suspects[call]
            ray.cancel(call, force=True)
            self._launch(*self._running.pop(call))

    def _reply(self, call: Any) -> Reply:
        task, _ = self._running.pop(call)
        self._suspects.pop(call, None)
        remedy = f"Install dmdist {__version__} on every node."
        try:
            answer = ray.get(call)
        except ray.exceptions.RayTaskError as error:
            if "No module named 'dmdist" in str(error):
                raise ClusterError(f"A worker has no dmdist. {remedy}") from None
            raise ClusterError(f"A task failed on its worker:\n{error}") from None
        except ray.exceptions.RayError as error:
            return Reply(task, None, str(error).partition("\n")[0])
        if isinstance(answer, str):
            raise ClusterError(f"{answer}, and this is {__version__}. {remedy}")
        if isinstance(answer, DmdistError):
            raise answer
        return Reply(task, *answer)
