"""Comparisons, as the numbers 0 and 1."""

import math
from collections.abc import Sequence
from typing import Any

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve


def _flat(t: float, at: float, p: float) -> tuple[float, float]:
    return 0.0, 0.0


def _bend(arc: Arc) -> tuple[float, float]:
    return (-math.inf, math.inf) if arc.at_lo < arc.at_hi else (0.0, 0.0)


def _twist(arc: Arc) -> float:
    return math.inf if arc.at_lo < arc.at_hi else 0.0


def _end_slopes(arc: Arc, first: float, last: float) -> tuple[float, float]:
    return 0.0, math.inf if arc.lo <= arc.p <= arc.hi else 0.0


class Above(Curve):
    """t > p"""

    examples, jumps = (0.0, 0.3), True
    derivatives, bend = staticmethod(_flat), staticmethod(_bend)
    twist, end_slopes = staticmethod(_twist), staticmethod(_end_slopes)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return 1.0 * (t > p)

    @staticmethod
    def value(t: float, p: float) -> float:
        return 1.0 * (t > p)


class AtLeast(Curve):
    """t >= p"""

    examples, jumps = (0.0, 0.3), True
    derivatives, bend = staticmethod(_flat), staticmethod(_bend)
    twist, end_slopes = staticmethod(_twist), staticmethod(_end_slopes)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return 1.0 * (t >= p)

    @staticmethod
    def value(t: float, p: float) -> float:
        return 1.0 * (t >= p)
