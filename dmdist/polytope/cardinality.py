"""Which variables may be other than 0: how many at most, and how large each then has to be.

A box says all there is to know. A variable is out if its side is just its zero, in if its side
leaves the zero out, and else undecided.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.polytope.domain import Domain, resolution, tighten

EMPTY, SAME, NARROWED = range(3)
HAIR = 1e-100
"""The least size of a variable that is in, as a share of the mass. Its square is still normal."""
_BLUR = 1e-12


class Cardinality(NamedTuple):
    """Each variable is at its `zero`, or else not between `below` and `above`; `most` may be so."""

    zero: Floats
    below: Floats
    above: Floats
    most: int

    @property
    def binds(self) -> bool:
        """Whether it is more than `NO_CARDINALITY`."""
        return len(self.zero) > 0

    def is_a_count(self, domain: Domain) -> bool:
        """Whether it limits only the size of the support, which leaves each face free."""
        step = 1.0 if domain.integral else 1e10 * HAIR * domain.mass
        return not self.zero.any() and bool((self.above <= step).all())

    def mapped(self, move: Callable[[Floats], Floats], domain: Domain) -> "Cardinality":
        """The constraint on another domain's variables, with no limit rounded out of its box."""
        if not self.binds:
            return self
        levels, ends = np.array([move(part) for part in self[:3]]), domain.box()
        for end in ends:
            levels = np.where(
                np.abs(levels - end) <= 8.0 * EPSILON * np.maximum(end, levels[0]), end, levels
            )
        zero, below, above = levels
        hair = np.maximum(HAIR * domain.mass, 2.0 * np.spacing(np.abs(zero)))
        return Cardinality(
            zero, np.minimum(below, zero - hair), np.maximum(above, zero + hair), self.most
        )

    def violation(self, u: Floats) -> float:
        """Infinite for too many variables; else the most that one lacks, as a share of its size."""
        if not self.binds:
            return 0.0
        sizes, least = np.abs(u - self.zero), self.above - self.zero
        inside = sizes > 4.0 * EPSILON * np.abs(self.zero)
        lacks = np.minimum(self.above - u, u - self.below)[inside] / least[inside]
        return math.inf if np.count_nonzero(inside) > self.most else float(lacks.max(initial=0.0))

    def cleaned(self, u: Floats, dust: float) -> Floats:
        """A point with what is that near a zero, or short of a threshold, put right on it."""
        if not self.binds:
            return u
        u = np.where((self.above - dust < u) & (u < self.above), self.above, u)
        u = np.where((self.below < u) & (u < self.below + dust), self.below, u)
        return np.where(np.abs(u - self.zero) < dust, self.zero, u)


NO_CARDINALITY = Cardinality(np.zeros(0), np.zeros(0), np.zeros(0), 0)


@inline
def is_undecided(cardinality: Cardinality, i: int, lo: Floats, hi: Floats) -> bool:
    """Whether a variable may yet be either zero or not."""
    return bool(lo[i] <= cardinality.zero[i] <= hi[i] and lo[i] < hi[i])


@inline
def is_too_small(cardinality: Cardinality, i: int, value: float) -> bool:
    """Whether a value is not the zero, and short of the threshold by more than rounding."""
    below, above = cardinality.below[i], cardinality.above[i]
    blur = _BLUR * abs(above)
    return bool(value != cardinality.zero[i] and below + blur < value < above - blur)


@inline
def places_left(cardinality: Cardinality, lo: Floats, hi: Floats) -> int:
    """How many more variables may come in."""
    left = cardinality.most
    for i in range(len(cardinality.zero)):
        left -= not lo[i] <= cardinality.zero[i] <= hi[i]
    return left


@routine
def keeps_cardinality(cardinality: Cardinality, u: Floats) -> bool:
    """Whether a point keeps the constraint."""
    for i in range(len(cardinality.zero)):
        if is_too_small(cardinality, i, u[i]):
            return False
    return places_left(cardinality, u, u) >= 0


@shared
def narrow(cardinality: Cardinality, lo: Floats, hi: Floats, domain: Domain) -> int:
    """Trims a box to what the cardinality constraint leaves of it, and says what came of that."""
    outcome = SAME
    for i in range(len(cardinality.zero)):
        zero, below, above = cardinality.zero[i], cardinality.below[i], cardinality.above[i]
        if below < lo[i] < above and lo[i] != zero:
            lo[i], outcome = zero if lo[i] < zero else above, NARROWED
        if below < hi[i] < above and hi[i] != zero:
            hi[i], outcome = zero if hi[i] > zero else below, NARROWED
        if lo[i] > hi[i]:
            return EMPTY
    left, reach, longest = places_left(cardinality, lo, hi), 0.0, 0.0
    for i in range(len(cardinality.zero)):
        if not is_undecided(cardinality, i, lo, hi):
            reach += hi[i]
            continue
        reach, longest = reach + cardinality.zero[i], max(longest, hi[i] - cardinality.zero[i])
        if left == 0:
            lo[i], hi[i], outcome = cardinality.zero[i], cardinality.zero[i], NARROWED
    if left < 0 or reach + left * longest < domain.mass - resolution(domain):
        return EMPTY
    return outcome if outcome == SAME or tighten(lo, hi, domain) else EMPTY


@shared
def fix_support(
    cardinality: Cardinality, u: Floats, lo: Floats, hi: Floats, domain: Domain
) -> bool:
    """Decides every variable of a box: a point's largest come in, while they fit or are needed.

    False if the box then misses the plane.
    """
    if narrow(cardinality, lo, hi, domain) == EMPTY:
        return False
    zero, least, most = cardinality.zero, 0.0, 0.0
    for i in range(len(zero)):
        undecided = is_undecided(cardinality, i, lo, hi)
        least += zero[i] if undecided else lo[i]
        most += zero[i] if undecided else hi[i]
    left, rounding = places_left(cardinality, lo, hi), resolution(domain) / 8.0
    while left > 0:
        i, size = -1, -1.0
        for j in range(len(zero)):
            if is_undecided(cardinality, j, lo, hi) and abs(u[j] - zero[j]) > size:
                i, size = j, abs(u[j] - zero[j])
        short, over = most < domain.mass - rounding, least > domain.mass + rounding
        if i < 0 or not (
            short or over or size > max(0.5 * (cardinality.above[i] - zero[i]), rounding)
        ):
            break
        rising = u[i] > zero[i] or (u[i] == zero[i] and short)
        a, b = (cardinality.above[i], hi[i]) if rising else (lo[i], cardinality.below[i])
        if a > b or (rising and not over and least + a - zero[i] > domain.mass + rounding):
            a = b = zero[i]
        lo[i], hi[i], left = a, b, left - (not a <= zero[i] <= b)
        least, most = least + a - zero[i], most + b - zero[i]
    for i in range(len(zero)):
        if is_undecided(cardinality, i, lo, hi):
            lo[i] = hi[i] = zero[i]
    return tighten(lo, hi, domain)
