"""Logarithms, and t log t."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve, concave, convex, of_size_one


class Log(Curve):
    """The natural logarithm of t."""

    ufuncs = ("log",)
    words = ("log", "ln")
    rising = True
    logarithm = True
    bend = staticmethod(concave)

    @classmethod
    def start(cls, p: float) -> float:
        return 0.0

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.log(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.log(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return 1.0 / t, -1.0 / (t * t)


class Log1p(Curve):
    """log(1 + t), which keeps its digits near 0."""

    ufuncs = ("log1p",)
    words = ("log1p",)
    rising = True
    logarithm = True
    bend = staticmethod(concave)

    @classmethod
    def start(cls, p: float) -> float:
        return -1.0

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.log1p(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.log1p(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return 1.0 / (1.0 + t), -1.0 / ((1.0 + t) * (1.0 + t))


class XLogX(Curve):
    """t log t, and 0 at 0. The algebra finds it, however it is spelt."""

    bend = staticmethod(convex)
    slope_terms = staticmethod(of_size_one)

    @classmethod
    def start(cls, p: float) -> float:
        return 0.0

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return t * np.log(np.where(t == 0, 1.0, t))

    @staticmethod
    def value(t: float, p: float) -> float:
        return 0.0 if t == 0.0 else t * math.log(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return (at / t + 1.0 if t > 0.0 else -math.inf), 1.0 / t

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        least = -1.0 / math.e if arc.lo < 1.0 / math.e < arc.hi else min(arc.at_lo, arc.at_hi)
        return least, max(arc.at_lo, arc.at_hi)
