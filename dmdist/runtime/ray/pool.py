"""Whole solves side by side, each on one worker."""

import pickle
from collections.abc import Callable
from typing import Any

import ray

from dmdist.cpus import local_cpus
from dmdist.errors import ClusterError, DmdistError
from dmdist.options import Options
from dmdist.runtime.ray import connection
from dmdist.runtime.ray.allotment import Allotment
from dmdist.runtime.ray.embedded import restore_home
from dmdist.runtime.ray.pickling import pack

_RETRIES, _WAIT_SECONDS = 3, 0.1


class Pool:
    """Calls one function with many arguments. Ray runs a call again if it loses its worker."""

    def __init__(self, function: Any, options: Options) -> None:
        payload = pack(function)
        embedded, allotment = connection.connect(options.address, local_cpus()), Allotment.here()
        cpus = allotment.cpus(ray.cluster_resources().get("CPU", 0))
        self.seats = options.workers or cpus
        """How many calls to have out."""
        cpus_each = cpus / self.seats if embedded and self.seats > cpus else 1.0
        self._entry = allotment.remote(_call, cpus_each, _RETRIES)
        self._payload, self._calls = ray.put(payload), dict[Any, Any]()
        connection.users.add(self)

    def __len__(self) -> int:
        return len(self._calls)

    def submit(self, key: Any, *arguments: Any) -> None:
        """Starts a call."""
        self._calls[self._entry.remote(self._payload, arguments)] = key

    def collect(self) -> list[tuple[Any, Any]]:
        """The key and the answer of a call that has ended, if any does within a moment."""
        ended = ray.wait(list(self._calls), timeout=_WAIT_SECONDS)[0]
        try:
            answers = [(self._calls.pop(call), ray.get(call)) for call in ended]
        except ray.exceptions.RayError as error:
            raise ClusterError(f"A solve failed on its worker:\n{error}") from None
        for _, answer in answers:
            if isinstance(answer, DmdistError):
                raise answer
        return answers

    def close(self) -> None:
        """Ends the calls that are left."""
        for call in self._calls:
            ray.cancel(call, force=True)
        self._calls.clear()
        connection.users.discard(self)


def _call(payload: bytes, arguments: tuple[Any, ...]) -> Any:
    restore_home()
    try:
        function: Callable[..., Any] = pickle.loads(payload)
        return function(*arguments)
    except DmdistError as error:
        return error
