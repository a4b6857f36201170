"""Jobs on Ray workers, which may come and go, die or freeze."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray

from dmdist.errors import ClusterError, DmdistError
from dmdist.runtime.ray import connection
from dmdist.runtime.ray.allotment import Allotment, inside_worker
from dmdist.tuning import Tuning

WAIT_SECONDS = 0.1
_CENSUS_SECONDS = 1.0
_GRACE_SECONDS = 0.4
_TERMS_TO_START = 5.0  # A first task may have to start its worker, and to compile.

_log = logging.getLogger("dmdist")

Ending = tuple[Any, tuple[Any, str, float] | str]
"""A job, with its answer, its worker's name and the seconds taken; or with how it was lost."""


def _make_entry() -> Any:
    """A closure travels by value, so it runs whichever dmdist a worker has."""

    def dmdist_search(version: str, routine: str, *arguments: Any) -> Any:
        import socket

        from dmdist.version import __version__ as installed

        if installed != version:
            return f"A worker on {socket.gethostname()} has dmdist {installed}"
        from dmdist.runtime.ray.worker import run

        return run(routine, *arguments)

    return dmdist_search


@dataclass
class _Call:
    """A job on Ray. Several may race for the same one."""

    job: Any
    """The call's job; None once its answer is of no use, except as a sign of life."""
    arguments: tuple[Any, ...]
    launched: float
    repeats: int
    repeated: bool = False


class RayJobs:
    """Runs the routines of `worker.py`, and gives one answer for each job."""

    name = "ray"

    def __init__(self, most: int | None, embedded: bool, tuning: Tuning, version: str) -> None:
        self._most, self._embedded, self._tuning, self._version = most, embedded, tuning, version
        self._allotment = Allotment.here()
        self._calls: dict[Any, _Call] = {}
        self._began = self._heard = time.monotonic()
        self._latest_answered = -math.inf
        self._next_census = self._longest = 0.0
        self._said_waiting = False
        self.workers = self.seats = 0
        cpus = self._count_workers()
        # On one's own machine, more workers than CPUs is a fair wish: the objective may wait.
        cpus_each = cpus / self.seats if embedded else 1.0
        self._entry = self._allotment.remote(_make_entry(), cpus_each, retries=0)
        busy = inside_worker() or (cpus and not ray.available_resources().get("CPU", 0) >= 1)
        self.silent = bool(busy and not embedded)
        if self.silent and cpus:
            roll_call = self._allotment.remote(lambda: None, cpus_each, retries=0).remote()
            self._calls[roll_call] = _Call(None, (), self._began, 0)
        connection.users.add(self)

    def answers_within(self, seconds: float) -> bool:
        """Whether to deal to it: if it was silent, whether a worker has since shown itself."""
        if self.silent and self._calls:
            self.silent = not self._ended(seconds)
            self._heard = time.monotonic()
        return not self.silent

    @property
    def _job_seconds(self) -> float:
        """How long a job is expected to take."""
        return 0.0

    def _launch(self, job: Any, arguments: tuple[Any, ...], repeats: int = 0) -> None:
        if not self._calls:  # Workers that had nothing to do were not silent.
            self._heard = time.monotonic()
        call = self._entry.remote(self._version, *arguments)
        self._calls[call] = _Call(job, arguments, time.monotonic(), repeats)

    def _endings(self, seconds: float) -> list[Ending]:
        """The jobs that have ended, once any has or so many seconds have passed."""
        if time.monotonic() >= self._next_census:
            self._watch_for_silence(self._count_workers())
        endings = [] if self.silent else map(self._ending, self._ended(seconds))
        return [ending for ending in endings if ending]

    def _last_endings(self) -> Iterator[Ending]:
        """The jobs that end promptly. The others are cancelled."""
        calls = [reference for reference, call in self._calls.items() if call.job]
        ray.wait(calls, num_returns=len(calls) or 1, timeout=_GRACE_SECONDS)
        for call in self._ended(0.0):
            with suppress(DmdistError):  # The job is left undone, which is all that matters now.
                if (ending := self._ending(call)) and not isinstance(ending[1], str):
                    yield ending
        for call in self._calls:
            ray.cancel(call, force=True)
        self._calls.clear()

    def _ended(self, seconds: float) -> list[Any]:
        calls = list(self._calls)
        if not (calls and ray.wait(calls, timeout=seconds)[0]):
            return []
        return list(ray.wait(calls, num_returns=len(calls), timeout=0)[0])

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
        if not (cpus and self._calls and self._tuning.hand_back):
            self._heard = now
            return
        term = self._tuning.silence_seconds + 2.0 * max(self._job_seconds, self._longest)
        for call in [call for call in self._calls.values() if call.job and not call.repeated]:
            overtaken = self._latest_answered > call.launched or now > self._heard + term
            if call.job and overtaken and now > call.launched + term * 2**call.repeats:
                call.repeated = True
                self._launch(call.job, call.arguments, call.repeats + 1)
        if now > self._heard + term * (2.0 if self._longest else _TERMS_TO_START):
            _log.warning(
                "No Ray worker answers, so dmdist searches in this process until one does."
            )
            self.silent = True
            self._forget_jobs()

    def _forget_jobs(self) -> None:
        for call in self._calls.values():
            call.job = None

    def _ending(self, reference: Any) -> Ending | None:
        """How a call has ended; None if another has answered, or still may."""
        call, self._heard = self._calls.pop(reference), time.monotonic()
        self._latest_answered = max(self._latest_answered, call.launched)
        if not call.arguments:
            return None
        answer = _answer(reference, self._version)
        raced = call.repeated or call.repeats
        rivals = [other for other in self._calls.values() if raced and other.job is call.job]
        if isinstance(answer, str):
            return (call.job, answer) if call.job and not rivals else None
        for rival in rivals:
            rival.job = None
        self._longest = max(self._longest, answer[-1])
        return (call.job, answer) if call.job else None


def _answer(reference: Any, version: str) -> tuple[Any, str, float] | str:
    """What a task returned, or how its worker was lost."""
    remedy = f"Install dmdist {version} on every node."
    try:
        answer = ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        if "No module named 'dmdist" in str(error):
            raise ClusterError(f"A worker has no dmdist. {remedy}") from None
        raise ClusterError(f"A task failed on its worker:\n{error}") from None
    except ray.exceptions.RayError as error:
        return str(error).partition("\n")[0]
    if isinstance(answer, str):
        raise ClusterError(f"{answer}, and this is {version}. {remedy}")
    if isinstance(answer, DmdistError):
        raise answer
    return answer
