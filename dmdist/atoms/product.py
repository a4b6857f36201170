"""The product of two expressions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Bivariate
from dmdist.atoms.cells import ALLOWANCE, extended_product, size_of, weigh


class Product(Bivariate):
    """The product a b. With p = 1, b is a logarithm, and the product is 0 wherever a is."""

    examples = (0.0, 1.0)
    commutative = True

    @classmethod
    def degree(cls, degrees: Sequence[float], p: float) -> float:
        return sum(degrees)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return all(arguments)

    @staticmethod
    def numpy(a: Floats, b: Floats, p: float) -> Any:
        return np.where((a == 0) & np.isinf(b), 0.0, a * b) if p else a * b

    @staticmethod
    def value(a: float, b: float, p: float) -> float:
        return 0.0 if p == 1.0 and a == 0.0 else a * b

    @staticmethod
    def partials(a: float, b: float) -> tuple[float, float]:
        return b, a

    @staticmethod
    def bends(a: float, b: float) -> tuple[float, float, float]:
        return 0.0, 1.0, 0.0

    @staticmethod
    def span(a: Any, b: Any) -> tuple[float, float]:
        p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
        if math.isnan(p + q + r + s):
            p, q = extended_product(a.lo, b.lo), extended_product(a.lo, b.hi)
            r, s = extended_product(a.hi, b.lo), extended_product(a.hi, b.hi)
        return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))

    @staticmethod
    def slopes(a: Any, b: Any) -> tuple[float, float, float, float]:
        return b.lo, b.hi, a.lo, a.hi

    @staticmethod
    def plane(sign: float, a: Any, b: Any) -> tuple[float, float, float]:
        """McCormick's plane: at a corner (s, t), sign (a - s)(b - t) is not negative."""
        with_lo, with_hi = (b.lo, b.hi) if sign > 0.0 else (b.hi, b.lo)
        at_lo, at_hi = (a.at - a.lo) * abs(b.at - with_lo), (a.hi - a.at) * abs(b.at - with_hi)
        s, t = (a.lo, with_lo) if at_lo <= at_hi or math.isnan(at_hi) else (a.hi, with_hi)
        return sign * t, sign * s, -sign * s * t

    @staticmethod
    def relax(cell: Any, a: Any, b: Any) -> float:
        """The mean of McCormick's planes: (a - its middle)(b - its middle) is within r_a r_b."""
        a_mid, a_radius = 0.5 * (a.lo + a.hi), 0.5 * (a.hi - a.lo)
        b_mid, b_radius = 0.5 * (b.lo + b.hi), 0.5 * (b.hi - b.lo)
        weigh(a, cell.weight * b_mid)
        weigh(b, cell.weight * a_mid)
        a.stiffness += cell.stiffness * b_mid * b_mid
        b.stiffness += cell.stiffness * a_mid * a_mid
        error = abs(cell.weight) * a_radius * b_radius
        through_a, through_b = a_radius * size_of(b), b_radius * size_of(a)
        score = cell.score / (through_a + through_b + 1e-300)
        a.score += error + score * through_a
        b.score += error + score * through_b
        rounding = ALLOWANCE * abs(cell.weight) * size_of(a) * size_of(b)
        return float(-cell.weight * a_mid * b_mid - error - rounding)
