"""The logarithm of the normal distribution, which stays finite where that itself underflows."""

import math
from typing import Any

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.base import Arc, Curve
from dmdist.compiler.kernels import inline

_LOG_PEAK_DENSITY = -0.5 * math.log(math.tau)
_TAIL, _TERMS = -20.0, 12  # Beyond this, so many terms of the asymptotic series give every digit.


class LogNdtr(Curve):
    """log(ndtr(t)). Its second derivative rises from -1 to 0."""

    ufuncs = ("log_ndtr",)
    rising = True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        from scipy.special import log_ndtr  # It takes a while to import.

        return log_ndtr(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        if t > 0.0:
            return math.log1p(-0.5 * math.erfc(math.sqrt(0.5) * t))
        if t < _TAIL:
            return _LOG_PEAK_DENSITY - 0.5 * t * t - math.log(-t) + math.log1p(-_shortfall(t))
        return math.log(0.5 * math.erfc(-math.sqrt(0.5) * t))

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        if t < _TAIL:
            slope = -t / (1.0 - _shortfall(t))
            return slope, max(-slope * slope * _shortfall(t), -1.0)
        slope = math.exp(_LOG_PEAK_DENSITY - 0.5 * t * t - at)
        return slope, -slope * (t + slope) if slope else 0.0

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return -1.0, 0.0

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        # Far to the right, the rounding of t / 2^0.5 moves the value by t^2 last places.
        return arc.at_lo * (1.0 + _drift(arc.lo)), arc.at_hi * (1.0 - _drift(arc.hi))

    @staticmethod
    def slope_terms(arc: Arc) -> float:
        return 1.0 + min(max(-arc.lo, 0.0), -_TAIL) ** 3  # t^2 / 2 is rounded before it is raised.


@inline
def _shortfall(t: float) -> float:
    """How far -t ndtr(t) / density(t) falls short of 1: 1/t^2 - 3/t^4 + 15/t^6 - ..."""
    inverse, total = 1.0 / (t * t), 0.0
    for k in range(_TERMS, 0, -1):
        total = (2 * k - 1) * inverse * (1.0 - total)
    return total


@inline
def _drift(t: float) -> float:
    return EPSILON * min(max(t, 0.0), 40.0) ** 2
