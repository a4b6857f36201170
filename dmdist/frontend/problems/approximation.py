"""Proposition 3.1: how far a polynomial's grid optimum can be from its true one."""

import bisect
import math

from dmdist.errors import OptionError
from dmdist.options import MAX_M

_HIGHEST_DEGREE = 30  # Past this the factor says nothing for any m that is allowed.


def guarantee(degree: float, m: int) -> float | None:
    """The greatest error, as a share of the objective's range over the simplex; None if unknown."""
    if degree <= 1:
        return 0.0
    if degree > min(m, _HIGHEST_DEGREE):
        return None
    d = int(degree)
    if d <= 3:
        return (1 if d == 2 else 4) / m
    return float((m**d - math.perm(m, d)) * math.comb(2 * d - 1, d) * d**d / m**d)


def grid_for(degree: float, eps: float) -> int:
    """The least m whose guarantee is within eps."""
    if math.isinf(degree):
        raise OptionError("eps chooses m for polynomials only. For this problem give m or tol.")

    def enough(m: int) -> bool:
        factor = guarantee(degree, m)
        return factor is not None and factor <= eps

    m = 1 + bisect.bisect_left(range(1, MAX_M + 1), True, key=enough)
    if m > MAX_M:
        raise OptionError(
            f"At degree {degree:g}, eps={eps:g} needs m above the limit of {MAX_M:,}. "
            "Give tol instead, which proves a gap directly."
        )
    return m
