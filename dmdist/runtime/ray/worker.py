"""What a worker does: search some nodes in slices, or call a slow function at some points."""

import math
import os
import pickle
import socket
import time
from typing import Any, NamedTuple

import numpy as np
import ray

from dmdist.arrays import Floats
from dmdist.display.text import point_text
from dmdist.errors import ClusterError, DmdistError
from dmdist.oracles.calls import Calls, using
from dmdist.oracles.known_values import Sample
from dmdist.runtime.executor import SLICE_SECONDS, nodes_a_round
from dmdist.runtime.ray.embedded import restore_home
from dmdist.runtime.ray.incumbent_client import IncumbentClient
from dmdist.runtime.ray.pickling import Shipment
from dmdist.tree.run import BOUND, SHARE, UNLIMITED
from dmdist.tree.search import Budget, Counters, Incumbent, Search, Step

_SHIPMENTS_KEPT = 64
_SEARCHES_KEPT = 4
_CHECKED_POINTS, _CHECK_SECONDS = 16, 0.1
_FANNED_NODES, _FAN_OUT_SECONDS = 128, 0.01
_MOST_GROWTH = 16.0  # Of the nodes in a slice, from one to the next.


class Order(NamedTuple):
    """What a task is to do."""

    frontier: Floats
    incumbent: Incumbent
    budget: Budget
    timeout: float
    recalls: int
    share: bool
    visited: int
    """How many nodes a worker has visited so far, on average."""


class _Loaded(NamedTuple):
    """A shipment in this process, with the calls that it has made here."""

    key: str
    shipment: Shipment
    calls: Calls


_loaded: dict[str, _Loaded] = {}


def run(routine: str, payload: list[Any], *arguments: Any) -> tuple[Any, str, float] | DmdistError:
    """Returns a routine's answer, this worker's name and the seconds taken; or the user's error."""
    try:
        loaded, start = _load(payload[0]), time.monotonic()
        answer = _search(loaded, *arguments) if routine == "search" else _call(loaded, *arguments)
    except DmdistError as error:
        return error
    return answer, f"{socket.gethostname()}:{os.getpid()}", time.monotonic() - start


def _call(loaded: _Loaded, points: bytes, checked: list[str]) -> tuple[list[float], int, str]:
    """The values, the number of calls that a check took first, and this node of the cluster."""
    (sample,), node = loaded.shipment.samples.values(), ray.get_runtime_context().get_node_id()
    checks = 0 if node in checked else _check(sample)
    asked = np.frombuffer(points).reshape(-1, sample.points.shape[1])
    return sample.function.at(asked).tolist() if len(asked) else [], checks, node


def _search(loaded: _Loaded, message: bytes, actor: Any) -> Step:
    order: Order = pickle.loads(message)
    known = order.incumbent.value  # The coordinator posts that.
    client = IncumbentClient(
        actor, loaded.key, order.recalls, share=order.share, timeout=order.timeout, known=known
    )
    assert loaded.shipment.search is not None
    with using(loaded.calls):
        step = _advance(loaded.shipment.search, order, client)
    return step._replace(counters=step.counters + Counters(0, loaded.calls.take_count()))


def _advance(search: Search, order: Order, client: IncumbentClient) -> Step:
    """Each slice starts from the lowest bounds, as a serial run's rounds do."""
    deadline, in_rounds = time.monotonic() + order.budget.seconds, order.budget.seconds < math.inf
    frontier, incumbent, counters = order.frontier, order.incumbent, Counters()
    # A batch of slow calls cannot pause, so such a search starts with few nodes a slice.
    most = 1 if search.timed else UNLIMITED
    while True:
        incumbent = client.swap(incumbent)
        if counters.nodes and client.recalls > order.recalls:
            return _fan_out(search, Step(frontier, incumbent, counters), order)
        nodes, start = min(order.budget.nodes - counters.nodes, most), time.monotonic()
        if in_rounds:
            frontier = frontier[np.argsort(-frontier[:, BOUND], kind="stable")]
            nodes = min(nodes, nodes_a_round(search, order.visited + counters.nodes))
        frontier, incumbent, done = search.advance(
            frontier, incumbent, Budget(nodes, SLICE_SECONDS)
        )
        counters += done
        if search.timed:
            growth = min(2.0 * SLICE_SECONDS / (time.monotonic() - start), _MOST_GROWTH)
            most = max(int(growth * done.nodes), 1)
        if (
            not len(frontier)
            or counters.nodes >= order.budget.nodes
            or time.monotonic() >= deadline
        ):
            return Step(frontier, incumbent, counters)


def _fan_out(search: Search, step: Step, order: Order) -> Step:
    """Splits the largest nodes, for a worker that has run dry.

    A depth-first stack may hold nearly all of its work in one node, which only one worker can take.
    """
    deadline = time.monotonic() + _FAN_OUT_SECONDS
    frontier, incumbent, counters = step
    while 0 < len(frontier) < _FANNED_NODES and time.monotonic() < deadline:
        if counters.nodes >= order.budget.nodes:
            break
        largest = int(frontier[:, SHARE].argmax())
        children, incumbent, done = search.advance(frontier[[largest]], incumbent, Budget(nodes=1))
        frontier = np.vstack([np.delete(frontier, largest, axis=0), children])
        counters += done
    return Step(frontier, incumbent, counters)


def _load(payload: Any) -> _Loaded:
    """The shipment behind an object reference, unpickled once a process."""
    key = payload.hex()
    if key not in _loaded:
        restore_home()
        content, calls = ray.get(payload), Calls()
        try:
            shipment = pickle.loads(content)
        except Exception as error:
            raise ClusterError(
                f"A worker on {socket.gethostname()} cannot load the objective: {error!r}. "
                "Install the packages that it uses on every node."
            ) from None
        for sample in shipment.samples.values() if shipment.search else ():
            calls.uncounted += _check(sample)
            calls.remember(sample)
        searches = [old for old, each in _loaded.items() if each.shipment.search]
        for old in {*searches[: 1 - _SEARCHES_KEPT], *list(_loaded)[: 1 - _SHIPMENTS_KEPT]}:
            del _loaded[old]
        _loaded[key] = _Loaded(key, shipment, calls)
    return _loaded[key]


def _check(sample: Sample) -> int:
    """Refuses a function that has other values here. Returns how many calls that took."""
    deadline, here, count = time.monotonic() + _CHECK_SECONDS, sample.values.copy(), 0
    for k in range(len(here))[:: -1 - len(here) // _CHECKED_POINTS]:
        here[k], count = sample.function(sample.points[k]), count + 1
        if time.monotonic() > deadline:
            break
    if (wrong := sample.first_difference(here)) is not None:
        raise ClusterError(
            f"{sample.function.name} is {here[wrong]:.10g} at {point_text(sample.points[wrong])} "
            f"on a worker, and {sample.values[wrong]:.10g} in your process. It depends on "
            "something that does not travel with it, such as a file, the environment or a "
            "package's state. Keep that in the function's own variables, or use backend='serial'."
        )
    return count
