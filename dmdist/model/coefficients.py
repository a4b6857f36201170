"""Arithmetic on coefficients in twice double precision.

Simplifying multiplies coefficients and adds those of like terms, which may then cancel. With what
each step rounded off kept beside it, a coefficient is still right to its last place at the end.
An `Exact` one, in a graph that is traced for a proof, needs none of that.
"""

import decimal
import math

from dmdist.rationals import Exact

_SPLITTER = 2.0**27 + 1.0
_NEGLIGIBLE = 2.0**-100
_DIGITS = decimal.Context(prec=40)


class Rounded(float):
    """A number that no double holds: it is this one plus `rest`."""

    __slots__ = ("rest",)
    rest: float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rounded) and (float(self), self.rest) == (float(other), other.rest)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = float.__hash__


def plus(a: float, b: float) -> float:
    """a + b, by Knuth's exact sum."""
    if not (a and b):
        return a or b
    if type(total := a + b) is Exact:
        return total
    from_b = total - a
    lost = (a - (total - from_b)) + (b - from_b)
    return _joined(total, lost + (getattr(a, "rest", 0.0) + getattr(b, "rest", 0.0)))


def times(a: float, b: float) -> float:
    """a * b, by Dekker's exact product."""
    if a == 1.0 or b == 1.0:
        return b if a == 1.0 else a
    if type(product := a * b) is Exact:
        return product
    a_wide, b_wide = _SPLITTER * a, _SPLITTER * b
    a_high, b_high = a_wide - (a_wide - a), b_wide - (b_wide - b)
    a_low, b_low = a - a_high, b - b_high
    lost = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    return _joined(product, lost + a * getattr(b, "rest", 0.0) + b * getattr(a, "rest", 0.0))


def quotient(a: float, b: float) -> float:
    """a / b, for a b that is not 0."""
    if type(first := a / b) is Exact:
        return first
    return _joined(first, plus(a, times(-first, b)) / b)


def logarithm(a: float) -> float:
    """log(a), for a positive and finite a."""
    exact = _DIGITS.ln(decimal.Decimal(float(a)))
    nearest = float(exact)
    lost = float(_DIGITS.subtract(exact, decimal.Decimal(nearest)))
    return _joined(nearest, lost + getattr(a, "rest", 0.0) / a)


def _joined(large: float, small: float) -> float:
    if not (small and math.isfinite(small)):
        return large
    nearest = large + small
    rest = small - (nearest - large)
    if abs(rest) <= _NEGLIGIBLE * abs(nearest):
        return nearest
    number = Rounded(nearest)
    number.rest = rest
    return number
