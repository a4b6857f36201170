"""The error function, and the normal distribution's."""

import math
from collections.abc import Sequence
from typing import Any

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.base import Arc, Curve, s_bend, s_twist
from dmdist.compiler.kernels import inline

_SLOPE_AT_ZERO = 2.0 / math.sqrt(math.pi)
_PEAK_DENSITY = 1.0 / math.sqrt(math.tau)
_STEEPEST_BEND = 0.97  # (8 / (pi e)) ** 0.5, rounded up.


class Erf(Curve):
    """The error function of t."""

    ufuncs = ("erf",)
    words = ("erf",)
    rising = True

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
    def twist(arc: Arc) -> float:
        return s_twist(arc, 0.7071, 2.01 * _SLOPE_AT_ZERO)

    @staticmethod
    def slope_terms(arc: Arc) -> float:
        return 0.4  # t^2 is rounded before it is raised, and t^2 times the slope is below this.


class Ndtr(Curve):
    """The chance that a standard normal variable is below t. By erf it would lose its tail."""

    ufuncs = ("ndtr",)
    words = ("ndtr",)
    rising = True
    log_concave = True

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        from scipy.special import erfc

        return 0.5 * erfc(-math.sqrt(0.5) * t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return 0.5 * math.erfc(-math.sqrt(0.5) * t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        density = _PEAK_DENSITY * math.exp(-0.5 * t * t)
        return density, -t * density

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return s_bend(arc.lo, arc.hi, 0.4, _STEEPEST_BEND / 4.0)

    @staticmethod
    def twist(arc: Arc) -> float:
        return s_twist(arc, 1.0, 0.4)

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        # Far in the tail, the rounding of t / 2^0.5 moves the value by t^2 last places.
        return arc.at_lo * (1.0 - _drift(arc.lo)), arc.at_hi * (1.0 + _drift(arc.hi))

    @staticmethod
    def slope_terms(arc: Arc) -> float:
        return min(arc.at_hi * (1.0 + min(arc.hi * arc.hi, 1600.0)) ** 2, 0.4)


@inline
def _drift(t: float) -> float:
    return EPSILON * min(max(-t, 0.0), 40.0) ** 2
