"""The one-argument functions of a tape: their values, ranges, slopes, and lines below them."""

import math
from typing import NamedTuple

from dmdist.compiler.kernels import inline

VARIABLE, LINEAR, SUM, PRODUCT, MAX, RATE = range(6)
POWER, EXP, LOG, LOG1P, XLOGX, ABS, TANH, SIN, COS, EXPM1, EXPIT = range(6, 17)

_STEEPEST_TANH_BEND = 0.77  # 4 / 27 ** 0.5, rounded up


class Arc(NamedTuple):
    """A function over lo <= t <= hi, with its values at both ends. `power` is for POWER."""

    kind: int
    power: float
    lo: float
    hi: float
    at_lo: float
    at_hi: float


def start(kind: int, power: float) -> float:
    """The function is undefined below this."""
    if kind == XLOGX or kind == LOG or (kind == POWER and power % 1.0 != 0.0):
        return 0.0
    return -1.0 if kind == LOG1P else -math.inf


@inline
def value(kind: int, power: float, t: float) -> float:
    """The function at t; NaN where it is undefined."""
    if kind == POWER:
        return _raised(t, power)
    if kind == LOG:
        return math.log(t)
    if kind == XLOGX:
        return 0.0 if t == 0.0 else t * math.log(t)
    if kind == EXP:
        return math.exp(t)
    if kind == LOG1P:
        return math.log1p(t)
    if kind == ABS:
        return abs(t)
    if kind == TANH:
        return math.tanh(t)
    if kind == EXPM1:
        return math.expm1(t)
    if kind == EXPIT:
        return 1.0 / (1.0 + math.exp(-t))
    return math.sin(t) if kind == SIN else math.cos(t)


@inline
def _raised(t: float, power: float) -> float:
    if power == -1.0:
        return 1.0 / t
    if power == 1.0 or power == 2.0:
        return t if power == 1.0 else t * t
    if power == 3.0 or power == 4.0:
        return t * t * (t if power == 3.0 else t * t)
    return math.sqrt(t) if power == 0.5 else t**power


@inline
def slope(kind: int, power: float, t: float, at: float) -> float:
    """The derivative at t, where the function's value is `at`."""
    if kind == POWER:
        return -at * at if power == -1.0 else power * _raised(t, power - 1.0)
    if kind == LOG:
        return 1.0 / t
    if kind == XLOGX:
        return at / t + 1.0 if t > 0.0 else -math.inf
    if kind == EXP:
        return at
    if kind == LOG1P:
        return 1.0 / (1.0 + t)
    if kind == ABS:
        return math.copysign(1.0, t)
    if kind == TANH:
        return 1.0 - at * at
    if kind == EXPM1:
        return at + 1.0
    if kind == EXPIT:
        return at * (1.0 - at)
    return math.cos(t) if kind == SIN else -math.sin(t)


@inline
def second_derivative(kind: int, power: float, t: float, at: float) -> float:
    """At t, where the function's value is `at`; 0 for ABS."""
    if kind == POWER:
        return power * (power - 1.0) * (1.0 if power == 2.0 else at / (t * t))
    if kind == LOG or kind == LOG1P:
        return -1.0 / (t + (kind == LOG1P)) ** 2
    if kind == XLOGX:
        return 1.0 / t
    if kind == TANH:
        return -2.0 * at * (1.0 - at * at)
    if kind == EXPIT:
        return at * (1.0 - at) * (1.0 - 2.0 * at)
    if kind == EXP or kind == EXPM1:
        return at + (kind == EXPM1)
    return 0.0 if kind == ABS else -at


@inline
def crosses_pole(arc: Arc) -> bool:
    """Whether the arc reaches a pole from below. One that starts at a pole is whole."""
    return arc.kind == POWER and arc.power < 0.0 and arc.lo < 0.0 <= arc.hi


@inline
def span(arc: Arc) -> tuple[float, float]:
    """The least and greatest values: at the ends, or at a turning point between them."""
    least, most = min(arc.at_lo, arc.at_hi), max(arc.at_lo, arc.at_hi)
    if crosses_pole(arc):
        return (least if arc.power % 2.0 == 0.0 else -math.inf), math.inf
    if arc.kind == ABS or arc.kind == POWER:
        if arc.lo < 0.0 < arc.hi:
            least = min(least, 0.0)
    elif arc.kind == XLOGX:
        if arc.lo < 1.0 / math.e < arc.hi:
            least = -1.0 / math.e
    elif arc.kind == SIN or arc.kind == COS:
        if not math.isfinite(arc.hi - arc.lo):
            return -1.0, 1.0
        crest = 0.5 * math.pi if arc.kind == SIN else 0.0
        most = 1.0 if _passes(arc, crest) else most
        least = -1.0 if _passes(arc, crest + math.pi) else least
    return least, most


@inline
def _passes(arc: Arc, phase: float) -> bool:
    """Whether the arc may hold the phase, plus some whole number of turns."""
    first, last = (arc.lo - phase) / math.tau, (arc.hi - phase) / math.tau
    doubt = 1e-15 * (1.0 + abs(first) + abs(last))
    return (last + doubt) // 1.0 >= first - doubt


@inline
def bend(arc: Arc) -> tuple[float, float]:
    """Bounds on the second derivative. Where its sign is fixed, only the sign is given."""
    kind, power = arc.kind, arc.power
    if kind == SIN or kind == COS:
        least, most = span(arc)
        return -most, -least
    if kind == TANH:
        return (
            -min(2.0 * max(arc.at_hi, 0.0), _STEEPEST_TANH_BEND),
            min(2.0 * max(-arc.at_lo, 0.0), _STEEPEST_TANH_BEND),
        )
    if kind == EXPIT:  # It is (1 + tanh(t / 2)) / 2.
        return (
            -min(max(arc.hi, 0.0), _STEEPEST_TANH_BEND) / 8.0,
            min(max(-arc.lo, 0.0), _STEEPEST_TANH_BEND) / 8.0,
        )
    convex = kind != LOG and kind != LOG1P
    if kind == POWER:
        odd = arc.lo < 0.0 and power % 2.0 == 1.0
        if odd and arc.hi > 0.0:
            factor = power * (power - 1.0)
            return factor * _raised(arc.lo, power - 2.0), factor * _raised(arc.hi, power - 2.0)
        convex = not (odd or 0.0 < power < 1.0)
    return (0.0, math.inf) if convex else (-math.inf, 0.0)


@inline
def line_below(arc: Arc, sign: float, t: float, at: float) -> tuple[float, float]:
    """The slope and intercept of a line below sign * f on the arc, close to it near t.

    Adding a (s - lo)(s - hi) / 2 lowers the function, and makes it convex if a undoes its
    greatest downward bend: then take the tangent. Or lower the secant by what it may sag.
    """
    least, most = bend(arc)
    if sign < 0.0:
        least, most = -most, -least
    width = arc.hi - arc.lo
    if -least <= most:
        undo = 0.5 * max(-least, 0.0)
        rise = sign * slope(arc.kind, arc.power, t, at) + undo * (2.0 * t - arc.lo - arc.hi)
        return rise, sign * at + undo * (t - arc.lo) * (t - arc.hi) - rise * t
    rise = sign * (arc.at_hi - arc.at_lo) / width
    return rise, sign * arc.at_lo - rise * arc.lo - max(most, 0.0) * width * width / 8.0


@inline
def slope_doubt(arc: Arc) -> float:
    """The size of the terms whose difference is the slope, where it is one."""
    if arc.kind < XLOGX:
        return 0.0
    return arc.at_hi if arc.kind == EXPIT else 1.0


@inline
def slopes(arc: Arc) -> tuple[float, float]:
    """Bounds on the derivative, and on both one-sided derivatives at a kink."""
    if arc.kind == ABS and arc.lo <= 0.0 <= arc.hi:
        return -1.0, 1.0
    first = slope(arc.kind, arc.power, arc.lo, arc.at_lo)
    last = slope(arc.kind, arc.power, arc.hi, arc.at_hi)
    least, most = bend(arc)
    doubt = 1e-15 * slope_doubt(arc)
    if least < 0.0 < most:
        doubt += min(-least, most) * (arc.hi - arc.lo)
    return min(first, last) - doubt, max(first, last) + doubt
