"""log(e^a + e^b), which does not overflow."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Bivariate
from dmdist.atoms.cells import ALLOWANCE, size_of, weigh
from dmdist.compiler.kernels import inline


class LogAddExp(Bivariate):
    """A smooth maximum: b plus a convex function of a - b."""

    ufuncs = ("logaddexp",)
    words = ("logaddexp",)
    commutative = True

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return any(arguments)

    @staticmethod
    def numpy(a: Floats, b: Floats, p: float) -> Any:
        return np.logaddexp(a, b)

    @staticmethod
    def value(a: float, b: float, p: float) -> float:
        return _smooth_maximum(a, b)

    @staticmethod
    def partials(a: float, b: float) -> tuple[float, float]:
        return _share(a - b), _share(b - a)

    @staticmethod
    def bends(a: float, b: float) -> tuple[float, float, float]:
        bend = _share(a - b) * _share(b - a)
        return bend, -bend, bend

    @staticmethod
    def span(a: Any, b: Any) -> tuple[float, float]:
        least, most = _smooth_maximum(a.lo, b.lo), _smooth_maximum(a.hi, b.hi)
        # Below 0 the logarithm may cancel the larger argument.
        cancelled = ALLOWANCE * (max(a.lo, b.lo) < 0.0)
        return least - cancelled, most + cancelled

    @staticmethod
    def slopes(a: Any, b: Any) -> tuple[float, float, float, float]:
        lead, lag = a.hi - b.lo, b.hi - a.lo
        return _share(-lag), _share(lead), _share(-lead), _share(lag)

    @staticmethod
    def plane(sign: float, a: Any, b: Any) -> tuple[float, float, float]:
        return _plane(sign, a, b)

    @staticmethod
    def relax(cell: Any, a: Any, b: Any) -> float:
        weight, a_width, b_width = abs(cell.weight), a.hi - a.lo, b.hi - b.lo
        in_a, in_b, intercept = _plane(math.copysign(1.0, cell.weight), a, b)
        weigh(a, weight * in_a)
        weigh(b, weight * in_b)
        bend = max(cell.weight, 0.0) * in_a * in_b
        a.stiffness += cell.stiffness * in_a * in_a + bend
        b.stiffness += cell.stiffness * in_b * in_b + bend
        width = a_width + b_width
        score = (cell.score + weight * width * min(width * in_a * in_b, 2.0) / 8.0) / (
            width + 1e-300
        )
        a.score += score * a_width
        b.score += score * b_width
        return float(weight * (intercept - ALLOWANCE * (size_of(a) + size_of(b))))


@inline
def _smooth_maximum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)) if a != b else 1.0)


@inline
def _share(lead: float) -> float:
    return 1.0 / (1.0 + math.exp(-lead))


@inline
def _plane(sign: float, a: Any, b: Any) -> tuple[float, float, float]:
    """A plane below, from a mixture of a and b and its entropy; or above, from the secant."""
    if sign > 0.0:
        mix = _share(a.at - b.at)
        entropy = -mix * math.log(mix) - (1.0 - mix) * math.log1p(-mix) if 0.0 < mix < 1.0 else 0.0
        return mix, 1.0 - mix, entropy - ALLOWANCE
    least, most = a.lo - b.hi, a.hi - b.lo
    first, last = _smooth_maximum(least, 0.0), _smooth_maximum(most, 0.0)
    mix = min(max((last - first) / (most - least), 0.0), 1.0) if most > least else 0.0
    return -mix, mix - 1.0, min(mix * least - first, mix * most - last) - ALLOWANCE
