"""Calling black boxes: once a point, every call counted, and on workers if they are slow."""

import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, Protocol

import numpy as np

from dmdist.arrays import Floats
from dmdist.oracles.known_values import KnownValues, Sample, keys_of
from dmdist.oracles.user_functions import UserFunction
from dmdist.result import Stint
from dmdist.stopping import check_stop

_SLICE_SECONDS = 0.01
_PATIENCE = 0.2  # The share of a call's time for which a pool is waited for.

Question = tuple[UserFunction, Floats]
"""A function, and the points at which its values are wanted."""
Memory = dict[Hashable, KnownValues]
"""The known values of each function."""
Waiting = dict[KnownValues, list[bytes]]
"""The points that are still to be asked, with the next one last."""


class Answer(NamedTuple):
    """One function's values at the points that have these keys."""

    known: KnownValues
    keys: list[bytes]
    values: list[float]
    checks: int = 0
    """How many more calls a worker made, to show that it has the same function."""


class Pool(Protocol):
    """Workers that call functions."""

    workers: int
    most_workers: int
    """The most that it has had while calls were made."""
    stints: list[Stint]
    """Who has made calls and when, by the solve's clock, until the coordinator takes note."""

    @property
    def busy(self) -> bool:
        """Whether any of its answers is still to come."""

    def admits(self, known: KnownValues) -> bool:
        """Whether its workers are ready to call that function."""

    def deal(self, waiting: Waiting) -> None:
        """Takes as many of the points as it can start on."""

    def answers(self, waiting: Waiting, *, wait: bool) -> list[Answer]:
        """What has come in. Points that it has given up on go back to those that wait."""

    def recall(self) -> list[Answer]:
        """Ends the calls under way, with the answers of those that end promptly."""


class Calls:
    """The calls of one solve, or of one worker. Solves may share a memory."""

    def __init__(self, memory: Memory | None = None) -> None:
        self.memory = {} if memory is None else memory
        self.find_pool: Callable[[float], Pool | None] = lambda seconds: None
        """Gives a pool if one is ready within so many seconds."""
        self.pool: Pool | None = None
        """The last that it has used."""
        self.uncounted = 0
        """The calls that no result has counted yet."""
        self._meanwhile: Callable[[], None] | None = None
        self._nested = False

    def take_count(self) -> int:
        """The calls since this was last asked."""
        count, self.uncounted = self.uncounted, 0
        return count

    def known(self, function: UserFunction, width: int) -> KnownValues:
        """What is known of a function whose points have so many numbers."""
        if function.identity not in self.memory:
            self.memory[function.identity] = KnownValues(function, width)
        return self.memory[function.identity]

    def samples(
        self, functions: Mapping[str, UserFunction], count: int | None = None
    ) -> dict[str, Sample]:
        """So many of the newest values of each function that has some, or all of them."""
        known = {name: self.memory.get(each.identity) for name, each in functions.items()}
        return {name: each.latest(count) for name, each in known.items() if each and each.count}

    def remember(self, sample: Sample) -> None:
        """Takes in values that were found elsewhere."""
        known = self.known(sample.function, sample.points.shape[1])
        known.add(zip(keys_of(sample.points), sample.values.tolist()))

    def are_slow(self, functions: Mapping[str, UserFunction]) -> bool:
        """Whether the calls of any of these are worth sending to workers."""
        known = (self.memory.get(function.identity) for function in functions.values())
        return any(each and each.is_slow for each in known)

    @contextmanager
    def meanwhile(self, chore: Callable[[], None]) -> Iterator[None]:
        """Within this, a chore is done between calls, since a batch of them may take hours."""
        self._meanwhile = chore
        try:
            yield
        finally:
            self._meanwhile = None

    def answer(self, questions: Sequence[Question]) -> list[Floats]:
        """The values for each question. All the new points are asked side by side."""
        asked, found = [], dict[KnownValues, dict[bytes, float | None]]()
        for function, points in questions:
            outer = function.outer(points)
            known, keys = self.known(function, outer.shape[1]), keys_of(outer)
            found.setdefault(known, {}).update(zip(keys, map(known.by_key.get, keys)))
            asked.append((found[known], keys))
        waiting = {
            known: [key for key, value in reversed(values.items()) if value is None]
            for known, values in found.items()
        }
        for known, keys, values, _ in self._answers(waiting):
            found[known].update(zip(keys, values))
        return [np.array([*map(values.get, keys)], dtype=float) for values, keys in asked]

    def _answers(self, waiting: Waiting) -> Iterator[Answer]:
        pool = None
        try:
            while any(waiting.values()) or (pool and pool.busy):
                check_stop()
                pool = pool if pool and pool.busy else self._pool_for(waiting)
                here = [k for k, keys in waiting.items() if keys and not (pool and pool.admits(k))]
                if pool:
                    pool.deal({k: keys for k, keys in waiting.items() if keys and k not in here})
                if here:  # A pool admits a function only once this process has a value of it.
                    known = min(here, key=lambda each: each.count > 0)
                    yield self._call_here(known, waiting[known])
                yield from map(self._filed, pool.answers(waiting, wait=not here) if pool else ())
                self._do_chore()
        finally:
            for answer in pool.recall() if pool and pool.busy else ():
                self._filed(answer)

    def _pool_for(self, waiting: Waiting) -> Pool | None:
        slow = [known.seconds_a_call for known, keys in waiting.items() if keys and known.is_slow]
        if self._nested or not slow or sum(map(len, waiting.values())) == 1:
            return None
        pool = self.find_pool(_PATIENCE * min(slow))
        self.pool = pool or self.pool
        return pool

    def _call_here(self, known: KnownValues, keys: list[bytes]) -> Answer:
        """Asks the next points for a moment. Their values are kept, however that ends."""
        function, answer = known.function, Answer(known, [], [])
        start = before = time.monotonic()
        try:
            with using(None), np.errstate(all="ignore"):  # It may call a black box itself.
                while keys and before < start + _SLICE_SECONDS:
                    some = keys[::-1] if function.vectorized else keys[-1:]
                    answer.values.extend(function.numbers(known.points_of(some)))
                    answer.keys.extend(some)
                    del keys[-len(some) :]
                    before, earlier = time.monotonic(), before
                    known.durations.append((before - earlier) / len(some))
        finally:
            self._filed(answer)
        return answer

    def _filed(self, answer: Answer) -> Answer:
        answer.known.add(zip(answer.keys, answer.values))
        self.uncounted += len(answer.keys) + answer.checks
        return answer

    def _do_chore(self) -> None:
        if self._meanwhile and not self._nested:
            self._nested = True  # It may ask for a value itself.
            try:
                self._meanwhile()
            finally:
                self._nested = False


_current: ContextVar[Calls | None] = ContextVar("calls", default=None)


@contextmanager
def using(calls: Calls | None) -> Iterator[None]:
    """Within this, black boxes are called through these calls."""
    token = _current.set(calls)
    try:
        yield
    finally:
        _current.reset(token)


def current_calls() -> Calls:
    """The calls of the solve under way; or outside any, calls that nothing else will see."""
    return _current.get() or Calls()


def ask(function: UserFunction, points: Floats) -> Floats:
    """A black box's values at some points."""
    return current_calls().answer([(function, points)])[0]
