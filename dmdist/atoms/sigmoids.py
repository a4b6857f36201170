"""The hyperbolic tangent, and the logistic function."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve, of_size_one, s_bend, s_twist

_STEEPEST_BEND = 0.77  # That of tanh: 4 / 27 ** 0.5, rounded up.


class Tanh(Curve):
    """The hyperbolic tangent of t."""

    ufuncs = ("tanh",)
    words = ("tanh",)
    rising = True
    slope_terms = staticmethod(of_size_one)

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.tanh(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.tanh(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return 1.0 - at * at, -2.0 * at * (1.0 - at * at)

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return s_bend(arc.at_lo, arc.at_hi, 2.0, _STEEPEST_BEND)

    @staticmethod
    def twist(arc: Arc) -> float:
        return s_twist(arc, 0.6585, 2.0)


class Expit(Curve):
    """1 / (1 + e^-t). As (1 + tanh(t / 2)) / 2 it would lose its lower tail."""

    ufuncs = ("expit",)
    words = ("expit",)
    rising = True
    log_concave = True

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return 1.0 / (1.0 + np.exp(-t))

    @staticmethod
    def value(t: float, p: float) -> float:
        return 1.0 / (1.0 + math.exp(-t))

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return at * (1.0 - at), at * (1.0 - at) * (1.0 - 2.0 * at)

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return s_bend(arc.lo, arc.hi, 0.125, _STEEPEST_BEND / 8.0)

    @staticmethod
    def twist(arc: Arc) -> float:
        return s_twist(arc, 1.317, 0.125)

    @staticmethod
    def slope_terms(arc: Arc) -> float:
        return arc.at_hi
