"""What follows for any curve from its derivatives and its bend: lines below it, and its slopes."""

import math

from dmdist.atoms.base import Arc
from dmdist.atoms.table import (
    curve_bend,
    curve_derivatives,
    curve_end_slopes,
    curve_slope_terms,
    curve_twist,
)
from dmdist.compiler.kernels import inline


@inline
def line_below(code: int, arc: Arc, sign: float, t: float, at: float) -> tuple[float, float]:
    """The slope and intercept of a line below sign * f on the arc, close to it near t.

    Adding a (s - lo)(s - hi) / 2 lowers the function, and makes it convex if a undoes its
    greatest downward bend: then take the tangent. Or lower the secant by what it may sag.
    """
    least, most = curve_bend(code, arc)
    if sign < 0.0:
        least, most = -most, -least
    width = arc.hi - arc.lo
    if -least <= most:
        undo, slope = 0.5 * max(-least, 0.0), curve_derivatives(code, t, at, arc.p)[0]
        rise = sign * slope + undo * (2.0 * t - arc.lo - arc.hi)
        return rise, sign * at + undo * (t - arc.lo) * (t - arc.hi) - rise * t
    rise = sign * (arc.at_hi - arc.at_lo) / width
    return rise, sign * arc.at_lo - rise * arc.lo - max(most, 0.0) * width * width / 8.0


@inline
def slopes(code: int, arc: Arc) -> tuple[float, float]:
    """Bounds on the derivative, and on both one-sided derivatives at a kink."""
    first = curve_derivatives(code, arc.lo, arc.at_lo, arc.p)[0]
    last = curve_derivatives(code, arc.hi, arc.at_hi, arc.p)[0]
    low, high = curve_end_slopes(code, arc, first, last)
    least, most = curve_bend(code, arc)
    doubt = 1e-15 * curve_slope_terms(code, arc)
    if least < 0.0 < most:
        doubt += min(-least, most) * (arc.hi - arc.lo)
    return low - doubt, high + doubt


@inline
def bends(code: int, arc: Arc) -> tuple[float, float]:
    """Bounds on the second derivative, which close in on it as the arc shrinks."""
    least, most = curve_bend(code, arc)
    first = curve_derivatives(code, arc.lo, arc.at_lo, arc.p)[1]
    last = curve_derivatives(code, arc.hi, arc.at_hi, arc.p)[1]
    twist = curve_twist(code, arc)
    if twist == math.inf or math.isnan(first + last):
        return least, most
    doubt = twist * (arc.hi - arc.lo) + 1e-15 * curve_slope_terms(code, arc)
    return max(least, min(first, last) - doubt), min(most, max(first, last) + doubt)
