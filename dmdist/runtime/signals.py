"""Ctrl-C and SIGTERM as a request to stop, which the search honours between slices."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 2.0


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Sets the event on a signal. Another Ctrl-C, a while later, gives up waiting."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    times: list[float] = []

    def handle(number: int, _frame: object) -> None:
        times.append(time.monotonic())
        if len(times) == 1:
            stop.set()
        elif number == signal.SIGINT and times[-1] - times[0] > _PATIENCE_SECONDS:
            raise KeyboardInterrupt

    previous = {
        number: signal.signal(number, handle)
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None  # One set outside Python cannot be put back.
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
