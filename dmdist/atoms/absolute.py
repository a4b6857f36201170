"""The absolute value."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve, convex


class Absolute(Curve):
    """The absolute value |t|."""

    ufuncs = ("absolute", "fabs")
    words = ("abs",)
    bend = staticmethod(convex)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.abs(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return abs(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return math.copysign(1.0, t), 0.0

    @staticmethod
    def twist(arc: Arc) -> float:
        return math.inf if arc.lo <= 0.0 <= arc.hi else 0.0

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        least = 0.0 if arc.lo < 0.0 < arc.hi else min(arc.at_lo, arc.at_hi)
        return least, max(arc.at_lo, arc.at_hi)

    @staticmethod
    def end_slopes(arc: Arc, first: float, last: float) -> tuple[float, float]:
        return (-1.0, 1.0) if arc.lo <= 0.0 <= arc.hi else (first, last)
