"""Linear constraints, as dense rows for kernels."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import inline
from dmdist.linalg.vectors import dot

_ROUNDING = 4.0 * EPSILON


class Rows(NamedTuple):
    """least <= matrix u <= most. Nothing within those is pruned; `margins` more is accepted."""

    matrix: Floats
    least: Floats
    most: Floats
    margins: Floats

    @classmethod
    def none(cls, n: int) -> "Rows":
        """No rows, in n variables."""
        return cls(np.zeros((0, n)), *np.zeros((3, 0)))

    @classmethod
    def joined(cls, *parts: "Rows") -> "Rows":
        """Several sets of rows as one, in order."""
        return cls(*map(np.concatenate, zip(*parts)))

    def picked(self, which: Any) -> "Rows":
        """The rows that an index or a mask picks."""
        return Rows(*(np.ascontiguousarray(part[which]) for part in self))

    def in_terms_of(self, corner: Floats, unit: float) -> "Rows":
        """The rows in terms of v, where u = corner + unit * v."""
        there = self.matrix @ corner
        rounding = _ROUNDING * (np.abs(self.matrix) @ np.abs(corner))
        matrix = np.ascontiguousarray(unit * self.matrix)
        return Rows(
            matrix, self.least - there - rounding, self.most - there + rounding, self.margins
        )

    def admit(self, u: Floats) -> Any:
        """Whether they accept a point, or each of several."""
        at = u @ self.matrix.T
        return ((self.least - self.margins <= at) & (at <= self.most + self.margins)).all(axis=-1)


def is_equality(least: Any, most: Any, margin: Any) -> Any:
    """Whether a constraint's sides are one, but for its tolerance; or that of each of several."""
    return most - least <= 4.0 * margin


@inline
def admits(rows: Rows, u: Floats) -> bool:
    """Whether they accept a point."""
    for k in range(len(rows.least)):
        at = dot(rows.matrix[k], u)
        if not rows.least[k] - rows.margins[k] <= at <= rows.most[k] + rows.margins[k]:
            return False
    return True
