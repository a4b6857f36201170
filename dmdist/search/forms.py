"""A quadratic as the quadratic searches see it: y'My on the unit simplex."""

from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.search.contract import HEADER
from dmdist.search.domain import Domain

KIND, PAYLOAD = HEADER, HEADER + 1
SUPPORT_ROW, BOX_ROW = 0.0, 1.0


class Form(NamedTuple):
    """y is each variable's part of the mass that the lower bounds leave free.

    The variables are sorted by M's diagonal, so that differences are taken from small entries.
    """

    matrix: Floats
    order: Ints
    domain: Domain
    units: float
    """On a grid, how many counts are free; else 0."""
    magnitude: float
    """The size of the entries that matter. A huge positive one only keeps its variables small."""

    @classmethod
    def of(cls, bordered: Floats, domain: Domain, *, whole: bool) -> "Form":
        """From the matrix B of (x, 1)' B (x, 1)."""
        n = len(domain.lo)
        spare, corner = domain.spare / domain.divisor, np.append(domain.lo / domain.divisor, 1.0)
        quadratic = bordered[:n, :n] * (0.5 * spare * spare)
        slope = (bordered @ corner + corner @ bordered)[:n]
        half = quadratic + (0.5 * (spare * slope + corner @ bordered @ corner))[:, None]
        order = np.argsort(half.diagonal(), kind="stable")
        matrix = (half + half.T).take(order, axis=0).take(order, axis=1)
        magnitude = max(abs(matrix[0, 0]), -matrix.min())
        return cls(matrix, order, domain, domain.spare if whole else 0.0, float(magnitude))

    @property
    def free(self) -> Domain:
        """Where a search's points lie: they are y, or on a grid the free counts."""
        mass, domain = self.units or 1.0, self.domain
        room = (domain.hi - domain.lo)[self.order]
        if not self.units:
            room = room / domain.spare if domain.capped else room
        return Domain(np.zeros(len(room)), room, mass, mass, self.units > 0)

    def locate(self, point: Floats) -> Floats:
        """A search's point in the domain's units."""
        u = self.domain.lo.copy()
        u[self.order] += point if self.units else point * self.domain.spare
        return u

    def seed(self, start: Floats | None) -> Floats:
        """A search's point from one in the domain's units, or else the best vertex, as it fits."""
        free = self.free
        if start is not None and self.domain.spare > 0:
            return (start - self.domain.lo)[self.order] * (free.mass / self.domain.spare)
        return np.diff(np.minimum(np.cumsum(free.box()[1]), free.mass), prepend=0.0)

    def least_possible(self) -> float:
        """A lower bound: with g the least entry, y'My >= g + sum of (M_ii - g) y_i^2."""
        least = float(self.matrix.min())
        excess = self.matrix.diagonal() - least
        return least + (1.0 / float((1.0 / excess).sum()) if excess[0] > 1e-300 else 0.0)
