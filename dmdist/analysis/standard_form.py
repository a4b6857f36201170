"""A quadratic as the quadratic searches see it: y'My on the unit simplex."""

import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.linalg.dual_simplex import Rows
from dmdist.model.offsets import dwarfs, middle
from dmdist.polytope.cardinality import NO_CARDINALITY, Cardinality
from dmdist.polytope.domain import Domain
from dmdist.polytope.duplicates import DuplicateColumns
from dmdist.stopping import check_stop
from dmdist.tree.search import HEADER

KIND, PAYLOAD = HEADER, HEADER + 1
SUPPORT_NODE, BOX_NODE, PERSPECTIVE_NODE = 0.0, 1.0, 2.0


class StandardForm(NamedTuple):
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
    offset: float
    allowance: float
    """The quadratic is offset + y'My to within this, apart from the last places of M's entries."""
    duplicates: DuplicateColumns
    rows: Rows
    """The constraints, on a search's points."""
    cardinality: Cardinality = NO_CARDINALITY
    """On a search's points too."""
    zero: Floats = NO_CARDINALITY.zero
    """The cardinality constraint's, in the domain's units."""

    @classmethod
    def of(
        cls, bordered: Floats, domain: Domain, rows: Rows, *, integer: bool, presolve: bool = True
    ) -> "StandardForm":
        """From B in (x, 1)' B (x, 1), and rows on x. To presolve is to take common offsets out."""
        n, total = len(domain.lo), domain.mass / domain.divisor
        spare, corner = domain.spare / domain.divisor, np.append(domain.lo / domain.divisor, 1.0)
        offsets = []
        if presolve:
            bordered = _symmetric_part(bordered)
            for part, reach in ((bordered[:n, :n], total**2), (bordered[n, :n], 2.0 * total)):
                offsets.append(reach * _take_offset(part))
            bordered[:n, n] = bordered[n, :n]
        check_stop()
        # The errors in M's entries are relative, but for what negative terms have cancelled.
        lows = bordered[:n, :n].min(), (bordered[n, :n] + bordered[:n, n]).min(), bordered[n, n]
        cancelled = -(np.minimum(lows, 0.0) @ [total**2, total, 1.0])
        quadratic = bordered[:n, :n] * (0.5 * spare * spare)
        rises = spare * (bordered @ corner + corner @ bordered)[:n]
        constant = corner @ bordered @ corner
        typical = middle(np.abs(2.0 * quadratic.diagonal() + rises))
        if presolve and dwarfs(constant, typical):
            offsets, constant = [*offsets, constant], 0.0
        half = quadratic + (0.5 * (rises + constant))[:, None]
        order = np.argsort(half.diagonal(), kind="stable")
        check_stop()
        matrix = (half + half.T).take(order, axis=0).take(order, axis=1)
        check_stop()
        growth = 4.0 + math.sqrt(np.count_nonzero(domain.lo))
        allowance = EPSILON * (growth * cancelled + 0.5 * growth * sum(map(abs, offsets)))
        duplicates = _duplicates(bordered, rows, domain) if presolve else DuplicateColumns(domain)
        scales = _magnitude(matrix), math.fsum(offsets), float(allowance)
        units = domain.spare if integer else 0.0
        rows = rows.in_terms_of(corner[:n], 1.0 / domain.divisor if units else spare, order)
        return cls(matrix, order, domain, units, *scales, duplicates, rows)

    def has_cardinality(self, cardinality: Cardinality) -> "StandardForm":
        """With a cardinality constraint in the domain's units, under which no column is merged."""
        form = self._replace(duplicates=DuplicateColumns(self.domain), zero=cardinality.zero)
        return form._replace(cardinality=cardinality.mapped(form._inner, form.free))

    def reduced(self) -> "StandardForm":
        """The same, with one variable for each group of twins, and none that is pinned."""
        domain = self.duplicates.merged()
        kept = np.flatnonzero((domain.hi > domain.lo)[self.order])
        if len(kept) in (0, len(self.order)):
            return self
        matrix = self.matrix[np.ix_(kept, kept)]
        rows = self.rows._replace(matrix=self.rows.matrix.take(kept, axis=1))
        return self._replace(
            matrix=matrix,
            order=self.order[kept],
            domain=domain,
            magnitude=_magnitude(matrix),
            rows=rows,
        )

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
        out = self.order[point == self.cardinality.zero] if self.cardinality.binds else []
        u[out] = self.zero[out]
        return self.duplicates.spread(u)

    def seed(self, start: Floats | None) -> Floats:
        """A search's point from one in the domain's units, or else the best vertex, as it fits."""
        free = self.free
        if start is not None and self.domain.spare > 0:
            return self._inner(start)
        filled = np.minimum(np.cumsum(free.box()[1]), free.mass)
        filled[1:] -= filled[:-1]
        return filled

    def size_at(self, u: Floats) -> float:
        """y'|M|y at a point of the domain, or the least entry that could stand in for a 0."""
        y, diagonal = self._shares(u) / (self.domain.spare or 1.0), self.matrix.diagonal()
        support, empty = np.flatnonzero(y), np.flatnonzero(diagonal == 0)
        size = float(y[support] @ np.abs(self.matrix[np.ix_(support, support)]) @ y[support])
        entries = np.abs(np.append(diagonal, self.matrix[np.ix_(empty, empty)]))
        return size or float(entries[entries > 0].min(initial=entries.max()))

    def _inner(self, u: Floats) -> Floats:
        return self._shares(u) / (1.0 if self.units else self.domain.spare or 1.0)

    def _shares(self, u: Floats) -> Floats:
        return np.asarray((self.duplicates.gather(u) - self.domain.lo)[self.order])

    def least_possible(self) -> float:
        """A lower bound: with g the least entry, y'My >= g + sum of (M_ii - g) y_i^2."""
        least = float(self.matrix.min())
        excess = self.matrix.diagonal() - least
        return least + (1.0 / float((1.0 / excess).sum()) if excess[0] > 1e-300 else 0.0)


def _symmetric_part(matrix: Floats) -> Floats:
    part = matrix + matrix.T
    part *= 0.5
    return part


def _take_offset(entries: Floats) -> float:
    """Subtracts the least entry from all, if that leaves little, and returns it; else 0."""
    least = float(entries.min())
    typical = middle(entries.diagonal() if entries.ndim == 2 else entries)
    if len(entries) == 1 or not dwarfs(least, typical - least):
        return 0.0
    entries -= least
    return least


def _magnitude(matrix: Floats) -> float:
    return float(max(abs(matrix[0, 0]), -matrix.min()))


def _duplicates(symmetric: Floats, rows: Rows, domain: Domain) -> DuplicateColumns:
    """A twin's row holds its diagonal entry twice, which few other rows do."""
    square = symmetric[:-1, :-1]
    if np.diff(np.sort(square.diagonal())).all():
        return DuplicateColumns(domain)
    repeats = np.count_nonzero(square == square.diagonal()[:, None], axis=1)
    known = np.hstack([symmetric[:-1], rows.matrix.T]) if len(rows.least) else symmetric
    return DuplicateColumns.among(np.flatnonzero(repeats > 1), known, domain)
