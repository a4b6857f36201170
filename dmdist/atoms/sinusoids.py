"""The sine and the cosine."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc, Curve
from dmdist.compiler.kernels import inline


class Sin(Curve):
    """The sine of t."""

    ufuncs = ("sin",)
    words = ("sin",)

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.sin(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.sin(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return math.cos(t), -at

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        return _wave_span(arc, 0.5 * math.pi)

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        least, most = _wave_span(arc, 0.5 * math.pi)
        return -most, -least

    @staticmethod
    def twist(arc: Arc) -> float:
        return _wave_twist(arc, 0.5 * math.pi)


class Cos(Curve):
    """The cosine of t."""

    ufuncs = ("cos",)
    words = ("cos",)

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        return np.cos(t)

    @staticmethod
    def value(t: float, p: float) -> float:
        return math.cos(t)

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        return -math.sin(t), -at

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        return _wave_span(arc, 0.0)

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        least, most = _wave_span(arc, 0.0)
        return -most, -least

    @staticmethod
    def twist(arc: Arc) -> float:
        return _wave_twist(arc, 0.0)


@inline
def _wave_span(arc: Arc, crest: float) -> tuple[float, float]:
    if not math.isfinite(arc.hi - arc.lo):
        return -1.0, 1.0
    least = -1.0 if _passes(arc, crest + math.pi) else min(arc.at_lo, arc.at_hi)
    return least, 1.0 if _passes(arc, crest) else max(arc.at_lo, arc.at_hi)


@inline
def _wave_twist(arc: Arc, crest: float) -> float:
    """Beside a crest the third derivative is at most the distance from it."""
    if not arc.hi - arc.lo < math.pi:
        return 1.0
    turns = _passes(arc, crest) or _passes(arc, crest + math.pi)
    return min(1.001 * (arc.hi - arc.lo) + 1e-15 * abs(arc.hi), 1.0) if turns else 0.0


@inline
def _passes(arc: Arc, phase: float) -> bool:
    """Whether the arc may hold the phase, plus some whole number of turns."""
    first, last = (arc.lo - phase) / math.tau, (arc.hi - phase) / math.tau
    doubt = 1e-15 * (1.0 + abs(first) + abs(last))
    return (last + doubt) // 1.0 >= first - doubt
