"""Trying a user's promise on pairs of points, before any bound relies on it."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import point_text
from dmdist.errors import ProblemError
from dmdist.oracles.kernel_functions import KernelFunction
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import Domain

_PAIRS, _PAIRS_AT_ONCE, _SECONDS = 96, 4, 0.3
_ROUNDING = 1e-10


class Probe(NamedTuple):
    """A function's values at pairs of points: rows 2k and 2k + 1."""

    function: UserFunction
    points: Floats
    values: Floats

    @classmethod
    def of(cls, function: UserFunction, starts: Floats, ends: Floats) -> "Probe":
        """Evaluates the pairs, or fewer if the function is slow."""
        points = np.stack([starts, ends], axis=1).reshape(2 * len(starts), -1)
        values = np.concatenate(list(_in_time(function, points)))
        return cls(function, points[: len(values)], values)

    @property
    def margin(self) -> float:
        """A difference in value that rounding may explain."""
        return _ROUNDING * float(np.abs(self.values[np.isfinite(self.values)]).max(initial=0.0))

    def require(self, excess: Floats, complaint: str, remedy: str) -> None:
        """Refuses the function if the excess of any pair is more than rounding."""
        if (excess > self.margin).any():
            k = 2 * int(np.nanargmax(excess))
            shown = (
                f"{self.values[i]:.10g} at {point_text(self.function.outer(self.points[i]))}"
                for i in (k, k + 1)
            )
            raise ProblemError(
                f"{self.function.name} {complaint}: it is {' and '.join(shown)}. {remedy}"
            )

    def falls(self) -> Floats:
        """By how much the value falls within each pair."""
        with np.errstate(invalid="ignore"):
            return self.values[::2] - self.values[1::2]

    def for_kernels(self, *, continuous: bool = False) -> KernelFunction:
        """The function made ready for kernels, and checked against these values if compiled."""
        return KernelFunction(self.function, self.points, self.values, continuous=continuous)


def margin_of(*probes: Probe) -> float:
    """By how much a value may undercut a bound before the search takes the promise as broken."""
    return 10 * sum(probe.margin for probe in probes)


def rising_pairs(domain: Domain) -> tuple[Floats, Floats]:
    """Points a <= b of the domain's box: its two corners, then steps in one variable."""
    lo, hi = (corner / domain.divisor for corner in domain.box())
    random, n = np.random.default_rng(0), len(lo)
    count = max(_PAIRS, 2 * n)
    starts = random.random((count, n)) ** random.choice([1.0, 3.0], (count, 1))
    rows, sides = np.arange(count), np.arange(count) % n
    starts[rows[2::5], sides[2::5]] = 0.0
    ends = starts.copy()
    ends[rows, sides] += (1.0 - starts[rows, sides]) * random.choice([1.0, 0.3, 0.02], count)
    starts[0], ends[0] = 0.0, 1.0
    return lo + (hi - lo) * starts, np.minimum(lo + (hi - lo) * ends, hi)


def feasible_pairs(domain: Domain) -> tuple[Floats, Floats]:
    """Feasible points, some far apart and some close."""
    points = domain.sample(_PAIRS)
    along = np.random.default_rng(0).choice([1.0, 0.1, 0.003], (_PAIRS, 1))
    return points, (1.0 - along) * points + along * np.roll(points, 1, axis=0)


def _in_time(function: UserFunction, points: Floats) -> Iterator[Floats]:
    deadline = time.monotonic() + _SECONDS
    for first in range(0, len(points), 2 * _PAIRS_AT_ONCE):
        yield function.at(points[first : first + 2 * _PAIRS_AT_ONCE])
        if time.monotonic() > deadline:
            return
