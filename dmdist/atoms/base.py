"""What there is to know about a function. The static methods run in kernels, and `numpy` does not.

`p` is a node's own number, such as a power's exponent.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline


class Atom:
    """A function of one or two arguments. The class itself stands for it."""

    ufuncs: ClassVar[tuple[str, ...]] = ()
    """The atom's names in NumPy and `scipy.special`."""
    words: ClassVar[tuple[str, ...]] = ()
    """The atom's names in a formula's text."""
    examples: ClassVar[tuple[float, ...]] = (0.0,)
    """Values of p that cover its cases, for the tests."""
    commutative = False
    logarithm = False
    jumps = False
    rising = False
    """Whether it rises wherever it is defined."""
    log_concave = False
    """Whether it is positive and rising, with a concave logarithm."""

    @classmethod
    def degree(cls, degrees: Sequence[float], p: float) -> float:
        """The degree as a polynomial, given the arguments' degrees; infinite if it is none."""
        return math.inf

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        """Whether it is never negative, given which of its arguments are not."""
        return False

    @classmethod
    def start(cls, p: float) -> float:
        """The least first argument at which the atom is defined."""
        return -math.inf

    @classmethod
    def has_pole(cls, p: float) -> bool:
        """Whether it is infinite at 0."""
        return False


class Arc(NamedTuple):
    """A curve over lo <= t <= hi, with its values at both ends."""

    p: float
    lo: float
    hi: float
    at_lo: float
    at_hi: float


class Curve(Atom):
    """A function of one argument. Its envelopes follow from `derivatives` and `bend`."""

    @staticmethod
    def numpy(t: Floats, p: float) -> Any:
        """The function's values at an array of arguments."""
        raise NotImplementedError

    @staticmethod
    def value(t: float, p: float) -> float:
        """The function's value, or NaN where it is undefined."""
        raise NotImplementedError

    @staticmethod
    def derivatives(t: float, at: float, p: float) -> tuple[float, float]:
        """The first and the second, at a t where its value is `at`."""
        raise NotImplementedError

    @staticmethod
    def bend(arc: Arc) -> tuple[float, float]:
        """Bounds on the second derivative. Where its sign is fixed, the sign is enough."""
        raise NotImplementedError

    @staticmethod
    def twist(arc: Arc) -> float:
        """0 where the second derivative is monotone; else a bound on the size of the third."""
        return 0.0

    @staticmethod
    def span(arc: Arc) -> tuple[float, float]:
        """The least and greatest values. By default they are at the ends."""
        return min(arc.at_lo, arc.at_hi), max(arc.at_lo, arc.at_hi)

    @staticmethod
    def end_slopes(arc: Arc, first: float, last: float) -> tuple[float, float]:
        """The least and greatest of the slopes at the ends, on both sides of any kink there."""
        return min(first, last), max(first, last)

    @staticmethod
    def slope_terms(arc: Arc) -> float:
        """The size of the terms of the slope, if that is computed as a difference."""
        return 0.0


class Bivariate(Atom):
    """A function of two arguments. From `span` on, a and b are their cells."""

    @staticmethod
    def numpy(a: Floats, b: Floats, p: float) -> Any:
        """The function's values at arrays of arguments."""
        raise NotImplementedError

    @staticmethod
    def value(a: float, b: float, p: float) -> float:
        """The function's value at two numbers."""
        raise NotImplementedError

    @staticmethod
    def partials(a: float, b: float) -> tuple[float, float]:
        """The derivatives in a and in b."""
        raise NotImplementedError

    @staticmethod
    def bends(a: float, b: float) -> tuple[float, float, float]:
        """The second derivatives: in a, in a and b, and in b."""
        raise NotImplementedError

    @staticmethod
    def span(a: Any, b: Any) -> tuple[float, float]:
        """The least and greatest values over the two intervals."""
        raise NotImplementedError

    @staticmethod
    def slopes(a: Any, b: Any) -> tuple[float, float, float, float]:
        """Bounds there on the derivative in a, and then on that in b."""
        raise NotImplementedError

    @staticmethod
    def plane(sign: float, a: Any, b: Any) -> tuple[float, float, float]:
        """The slopes and intercept of a plane below sign * f, highest at the cells' point."""
        raise NotImplementedError

    @staticmethod
    def relax(cell: Any, a: Any, b: Any) -> float:
        """Passes the cell's weight, score and stiffness on, through a plane below weight * f.

        Returns the plane's constant term. Both intervals are finite.
        """
        raise NotImplementedError


def convex(arc: Arc) -> tuple[float, float]:
    """The bend of a convex curve."""
    return 0.0, math.inf


def concave(arc: Arc) -> tuple[float, float]:
    """The bend of a concave curve."""
    return -math.inf, 0.0


def of_size_one(arc: Arc) -> float:
    """The terms of a slope such as 1 - f^2."""
    return 1.0


@inline
def s_bend(lo: float, hi: float, growth: float, steepest: float) -> tuple[float, float]:
    """The bend of an S round 0, whose size is at most `growth` times |t|, and `steepest`."""
    return -min(growth * max(hi, 0.0), steepest), min(growth * max(-lo, 0.0), steepest)


@inline
def s_twist(arc: Arc, peak: float, greatest: float) -> float:
    """The twist of an S that bends most at -`peak` and `peak`, which are right to three places."""
    near, far = 0.999 * peak, 1.001 * peak
    turns = (arc.lo <= far and arc.hi >= near) or (arc.lo <= -near and arc.hi >= -far)
    return greatest if turns else 0.0
