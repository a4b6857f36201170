"""A cell holds what the passes over a tape know about one entry."""

from typing import Any

from dmdist.arrays import EPSILON
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type

CELL = record_type(
    "",
    "at lo hi",  # Its value at a point, and its interval over a box.
    "at_lo at_hi",  # A curve's values at its argument's ends.
    "padding",  # How much of `lo` may be rounding.
    "weight gross_weight",  # Its factor in the underestimator.
    "score stiffness",  # Its part in the error, and how fast its weight changes.
    "least_slope most_slope",  # The objective's derivative in it.
)
ALLOWANCE = 8.0 * EPSILON
"""The rounding allowance of a line or a plane, as a share of the size of its terms."""


@inline
def weigh(cell: Any, weight: float) -> None:
    """Adds to a cell's weight. The gross weight leaves out the signs, and so bounds its error."""
    cell.weight += weight
    cell.gross_weight += abs(weight)


@inline
def size_of(cell: Any) -> float:
    """The largest size in a cell's interval."""
    return float(max(-cell.lo, cell.hi))


@inline
def extended_product(a: float, b: float) -> float:
    """The product of two extended reals, in which 0 times infinity is 0."""
    return 0.0 if a == 0.0 or b == 0.0 else a * b
