"""When a search moves to Ray. Ray is imported, started and joined in the background."""

import logging
import math
import os
import sys
import threading
from concurrent.futures import Future, wait
from typing import Any

from dmdist.compiler.clock import now
from dmdist.cpus import local_cpus
from dmdist.display.text import printable
from dmdist.errors import ClusterError, DmdistError
from dmdist.options import Options
from dmdist.oracles.calls import current_calls
from dmdist.runtime.executor import SLICE_SECONDS, Executor
from dmdist.runtime.ray.forks import forked_from_ray, ray_is_initialized
from dmdist.runtime.ray.pickling import Shipment, pack
from dmdist.tree.search import Search
from dmdist.tuning import tuning

_POOL_SECONDS = 20.0  # Two workers then save more than Ray's start costs.
_VALUES_SHIPPED = 2000

_log = logging.getLogger("dmdist")


def shutdown() -> None:
    """Stop the embedded Ray, or leave a cluster that dmdist joined. Yours is left alone."""
    if connection := sys.modules.get("dmdist.runtime.ray.connection"):
        connection.disconnect()


def _user_is_connected() -> bool:
    if not ray_is_initialized():
        return False
    from dmdist.runtime.ray import connection

    return not connection.is_ours()


def pool_if_worth_it(function: Any, options: Options, calls: int, seconds: float) -> Any:
    """A `Pool` for so many solves that would take so long here; None if they had better stay.

    They stay if they are too few to fill it, as each can then use every worker by itself. So too
    if they have a callback or a checkpoint, which belong to this process.
    """
    launcher = RayLauncher(options)
    usable = options.backend != "serial" and not (
        forked_from_ray() or options.callback or options.checkpoint
    )
    if not (
        usable
        and calls > 1
        and (launcher.required or (seconds > _POOL_SECONDS and local_cpus() > 1))
    ):
        return None
    try:
        from dmdist.runtime.ray.pool import Pool

        pool = Pool(function, options)
    except Exception as error:
        if launcher.required:
            raise _as_ours(error) from error.__cause__
        return None
    return pool if 0 < pool.seats <= calls else None


class RayLauncher:
    """Gets a Ray executor ready: at once if Ray is asked for, else once the search proves long."""

    def __init__(self, options: Options) -> None:
        self._options, self._tuning = options, tuning()
        self._address = options.address
        self._asked = options.backend == "ray" or bool(options.workers or options.address)
        usable = options.backend != "serial" and not forked_from_ray()
        self.required = usable and bool(
            self._asked or os.environ.get("RAY_ADDRESS") or _user_is_connected()
        )
        """Whether the search waits for Ray, and fails without it."""
        if forked_from_ray() and self._asked and options.backend != "serial":
            _log.warning(
                "dmdist stays on one core, since Ray cannot be used in a process forked from one "
                "that uses it. For workers, start processes by multiprocessing's 'spawn' method."
            )
        self._wanted = usable
        self._due = -math.inf if self.required else math.inf
        self._joining: Future[Any] | None = None
        self._payload = b""
        self._executor: Any = None
        self._pool: Any = None
        self._waiting_until = math.inf

    def prepare(self, search: Search) -> None:
        """Turns to a solve's next search."""
        self._search, self._payload, self._executor = search, b"", None
        self._waiting_until = math.inf
        self._due = min(self._due, now() + self._tuning.seconds_before_ray)

    def start_if_required(self) -> None:
        """Gets Ray going, if the search will wait for it."""
        if self.required:
            self._start()

    def poll(self) -> Executor | None:
        """The executor, whenever it has workers that answer."""
        if not self._wanted or now() < self._due:
            return None
        try:
            return self._progress()
        except DmdistError as error:
            self.give_up(error)
            return None

    def pool(self, seconds: float) -> Any:
        """The pool for a slow function's calls, if Ray has workers within so many seconds."""
        self._due = min(self._due, now() + self._tuning.seconds_before_ray)
        if not self._wanted or now() < self._due or self._executor or not self._has_cpus():
            return None
        try:
            if self._pool is None and wait([joining := self._start()], min(seconds, 1.0)).done:
                embedded = joining.result()
                from dmdist.runtime.ray.call_pool import CallPool

                self._pool = CallPool(self._options.workers, embedded, self._tuning)
            if self._pool and self._pool.failure:
                raise self._pool.failure
        except DmdistError as error:
            self.give_up(error)
            return None
        return self._pool if self._pool and self._pool.answers_within(0.0) else None

    @property
    def starting(self) -> bool:
        """Whether Ray is being started or joined."""
        return self._wanted and self._joining is not None and not self._joining.done()

    @property
    def waiting(self) -> bool:
        """Whether the search should wait for Ray, rather than go on in this process."""
        return self.required and self._wanted and now() < self._waiting_until

    def give_up(self, error: DmdistError) -> None:
        """Leaves the search in this process; or raises the error, if that was not to be."""
        if self.required:
            raise error
        _log.warning("dmdist stays on one core. %s", error)
        self._wanted = False

    def close(self) -> None:
        """Ends whatever is still waiting on Ray."""
        if self._executor:
            self._executor.close()
        if pool := self._pool:
            self._pool = None
            pool.close()

    def _has_cpus(self) -> bool:
        self._wanted = bool(self._joining or self.required or local_cpus() > 1)
        return self._wanted

    def _progress(self) -> Executor | None:
        if not self._has_cpus():
            return None
        if not self._payload:
            samples = current_calls().samples(self._search.functions(), _VALUES_SHIPPED)
            self._payload = pack(Shipment(self._search, samples))
        joining, seconds = self._start(), SLICE_SECONDS if self.waiting else 0
        if self._executor is None:
            if not wait([joining], seconds).done:
                return None
            embedded = joining.result()
            from dmdist.runtime.ray.allotment import inside_worker
            from dmdist.runtime.ray.executor import RayExecutor

            self._executor = RayExecutor(
                self._payload, self._options.workers, embedded, self._tuning
            )
            # One that runs on Ray already has a CPU of its own, and may well hold the last.
            expected = self._executor.workers and (self._asked or not inside_worker())
            self._waiting_until = now() + (self._tuning.seconds_before_ray if expected else 0.0)
        return self._executor if self._executor.answers_within(seconds) else None

    def _start(self) -> Future[Any]:
        if self._joining is None:
            self._joining = Future()
            threading.Thread(target=self._join, args=[self._joining], daemon=True).start()
        return self._joining

    def _join(self, outcome: Future[Any]) -> None:
        # Imported in a notebook, Ray would advertise ipywidgets.
        logging.getLogger("ray.widgets").setLevel(logging.WARNING)
        try:
            from dmdist.runtime.ray import connection

            outcome.set_result(connection.connect(self._address, local_cpus()))
        except BaseException as error:
            outcome.set_exception(_as_ours(error))


def _as_ours(error: BaseException) -> BaseException:
    """Ray fails in many ways where it is missing or broken, and none need end a solve."""
    if isinstance(error, DmdistError) or not isinstance(error, Exception):
        return error
    ours = ClusterError(
        f"Ray cannot be used ({type(error).__name__}: {printable(error)}). "
        "Install it again, or give backend='serial'."
    )
    ours.__cause__ = error
    return ours
