"""The exponential, and the same less 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Curve, convex, of_size_one


class Exp(Curve):
    """The exponential e^t."""

    ufuncs = ("exp",)
    words = ("exp",)
    rising = True
    bend = staticmethod(convex)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.exp(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.exp(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return at, at


class Expm1(Curve):
    """e^t - 1, which keeps its digits near 0."""

    ufuncs = ("expm1",)
    words = ("expm1",)
    rising = True
    bend = staticmethod(convex)
    slope_terms = staticmethod(of_size_one)

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.expm1(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.expm1(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return at + 1.0, at + 1.0
