"""The feasible set, and the geometry of a box cut by the plane on which the variables sum up."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import sum_of

Box = tuple[Floats, Floats]
"""Lower and upper bounds."""
Range = tuple[float, float]
"""A least and a greatest value."""

SAMPLE_SIZE = 64
"""How many points the set-up samples to learn the scale of a function."""


class Domain(NamedTuple):
    """The points u with lo <= u <= hi and sum u = mass; x is u / divisor.

    On a grid u is the vector of counts. `hi` is infinite where it does not bind.
    """

    lo: Floats
    hi: Floats
    mass: float
    divisor: float
    integral: bool

    @property
    def total(self) -> float:
        """What x sums to."""
        return self.mass / self.divisor

    @property
    def spare(self) -> float:
        """The mass that the lower bounds leave free."""
        return max(self.mass - float(np.add.reduce(self.lo)), 0.0)

    @property
    def capped(self) -> bool:
        """Whether any upper bound binds."""
        return bool(np.count_nonzero(self.hi < math.inf))

    def grid_size(self) -> int:
        """How many grid points it would have without its upper bounds."""
        free = np.count_nonzero(self.hi > self.lo)
        return math.comb(int(self.spare) + free - 1, free - 1) if free else 1

    def box(self) -> tuple[Floats, Floats]:
        """A finite box that holds the domain."""
        return self.lo.copy(), np.minimum(self.hi, self.lo + self.spare)

    def fit(self, u: Floats, *, integer: bool) -> Floats:
        """Feasible points near the given ones, in integer counts if asked."""
        lo, hi = self.box()
        u = np.clip(u, lo, hi)
        missing = self.mass - u.sum(axis=-1, keepdims=True)
        # Rounding errors are absorbed in the support, so that zeros stay zeros.
        tiny = np.abs(missing) < 1e-9 * self.mass
        room = np.where(missing > 0, (hi - u) * ((u > lo) | ~tiny), u - lo)
        u = u + room * missing / np.maximum(room.sum(axis=-1, keepdims=True), 1e-300)
        u = np.clip(u, lo, hi)
        return rounded(u, hi, self.mass) if integer else u

    def vertices(self, costs: Floats) -> Floats:
        """For each row of costs, the point x at which they are least."""
        (lo, hi), order = self.box(), costs.argsort(axis=1)
        filled = np.minimum((hi - lo)[order].cumsum(axis=1), self.spare)
        filled[:, 1:] -= filled[:, :-1]
        filled[np.arange(len(order))[:, None], order] = filled.copy()
        return np.asarray(np.minimum(lo + filled, hi) / self.divisor)

    def middle(self, *, integer: bool) -> Floats:
        """A feasible point far from the bounds."""
        return self.fit(self.lo, integer=integer)

    def sample(self, count: int) -> Floats:
        """The same feasible points x at every call: the middle, some corners, then random ones."""
        return _sample(np.append(self.lo, self.hi).tobytes(), count, *self[2:]).copy()


def rounded(u: Floats, hi: Floats, mass: float) -> Floats:
    """Grid points beside some feasible ones, by the largest remainders."""
    counts = np.floor(u)
    rank = np.argsort(np.argsort(counts - u + (counts >= hi), axis=-1), axis=-1)
    return counts + (rank < mass - counts.sum(axis=-1, keepdims=True))


@functools.lru_cache(maxsize=4)
def _sample(corners_bytes: bytes, count: int, mass: float, divisor: float, integer: bool) -> Floats:
    lo, hi = np.frombuffer(corners_bytes).reshape(2, -1)
    n, domain = len(lo), Domain(lo, hi, mass, divisor, integer)
    corners = np.eye(min(n, count // 4), n)
    random = np.random.default_rng(0).exponential(size=(count - len(corners) - 1, n)) ** 2
    weights = np.vstack([np.ones(n), corners, random])
    u = lo + domain.spare * weights / weights.sum(axis=1, keepdims=True)
    return domain.fit(u, integer=integer) / divisor


@inline
def resolution(domain: Domain) -> float:
    """A box no wider than this cannot be cut."""
    return 0.0 if domain.integral else 16.0 * len(domain.lo) * EPSILON * domain.mass


@inline
def is_on_the_plane(point: Floats, domain: Domain) -> bool:
    """Whether a point sums to the mass, to within the rounding of that sum."""
    return bool(abs(sum_of(point) - domain.mass) <= 4.0 * EPSILON * len(point) * domain.mass)


@inline
def tighten(lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Shrinks the box to the points that can sum to the mass; False if none can."""
    rounding = resolution(domain) / 8.0
    spare = domain.mass - sum_of(lo) + rounding
    excess = sum_of(hi) - domain.mass + rounding
    if spare < 0.0 or excess < 0.0:
        return False
    for i in range(len(lo)):
        lo[i], hi[i] = max(lo[i], hi[i] - excess), min(hi[i], lo[i] + spare)
    return True


@inline
def widest(lo: Floats, hi: Floats) -> int:
    """The first of the box's longest sides."""
    best = 0
    for i in range(1, len(lo)):
        if hi[i] - lo[i] > hi[best] - lo[best]:
            best = i
    return best


@inline
def centre(lo: Floats, hi: Floats, domain: Domain, integer: bool, out: Floats) -> None:
    """The feasible point on the diagonal of a tightened box, or a grid point beside it."""
    spare = domain.mass - sum_of(lo)
    length = sum_of(hi) - sum_of(lo)
    along = min(max(spare / length, 0.0), 1.0) if length > 0.0 else 0.0
    for i in range(len(lo)):
        out[i] = min(lo[i] + along * (hi[i] - lo[i]), hi[i])
    if integer:
        round_to_grid(out, hi, domain.mass)


@routine
def make_feasible(u: Floats, lo: Floats, hi: Floats, mass: float) -> None:
    """Moves a point into the box and onto the plane."""
    missing = mass
    for i in range(len(u)):
        u[i] = min(max(u[i], lo[i]), hi[i])
        missing -= u[i]
    for anyone in range(2):  # Variables at a bound are left there if possible.
        for i in range(len(u)):
            if lo[i] < u[i] < hi[i] or (anyone and abs(missing) > 1e-15 * mass):
                moved = min(max(u[i] + missing, lo[i]), hi[i])
                missing, u[i] = missing - (moved - u[i]), moved


@routine
def round_to_grid(u: Floats, hi: Floats, mass: float) -> None:
    """Rounds a feasible point to integer counts, carrying each remainder to the next."""
    carried = 0.0
    missing = mass
    for i in range(len(u)):
        count = np.floor(u[i])
        carried += u[i] - count
        if carried > 0.5 and count < u[i] and count < hi[i]:
            count += 1.0
            carried -= 1.0
        u[i] = count
        missing -= count
    for i in range(len(u)):
        if missing > 0.0 and u[i] < hi[i]:
            u[i] += 1.0
            missing -= 1.0


@routine
def knapsack(costs: Floats, lo: Floats, hi: Floats, mass: float) -> tuple[float, float]:
    """The least of costs . u over the box and the plane, and the plane's multiplier.

    The value is that of the dual, which is a lower bound whatever the multiplier's rounding.
    """
    spare = mass - sum_of(lo)
    multiplier = -math.inf
    while True:
        cheapest, room = math.inf, 0.0
        for i in range(len(costs)):
            if multiplier < costs[i] <= cheapest:
                room = hi[i] - lo[i] + (room if costs[i] == cheapest else 0.0)
                cheapest = costs[i]
        if cheapest == math.inf:
            break
        multiplier = cheapest
        spare -= room
        if spare <= 0.0:
            break
    value = multiplier * mass
    for i in range(len(costs)):
        reduced = costs[i] - multiplier
        value += reduced * (lo[i] if reduced > 0.0 else hi[i])
    return value, multiplier


@inline
def shrink(
    costs: Floats, multiplier: float, room: float, lo: Floats, hi: Floats, domain: Domain
) -> bool:
    """Cuts off where the knapsack's value has risen by more than `room`; True if it cut."""
    changed = False
    for i in range(len(costs)):
        reach = room / abs(costs[i] - multiplier) * (1.0 + 1e-9)
        reach = np.floor(reach) if domain.integral else reach + resolution(domain) / 8.0
        if reach < hi[i] - lo[i]:
            changed = True
            if costs[i] > multiplier:
                hi[i] = lo[i] + reach
            else:
                lo[i] = hi[i] - reach
    return changed
