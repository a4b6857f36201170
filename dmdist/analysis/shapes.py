"""How a function bends, and the rules by which that passes through sums, powers and products.

Plain convexity is too coarse for a norm or a geometric mean, whose inner parts are more than convex
and less than concave. So a function f >= 0 is graded by the powers a for which f^a / a is convex,
or concave, with log f at a = 0. A square is convex from 1/2 up; x y is concave up to 1/2.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Shape(NamedTuple):
    """A function's two grades. For a function of either sign, each is 1 or none."""

    convex_from: float = math.inf
    concave_to: float = -math.inf
    nonnegative: bool = False

    @classmethod
    def plain(cls, convex: bool, concave: bool, nonnegative: bool = False) -> "Shape":
        """The shape of a function that is only known to be convex, concave, both or neither."""
        return cls(1.0 if convex else math.inf, 1.0 if concave else -math.inf, nonnegative)

    @property
    def convex(self) -> bool:
        """Whether the function itself is convex."""
        return self.convex_from <= 1.0

    @property
    def concave(self) -> bool:
        """Whether the function itself is concave."""
        return self.concave_to >= 1.0

    def times(self, factor: float) -> "Shape":
        """The shape of a multiple of the function."""
        return self if factor > 0 else Shape.plain(self.concave, self.convex)

    def joined(self, other: "Shape") -> "Shape":
        """All that two accounts of one function show."""
        return Shape(
            min(self.convex_from, other.convex_from),
            max(self.concave_to, other.concave_to),
            self.nonnegative or other.nonnegative,
        )

    def raised(self, p: float) -> "Shape":
        """The shape of a power of the function, which must not be negative."""
        ends = self.convex_from / p, self.concave_to / p
        return Shape(*(ends if p > 0 else ends[::-1]), True)


UNKNOWN, AFFINE, CONSTANT = Shape(), Shape(1.0, 1.0), Shape(-math.inf, math.inf)


def worst(shapes: Iterable[Shape]) -> Shape:
    """What holds for all."""
    convex_from, concave_to, nonnegative = zip(*shapes)
    return Shape(max(convex_from), min(concave_to), all(nonnegative))


def of_sum(shapes: Iterable[Shape]) -> Shape:
    """The shape of a sum, by Minkowski's inequality if no term is negative."""
    each = worst(shapes)
    if not each.nonnegative:
        return Shape.plain(each.convex, each.concave)
    return Shape(
        each.convex_from if each.convex else math.inf,
        each.concave_to if each.concave else -math.inf,
        True,
    )


def of_product(a: Shape, b: Shape) -> Shape:
    """The shape of a product of nonnegative factors, by Hölder's inequality."""
    return Shape(-_mean(-a.convex_from, -b.convex_from), _mean(a.concave_to, b.concave_to), True)


def _mean(a: float, b: float) -> float:
    if a == b == 0.0:
        return 0.0
    if not a + b > 0.0:
        return -math.inf
    return min(a, b) if max(a, b) == math.inf else a * b / (a + b)
