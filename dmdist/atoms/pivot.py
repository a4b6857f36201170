"""A pivot in the factorisation of a positive semidefinite matrix."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve, convex


class Pivot(Curve):
    """max(t, p). Below the floor p a pivot is all rounding, and its matrix is singular."""

    examples = (0.01,)
    bend = staticmethod(convex)

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.maximum(t, p)

    @staticmethod
    def value(t: float, p: float) -> float:
        return max(t, p)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return 1.0 * (t > p), 0.0

    @staticmethod
    def twist(arc: Arc) -> float:
        return math.inf if arc.lo <= arc.p <= arc.hi else 0.0

    @staticmethod
    def end_slopes(arc: Arc, first: float, last: float) -> tuple[float, float]:
        return first, 1.0 * (arc.hi >= arc.p)
