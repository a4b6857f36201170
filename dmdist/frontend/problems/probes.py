"""Trying a user's promise on pairs of points, before any bound relies on it."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import point_text
from dmdist.errors import ProblemError
from dmdist.oracles.calls import current_calls
from dmdist.oracles.compiling import compiled_batch
from dmdist.oracles.kernel_functions import KernelFunction
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import Domain

_PAIRS, _PAIRS_AT_ONCE, _SECONDS = 96, 4, 0.3
_GRID_POINTS_A_NEAR_PAIR, _GRID_POINTS_A_FAR_PAIR, _MOST_FEW_PAIRS = 4, 500, 16
_STEP = 1 / 8  # As a share of the spare mass.
_ROUNDING = 1e-10

Pairs = tuple[Floats, Floats]
"""The first points of some pairs, and the second."""


class Probe(NamedTuple):
    """A function's values at pairs of points: rows 2k and 2k + 1."""

    function: UserFunction
    points: Floats
    values: Floats
    thorough: bool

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

    def compiles(self, *, continuous: bool) -> bool:
        """Whether Numba takes the function."""
        return compiled_batch(self.function, self.points.shape[1], continuous) is not None

    def for_kernels(self, *, continuous: bool) -> KernelFunction:
        """The function made ready for kernels. Only a thorough probe vouches for compiled code."""
        return KernelFunction(self.function, self.points, self.values, continuous, self.thorough)


def probed(functions: Sequence[UserFunction], pairs: Pairs, thorough: bool) -> list[Probe]:
    """Evaluates the pairs. A thorough probe has many, and ends early if a function is slow."""
    points = np.stack(pairs, axis=1).reshape(2 * len(pairs[0]), -1)
    deadline, parts = time.monotonic() + _SECONDS, []
    for first in range(0, len(points), size := 2 * _PAIRS_AT_ONCE if thorough else len(points)):
        # Last first: workers are checked by the first value, and one at a corner says little.
        some = points[first : first + size][::-1]
        parts.append(np.fliplr(current_calls().answer([(f, some) for f in functions])))
        if time.monotonic() > deadline:
            break
    values = np.hstack(parts)
    return [Probe(f, points[: len(own)], own, thorough) for f, own in zip(functions, values)]


def margin_of(*probes: Probe) -> float:
    """By how much a value may undercut a bound before the search takes the promise as broken."""
    return 10 * sum(probe.margin for probe in probes)


def rising_pairs(domain: Domain, thorough: bool) -> Pairs:
    """Points a <= b of the domain's box: its two corners, then steps in one variable."""
    lo, hi = (corner / domain.divisor for corner in domain.box())
    random, n = np.random.default_rng(0), len(lo)
    count = max(_PAIRS, 2 * n)
    starts = random.random((count, n)) ** random.choice([1.0, 3.0], (count, 1))
    rows, sides = np.arange(count), np.arange(count) % n
    starts[rows[2::5], sides[2::5]] = 0.0
    ends = starts.copy()
    ends[rows, sides] += (1.0 - starts[rows, sides]) * random.choice([1.0, 0.3, 0.02], count)
    starts, ends = lo + (hi - lo) * starts, np.minimum(lo + (hi - lo) * ends, hi)
    starts[0], ends[0] = lo, hi
    if thorough:
        return starts, ends
    middle, steps = _steps_from_the_middle(domain)
    near = np.minimum(middle + steps, domain.box()[1]) / domain.divisor
    far = 1 + _affordable(domain, _GRID_POINTS_A_FAR_PAIR, 2 * n)
    return np.vstack([starts[:far], middle / domain.divisor]), np.vstack([ends[:far], near])


def feasible_pairs(domain: Domain, thorough: bool) -> Pairs:
    """Feasible points, some far apart and some close."""
    points = domain.sample(_PAIRS)
    along = np.random.default_rng(0).choice([1.0, 0.1, 0.003], (_PAIRS, 1))
    starts, ends = points, (1.0 - along) * points + along * np.roll(points, 1, axis=0)
    if thorough:
        return starts, ends
    middle, steps = _steps_from_the_middle(domain)
    near = domain.fit(middle + steps - np.roll(steps, 1, axis=1), integer=domain.integral)
    far = _affordable(domain, _GRID_POINTS_A_FAR_PAIR, 2 * len(domain.lo))
    middle, near = middle / domain.divisor, near / domain.divisor
    return np.vstack([starts[:far], middle]), np.vstack([ends[:far], near])


def _steps_from_the_middle(domain: Domain) -> Pairs:
    """The middle, once for each of a few variables; and a step in that variable."""
    n, step = len(domain.lo), _STEP * domain.spare
    steps = np.eye(max(_affordable(domain, _GRID_POINTS_A_NEAR_PAIR, n), 1), n)
    middle = np.tile(domain.middle(integer=domain.integral), (len(steps), 1))
    return middle, steps * (np.ceil(step) if domain.integral else step)


def _affordable(domain: Domain, grid_points_each: int, wanted: int) -> int:
    """How many pairs to try where calls may be dear. The search then checks each new value."""
    wanted = min(wanted, _MOST_FEW_PAIRS)
    return min(wanted, domain.grid_size() // grid_points_each) if domain.integral else wanted
