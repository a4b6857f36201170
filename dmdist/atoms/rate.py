"""log(1 + a / b), for a >= 0 and b > 0.

As log(a + b) - log(b) its two parts would be relaxed apart, and their errors would not cancel
even at a = 0. It is concave in a and convex in b, which gives its concave envelope in closed form.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Bivariate
from dmdist.atoms.cells import ALLOWANCE, size_of, weigh
from dmdist.compiler.kernels import inline


class Rate(Bivariate):
    """A channel's rate, at a signal a over interference and noise b."""

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(a: Floats, b: Floats, p: float) -> Any:
        return np.log1p(a / b)

    @staticmethod
    def value(a: float, b: float, p: float) -> float:
        return _rate(a, b)

    @staticmethod
    def partials(a: float, b: float) -> tuple[float, float]:
        return 1.0 / (a + b), -a / (b * (a + b))

    @staticmethod
    def bends(a: float, b: float) -> tuple[float, float, float]:
        shared = -1.0 / ((a + b) * (a + b))
        return shared, shared, shared + 1.0 / (b * b)

    @staticmethod
    def span(a: Any, b: Any) -> tuple[float, float]:
        return _rate(a.lo, b.hi), _rate(a.hi, b.lo) if b.lo > 0.0 else math.inf

    @staticmethod
    def slopes(a: Any, b: Any) -> tuple[float, float, float, float]:
        least, most = max(a.lo, 0.0), max(a.hi, 0.0)
        return (
            1.0 / (most + b.hi),
            1.0 / (least + b.lo),
            -most / (b.lo * (most + b.lo)),
            -least / (b.hi * (least + b.hi)),
        )

    @staticmethod
    def plane(sign: float, a: Any, b: Any) -> tuple[float, float, float]:
        in_a, in_b, intercept = _plane_above(a, b) if sign < 0.0 else _plane_below(a, b)
        return sign * in_a, sign * in_b, sign * intercept - ALLOWANCE * (sign > 0.0)

    @staticmethod
    def relax(cell: Any, a: Any, b: Any) -> float:
        in_a, in_b, intercept = _plane_above(a, b) if cell.weight < 0.0 else _plane_below(a, b)
        weigh(a, cell.weight * in_a)
        weigh(b, cell.weight * in_b)
        weight, a_width, b_width = abs(cell.weight), a.hi - a.lo, b.hi - b.lo
        middle = 0.5 * (b.lo + b.hi)
        error = weight * abs(in_a * a.at + in_b * middle + intercept - _rate(a.at, middle))
        a.stiffness += (cell.stiffness + weight) * in_a * in_a
        b.stiffness += cell.stiffness * in_b * in_b + weight * in_a * in_a
        through_a, through_b = in_a * a_width, abs(in_b) * b_width
        score = cell.score / (through_a + through_b + 1e-300)
        a.score += score * through_a + weight * min(through_a * through_a / 16.0, cell.hi - cell.lo)
        b.score += score * through_b + error
        size = in_a * size_of(a) + abs(in_b) * b.hi + (cell.weight > 0.0) + cell.hi
        return float(cell.weight * intercept - ALLOWANCE * weight * size)


@inline
def _rate(a: float, b: float) -> float:
    """The rate log(1 + a / b). Rounding alone can make a negative."""
    return math.log1p(max(a, 0.0) / b)


@inline
def _plane_above(a: Any, b: Any) -> tuple[float, float, float]:
    """The slopes in a and b, and the intercept, of a plane that is lowest at the cells' point.

    For any slope s, the greatest of rate - s a over a is convex in b, so below its secant.
    """
    least, most, width = max(a.lo, 0.0), max(a.hi, 0.0), b.hi - b.lo
    along, at = min(max((b.at - b.lo) / width, 1e-9), 1.0 - 1e-9), min(max(a.at, least), most)
    # The envelope mixes a point at each end of b, with sums a + b as near equal as a allows.
    up, down = (most - at) / along, (at - least) / (1.0 - along)
    spread = min(width, min(up, down))
    total = at - (1.0 - along) * spread + b.hi if up < down else at + along * spread + b.lo
    first, last = min(max(total - b.lo, least), most), min(max(total - b.hi, least), most)
    at_first, at_last = _rate(first, b.lo) - first / total, _rate(last, b.hi) - last / total
    rise = (at_last - at_first) / width
    return 1.0 / total, rise, at_first - rise * b.lo


@inline
def _plane_below(a: Any, b: Any) -> tuple[float, float, float]:
    """A plane below the rate: the secant of log(a + b), less the tangent of log(b)."""
    least, most = max(a.lo, 0.0) + b.lo, max(a.hi, 0.0) + b.hi
    rise, at = _rate(most - least, least) / (most - least), min(max(b.at, b.lo), b.hi)
    return rise, rise - 1.0 / at, math.log(least / at) - rise * least + 1.0
