"""The greater of two expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Bivariate
from dmdist.atoms.cells import ALLOWANCE, size_of, weigh
from dmdist.compiler.kernels import inline


class Maximum(Bivariate):
    """The greater of a and b."""

    ufuncs = ("maximum", "fmax")
    commutative = True

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return any(arguments)

    @staticmethod
    def numpy(a: Floats, b: Floats, p: float) -> Any:
        return np.maximum(a, b)

    @staticmethod
    def value(a: float, b: float, p: float) -> float:
        return max(a, b)

    @staticmethod
    def partials(a: float, b: float) -> tuple[float, float]:
        return 1.0 * (a >= b), 1.0 * (b > a)

    @staticmethod
    def bends(a: float, b: float) -> tuple[float, float, float]:
        return 0.0, 0.0, 0.0

    @staticmethod
    def span(a: Any, b: Any) -> tuple[float, float]:
        return max(a.lo, b.lo), max(a.hi, b.hi)

    @staticmethod
    def slopes(a: Any, b: Any) -> tuple[float, float, float, float]:
        return 1.0 * (a.lo > b.hi), 1.0 * (a.hi >= b.lo), 1.0 * (b.lo > a.hi), 1.0 * (b.hi >= a.lo)

    @staticmethod
    def plane(sign: float, a: Any, b: Any) -> tuple[float, float, float]:
        if sign > 0.0:
            return 1.0 * (a.at >= b.at), 1.0 * (b.at > a.at), 0.0
        mix, gap = _secant(a, b)
        return -mix, mix - 1.0, -gap

    @staticmethod
    def relax(cell: Any, a: Any, b: Any) -> float:
        """Any mixture of a and b is below their maximum; max(a - b, 0) is below its secant."""
        mix, gap = _secant(a, b)
        weigh(a, cell.weight * mix)
        weigh(b, cell.weight * (1.0 - mix))
        a.stiffness += cell.stiffness * mix
        b.stiffness += cell.stiffness * (1.0 - mix)
        score = cell.score + abs(cell.weight) * gap
        through_a, through_b = (a.hi - a.lo) * (mix > 0.0), (b.hi - b.lo) * (mix < 1.0)
        a.score += score * through_a / (through_a + through_b + 1e-300)
        b.score += score * through_b / (through_a + through_b + 1e-300)
        rounding = ALLOWANCE * abs(cell.weight) * (size_of(a) + size_of(b)) * (gap > 0.0)
        return float(min(cell.weight, 0.0) * gap - rounding)


@inline
def _secant(a: Any, b: Any) -> tuple[float, float]:
    """The share of a in the best mixture, and the most by which the maximum exceeds that."""
    lead, lag = a.hi - b.lo, b.hi - a.lo
    if lead <= 0.0 or lag <= 0.0:
        return (0.0 if lead <= 0.0 else 1.0), 0.0
    return lead / (lead + lag), lead * lag / (lead + lag)
