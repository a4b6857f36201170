"""Dual bound tightening: what gains nothing by growing need go no further than its rows ask.

Any feasible point can be moved within such a bound, and is then feasible and no worse.
"""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.presolve.extent.free_model import FAR, FreeModel

_ROUNDING = 1e-9


def narrow_by_dominance(free: FreeModel, node: Floats) -> None:
    """Bounds the infinite sides of the variables that are in no function's argument."""
    if not free.is_whole:
        return
    is_open = np.isinf(free.box_of(node)) & ~free.is_nonlinear
    for side, i in np.argwhere(is_open).tolist():
        sign, (*slopes, cost) = 2.0 * side - 1.0, free.slopes(i)
        if sign * cost >= 0 and (end := _needed(free, node, i, sign * np.array(slopes))) < FAR:
            other = sign * node[1 - side, i]
            end = max(math.ceil(end) if free.integer[i] else end, other)
            node[side, i] = sign * end


def _needed(free: FreeModel, node: Floats, i: int, slopes: Floats) -> float:
    """The most that any constraint with these slopes can ask of a variable, or else 0."""
    (lo, hi), limits = np.array(free.box_of(node)), free.tape.limits
    lo[i] = hi[i] = 0.0
    least, most = free.ranges((lo, hi))[:, limits["entry"]]
    sides, rest = np.where(slopes > 0, [limits["least"], least], [limits["most"], most])
    asked = (slopes != 0) & np.isfinite(sides)
    sides, rest, slopes = sides[asked], rest[asked], slopes[asked]
    # The sides have been widened, and the point has to keep them as they were stated.
    rounding = _ROUNDING * np.abs(rest) + 2.0 * max(free.widening, _ROUNDING) * np.abs(sides)
    with np.errstate(invalid="ignore"):
        needs = (sides - rest) / slopes + rounding / np.abs(slopes)
    return float(np.nan_to_num(needs, nan=math.inf).max()) if len(needs) else 0.0
