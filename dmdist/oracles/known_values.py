"""The values that one black box has given so far, so that no point is asked twice."""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.oracles.user_functions import UserFunction
from dmdist.tuning import tuning

_PYTHON_BYTES_A_VALUE = 140
_TIMED_CALLS = 15
_SLOW_START_SECONDS = 0.01  # A quick function's first call may take so long.
_AGREEMENT_ELSEWHERE = 1e-9  # Another machine has other libraries.


class Sample(NamedTuple):
    """A function's values at some points, which are in the user's own variables."""

    function: UserFunction
    points: Floats
    values: Floats

    def first_difference(self, others: Floats) -> int | None:
        """The first place at which another copy of the function has given another value."""
        wrong = np.flatnonzero(differences(others, self.values, _AGREEMENT_ELSEWHERE))
        return int(wrong[0]) if len(wrong) else None


class KnownValues:
    """A cache of values by their points' bytes. When it is full, it forgets its older half."""

    def __init__(self, function: UserFunction, width: int) -> None:
        self.function, self.width = function.within(None), width
        self.by_key: dict[bytes, float] = {}
        self.count = 0
        """How many values it has ever been given."""
        self.durations: deque[float] = deque(maxlen=_TIMED_CALLS)
        """The seconds that the latest calls took."""
        self._capacity = 1e6 * tuning().known_megabytes / (8 * width + _PYTHON_BYTES_A_VALUE)

    @property
    def seconds_a_call(self) -> float:
        """How long a call usually takes; 0 until that is known."""
        if len(self.durations) < 2 and sum(self.durations) < _SLOW_START_SECONDS:
            return 0.0
        return statistics.median_low(self.durations)

    @property
    def is_slow(self) -> bool:
        """Whether a call is worth sending to a worker."""
        return self.seconds_a_call >= tuning().slow_call_seconds

    def keep_all(self) -> None:
        """Lifts the limit, for a bound that rests on every value."""
        self._capacity = math.inf

    def add(self, pairs: Iterable[tuple[bytes, float]]) -> None:
        """Takes in keys with their values."""
        before = len(self.by_key)
        self.by_key.update(pairs)
        self.count += len(self.by_key) - before
        if len(self.by_key) > self._capacity:
            forgotten = len(self.by_key) - int(self._capacity / 2)
            self.by_key = dict(itertools.islice(self.by_key.items(), forgotten, None))

    def latest(self, count: int | None = None) -> Sample:
        """So many of the newest values, or all of them, in the order in which they came."""
        keys = list(itertools.islice(reversed(self.by_key), count))[::-1]
        return Sample(self.function, self.points_of(keys), np.array([*map(self.by_key.get, keys)]))

    def points_of(self, keys: list[bytes]) -> Floats:
        """The reverse of `keys_of`."""
        return np.frombuffer(b"".join(keys)).reshape(len(keys), self.width)


def keys_of(points: Floats) -> list[bytes]:
    """Each point's bytes, with 0 in place of -0."""
    rows = np.ascontiguousarray(points + 0.0)
    return list(rows.view(f"V{8 * rows.shape[1]}").ravel().tolist())


def differences(got: Floats, wanted: Floats, share: float) -> np.ndarray:
    """Where values disagree. The scale is a typical value's, so that no penalty hides an error."""
    sizes = np.abs(wanted[np.isfinite(wanted) & (wanted != 0)])
    typical = np.sort(sizes)[len(sizes) // 4] if len(sizes) else 0.0
    return ~np.isclose(got, wanted, rtol=share, atol=share * typical)
