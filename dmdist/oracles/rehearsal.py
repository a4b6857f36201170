"""Running a formula's code with its black boxes switched off.

A trace rounds otherwise than the code does, and at a jump the last digit of an argument decides.
A rehearsal shows the very arguments that the code would pass, and costs no call.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ObjectiveError
from dmdist.oracles.calls import ask, current_calls
from dmdist.oracles.known_values import keys_of
from dmdist.oracles.user_functions import UserFunction

SAME_ARGUMENT = 1e-12
"""The trace's argument and the code's are within this share of the size of its terms."""

Understudy = Callable[[UserFunction, Floats], Floats]
"""What gives a black box's values at some points in its place."""

_understudy: ContextVar[Understudy] = ContextVar("understudy", default=ask)


def answer(function: UserFunction, points: Floats) -> Floats:
    """A black box's values; or in a rehearsal, its understudy's."""
    return _understudy.get()(function, points)


@contextmanager
def rehearsing(understudy: Understudy) -> Iterator[None]:
    """Within this, the understudy answers for every black box."""
    token = _understudy.set(understudy)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _understudy.reset(token)


def aliases(function: UserFunction, width: int) -> tuple[Hashable, Hashable]:
    """What to look a black box up by: its identity, and then its name, as code may make it anew."""
    return function.identity, (function.name, width)


def if_known(function: UserFunction, points: Floats) -> Floats:
    """The understudy that has the values which are known, and NaN for the rest."""
    known = current_calls().memory.get(function.identity)
    values = known.by_key if known else {}
    return np.array([values.get(key, math.nan) for key in keys_of(points)])


def made_up(function: UserFunction, points: Floats) -> Floats:
    """A smooth understudy between 0 and 1, on which a trace and its code have to agree too."""
    total = np.arcsinh(points) @ np.sqrt(np.arange(1.0, points.shape[1] + 1))
    return np.asarray(0.5 + 0.25 * np.sin(total))


class Rehearsal:
    """The arguments that some code passes to its black boxes at a point in a search's x."""

    def __init__(self, codes: list[UserFunction], x: Floats) -> None:
        self._passed: dict[object, list[Floats]] = {}
        for code in codes:
            with rehearsing(self._noted), suppress(ObjectiveError):  # It may stumble on a NaN.
                code.invoke(code.outer(x))

    def nearest(self, function: UserFunction, traced: Floats, sizes: Floats) -> Floats | None:
        """The code's own form of the trace's arguments, of which NaN matches anything."""
        for passed in filter(None, map(self._passed.get, aliases(function, len(traced)))):
            if len(passed) > 1:
                passed[:] = [np.vstack(passed)]
            apart = np.where(np.isnan(traced), 0.0, np.abs(passed[0] - traced) / (sizes + 1e-300))
            apart = np.nan_to_num(apart.max(axis=1), nan=math.inf)
            if apart.min() <= SAME_ARGUMENT:
                return np.asarray(passed[0][apart.argmin()])
        return None

    def _noted(self, function: UserFunction, points: Floats) -> Floats:
        for key in aliases(function, points.shape[1]):
            self._passed.setdefault(key, []).append(points)
        return if_known(function, points)
