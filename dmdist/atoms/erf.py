"""The error function."""

import math
from collections.abc import Sequence
from typing import Any

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve, s_bend

_SLOPE_AT_ZERO = 2.0 / math.sqrt(math.pi)
_STEEPEST_BEND = 0.97  # (8 / (pi e)) ** 0.5, rounded up.


class Erf(Curve):
    """erf t"""

    ufuncs = ("erf",)
    words = ("erf",)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return arguments[0]

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        from scipy.special import erf  # It takes a while to import.

        return erf(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.erf(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        slope = _SLOPE_AT_ZERO * math.exp(-t * t)
        return slope, -2.0 * t * slope

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return s_bend(arc.lo, arc.hi, 2.01 * _SLOPE_AT_ZERO, _STEEPEST_BEND)

    @staticmethod
    def slope_terms(arc: Arc) -> float:
        return 0.4  # t^2 is rounded before it is raised, and t^2 times the slope is below this.
