"""Indicators: comparisons of one variable with a level, such as x > 0, on which a tree can branch.

As with a cardinality constraint, a box says all there is to know. An indicator is decided once its
variable's side lies wholly at or under `below`, or wholly at or over `above`.
"""

from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type

INDICATOR = record_type("variable", "below above level")
"""No value between `below` and `above` matters. `level` is the one that is compared with."""

NO_INDICATORS = np.zeros(0, dtype=INDICATOR)


@inline
def is_open(indicator: Any, lo: Floats, hi: Floats) -> bool:
    """Whether a box has points on both sides of it."""
    i = indicator.variable
    return bool(lo[i] <= indicator.below and indicator.above <= hi[i])


@inline
def nearest_open(indicators: Any, i: int, value: float, lo: Floats, hi: Floats) -> int:
    """The undecided indicator of a variable that is nearest to a value; -1 if it has none."""
    best, least = -1, np.inf
    for k in range(len(indicators)):
        indicator = indicators[k]
        if indicator.variable == i and is_open(indicator, lo, hi):
            distance = max(indicator.below - value, value - indicator.above, 0.0)
            if distance < least:
                best, least = k, distance
    return best


@inline
def skip_gaps(indicators: Any, lo: Floats, hi: Floats) -> bool:
    """Moves each side of a box that ends inside a gap to its far edge. True if any has moved."""
    moved = False
    for k in range(len(indicators)):
        i, below, above = indicators[k].variable, indicators[k].below, indicators[k].above
        if below < lo[i] < above <= hi[i]:
            lo[i], moved = above, True
        if lo[i] <= below < hi[i] < above:
            hi[i], moved = below, True
    return moved
