"""A kernel for one set of types: run as Python at first, and compiled if that proves slow."""

import ctypes
import functools
import importlib
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dmdist.compiler.cache import cache_folder
from dmdist.compiler.clock import clock_running
from dmdist.compiler.interpreter import interpret
from dmdist.compiler.intrinsics import cut_short_when
from dmdist.compiler.objects import POLL_SECONDS, ObjectCode, address_of, provide
from dmdist.compiler.signatures import NUMBERS, Array, Struct, spelling, symbol_for
from dmdist.compiler.workers import CompileWorker

# In seconds of running uncompiled: when a compile worker starts, when it is announced, and when it
# is waited for, since Python's hundredth of the speed is not worth a CPU that the worker may need.
_START, _ANNOUNCE, _WAIT = 0.1, 1.5, 3.0
_MOST_INTERPRETED_BYTES = 1_000_000  # With more, one step between looks at the clock takes long.

_log = logging.getLogger("dmdist")
_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object, ctypes.py_object)


class Entry(NamedTuple):
    """Machine code, and what it holds its arguments against: see `codegen/entry.py`."""

    call: Callable[..., Any]
    expected: tuple[Any, ...]


def jit_is_off() -> bool:
    """Whether the user has switched Numba off, which leaves every kernel as Python."""
    if config := sys.modules.get("numba.core.config"):
        return bool(getattr(config, "DISABLE_JIT", False))
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("0", "")


@dataclass
class _Solve:
    stop: threading.Event
    needs_kernels: bool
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
    """Calls the function compiled if it can do so at once."""

    def __init__(self, function: Callable[..., Any], signature: Struct) -> None:
        self._function, self._signature = function, signature
        self._symbol = symbol_for(function, spelling(signature))
        self.entry: Entry | None = None
        self._announced = False
        self._seconds = 0.0
        self._worker: CompileWorker | None = None

    def __call__(self, *arguments: Any) -> Any:
        if jit_is_off():
            return interpret(self._function, *arguments)
        with clock_running(False):
            while (solve := _solve.get()) and self._runs_uncompiled(solve, arguments):
                stands, returned = self._interpret(solve, arguments)
                if stands:
                    return returned
            call, expected = self.load()
        if (returned := call(arguments, expected)) is expected:
            raise OverflowError(f"{self._function.__name__} takes integers of up to 64 bits.")
        return returned

    def load(self) -> Entry:
        """The machine code, from the wheel or the cache, or else made here."""
        while not (address := address_of(self._symbol)):
            provide(self._symbol, self._compile)
        self.entry = Entry(_ENTRY(address), ("dtype", *_expected(self._signature)))
        return self.entry

    def announce(self) -> None:
        """Says that the kernel is being compiled."""
        self._announced = True
        _say_compiling()

    def cancel_if_unseen(self) -> None:
        """Ends a compile worker that nobody was told of, as the solve did not need it."""
        if not self._announced and (worker := self._worker):
            self._worker = None
            worker.cancel()

    def _compile(self) -> ObjectCode:
        self.announce()
        from dmdist.compiler.codegen.building import kernel_code  # Numba is slow to import.

        return kernel_code(self._symbol, self._function, self._signature)

    @property
    def _ready(self) -> bool:
        """Whether there is nothing to gain by not loading now."""
        if self._worker:
            return self._worker.ended
        return address_of(self._symbol) is not None or cache_folder() is None

    def _runs_uncompiled(self, solve: _Solve, arguments: tuple[Any, ...]) -> bool:
        if (
            self._ready
            or sum(array.nbytes for array in _arrays_in(arguments)) > _MOST_INTERPRETED_BYTES
        ):
            return False
        self._keep_pace(solve)
        while self._seconds > _WAIT and not (self._ready or solve.stop.is_set()):
            time.sleep(POLL_SECONDS)
        return not self._ready

    def _interpret(self, solve: _Solve, arguments: tuple[Any, ...]) -> tuple[bool, Any]:
        """Whether the call stands, and what it returned.

        A call that is cut short for the compiler is undone, so that the search takes the same
        course as with a full cache. One that has called the user's code is not worth repeating.
        """

        def should_return(seconds: float) -> bool:
            self._seconds += seconds
            self._keep_pace(solve)
            ready = self._worker is not None and self._worker.ended
            return ready or self._seconds > _WAIT or solve.stop.is_set()

        before = [(array, array.copy()) for array in _arrays_in(arguments) if array.flags.writeable]
        with cut_short_when(should_return) as watch:
            returned = interpret(self._function, *arguments)
            stands = not watch.leap or watch.called_user or solve.stop.is_set()
        for array, content in () if stands else before:
            array[...] = content
        return stands, returned

    def _keep_pace(self, solve: _Solve) -> None:
        needed = solve.needs_kernels or self._seconds > _ANNOUNCE
        if (needed or self._seconds > _START) and not self._worker:
            self._worker = CompileWorker()
            kernel = self._function.__module__, self._function.__name__
            self._worker.submit(_load_kernel, *kernel, self._signature)
            self._worker.finish()
            solve.started.add(self)
        if needed and not self._announced:
            self.announce()


def _load_kernel(module: str, name: str, signature: Struct) -> None:
    getattr(importlib.import_module(module), name).variant(signature).load()


def _expected(described: Any) -> Iterator[Any]:
    """The class or the dtype of each value in a nest of tuples, in the order of a walk."""
    if isinstance(described, Struct):
        yield described.cls
        for part in described.fields:
            yield from _expected(part)
    else:
        yield described.dtype if isinstance(described, Array) else NUMBERS[described]


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    """The arrays in a nest of tuples, and each record as an array that shares its memory."""
    if isinstance(value, tuple):
        for item in value:
            yield from _arrays_in(item)
    elif isinstance(value, np.ndarray | np.void):
        yield value if isinstance(value, np.ndarray) else np.asarray(value.base)


@functools.cache
def _say_compiling() -> None:
    _log.warning(
        "dmdist is compiling the search for this kind of problem, once for this machine. "
        "`dmdist compile` does that ahead of time."
    )
