"""Sharing each product u_i u_j unevenly between rows i and j, which tightens a row-wise bound.

Any antisymmetric matrix can be added to a form without changing it, so the choice bears on speed
alone. It is made by subgradient ascent of the bound at the root.
"""

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Domain

_STEPS_A_VARIABLE, _MOST_WORK = 5, 3_000_000
_FIRST_STRIDE = 0.25


def skewed(matrix: Floats, domain: Domain, magnitude: float) -> Floats:
    """Another matrix of the same form, whose rows' least values over the domain are higher."""
    steps = min(_STEPS_A_VARIABLE * len(matrix), _MOST_WORK // matrix.size)
    room, rows = domain.box()[1], matrix.copy()
    for step in range(steps):
        partners = _cheapest_filling(rows, room, domain.mass)
        weights = _cheapest_filling((rows * partners).sum(axis=1), room, domain.mass)
        ascent = weights[:, None] * partners
        ascent = ascent - ascent.T
        if (steepness := (ascent * ascent).sum()) < 1e-12 * domain.mass**4:
            break
        rows += ascent * (_FIRST_STRIDE * (1 - step / steps) * magnitude / steepness)
    return rows


def _cheapest_filling(costs: Floats, room: Floats, mass: float) -> Floats:
    order = np.argsort(costs)
    amounts = np.diff(np.minimum(np.cumsum(room[order], axis=-1), mass), prepend=0.0)
    filling = np.empty_like(costs)
    np.put_along_axis(filling, order, amounts, axis=-1)
    return filling
