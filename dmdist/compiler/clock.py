"""A solve's own time, which stands still while kernels are compiled or run uncompiled.

So a limit means the same with an empty cache as with a full one, and so does a kernel's budget.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock(threading.local):
    behind = 0.0
    stopped_at: float | None = None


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
