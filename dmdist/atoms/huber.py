"""Huber's loss, for an argument that is not linear. That of a linear one is written in hinges."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve


class Huber(Curve):
    """t^2 / 2 up to a size of p, and its tangent beyond."""

    examples = (0.3, 1.35)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        near = np.minimum(np.abs(t), p)
        return near * (np.abs(t) - 0.5 * near)

    @staticmethod
    def value(t: float, p: float) -> float:
        return 0.5 * t * t if abs(t) <= p else p * (abs(t) - 0.5 * p)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return (t, 1.0) if abs(t) <= p else (math.copysign(p, t), 0.0)

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        return 0.0, 1.0

    @staticmethod
    def twist(arc: Arc) -> float:
        return math.inf if arc.lo <= arc.p <= arc.hi or arc.lo <= -arc.p <= arc.hi else 0.0

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        least = 0.0 if arc.lo < 0.0 < arc.hi else min(arc.at_lo, arc.at_hi)
        return least, max(arc.at_lo, arc.at_hi)
