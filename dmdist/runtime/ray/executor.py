"""Tasks on Ray workers, which may come and go."""

import logging
import math
import pickle
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dmdist.errors import ClusterError, DmdistError
from dmdist.runtime.executor import Reply, Task
from dmdist.runtime.ray import connection
from dmdist.runtime.ray.allotment import Allotment, inside_worker
from dmdist.runtime.ray.incumbent_actor import MOST_LISTENERS, IncumbentActor
from dmdist.runtime.ray.incumbent_client import IncumbentClient
from dmdist.runtime.ray.worker import Order
from dmdist.tree.run import UNLIMITED
from dmdist.tree.search import Budget, Incumbent, Step
from dmdist.tuning import Tuning
from dmdist.version import __version__

# Tasks lengthen with the cluster, so that this rate holds at any size.
TASKS_A_SECOND = 32.0
_FIRST_TASK_SECONDS, _USUAL_TASK_SECONDS = 0.1, 2.0
_WAIT_SECONDS = 0.1
_CENSUS_SECONDS = 1.0
_GRACE_SECONDS = 0.4
_TERMS_TO_START = 5.0  # A first task may have to start its worker, and to compile.

_log = logging.getLogger("dmdist")


def _make_entry() -> Any:
    """A closure travels by value, so it runs whichever dmdist a worker has."""

    def dmdist_search(version: str, message: bytes, payload: list[Any], actor: Any) -> Any:
        import socket

        from dmdist.version import __version__ as installed

        if installed != version:
            return f"A worker on {socket.gethostname()} has dmdist {installed}"
        from dmdist.runtime.ray.worker import work

        return work(message, payload[0], actor)

    return dmdist_search


@dataclass
class _Call:
    """A task on Ray. Several may race for the same one."""

    task: Task | None
    """The call's task; None once its answer is of no use, except as a sign of life."""
    message: bytes
    launched: float
    repeats: int
    repeated: bool = False


class RayExecutor:
    """Runs one search's tasks on Ray."""

    name = "ray"

    def __init__(self, payload: bytes, most: int | None, embedded: bool, tuning: Tuning) -> None:
        self._most, self._embedded, self._tuning = most, embedded, tuning
        self._payload = ray.put(payload)
        self._allotment = Allotment.here()
        self._calls: dict[Any, _Call] = {}
        self._began = self._heard = time.monotonic()
        self._latest_answered = -math.inf
        self._next_census = self._next_recall = self._longest = 0.0
        self._said_waiting = self._closed = False
        self.workers = self.seats = 0
        cpus = self._count_workers()
        # On one's own machine, more workers than CPUs is a fair wish: the objective may wait.
        cpus_each = cpus / self.seats if embedded else 1.0
        self._entry = self._allotment.remote(_make_entry(), cpus_each, retries=0)
        busy = inside_worker() or (cpus and not ray.available_resources().get("CPU", 0) >= 1)
        self.silent = bool(busy and not embedded)
        if self.silent and cpus:
            roll_call = self._allotment.remote(lambda: None, cpus_each, retries=0).remote()
            self._calls[roll_call] = _Call(None, b"", self._began, 0)
        connection.users.add(self)

    def answers(self, seconds: float) -> bool:
        """Whether to deal to it: if it was silent, whether a worker has since shown itself."""
        if self.silent and self._calls:
            self.silent = not self._ended(seconds)
            self._heard = time.monotonic()
        return not self.silent

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        order = Order(
            task.frontier,
            incumbent,
            Budget(task.nodes, self._task_seconds if self._tuning.hand_back else math.inf),
            self._task_seconds + _USUAL_TASK_SECONDS,
            self._client.recalls,
            self._tuning.share,
        )
        self._launch(task, pickle.dumps(order), repeats=0)

    def collect(self) -> list[Reply]:
        if time.monotonic() >= self._next_census:
            self._watch_for_silence(self._count_workers())
        replies = [] if self.silent else map(self._reply, self._ended(_WAIT_SECONDS))
        return [reply for reply in replies if reply]

    def swap(self, incumbent: Incumbent) -> Incumbent:
        if self._client.broken:
            connection.drop_actor(self._client.actor)
            self._client = self._join_actor(self._client.recalls)
        return self._client.swap(incumbent)

    def recall(self) -> None:
        if self._tuning.hand_back and time.monotonic() >= self._next_recall:
            self._next_recall = time.monotonic() + max(_WAIT_SECONDS, 0.1 * self._task_seconds)
            self._client.announce(self._client.recalls + 1)

    def close(self) -> list[Reply]:
        connection.users.discard(self)
        if self._closed or not ray.is_initialized():
            return []
        self._closed, replies = True, []
        if "_client" in vars(self):
            self._client.announce(UNLIMITED)
            calls = list(self._calls)
            ray.wait(calls, num_returns=len(calls) or 1, timeout=_GRACE_SECONDS)
            for call in self._ended(0.0):
                with suppress(DmdistError):  # Its nodes stay open, which is all that matters now.
                    replies.append(self._reply(call))
            if not connection.is_ours():  # The user's cluster is left as it was found.
                ray.kill(self._client.actor)
        for call in self._calls:
            ray.cancel(call, force=True)
        self._calls.clear()
        return [reply for reply in replies if reply and reply.step is not None]

    @cached_property
    def _client(self) -> IncumbentClient:
        return self._join_actor(recalls=0)

    def _ended(self, seconds: float) -> list[Any]:
        calls = list(self._calls)
        if not ray.wait(calls, timeout=seconds)[0]:
            return []
        return list(ray.wait(calls, num_returns=len(calls), timeout=0)[0])

    @property
    def _task_seconds(self) -> float:
        """Short at first, as work has to spread before the actor is up to carry a recall."""
        grown = _FIRST_TASK_SECONDS + 0.1 * (time.monotonic() - self._began)
        return max(min(grown, _USUAL_TASK_SECONDS), self.workers / TASKS_A_SECOND)

    def _launch(self, task: Task, message: bytes, repeats: int) -> None:
        call = self._entry.remote(__version__, message, [self._payload], self._client.actor)
        self._calls[call] = _Call(task, message, time.monotonic(), repeats)

    def _join_actor(self, recalls: int) -> IncumbentClient:
        search, share = self._payload.hex(), self._tuning.share
        actor = connection.shared_actor(_start_actor)
        return IncumbentClient(actor, search, recalls, share=share, timeout=_USUAL_TASK_SECONDS)

    def _count_workers(self) -> int:
        self._next_census = time.monotonic() + _CENSUS_SECONDS
        in_cluster = sum(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"])
        cpus = self._allotment.cpus(in_cluster)
        if self._embedded:
            self.workers = self.seats = self._most or cpus
        else:
            self.seats = self._most or max(2 * cpus, 2)
            self.workers = min(self.seats, cpus)
        waiting = cpus == 0 and not inside_worker()
        if waiting and not self._said_waiting:
            _log.warning("dmdist is waiting for workers: the cluster has no CPUs now.")
        self._said_waiting = waiting
        return cpus

    def _watch_for_silence(self, cpus: int) -> None:
        """Ray never gives up on a frozen worker, and takes minutes over a node that is cut off.

        A slow task looks the same from here, so an overdue one is not cancelled but raced. If no
        worker answers at all, the coordinator has to search by itself until one does.
        """
        now = time.monotonic()
        if not (cpus and self._tuning.hand_back):
            self._heard = now
            return
        term = self._tuning.silence_seconds + 2.0 * max(self._task_seconds, self._longest)
        for call in [call for call in self._calls.values() if call.task and not call.repeated]:
            overtaken = self._latest_answered > call.launched or now > self._heard + term
            if call.task and overtaken and now > call.launched + term * 2**call.repeats:
                call.repeated = True
                self._launch(call.task, call.message, call.repeats + 1)
        if now > self._heard + term * (2.0 if self._longest else _TERMS_TO_START):
            _log.warning(
                "No Ray worker answers, so dmdist searches in this process until one does."
            )
            self.silent = True
            for call in self._calls.values():
                call.task = None

    def _reply(self, reference: Any) -> Reply | None:
        """The reply of a call that has ended; None if another has answered, or still may."""
        call, self._heard = self._calls.pop(reference), time.monotonic()
        self._latest_answered = max(self._latest_answered, call.launched)
        if not call.message:
            return None
        answer = _answer(reference)
        raced = call.repeated or call.repeats
        rivals = [other for other in self._calls.values() if raced and other.task is call.task]
        if isinstance(answer, str):
            return Reply(call.task, None, answer) if call.task and not rivals else None
        for rival in rivals:
            rival.task = None
        self._longest = max(self._longest, answer[-1])
        return Reply(call.task, *answer) if call.task else None


def _start_actor() -> Any:
    """The actor lives beside the coordinator, whose node is the last to go."""
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    options = {"num_cpus": 0, "scheduling_strategy": here, "max_concurrency": MOST_LISTENERS}
    return ray.remote(**options)(IncumbentActor).remote()


def _answer(reference: Any) -> tuple[Step, str, float] | str:
    """What a task returned, or how its worker was lost."""
    remedy = f"Install dmdist {__version__} on every node."
    try:
        answer = ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        if "No module named 'dmdist" in str(error):
            raise ClusterError(f"A worker has no dmdist. {remedy}") from None
        raise ClusterError(f"A task failed on its worker:\n{error}") from None
    except ray.exceptions.RayError as error:
        return str(error).partition("\n")[0]
    if isinstance(answer, str):
        raise ClusterError(f"{answer}, and this is {__version__}. {remedy}")
    if isinstance(answer, DmdistError):
        raise answer
    return answer
