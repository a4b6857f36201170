"""What single rows say of the range of one variable, or of the sum of them all."""

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.polytope.domain import Box, Range

StatedRows = tuple[Floats, Floats, Floats]
"""The coefficients of some rows, and their two sides."""


def allowed_by(below: float, above: float, factor: float) -> Range:
    """The t for which factor * t is between a row's sides."""
    start, end = sorted([below / factor, above / factor])
    return start, end


def sums_of(box: Box) -> Range:
    """The range of the sum over a box, with room for rounding: ten times 0.1 is meant to be 1."""
    lower, upper = box
    room = 2 * len(lower) * EPSILON
    return lower.sum() - room * np.abs(lower).sum(), upper.sum() + room * np.abs(upper).sum()


def overlap(*ranges: Range) -> bool:
    """Whether some ranges share a value."""
    return bool(max(least for least, _ in ranges) <= min(most for _, most in ranges))


def narrowed(old: Range, new: Range) -> Range:
    """What two ranges share; or if nothing, the old one, and presolve will name the culprit."""
    return (float(max(old[0], new[0])), float(min(old[1], new[1]))) if overlap(old, new) else old


def narrowed_sum(rows: StatedRows, box: Box, total: Range) -> Range:
    """The total, within each row on the sum that the box can keep."""
    matrix, below, above = rows
    for k in np.flatnonzero((matrix == matrix[:, :1]).all(axis=1)):
        allowed = allowed_by(below[k], above[k], matrix[k, 0])
        if overlap(total, allowed, sums_of(box)):
            total = narrowed(total, allowed)
    return total
