"""When a search moves to Ray. Ray is imported, started and joined in the background."""

import logging
import os
import sys
import threading
import time
from concurrent.futures import Future, wait
from typing import Any

from dmdist.errors import DmdistError
from dmdist.options import Options
from dmdist.runtime.executor import SLICE_SECONDS, Executor, Tuning
from dmdist.runtime.shipping import pack
from dmdist.search.contract import Search

# Ray takes about twice this to start, so a shorter search would end without it anyway.
PATIENCE_SECONDS = 3.0

_log = logging.getLogger("dmdist")


def local_cpus() -> int:
    """The CPUs that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shutdown() -> None:
    """Stop the embedded Ray, or leave a cluster that dmdist joined. Yours is left alone."""
    if connection := sys.modules.get("dmdist.runtime.connection"):
        connection.disconnect()


def _user_is_connected() -> bool:
    # While another thread is importing Ray, the module is there and the function is not.
    if not getattr(sys.modules.get("ray"), "is_initialized", bool)():
        return False
    from dmdist.runtime import connection

    return not connection.is_ours()


class RayLauncher:
    """Gets a Ray executor ready: at once if Ray is asked for, else once the search proves long."""

    def __init__(self, search: Search, options: Options, tuning: Tuning) -> None:
        self._search, self._options, self._tuning = search, options, tuning
        self._address = options.address
        self.required = options.backend == "ray" or (
            options.backend == "auto"
            and bool(
                options.workers
                or options.address
                or os.environ.get("RAY_ADDRESS")
                or _user_is_connected()
            )
        )
        """Whether the search waits for Ray, and fails without it."""
        self._wanted = self.required or (options.backend == "auto" and local_cpus() > 1)
        self._due = time.monotonic() + (0.0 if self.required else PATIENCE_SECONDS)
        self._joining: Future[Any] | None = None
        self._payload = b""

    def poll(self) -> Executor | None:
        """The executor, when it is ready."""
        if not self._wanted or time.monotonic() < self._due:
            return None
        try:
            return self._progress()
        except DmdistError as error:
            if self.required:
                raise
            _log.warning("dmdist stays on one core. %s", error)
            self._wanted = False
            return None

    def _progress(self) -> Executor | None:
        if self._joining is None:
            self._payload = pack(self._search)
            self._joining = Future()
            threading.Thread(target=self._join, args=[self._joining], daemon=True).start()
        if not wait([self._joining], SLICE_SECONDS if self.required else 0).done:
            return None
        embedded = self._joining.result()
        from dmdist.runtime.ray_executor import RayExecutor

        return RayExecutor(self._payload, self._options.workers, embedded, self._tuning)

    def _join(self, outcome: Future[Any]) -> None:
        # Imported in a notebook, Ray would advertise ipywidgets.
        logging.getLogger("ray.widgets").setLevel(logging.WARNING)
        try:
            from dmdist.runtime import connection

            outcome.set_result(connection.connect(self._address, local_cpus()))
        except BaseException as error:
            outcome.set_exception(error)
