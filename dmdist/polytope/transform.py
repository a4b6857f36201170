"""Between the user's variables and a search's, which are not negative and have a fixed sum."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats

_INTEGER = 1e-7


class Transform(NamedTuple):
    """The user's x is a search's times `scale`, plus `shift`.

    With `slack`, one more variable makes up the sum.

    On a grid `divisor` is the counts in a unit, and the shift is integer counts; else it is 0.
    Where variables have grids of their own it is an array, and their scales are their steps.
    """

    shift: Floats
    slack: bool = False
    divisor: Any = 0.0
    scale: Any = 1.0
    """A power of two for each variable, if they are in units of very different sizes."""
    total: float = 1.0
    """What a search's variables sum to, if one of them is a slack."""

    @classmethod
    def plain(cls, n: int) -> "Transform":
        """The transform that changes nothing."""
        return cls(np.zeros(n))

    @property
    def width(self) -> int:
        """How many variables a search has."""
        return len(self.shift) + self.slack

    @property
    def is_plain(self) -> bool:
        """Whether it changes nothing."""
        return not (self.slack or np.count_nonzero(self.shift) or self.is_scaled)

    @property
    def is_scaled(self) -> bool:
        """Whether any variable has a unit of its own."""
        return not isinstance(self.scale, float)

    @property
    def origin(self) -> Floats:
        """The shift in a search's units, with a 0 for any slack."""
        return np.append(self.shift / self.scale, [0.0] * self.slack)

    def then(self, inner: "Transform") -> "Transform":
        """This transform, which has no slack, followed by another."""
        shift, scale = self.shift + inner.shift * self.scale, self.scale * inner.scale
        return inner._replace(shift=shift, scale=scale)

    def back(self, points: Floats) -> Floats:
        """A search's points as the user's. On a grid each is exactly its count over the divisor."""
        if self.is_plain:
            return points
        x = points[..., : len(self.shift)] * self.scale + self.shift
        if not np.any(self.divisor):
            return x
        counts = np.rint(x * self.divisor) + 0.0
        on_grid = (np.abs(x * self.divisor - counts) < _INTEGER) & (self.divisor > 0)
        return np.divide(counts, self.divisor, out=x, where=on_grid)

    def forth(self, x: Floats) -> Floats:
        """One of the user's points in a search's variables."""
        shifted = (x - self.shift) / self.scale
        return np.append(shifted, max(self.total - shifted.sum(), 0.0)) if self.slack else shifted


def outer_value(value: float, shift: float, divisor: float) -> float:
    """`Transform.back` for one variable, in compiled code."""
    x = value + shift
    count = np.rint(x * divisor) + 0.0
    return count / divisor if divisor > 0.0 and abs(x * divisor - count) < _INTEGER else x
