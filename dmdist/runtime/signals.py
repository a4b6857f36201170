"""Ctrl-C and SIGTERM as a request to stop, which the search honours between slices.

SIGTERM is meant for the whole program, so it is sent again once the caller has had its result.
"""

import atexit
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_GRACE_SECONDS = 2.0
_SECONDS_TO_STOP, _SECONDS_FOR_THE_CALLER = 6.0, 1.5


class _Termination:
    """A SIGTERM that has been held back."""

    def __init__(self) -> None:
        self.wanted = True
        self.forget()

    def forget(self) -> None:
        self.due = False
        self.timer: threading.Timer | None = None

    def send_in(self, seconds: float) -> None:
        if self.timer:
            self.timer.cancel()
        if self.wanted:
            self.timer = threading.Timer(seconds, self._send)
            self.timer.daemon = True
            self.timer.start()

    def send_at_exit(self) -> None:
        """The program's own handler still gets its turn."""
        if self.timer and callable(signal.getsignal(signal.SIGTERM)):
            self.timer.cancel()
            with suppress(SystemExit):
                signal.raise_signal(signal.SIGTERM)

    def _send(self) -> None:
        self.due, self.timer = True, None
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


_termination = _Termination()
atexit.register(_termination.send_at_exit)
os.register_at_fork(after_in_child=_termination.forget)


@contextmanager
def exiting_after() -> Iterator[None]:
    """For a program that ends by itself once its solve has stopped: SIGTERM is not sent again."""
    _termination.wanted = False
    try:
        yield
    finally:
        _termination.wanted = True


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Sets the event on a signal. Another Ctrl-C, a while later, gives up waiting."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    if _termination.timer:  # The program is about to end, and nothing may put that off again.
        stop.set()
        yield
        return
    times: list[float] = []

    def interrupt(_number: int, _frame: object) -> None:
        times.append(time.monotonic())
        stop.set()
        if times[-1] - times[0] > _GRACE_SECONDS:
            raise KeyboardInterrupt

    def terminate(_number: int, _frame: object) -> None:
        stop.set()
        if _termination.due:  # The search is stuck in the user's function.
            signal.signal(signal.SIGTERM, previous[signal.SIGTERM])
            signal.raise_signal(signal.SIGTERM)
        elif not _termination.timer:
            _termination.send_in(_SECONDS_TO_STOP)

    _termination.due = False
    handlers = {signal.SIGINT: interrupt, signal.SIGTERM: terminate}
    if signal.getsignal(signal.SIGTERM) is signal.SIG_IGN:
        del handlers[signal.SIGTERM]
    # A handler that was set outside Python cannot be put back.
    previous = {n: before for n in handlers if (before := signal.getsignal(n)) is not None}
    for number in previous:
        signal.signal(number, handlers[number])
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if _termination.timer:
            _termination.send_in(_SECONDS_FOR_THE_CALLER)
