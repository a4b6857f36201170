"""A slow function's calls, spread over Ray's workers while its search stays in one process."""

from dataclasses import dataclass, field
from typing import Any

import ray

from dmdist.compiler.clock import now
from dmdist.errors import ClusterError, DmdistError
from dmdist.oracles.calls import Answer, Waiting
from dmdist.oracles.known_values import KnownValues
from dmdist.result import Stint
from dmdist.runtime.executor import MOST_LOSSES, crashing
from dmdist.runtime.ray import connection
from dmdist.runtime.ray.jobs import WAIT_SECONDS, Ending, RayJobs
from dmdist.runtime.ray.pickling import Shipment, pack
from dmdist.tuning import Tuning
from dmdist.version import __version__

_CHUNK_SECONDS = 0.25  # Longer chunks would keep others waiting, where calls take uneven times.


@dataclass
class _Function:
    """A function as the workers have it."""

    payload: Any
    checked: set[str] = field(default_factory=set)
    """The nodes of the cluster on which it has been seen to have this process's value."""


@dataclass(eq=False)
class _Chunk:
    """Some calls of one function, for one worker. With none, it only checks the function."""

    known: KnownValues
    keys: list[bytes]
    losses: int = 0


class CallPool(RayJobs):
    """The pool of `oracles/calls.py`, on Ray. `failure` says why it cannot be used any more."""

    def __init__(self, most: int | None, embedded: bool, tuning: Tuning) -> None:
        self._functions: dict[KnownValues, _Function] = {}
        self._out: set[_Chunk] = set()
        self.failure: DmdistError | None = None
        self.stints: list[Stint] = []
        self.most_workers = 0
        super().__init__(most, embedded, tuning, __version__)

    @property
    def busy(self) -> bool:
        """Whether any values are still to come."""
        return any(chunk.keys for chunk in self._out)

    def admits(self, known: KnownValues) -> bool:
        """Whether a worker has shown that it has the same function. If none has, one is asked."""
        if known.is_slow and known.count and known not in self._functions and not self.failure:
            try:
                shipment = Shipment(None, {known.function.name: known.latest(1)})
                self._functions[known] = _Function(ray.put(pack(shipment)))
            except DmdistError as error:
                self.failure = error
            else:
                self._send(_Chunk(known, []))
        function = self._functions.get(known)
        return bool(function and function.checked and not (self.silent or self.failure))

    def deal(self, waiting: Waiting) -> None:
        """Gives idle workers even shares, and later a shrinking share of what is left."""
        all_idle = not self._out
        for known, keys in waiting.items():
            while keys and len(self._out) < self.seats:
                free = max(self.workers - len(self._out) * all_idle, 1)
                share = -(-sum(map(len, waiting.values())) // free)
                most = share if known.function.vectorized else _CHUNK_SECONDS / known.seconds_a_call
                count = max(int(min(share, most)), 1)
                self._send(_Chunk(known, keys[: -count - 1 : -1]))
                del keys[-count:]

    def answers(self, waiting: Waiting, *, wait: bool) -> list[Answer]:
        """What has come in. If the workers fail or fall silent, their points wait again."""
        try:
            endings = self._endings(WAIT_SECONDS if wait else 0.0)
        except ClusterError as error:
            endings, self.failure = [], error
        if self.silent or self.failure:
            self._forget_jobs()
            while self._out:
                chunk = self._out.pop()
                waiting.setdefault(chunk.known, []).extend(chunk.keys)
        return [answer for answer in map(self._answer, endings) if answer]

    def recall(self) -> list[Answer]:
        """Ends the calls under way, with the answers of those that end promptly."""
        answers = [answer for answer in map(self._answer, self._last_endings()) if answer]
        self._forget_jobs()
        self._out.clear()
        return answers

    def close(self) -> None:
        """Ends whatever is still on Ray."""
        connection.users.discard(self)
        if ray.is_initialized():
            self.recall()

    @property
    def _job_seconds(self) -> float:
        return max([_CHUNK_SECONDS, *(known.seconds_a_call for known in self._functions)])

    def _forget_jobs(self) -> None:
        super()._forget_jobs()
        self._functions = {known: f for known, f in self._functions.items() if f.checked}

    def _send(self, chunk: _Chunk) -> None:
        function = self._functions[chunk.known]
        self._out.add(chunk)
        points = b"".join(chunk.keys)
        self._launch(chunk, ("call", [function.payload], points, list(function.checked)))

    def _answer(self, ending: Ending) -> Answer | None:
        chunk, answer = ending
        if isinstance(answer, str):
            chunk.losses += 1
            if chunk.losses >= MOST_LOSSES:
                raise crashing(f"The same calls of {chunk.known.function.name}", answer)
            self._send(chunk)
            return None
        (values, checks, node), worker, seconds = answer
        self._out.discard(chunk)
        self._functions[chunk.known].checked.add(node)
        if values:
            chunk.known.durations.append(seconds / (len(values) + checks))
            self.stints.append(Stint(worker, now() - seconds, now(), 0))
            self.most_workers = max(self.most_workers, self.workers)
        return Answer(chunk.known, chunk.keys, values, checks)
