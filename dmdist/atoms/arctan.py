"""The inverse tangent."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve, s_bend, s_twist

_STEEPEST_BEND = 0.65  # 3 * 3 ** 0.5 / 8, rounded up.


class Arctan(Curve):
    """The inverse tangent of t."""

    ufuncs = ("arctan",)
    words = ("arctan", "atan")
    rising = True

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return arguments[0]

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.arctan(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.atan(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        slope = 1.0 / (1.0 + t * t)
        return slope, -2.0 * t * slope * slope

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return s_bend(arc.lo, arc.hi, 2.0, _STEEPEST_BEND)

    @staticmethod
    def twist(arc: Arc) -> float:
        return s_twist(arc, 0.5774, 2.0)
