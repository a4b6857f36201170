"""A search's tasks on Ray workers, which share their incumbents through an actor."""

import math
import pickle
import time
from functools import cached_property
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dmdist.runtime.executor import Reply, Task
from dmdist.runtime.ray import connection
from dmdist.runtime.ray.incumbent_actor import MOST_LISTENERS, IncumbentActor
from dmdist.runtime.ray.incumbent_client import IncumbentClient
from dmdist.runtime.ray.jobs import WAIT_SECONDS, Ending, RayJobs
from dmdist.runtime.ray.worker import Order
from dmdist.tree.run import UNLIMITED
from dmdist.tree.search import Budget, Incumbent
from dmdist.tuning import Tuning
from dmdist.version import __version__

# Tasks lengthen with the cluster, so that this rate holds at any size.
TASKS_A_SECOND = 32.0
_FIRST_TASK_SECONDS, _USUAL_TASK_SECONDS = 0.1, 2.0


class RayExecutor(RayJobs):
    """Runs one search's tasks on Ray."""

    def __init__(self, payload: bytes, most: int | None, embedded: bool, tuning: Tuning) -> None:
        self._payload, self._next_recall, self._closed = ray.put(payload), 0.0, False
        self._visited = 0
        super().__init__(most, embedded, tuning, __version__)

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        order = Order(
            task.frontier,
            incumbent,
            Budget(task.nodes, self._job_seconds if self._tuning.hand_back else math.inf),
            self._job_seconds + _USUAL_TASK_SECONDS,
            self._client.recalls,
            self._tuning.share,
            self._visited // max(self.workers, 1),
        )
        self._launch(task, ("search", [self._payload], pickle.dumps(order), self._client.actor))

    def collect(self) -> list[Reply]:
        return list(map(self._reply, self._endings(WAIT_SECONDS)))

    def swap(self, incumbent: Incumbent) -> Incumbent:
        if self._client.broken:
            connection.drop_actor(self._client.actor)
            self._client = self._join_actor(self._client.recalls)
        return self._client.swap(incumbent)

    def recall(self) -> None:
        if self._tuning.hand_back and time.monotonic() >= self._next_recall:
            self._next_recall = time.monotonic() + max(WAIT_SECONDS, 0.1 * self._job_seconds)
            self._client.announce(self._client.recalls + 1)

    def close(self) -> list[Reply]:
        connection.users.discard(self)
        if self._closed or not ray.is_initialized():
            return []
        self._closed, has_actor = True, "_client" in vars(self)
        if has_actor:
            self._client.announce(UNLIMITED)
        replies = list(map(self._reply, self._last_endings()))
        if has_actor and not connection.is_ours():  # The user's cluster is left as it was found.
            ray.kill(self._client.actor)
        return replies

    @cached_property
    def _client(self) -> IncumbentClient:
        return self._join_actor(recalls=0)

    @property
    def _job_seconds(self) -> float:
        """Short at first, as work has to spread before the actor is up to carry a recall."""
        grown = _FIRST_TASK_SECONDS + 0.1 * (time.monotonic() - self._began)
        return max(min(grown, _USUAL_TASK_SECONDS), self.workers / TASKS_A_SECOND)

    def _join_actor(self, recalls: int) -> IncumbentClient:
        search, share = self._payload.hex(), self._tuning.share
        actor = connection.shared_actor(_start_actor)
        return IncumbentClient(actor, search, recalls, share=share, timeout=_USUAL_TASK_SECONDS)

    def _reply(self, ending: Ending) -> Reply:
        task, answer = ending
        if isinstance(answer, str):
            return Reply(task, None, answer)
        self._visited += answer[0].counters.nodes
        return Reply(task, *answer)


def _start_actor() -> Any:
    """The actor lives beside the coordinator, whose node is the last to go."""
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    options = {"num_cpus": 0, "scheduling_strategy": here, "max_concurrency": MOST_LISTENERS}
    return ray.remote(**options)(IncumbentActor).remote()
