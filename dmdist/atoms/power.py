"""Powers with a constant exponent."""

import math
from collections.abc import Sequence
from typing import Any

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve
from dmdist.compiler.kernels import inline


class Power(Curve):
    """The power t^p."""

    examples = (2.0, 3.0, 4.0, 5.0, 0.5, 1.7, -1.0, -2.0, -3.0, -0.6)

    @classmethod
    def degree(cls, degrees: Sequence[float], p: float) -> float:
        return p * degrees[0] if p > 0 and p.is_integer() else math.inf

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return p % 2 != 1 or arguments[0]

    @classmethod
    def start(cls, p: float) -> float:
        return -math.inf if p.is_integer() else 0.0

    @classmethod
    def has_pole(cls, p: float) -> bool:
        return p < 0

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return t**p

    @staticmethod
    def value(t: float, p: float) -> float:
        return _raised(t, p)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        first = -at * at if p == -1.0 else p * _raised(t, p - 1.0)
        lowered = 1.0 if p == 2.0 else at / (t * t) if abs(t) > 1e-60 else _raised(t, p - 2.0)
        return first, p * (p - 1.0) * lowered

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        least, most = min(arc.at_lo, arc.at_hi), max(arc.at_lo, arc.at_hi)
        if arc.p < 0.0 and arc.lo < 0.0 <= arc.hi:
            return (least if arc.p % 2.0 == 0.0 else -math.inf), math.inf
        return (min(least, 0.0) if arc.lo < 0.0 < arc.hi else least), most

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        p = arc.p
        odd = arc.lo < 0.0 and p != 2.0 and p % 2.0 == 1.0
        if odd and arc.hi > 0.0:
            factor = p * (p - 1.0)
            return factor * _raised(arc.lo, p - 2.0), factor * _raised(arc.hi, p - 2.0)
        return (-math.inf, 0.0) if odd or 0.0 < p < 1.0 else (0.0, math.inf)

    @staticmethod
    def twist(arc: Arc) -> float:
        p = arc.p
        if p < 0.0 and arc.lo < 0.0 <= arc.hi:
            return math.inf
        if p > 2.0 and p % 2.0 == 0.0 and arc.lo < 0.0 < arc.hi:
            return 1.001 * p * (p - 1.0) * (p - 2.0) * _raised(max(-arc.lo, arc.hi), p - 3.0)
        return 0.0


@inline
def _raised(t: float, p: float) -> float:
    if p == -1.0:
        return 1.0 / t
    if p == 1.0 or p == 2.0:
        return t if p == 1.0 else t * t
    if p == 3.0 or p == 4.0:
        return t * t * (t if p == 3.0 else t * t)
    return math.sqrt(t) if p == 0.5 else t**p
