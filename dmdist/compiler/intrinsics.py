"""The few machine operations that kernels need and Numba does not offer, as they run in Python."""

import ctypes
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dmdist.compiler.clock import clock_running, now

BATCH = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
"""void f(int64 points, int64 values, int64 count)"""
FOR_EVER = 1e8
"""Seconds that no kernel lasts. A deadline this far off still ends one that is cut short."""

_LEAP_SECONDS = 1e9


class Watch:
    """Looks on while a kernel runs as Python, and moves its clock past any deadline if need be."""

    def __init__(self, condition: Callable[[float], bool]) -> None:
        self._condition, self.leap, self.called_user = condition, 0.0, False
        self._looked = time.monotonic() - now()

    def look(self) -> float:
        before, self._looked = self._looked, time.monotonic() - now()
        self.leap += _LEAP_SECONDS * self._condition(self._looked - before)
        return self.leap


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def cut_short_when(condition: Callable[[float], bool]) -> Iterator[Watch]:
    """Has an uncompiled kernel run out of time. The condition is given its seconds since last."""
    token = _watch.set(watch := Watch(condition))
    try:
        yield watch
    finally:
        _watch.reset(token)
        watch.look()


def clock() -> float:
    """Seconds from an arbitrary start."""
    return now() + (watch.look() if (watch := _watch.get()) else 0.0)


def call_address(address: int, points: int, values: int, count: int) -> None:
    """Calls the `BATCH` function at an address."""
    if watch := _watch.get():
        watch.called_user = True
    with clock_running(True):  # The user's function is no slower for being called from Python.
        BATCH(int(address))(points, values, count)


def lowest_bit(word: int) -> int:
    """The position of the lowest set bit of a word that is not zero."""
    return (int(word) & -int(word)).bit_length() - 1
