"""A node's LP, in which each call is a convex combination of the columns of its envelope.

HiGHS only proposes multipliers for the rows. The bound is the least of the Lagrangian, which falls
apart into a knapsack for x, an interval for each term, and the best column of each call.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.polytope.domain import Box, Domain, resolution
from dmdist.relaxations.grey_box.envelope import KNOWN, Columns
from dmdist.relaxations.grey_box.lifted import Lifted
from dmdist.relaxations.grey_box.planes import Planes

_ROUNDING = 8.0 * EPSILON
_HIGHS = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_FAR = 100.0  # Times the range of the finite values, an infinite one is this far for HiGHS.


class Solution(NamedTuple):
    """A point z, the rows' multipliers, and for each call its columns in use with their weights."""

    z: Floats
    multipliers: Floats
    mixtures: list[tuple[Ints, Floats]]


class Certificate(NamedTuple):
    """A proven bound, and by how much each column and each unit of a variable would raise it."""

    bound: float
    columns: list[Floats]
    variables: Floats


class Programme:
    """The LP on a box of u. The first numbers of z lie between `lo` and `hi`."""

    def __init__(
        self, lifted: Lifted, domain: Domain, box: Box, ends: Box, columns: list[Columns]
    ) -> None:
        self.lifted, self.domain, self.box, self.columns = lifted, domain, box, columns
        self.lo, self.hi = ends
        self._boxed = np.r_[: lifted.n, lifted.n + len(columns) : lifted.ends]
        self._hulls = [each.picked(_hull(each)) for each in columns]

    def add(self, planes: Planes) -> None:
        """Replaces the LP's planes."""
        lifted, count = self.lifted, len(planes.term)
        self.planes, self.rows, self.sides = planes, lifted.rows, lifted.sides
        self._side_sizes = np.append(lifted.side_sizes, np.abs(planes.constant))
        if count:
            rows = np.zeros((count, lifted.rows.shape[1]))
            rows[:, : lifted.width] = planes.slopes
            rows[np.arange(count), lifted.width + planes.term] = -planes.sign
            self.rows = sparse.vstack([lifted.rows, sparse.csr_matrix(rows)], format="csr")
            self.sides = np.append(lifted.sides, -planes.constant)
        self._sizes = abs(self.rows)

    def solve(self) -> tuple[Solution | None, Certificate | None]:
        """Its solution if HiGHS finds one, and what the multipliers prove."""
        if (solution := self._solved(self._hulls)) is not None:
            return solution, self._certified(solution.multipliers, 1.0)
        nearest = self._solved(self._hulls, elastic=True)
        is_empty = nearest is not None and self._certified(nearest.multipliers, 0.0).bound > 0
        return None, Certificate(math.inf, [], np.zeros(0)) if is_empty else None

    def among_known_values(self) -> Solution | None:
        """The solution with no column but known values, for the calls that have some."""
        known = [each.picked(each.piece == KNOWN) for each in self.columns]
        hulls = [each.picked(_hull(each)) for each in known]
        return self._solved(
            [own if len(own.values) else every for own, every in zip(hulls, self._hulls)]
        )

    def in_use(self, solution: Solution) -> list[tuple[Columns, Floats]]:
        """The columns of each call that `solve` has used, and their weights."""
        pairs = zip(self._hulls, solution.mixtures)
        return [(hull.picked(which), weights) for hull, (which, weights) in pairs]

    def size_at(self, solution: Solution) -> float:
        """The size of the Lagrangian's terms at a solution."""
        z, multipliers = np.abs(solution.z), solution.multipliers
        own = np.abs(self.lifted.costs) @ z + abs(self.lifted.constant)
        return float(own + multipliers @ (self._sizes @ z + self._side_sizes))

    def _places(self, j: int) -> Ints:
        """Where a call has its value and its arguments' ends in z."""
        lifted, span = self.lifted, self.lifted.spans[j]
        return np.concatenate(
            [[lifted.n + j], lifted.ends + span, lifted.ends + lifted.axis_count + span]
        )

    def _substitution(self, hulls: list[Columns]) -> tuple[Floats, Any, Floats]:
        """z as an origin plus a matrix times HiGHS's unknowns; and the bounds of those.

        Each is measured by its own range, since HiGHS's tolerances are absolute.
        """
        lo, hi, origin = self.lo[self._boxed], self.hi[self._boxed], np.zeros(self.rows.shape[1])
        start = np.where(np.isfinite(lo), lo, np.where(np.isfinite(hi), hi, 0.0))
        units = np.where(np.isfinite(hi - lo), hi - lo, np.maximum(np.abs(start), 1.0))
        origin[self._boxed], first = start, len(lo)
        cells = [(units, self._boxed, np.arange(first))]
        for j, hull in enumerate(hulls):
            table = np.column_stack([_finite(hull.values), hull.lo, hull.hi])
            places = self._places(j)
            origin[places], numbers = table[0], np.arange(first, first := first + len(table))
            cells.append(
                (
                    (table - table[0]).ravel(),
                    np.tile(places, len(table)),
                    numbers.repeat(len(places)),
                )
            )
        values, *where = map(np.concatenate, zip(*cells))
        bounds = np.tile([0.0, math.inf], (first, 1))
        bounds[: len(lo)] = (np.array([lo, hi]) - start).T / np.where(units > 0, units, 1.0)[
            :, None
        ]
        return origin, sparse.csr_matrix((values, where), (len(origin), first)), bounds

    def _solved(self, hulls: list[Columns], *, elastic: bool = False) -> Solution | None:
        """HiGHS's solution, or None. With `elastic`, it minimises the greatest excess of a row."""
        from scipy.optimize import linprog  # Slow to import.

        n, counts = self.lifted.n, [len(hull.values) for hull in hulls]
        origin, matrix, bounds = self._substitution(hulls)
        rows, costs = self.rows @ matrix, self.lifted.costs @ matrix
        room = _ROUNDING * (self._sizes @ np.abs(origin) + self._side_sizes)
        scales = np.maximum(abs(rows).max(axis=1).toarray().ravel(), room) + 1e-300
        sides = ((self.sides - self.rows @ origin + room) / scales).clip(max=1e9)
        rows.data /= scales.repeat(np.diff(rows.indptr))
        widths, (lo, _) = (self.hi - self.lo)[:n], self.box
        unit, span = np.abs(costs).max() or 1.0, widths.max() or 1.0
        spare = np.clip((self.domain.mass - lo.sum()) / self.domain.divisor, 0.0, widths.sum())
        ends = np.append([0, n], n + np.cumsum(counts))
        where = np.r_[:n, len(self._boxed) : len(bounds)]
        sums = sparse.csr_matrix(
            (np.append(widths / span, np.ones(sum(counts))), where, ends),
            (len(ends) - 1, len(bounds)),
        )
        if elastic:
            rows = sparse.hstack([rows, -np.ones((len(sides), 1))])
            sums.resize(sums.shape[0], len(bounds) + 1)
            costs, bounds = np.append(0.0 * costs, unit), np.vstack([bounds, [0.0, math.inf]])
        totals = np.append(spare / span, np.ones(len(counts)))
        found = linprog(costs / unit, rows, sides, sums, totals, bounds, "highs-ds", options=_HIGHS)
        if found.status != 0:
            return None
        unknowns = found.x[: matrix.shape[1]].clip(*bounds[: matrix.shape[1]].T)
        weights = np.split(unknowns[len(self._boxed) :], np.cumsum(counts)[:-1])
        mixtures = [(np.flatnonzero(each > 0), each[each > 0]) for each in weights]
        multipliers = np.maximum(-found.ineqlin.marginals, 0.0) * unit / scales
        return Solution(origin + matrix @ unknowns, multipliers, mixtures)

    def _certified(self, multipliers: Floats, weight: float) -> Certificate:
        """The least of `weight` times the objective, plus the multipliers times the excesses."""
        lifted, n = self.lifted, self.lifted.n
        multipliers, free = self._balanced(multipliers, weight)
        costs = weight * lifted.costs + multipliers @ self.rows
        doubts = _ROUNDING * (weight * np.abs(lifted.costs) + multipliers @ self._sizes)
        costs[free] = doubts[free] = 0.0
        constant = weight * lifted.constant
        parts = [constant, *(-multipliers * self.sides)]
        parts.append(-_ROUNDING * (abs(constant) + multipliers @ self._side_sizes))
        least, variables = _knapsack(
            (costs - doubts)[:n] / self.domain.divisor, self.box, self.domain
        )
        others = self._boxed[n:]
        ends = (_times(costs[others], doubts[others], end[others]) for end in (self.lo, self.hi))
        parts += [least, *np.minimum(*ends)]
        rises = []
        for j, columns in enumerate(self.columns):
            places = self._places(j)
            table = np.column_stack([columns.values, columns.lo, columns.hi])
            values = _times(costs[places], doubts[places], table).sum(axis=1)
            values[columns.side * costs[n + j] < 0] = math.inf
            parts.append(values.min())
            rises.append(values - parts[-1])
        total = sum(parts)
        return Certificate(
            math.fsum(parts) if math.isfinite(total) else max(-math.inf, total), rises, variables
        )

    def _balanced(self, multipliers: Floats, weight: float) -> tuple[Floats, Ints]:
        """Scales the planes of a term with no bound, until they cancel its cost exactly."""
        lifted, planes, first = self.lifted, self.planes, len(self.lifted.sides)
        terms = np.arange(lifted.width, lifted.ends)
        own = (weight * lifted.costs + multipliers[:first] @ lifted.rows)[terms]
        net = np.bincount(planes.term, multipliers[first:] * planes.sign, len(terms))
        free = np.isinf((self.hi - self.lo)[terms]) & (net != 0) & (own * net >= 0)
        factors = np.append(np.ones(first), np.where(free, own / net, 1.0)[planes.term])
        return multipliers * factors, terms[free]


def _knapsack(costs: Floats, box: Box, domain: Domain) -> tuple[float, Floats]:
    """The least of costs . u, and the reduced costs. Any multiplier of the sum gives a bound."""
    (lo, hi), order = box, costs.argsort()
    last = np.searchsorted((hi - lo)[order].cumsum(), domain.mass - lo.sum())
    multiplier = costs[order[min(last, len(lo) - 1)]]
    reduced = costs - multiplier
    terms = np.append(reduced * np.where(reduced > 0, lo, hi), multiplier * domain.mass)
    doubt = EPSILON * np.abs(terms).sum() + abs(multiplier) * resolution(domain) / 8.0
    return math.fsum(terms) - float(doubt), reduced


def _times(costs: Floats, doubts: Floats, values: Floats) -> Floats:
    """Costs times values, less their rounding. A cost of 0 ignores an infinite value."""
    finite = costs * values - doubts * np.abs(values)
    return np.where(np.isfinite(values), finite, np.where(costs != 0, costs * values, 0.0))


def _finite(values: Floats) -> Floats:
    known = values[np.isfinite(values)]
    least, most = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    far = _FAR * (most - least or abs(most) or 1.0)
    return np.asarray(values.clip(least - far, most + far))


def _hull(columns: Columns) -> Ints:
    """The columns that the LP may need. Of one argument, they are the corners of the hull."""
    from scipy.optimize import isotonic_regression

    found = [np.zeros(0, dtype=np.int64)]
    for side in np.unique(columns.side):
        own = np.flatnonzero(columns.side == side)
        useful = side * columns.values[own] < math.inf
        own = own[useful] if useful.any() else own
        if columns.lo.shape[1] == 1:
            t, values = columns.lo[own, 0], _finite(side * columns.values[own])
            order = np.lexsort((columns.doubt[own], values, t))
            order = order[np.append(True, np.diff(t[order]) > 0)]
            if len(steps := np.diff(t[order])) > 1:
                slopes = np.nan_to_num(np.diff(values[order]) / steps)
                order = order[isotonic_regression(slopes, weights=steps).blocks]
            own = own[order]
        found.append(own)
    return np.concatenate(found)
