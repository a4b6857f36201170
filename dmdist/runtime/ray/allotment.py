"""The part of a Ray cluster that this process may use, which is less inside an actor or a task."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy


class Allotment(NamedTuple):
    """Where tasks go, and what the caller holds there itself."""

    strategy: Any = None
    group_cpus: float = math.inf
    own_cpus: float = 0.0

    @classmethod
    def here(cls) -> "Allotment":
        """The allotment of the present process."""
        if not inside_worker():
            return cls()
        own = ray.get_runtime_context().get_assigned_resources().get("CPU", 0.0)
        if (group := ray.util.get_current_placement_group()) is None:
            return cls(own_cpus=own)
        cpus = sum(bundle.get("CPU", 0.0) for bundle in group.bundle_specs)
        return cls(PlacementGroupSchedulingStrategy(group), cpus, own)

    def cpus(self, in_cluster: float) -> int:
        """How many its tasks can have at best."""
        return max(math.floor(min(in_cluster, self.group_cpus) - self.own_cpus), 0)

    def remote(self, function: Callable[..., Any], cpus_each: float, retries: int) -> Any:
        """The function as a task here. Ray counts CPUs in ten-thousandths."""
        demand = max(math.floor(1e4 * min(cpus_each, 1.0)), 1) / 1e4
        place = {"num_cpus": demand, "scheduling_strategy": self.strategy}
        return ray.remote(**place, max_retries=retries)(function)


def inside_worker() -> bool:
    """Whether this process is one of Ray's own."""
    return bool(ray.is_initialized() and ray.get_runtime_context().worker.mode == ray.WORKER_MODE)
