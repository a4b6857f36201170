"""A Ray task: advance some nodes in slices, and swap incumbents between slices."""

import os
import pickle
import socket
import time
from typing import Any, NamedTuple

import numpy as np
import ray

from dmdist.arrays import Floats
from dmdist.errors import ClusterError, DmdistError
from dmdist.runtime.executor import SLICE_SECONDS
from dmdist.runtime.ray.embedded import restore_home
from dmdist.runtime.ray.incumbent_client import IncumbentClient
from dmdist.tree.run import SHARE, UNLIMITED
from dmdist.tree.search import Budget, Counters, Incumbent, Search, Step

_SEARCHES_KEPT = 4
_FANNED_NODES, _FAN_OUT_SECONDS = 128, 0.01
_MOST_GROWTH = 16.0  # Of the nodes in a slice, from one to the next.
_searches: dict[str, Search] = {}


class Order(NamedTuple):
    """What a task is to do."""

    frontier: Floats
    incumbent: Incumbent
    budget: Budget
    timeout: float
    recalls: int
    share: bool


def work(message: bytes, payload: Any, actor: Any) -> tuple[Step, str, float] | DmdistError:
    """Returns the step, this worker's name and the seconds taken; or the user's error."""
    order: Order = pickle.loads(message)
    try:
        search = _load(payload)
        start = time.monotonic()
        known = order.incumbent.value  # The coordinator posts that.
        client = IncumbentClient(
            actor,
            payload.hex(),
            order.recalls,
            share=order.share,
            timeout=order.timeout,
            known=known,
        )
        step = _advance(search, order, client)
    except DmdistError as error:
        return error
    return step, f"{socket.gethostname()}:{os.getpid()}", time.monotonic() - start


def _advance(search: Search, order: Order, client: IncumbentClient) -> Step:
    deadline = time.monotonic() + order.budget.seconds
    frontier, incumbent, counters = order.frontier, order.incumbent, Counters()
    # A batch of slow calls cannot pause, so such a search starts with few nodes a slice.
    most = 1 if search.timed else UNLIMITED
    while True:
        incumbent = client.swap(incumbent)
        if counters.nodes and client.recalls > order.recalls:
            return _fan_out(search, Step(frontier, incumbent, counters), order)
        nodes, start = min(order.budget.nodes - counters.nodes, most), time.monotonic()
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


def _load(payload: Any) -> Search:
    """The search behind an object reference, unpickled once a process."""
    key = payload.hex()
    if key not in _searches:
        restore_home()
        content = ray.get(payload)
        try:
            search = pickle.loads(content)
        except DmdistError:
            raise
        except Exception as error:
            raise ClusterError(
                f"A worker on {socket.gethostname()} cannot load the objective: {error!r}. "
                "Install the packages that it uses on every node."
            ) from None
        if len(_searches) >= _SEARCHES_KEPT:
            del _searches[next(iter(_searches))]
        _searches[key] = search
    return _searches[key]
