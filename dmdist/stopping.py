"""Limits and Ctrl-C during set-up, when there is no search yet to stop between slices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_should_stop: ContextVar[Callable[[], bool] | None] = ContextVar("should_stop", default=None)


class Stopped(BaseException):
    """Set-up was cut short. It is no Exception, so that it passes through a user's own code."""


@contextmanager
def stopping_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Within this, `check_stop` raises once the condition holds."""
    token = _should_stop.set(condition)
    try:
        yield
    finally:
        _should_stop.reset(token)


def check_stop() -> None:
    """Raises if the run is to stop. Any step of set-up that may take long calls it often."""
    if (condition := _should_stop.get()) and condition():
        raise Stopped


def should_stop() -> bool:
    """Whether `check_stop` would raise, for a step that has something to save first."""
    return bool((condition := _should_stop.get()) and condition())


def can_stop() -> bool:
    """Whether `check_stop` has a condition to watch."""
    return _should_stop.get() is not None
