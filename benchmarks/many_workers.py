"""Past this machine: real workers that sleep, and how many one coordinator could feed."""

import time
from collections import deque

import numpy as np

import dmdist
from benchmarks.report import Settings, figure, require, table, targets, timed
from dmdist.arrays import Floats
from dmdist.options import parse_options
from dmdist.runtime.coordinator import Controls, Coordinator
from dmdist.runtime.executor import Reply, Task
from dmdist.solving.plan import first_plan
from dmdist.solving.requests import make_request
from dmdist.tree.search import Counters, Incumbent, Step

_PAUSE = 0.02
_AIM = 1000
_SECONDS_BETWEEN_NEWS = 5.0


def _sleepy(x: Floats) -> float:
    time.sleep(_PAUSE)
    return float(x.sum())


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    from dmdist.runtime.ray.executor import TASKS_A_SECOND

    workers, window = settings.pick((32, 20.0), (2, 0.5))
    simulated = _simulated_rate(settings.pick(20_000, 2000))
    tasks, calls = _real_rates(settings.pick(2000, 50))
    efficiency, start_up = _sleeping_workers(workers, window)
    dmdist.shutdown()
    fed = 1 / (1 / tasks + 1 / simulated)
    # Each task listens to the actor once, and once more after each piece of news.
    calls_needed = TASKS_A_SECOND + _AIM / _SECONDS_BETWEEN_NEWS
    projected = _AIM * min(fed / TASKS_A_SECOND, calls / calls_needed)
    rows = [
        ["tasks through Ray (measured)", round(tasks), round(TASKS_A_SECOND)],
        [
            f"the coordinator's bookkeeping with {_AIM:,} tasks out (simulation, no Ray)",
            round(simulated),
            round(TASKS_A_SECOND),
        ],
        ["calls to the actor (measured)", round(calls), round(calls_needed)],
    ]
    goals = [
        (
            f"85% efficiency on {workers} real workers whose objective sleeps",
            f"{efficiency:.0%}, after {figure(start_up)} s for all to start",
            efficiency >= 0.85,
        ),
        (
            f"one coordinator feeds {_AIM:,} workers (projection)",
            f"{round(projected, -2):,.0f}",
            projected >= _AIM,
        ),
    ]
    return [
        table(["messages a second", "can be handled", f"needed for {_AIM:,} workers"], rows),
        targets(goals),
    ]


def _sleeping_workers(workers: int, window: float) -> tuple[float, float]:
    """Evaluations a second once every worker has begun, as a share of `workers` serial runs'."""
    problem = dmdist.DM(_sleepy, np.ndarray.sum, n=8)
    options = {"m": 1000, "bounding": "u1", "local_search": False, "time_limit": 600}
    serial = dmdist.minimize(problem, **options, node_limit=round(10 * window), backend="serial")
    one_core = serial.nfev / sum(stint.end - stint.start for stint in serial.timeline)
    began: list[float] = []

    def watch(result: dmdist.Result) -> None:
        if not began and len({stint.worker for stint in result.timeline}) >= workers:
            began.append(result.seconds)
        if began and result.seconds > began[0] + window + 3:
            raise StopIteration

    result = dmdist.minimize(problem, **options, workers=workers, callback=watch)
    require(began, "not every worker got work")
    start, end, nodes = np.array([stint[1:] for stint in result.timeline]).T
    overlap = np.maximum(np.minimum(end, began[0] + window) - np.maximum(start, began[0]), 0)
    evaluations = (nodes * overlap / (end - start)).sum() * result.nfev / result.nodes
    return float(evaluations / window / (workers * one_core)), began[0]


def _real_rates(count: int) -> tuple[float, float]:
    """Tasks of one node each, and calls to the actor, all on this machine's cores."""
    import ray

    from dmdist.runtime.ray.executor import RayExecutor
    from dmdist.runtime.ray.incumbent_actor import IncumbentActor
    from dmdist.runtime.ray.pickling import Shipment, pack
    from dmdist.tuning import Tuning

    coordinator = _coordinator()
    dmdist.minimize(dmdist.Quadratic(np.eye(2)), workers=2)  # Starts Ray.
    executor = RayExecutor(pack(Shipment(coordinator.search, {})), 2, True, Tuning())
    rows, incumbent = np.repeat(coordinator.search.root(), 32, axis=0), coordinator.ledger.incumbent

    def flood() -> None:
        for _ in range(count):
            executor.submit(Task(rows, nodes=1), incumbent)
        waiting = count
        while waiting:
            waiting -= len(executor.collect())

    flood()
    tasks = count / timed(flood)[1]
    executor.close()
    actor = ray.remote(IncumbentActor).options(num_cpus=0).remote()
    ray.get(actor.post.remote("", *incumbent, 0))
    _, seconds = timed(
        lambda: ray.get([actor.listen.remote("", np.inf, 0, 1) for _ in range(count)])
    )
    return tasks, count / seconds


class _InstantCluster:
    """Answers each task at once, with its rows and a few more."""

    name = "ray"
    workers = seats = _AIM
    silent = False

    def __init__(self) -> None:
        self.tasks: deque[Task] = deque()

    def submit(self, task: Task, incumbent: Incumbent) -> None:
        self.tasks.append(task)
        self.incumbent = incumbent

    def collect(self) -> list[Reply]:
        task = self.tasks.popleft()
        rows = np.vstack([task.frontier, np.repeat(task.frontier[:1], 20, axis=0)])
        return [Reply(task, Step(rows, self.incumbent, Counters(nodes=1)), "simulated")]

    def swap(self, incumbent: Incumbent) -> Incumbent:
        return incumbent

    def recall(self) -> None:
        """They answer at once anyway."""

    def close(self) -> list[Reply]:
        return []


def _simulated_rate(count: int) -> float:
    coordinator = _coordinator()
    coordinator.executor = _InstantCluster()
    stop = coordinator.controls.stop
    coordinator.controls.report = lambda: (
        stop.set() if coordinator.ledger.counters.nodes > count else None
    )
    _, seconds = timed(coordinator.run)
    return coordinator.ledger.counters.nodes / seconds


def _coordinator() -> Coordinator:
    problem, options = dmdist.Quadratic(np.eye(12)), parse_options({"m": 1000, "bounding": "u1"})
    search = first_plan(problem, make_request(problem, "minimize", options)).search
    return Coordinator(search, search.begin(), options, Controls())
