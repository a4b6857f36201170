"""One kernel for one kind of model: run as Python at first, and compiled if that proves slow."""

import fcntl
import functools
import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from numba.core import event

from dmdist.compiler.background import Compilation
from dmdist.compiler.cache import cache_folder
from dmdist.compiler.clock import clock_running
from dmdist.compiler.interpreter import interpret
from dmdist.compiler.intrinsics import cut_short_when
from dmdist.stopping import check_stop

# In seconds of running uncompiled: when a compiler starts, when it is announced, and when it is
# waited for, since Python's hundredth of the speed is not worth a CPU that the compiler may need.
_START, _ANNOUNCE, _WAIT = 0.1, 1.5, 3.0
_POLL_SECONDS = 0.02
_MOST_INTERPRETED_BYTES = 1_000_000  # With more, one step between looks at the clock takes long.

_log = logging.getLogger("dmdist")
_dispatcher_lock = threading.Lock()


@dataclass
class _Solve:
    stop: threading.Event
    needs_kernels: bool
    seconds: float = 0.0
    started: set["Variant"] = field(default_factory=set)


_solve: ContextVar[_Solve | None] = ContextVar("solve", default=None)


@contextmanager
def without_waiting(stop: threading.Event, *, for_workers: bool = False) -> Iterator[None]:
    """Within this, kernels that are not in the cache start as Python. Elsewhere they compile.

    If `for_workers`, others are about to need them compiled, so that starts at once.
    """
    token = _solve.set(solve := _Solve(stop, for_workers))
    try:
        yield
    finally:
        _solve.reset(token)
        for variant in solve.started:
            variant.cancel_if_unseen()


class Variant:
    """Calls the function compiled if it can do so at once. Each has a cache folder of its own."""

    def __init__(self, function: Callable[..., Any], name: str, options: dict[str, Any]) -> None:
        self._function, self._name, self._options = function, name, options
        cache = cache_folder()
        self._folder = cache and cache / f"{function.__module__}.{function.__name__}.{name}"
        self._loaded = self._announced = False
        self._seconds = 0.0
        self._compilation: Compilation | None = None

    def __call__(self, *arguments: Any) -> Any:
        if not self._loaded:
            if numba.config.DISABLE_JIT:
                return interpret(self._function, *arguments)
            with clock_running(False):
                while (solve := _solve.get()) and self._runs_uncompiled(solve, arguments):
                    stands, returned = self._interpret(solve, arguments)
                    if stands:
                        return returned
                self.load(_signature(arguments))
        return self._dispatcher(*arguments)

    def load(self, signature: Any) -> Any:
        """Numba's compiled function, from the cache or made here. A failed cache costs time."""
        with self._locked(), event.install_listener("numba:compile", _Listener(self)), _no_gc():
            try:
                self._dispatcher.compile(signature)
                if self._folder:
                    (self._folder / "ready").touch()
            except OSError:
                if signature not in self._dispatcher.overloads:
                    self._folder = None
                    del self._dispatcher
                    self._dispatcher.compile(signature)
        self._loaded = True
        return self._dispatcher.overloads[signature]

    def announce(self) -> None:
        """Says that a compiler is at work."""
        self._announced = True
        _say_compiling()

    def cancel_if_unseen(self) -> None:
        """Ends a compiler that nobody was told of, as the solve did not need it."""
        if not self._announced and (compilation := self._compilation):
            self._compilation = None
            compilation.cancel()

    def owns(self, dispatcher: Any) -> bool:
        """Whether that is the kernel's own, not a helper's."""
        return dispatcher is self._dispatcher

    @property
    def _ready(self) -> bool:
        """Whether there is nothing to gain by not loading now."""
        if self._compilation:
            return self._compilation.ended
        return self._folder is None or (self._folder / "ready").exists()

    def _runs_uncompiled(self, solve: _Solve, arguments: tuple[Any, ...]) -> bool:
        if (
            self._ready
            or sum(array.nbytes for array in _arrays_in(arguments)) > _MOST_INTERPRETED_BYTES
        ):
            return False
        self._keep_pace(solve, arguments)
        while self._seconds > _WAIT and not (self._ready or solve.stop.is_set()):
            time.sleep(_POLL_SECONDS)
        return not self._ready

    def _interpret(self, solve: _Solve, arguments: tuple[Any, ...]) -> tuple[bool, Any]:
        """Whether the call stands, and what it returned.

        A call that is cut short for the compiler is undone, so that the search takes the same
        course as with a full cache. One that has called the user's code is not worth repeating.
        """

        def should_return(seconds: float) -> bool:
            self._seconds, solve.seconds = self._seconds + seconds, solve.seconds + seconds
            self._keep_pace(solve, arguments)
            ready = self._compilation is not None and self._compilation.ended
            return ready or self._seconds > _WAIT or solve.stop.is_set()

        before = [(array, array.copy()) for array in _arrays_in(arguments) if array.flags.writeable]
        with cut_short_when(should_return) as watch:
            returned = interpret(self._function, *arguments)
            stands = not watch.leap or watch.called_user or solve.stop.is_set()
        for array, content in () if stands else before:
            array[...] = content
        return stands, returned

    def _keep_pace(self, solve: _Solve, arguments: tuple[Any, ...]) -> None:
        needed = solve.needs_kernels or self._seconds > _ANNOUNCE
        if (needed or solve.seconds > _START) and self._folder and not self._compilation:
            kernel = self._function.__module__, self._function.__name__
            signature, cache = _signature(arguments), self._folder.parent
            self._compilation = Compilation(kernel, self._name, signature, cache)
            solve.started.add(self)
        if needed and not self._announced:
            self.announce()

    @functools.cached_property
    def _dispatcher(self) -> Any:
        with _dispatcher_lock:
            users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self._folder or "")
            try:
                return numba.njit(cache=bool(self._folder), **self._options)(self._function)
            finally:
                numba.config.CACHE_DIR = users_folder

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Numba does not lock its cache. With this lock one process compiles and the rest load."""
        with ExitStack() as stack:
            try:
                if self._folder:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    lock = stack.enter_context((self._folder / "lock").open("w"))
                    while not _try_lock(lock):
                        check_stop()
                        time.sleep(_POLL_SECONDS)
            except OSError:
                self._folder = None
            yield


def _try_lock(file: Any) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    """The arrays in a nest of tuples, and each record as an array that shares its memory."""
    if isinstance(value, tuple):
        for item in value:
            yield from _arrays_in(item)
    elif isinstance(value, np.ndarray | np.void):
        yield value if isinstance(value, np.ndarray) else np.asarray(value.base)


@contextmanager
def _no_gc() -> Iterator[None]:
    """Numba makes so many objects that collecting meanwhile takes a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Listener(event.Listener):
    """Hears of each function that is really compiled, not loaded from the cache."""

    def __init__(self, variant: Variant) -> None:
        self._variant = variant

    def on_start(self, event: Any) -> None:
        check_stop()
        if self._variant.owns(event.data["dispatcher"]):
            self._variant.announce()

    def on_end(self, event: Any) -> None:
        """Ignores the end of a compilation."""


@functools.cache
def _say_compiling() -> None:
    _log.warning(
        "dmdist is compiling the search for this kind of problem, once for this machine. "
        "`dmdist compile` does that ahead of time."
    )
