"""A solve's own time, which stands still while kernels are compiled or run uncompiled.

So a limit means the same with an empty cache as with a full one, and so does a kernel's budget.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dmdist.arrays import Floats


class _Clock(threading.local):
    behind = 0.0
    stopped_at: float | None = None
    deadline = math.inf

    def __init__(self) -> None:
        self.alarm = np.full(1, math.inf)


_clock = _Clock()


def now() -> float:
    """Seconds from an arbitrary start, in this thread."""
    return time.monotonic() - _clock.behind if _clock.stopped_at is None else _clock.stopped_at


@contextmanager
def clock_running(running: bool) -> Iterator[None]:
    """Stops the clock for a while, or starts it."""
    before = _clock.stopped_at is None
    _set(running)
    try:
        yield
    finally:
        _set(before)


def _set(running: bool) -> None:
    reading = now()
    _clock.behind, _clock.stopped_at = time.monotonic() - reading, None if running else reading
    _clock.alarm[0] = _clock.deadline + _clock.behind if running else math.inf


def alarm() -> Floats:
    """A one-element array that always holds what a kernel's `clock()` shows when time is up.

    It is for a step that may outlast the time limit, and can be left off with a valid bound.
    """
    return _clock.alarm


def time_is_up() -> bool:
    """Whether the time limit has passed, for a long step in Python."""
    return now() > _clock.deadline


@contextmanager
def ending_at(deadline: float) -> Iterator[None]:
    """Sets that time, for this thread."""
    before, _clock.deadline = _clock.deadline, deadline
    _set(_clock.stopped_at is None)
    try:
        yield
    finally:
        _clock.deadline = before
        _set(_clock.stopped_at is None)
