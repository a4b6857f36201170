"""Checking and rounding the bounds of the variables."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.errors import EmptyBoundsError


def counts_above(amounts: Any) -> Floats:
    """Rounded up, but for rounding: 0.07 * 100 is a little over 7, and is meant to be 7."""
    return np.asarray(np.ceil(amounts * (1 - 8 * EPSILON * np.sign(amounts))))


def whole_box(box: Any, integer: Any) -> tuple[Floats, Floats]:
    """Lower and upper bounds, with those of the integers rounded inwards."""
    lower, upper = map(np.asarray, box)
    whole = counts_above(lower) + 0.0, 0.0 - counts_above(-upper)
    return np.where(integer, whole[0], lower), np.where(integer, whole[1], upper)


def check_not_empty(
    lo: Floats, hi: Floats, total: tuple[float, float], rounding: float, remedy: str
) -> None:
    """Refuses bounds that no point with a sum in this range keeps."""
    least, most = total
    if (lo > hi).any():
        i = int(np.argmax(lo > hi))
        cause = f"variable {i + 1} has lower {lo[i]:.10g} above upper {hi[i]:.10g}"
    elif least > most:
        cause = "the total is no whole number"
    elif lo.sum() > most + rounding:
        cause = f"lower sums to {lo.sum():.10g}, more than {most:.10g}"
    elif hi.sum() < least - rounding:
        cause = f"upper sums to {hi.sum():.10g}, less than {least:.10g}"
    else:
        return
    raise EmptyBoundsError(f"No point is feasible under these bounds: {cause}. {remedy}")


def rounding_of_sum(lower: Floats, most: float) -> float:
    """How far rounding may part the sum of some bounds from a total."""
    sizes = np.abs(np.append(lower, most))
    return float(4 * len(sizes) * EPSILON * sizes[sizes < math.inf].max(initial=0.0))


def remedy_on_grid(m: float) -> str:
    """What to do about bounds that leave no point of a grid."""
    return f"That is on the grid m={m:.0f}, in counts. Choose another m, or loosen them."
