"""Many points of a domain at once, for the surrogates to choose among."""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Domain, rounded

_MOST_EXCHANGES, _FINEST_STEP, _STEP_RATIO = 256, 1e-7, 3.0


def centres(lo: Floats, hi: Floats, domain: Domain, integer: bool) -> Floats:
    """The feasible point on the diagonal of each tightened box, or a grid point beside it."""
    spare, length = (part.sum(axis=1, keepdims=True) for part in (-lo, hi - lo))
    along = np.clip((domain.mass + spare) / np.maximum(length, 1e-300), 0.0, 1.0)
    points = np.minimum(lo + along * (hi - lo), hi)
    return rounded(points, hi, domain.mass) if integer else points


def exchanges(point: Floats, domain: Domain, integer: bool, seed: int) -> Floats:
    """Points at which one variable has given a step to another. Of many, a random few."""
    finest = 1.0 if integer else _FINEST_STEP * domain.mass
    count = 1 + int(math.log(max(domain.spare / finest, 1.0), _STEP_RATIO))
    shape = len(point), len(point), count
    chosen = min(math.prod(shape), _MOST_EXCHANGES)
    places = np.random.default_rng(seed).choice(math.prod(shape), chosen, replace=False)
    donors, takers, powers = np.unravel_index(places, shape)
    room = np.minimum((point - domain.lo)[donors], (domain.hi - point)[takers])
    moved, points = np.minimum(finest * _STEP_RATIO**powers, room), np.tile(point, (chosen, 1))
    points[np.arange(chosen), donors] -= moved
    points[np.arange(chosen), takers] += moved
    return np.unique(points[(donors != takers) & (moved > 0)].clip(*domain.box()), axis=0)
