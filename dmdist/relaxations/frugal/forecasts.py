"""Which call to make for each box of a batch, and where to cut the boxes that stay open.

Only the leaves of a proof need calls. So a box gets one if that is expected to prune it, and is
otherwise cut unseen. The exceptions are few: a box with a large subtree, so that the proven bound
keeps rising; and one that is far from all known points, so that the forecasts stay good.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from dmdist.arrays import Floats
from dmdist.polytope.domain import Domain
from dmdist.relaxations.frugal.terms import Boxes, Outlook, Term

_LARGE_SUBTREE = 48  # Leaves.
_CLEAR_RISE = 0.3  # As a share of what a node's bound lacks.
_FAR, _FEWEST_POINTS = 2.0, 8  # In diameters of a box that holds so many grid points.
_LEAST_RATE = 0.1  # As a share of the mean. A slope that is thought to be 0 may only seem so.
_MOST_WASTED = 0.25  # As a share of the grid's points.


class Forecast(NamedTuple):
    """A black box on some boxes. One on which it is at least `level` is of no interest."""

    terms: list[Term]
    outlooks: list[Outlook]
    level: float

    @classmethod
    def of(cls, terms: list[Term], boxes: Boxes, level: float) -> "Forecast":
        """Looks up the known values."""
        return cls(terms, [term.outlook(boxes) for term in terms], level)

    @property
    def least(self) -> Floats:
        """The proven bounds. A difference of infinities proves nothing."""
        return np.asarray(np.fmax(self.total("least"), -math.inf))

    @property
    def hope(self) -> Floats:
        """The bounds that the remaining calls are expected to give."""
        return np.asarray(np.fmax(self.total("hope"), -math.inf))

    @property
    def unasked(self) -> Any:
        """For each term and box, whether its call is still to be made."""
        return np.array([outlook.distance > 0 for outlook in self.outlooks])

    @property
    def margin(self) -> Floats:
        """By how much a box is expected to be pruned, as a share of how the function varies."""
        spread = sum(term.surrogate.spread for term in self.terms)
        return np.where(self.unasked.any(axis=0), (self.hope - self.level) / spread, -math.inf)

    def first_call(self) -> Any:
        """For each box, the term whose call is expected to add most: it may suffice alone."""
        gains = [np.nan_to_num(outlook.hope - outlook.least) for outlook in self.outlooks]
        return np.where(self.unasked, gains, -1.0).argmax(axis=0)

    def rates(self) -> tuple[Floats, Floats]:
        """How fast the bound is expected to rise as each lower or upper side moves inwards."""
        return self.total("from_lo"), self.total("from_hi")

    def at_centres(self, boxes: Boxes) -> Floats:
        """A rough guess at the values there."""
        from_lo, from_hi = self.rates()
        rise = from_lo * (boxes.centre - boxes.lo) + from_hi * (boxes.hi - boxes.centre)
        return np.asarray(self.hope + rise.sum(axis=1))

    def log_leaves(self, boxes: Boxes) -> Floats:
        """The logarithm of how many parts each box is expected to need, for all to be pruned."""
        centres, dimension = self.at_centres(boxes), (boxes.hi > boxes.lo).sum(axis=1) - 1
        ratio = (centres - self.hope) / np.maximum(centres - self.level, 0.0)
        return np.asarray(dimension * np.log(np.nan_to_num(ratio, nan=math.inf).clip(min=1.0)))

    def total(self, name: str) -> Floats:
        """The sum of one field of the terms' outlooks."""
        return np.asarray(sum(getattr(outlook, name) for outlook in self.outlooks))


def calls_to_prune(forecasts: list[Forecast], leaves: Any, domain: Domain) -> list[Any]:
    """For each forecast, term and box: whether to make that call, so as to be done with the box.

    That is one call, of the function that is surest to prune it. A point that none is expected to
    prune gets all its calls.
    """
    margins = np.array([np.nan_to_num(forecast.margin, nan=-1.0) for forecast in forecasts])
    surest, hopeful = margins.argmax(axis=0), margins.max(axis=0) >= 0
    most_wasted = _MOST_WASTED * min(domain.grid_size(), 1e18) if domain.integral else math.inf
    wanted = []
    for k, forecast in enumerate(forecasts):
        first = np.arange(len(forecast.terms))[:, None] == forecast.first_call()
        trusted = leaves | all(term.wasted <= most_wasted for term in forecast.terms)
        calls = np.where(hopeful, first & trusted & (surest == k), leaves)
        wanted.append(calls & forecast.unasked)
    return wanted


def calls_to_learn(
    forecasts: list[Forecast], boxes: Boxes, bounds: Floats | None, domain: Domain
) -> list[Any]:
    """The calls for boxes that stay open. With `bounds`, the first forecast is the objective's."""
    log_leaves = np.min([forecast.log_leaves(boxes) for forecast in forecasts], axis=0)
    log_points = _log_grid_points(boxes, domain) if domain.integral else math.inf
    large = np.minimum(log_leaves, log_points) >= math.log(_LARGE_SUBTREE)
    reach = _FAR * np.linalg.norm(boxes.hi - boxes.lo, axis=1)
    reach = np.where(log_points >= math.log(_FEWEST_POINTS), reach, math.inf)
    wanted = [np.array([o.distance > reach for o in forecast.outlooks]) for forecast in forecasts]
    if bounds is not None:
        objective = forecasts[0]
        rising = ~(objective.hope - bounds < _CLEAR_RISE * (objective.level - bounds))
        wanted[0] |= objective.unasked & ((large & rising) | (bounds == -math.inf))
    return wanted


def sides_to_cut(forecasts: list[Forecast], boxes: Boxes) -> Any:
    """The side that has most part in the bound of the function that is nearest to pruning."""
    widths = boxes.hi - boxes.lo
    nearest = np.argmin([forecast.log_leaves(boxes) for forecast in forecasts], axis=0)
    rates = np.array([np.add(*forecast.rates()) for forecast in forecasts])
    rates = np.nan_to_num(rates[nearest, np.arange(len(widths))])
    rates += _LEAST_RATE * rates.mean(axis=1, keepdims=True) + 1e-100
    return (widths * rates).argmax(axis=1)


def _log_grid_points(boxes: Boxes, domain: Domain) -> Floats:
    """The logarithm of an upper bound on the grid points in each box."""
    lo, hi = np.rint(boxes.lo * domain.divisor), np.rint(boxes.hi * domain.divisor)
    free, sides = (hi > lo).sum(axis=1).clip(min=1), np.log1p(hi - lo)
    spare = np.minimum(domain.mass - lo.sum(axis=1), hi.sum(axis=1) - domain.mass)
    simplex = gammaln(spare + free) - gammaln(spare + 1.0) - gammaln(free)
    return np.asarray(np.minimum(simplex, sides.sum(axis=1) - sides.max(axis=1)))
