"""A large diagonal that can be taken from a convex form and leave it convex on the plane."""

import numpy as np

from dmdist.analysis.spectrum import firmness, hessian_of
from dmdist.arrays import Floats
from dmdist.linalg.lapack import is_definite
from dmdist.stopping import check_stop

_MOST_VARIABLES = 1000  # Each step factorises three matrices.
_BARRIERS = (1.0, 0.4, 0.15, 0.06, 0.03, 0.02)
_FLAT = 1e-9
_MARGIN = 1e-6  # So that rounding cannot have let the last factorisation pass.


def separable_part(matrix: Floats, weights: Floats) -> Floats:
    """A diagonal that roughly maximises the weighted sum of log d_i; 0 for a flat form."""
    d, hessian = firmness(matrix), hessian_of(matrix)
    if len(d) < 2 or (d[1:] <= _FLAT * hessian.diagonal()).any():
        return np.zeros(len(d))
    if len(d) > _MOST_VARIABLES:
        return d
    d, weights = 0.5 * d, weights / weights.mean()
    for barrier in _BARRIERS:
        check_stop()
        inverse = np.linalg.inv(_less(hessian, d))
        spread = np.empty_like(matrix)
        spread[1:, 1:], spread[0, 0] = inverse, inverse.sum()
        spread[0, 1:] = spread[1:, 0] = -inverse.sum(axis=0)
        spread *= d[:, None]
        pressure = barrier * spread.diagonal()
        curvature = barrier * spread * spread.T + np.diag(weights)
        step = np.linalg.solve(curvature, weights - pressure)
        for length in 0.6 ** np.arange(12) / max(1.0, -1.25 * step.min()):
            if is_definite(_less(hessian, d * (1.0 + 1.2 * length * step))):
                d = d * (1.0 + length * step)
                break
    return np.asarray((1.0 - _MARGIN) * d)


def _less(hessian: Floats, d: Floats) -> Floats:
    less = hessian - d[0]
    less.flat[:: len(d)] -= d[1:]
    return np.asarray(less)
