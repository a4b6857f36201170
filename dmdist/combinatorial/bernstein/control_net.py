"""A polynomial's Bernstein coefficients on a simplex. A node has the vertices, and then those.

On the simplex the polynomial is a weighted mean of them, and the coefficient of a vertex alone is
the value there. A linear constraint is the same mean of its own coefficients, so with constraints
the bound is the least mean that keeps them: a small LP.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import compiled_methods, inline, routine
from dmdist.linalg.vectors import copy, dot, fill
from dmdist.model import monomials
from dmdist.oracles.terms import Monomials, Terms
from dmdist.polytope.domain import Domain, knapsack
from dmdist.polytope.dual_simplex import DualSimplex, dualise_rows
from dmdist.polytope.rows import Rows, admits
from dmdist.tree.run import (
    BOUND,
    HEADER,
    Run,
)

_ROUNDING_A_DEGREE = 1e-13


class Mixing(NamedTuple):
    """The constraints on x, and on the weights of a mean of the coefficients."""

    rows: Rows
    at_vertices: Floats
    simplex: DualSimplex
    costs: Floats
    none: Floats
    all: Floats
    point: Floats
    among: Ints

    @classmethod
    def of(cls, rows: Rows, coefficients: int) -> "Mixing":
        """Allocates the workspace."""
        count, n = rows.matrix.shape
        size = coefficients if count else 0
        simplex = DualSimplex.of(rows._replace(matrix=np.zeros((count, size))))
        scratch: list[Any] = [*np.zeros((3, size)), np.zeros(n), np.zeros(n, dtype=np.int64)]
        return cls(Rows(*map(np.array, rows)), np.zeros((count, n)), simplex, *scratch)


@compiled_methods
class ControlNet(NamedTuple):
    """The layout of the Bernstein coefficients. Below, b is a monomial of one degree less."""

    polynomial: Monomials
    factors: Ints
    corners: Ints
    """The place of each vertex's own coefficient."""
    raised: Any
    """raised[i, b] is the place of b times x_i."""
    by_power: Any
    """by_power[j] lists every b, those with the highest power of x_j first."""
    reach: Ints
    """reach[k] is how many b hold a given variable at least k times."""
    rounding: float
    mixing: Mixing

    @classmethod
    def of(cls, terms: Terms, n: int, rows: Rows, rounding: float) -> "ControlNet":
        """The layout for a polynomial in n variables."""
        degree = terms.factors.shape[1]
        lower = monomials.listed(n, degree - 1)
        powers = (lower[None] == np.arange(n)[:, None, None]).sum(axis=2)
        return cls(
            terms.oracle(n, n),
            monomials.listed(n, degree),
            monomials.rank(np.repeat(np.arange(n)[:, None], degree, axis=1), n),
            monomials.products(n, 1, degree - 1).astype(np.uint32),
            np.argsort(-powers, axis=1, kind="stable").astype(np.uint32),
            (powers[0] >= np.arange(degree)[:, None]).sum(axis=1),
            rounding,
            Mixing.of(rows, monomials.count(n, degree)),
        )

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            copy(points[p], self.polynomial.points[p])
        self.polynomial.call(count, run)
        for p in range(count):
            feasible = admits(self.mixing.rows, points[p])
            values[p] = self.polynomial.values[p] if feasible else math.inf


def coefficients_of(terms: Terms, domain: Domain) -> tuple[Floats, float]:
    """A polynomial's coefficients on the simplex above the lower bounds, and their rounding."""
    n, degree = len(domain.lo), terms.factors.shape[1]
    form = monomials.homogenise(terms, n, domain.mass)
    coefficients = form / monomials.orderings(n, degree) * np.float64(domain.mass) ** degree
    rounding = _ROUNDING_A_DEGREE * degree * float(np.abs(coefficients).max())
    current, vertices = domain.mass * np.eye(n), domain.lo + domain.spare * np.eye(n)
    for j in range(n if domain.lo.any() else 0):  # De Casteljau's algorithm, a vertex at a time.
        weights, level = np.linalg.solve(current.T, vertices[j]), coefficients
        for power in range(1, degree + 1):
            level = level[monomials.products(n, degree - power, 1)] @ weights
            rest = monomials.listed(n, degree - power)
            places = monomials.rank(np.hstack([rest, np.full((len(rest), power), j)]), n)
            coefficients[places] = level
        current[j] = vertices[j]
    return coefficients, rounding


@inline
def evaluate_rows(mixing: Mixing, node: Floats, n: int) -> bool:
    """Evaluates the rows at the vertices, drops idle sides, and returns whether any is left."""
    rows, sides, binding = mixing.rows, mixing.simplex.rows, False
    for k in range(len(rows.least)):
        sides.least[k], sides.most[k] = -math.inf, math.inf
        for i in range(n):
            at = mixing.at_vertices[k, i] = dot(
                rows.matrix[k], node[HEADER + i * n : HEADER + (i + 1) * n]
            )
            sides.least[k] = rows.least[k] if at < rows.least[k] else sides.least[k]
            sides.most[k] = rows.most[k] if at > rows.most[k] else sides.most[k]
            binding |= not rows.least[k] <= at <= rows.most[k]
    return binding


@routine
def mix_within_rows(net: ControlNet, node: Floats, n: int) -> int:
    """Raises the bound, and finds the mean's point. Lists its vertices, and returns how many."""
    mixing, coefficients, degree = net.mixing, node[HEADER + n * n :], net.factors.shape[1]
    simplex, shares = mixing.simplex, net.polynomial.padded[:n]
    for c in range(len(coefficients)):
        mixing.all[c] = 1.0 * (coefficients[c] < math.inf)
        mixing.costs[c] = coefficients[c] if mixing.all[c] else 0.0
        for k in range(len(simplex.multipliers)):
            total = 0.0
            for d in range(degree):
                total += mixing.at_vertices[k, net.factors[c, d]]
            simplex.rows.matrix[k, c] = total / degree
    constant = dualise_rows(simplex, mixing.costs, mixing.none, mixing.all, 1.0)
    node[BOUND] = max(
        node[BOUND],
        constant + knapsack(mixing.costs, mixing.none, mixing.all, 1.0)[0] - net.rounding,
    )
    fill(shares, 0.0)
    fill(mixing.point, 0.0)
    for c in range(len(coefficients)):
        for d in range(degree if simplex.vertex[c] != 0.0 else 0):
            shares[net.factors[c, d]] += simplex.vertex[c] / degree
    count = 0
    for i in range(n):
        if shares[i] != 0.0:
            mixing.among[count], count = i, count + 1
            for k in range(n):
                mixing.point[k] += shares[i] * node[HEADER + i * n + k]
    return max(count, 1)


@inline
def place_of_least(values: Floats) -> int:
    """The place of the least value."""
    place, least = 0, values[0]
    for k in range(1, len(values)):
        if values[k] < least:
            place, least = k, values[k]
    return place


@inline
def longest_edge(node: Floats, among: Ints, n: int) -> tuple[int, int, float]:
    """The two of some vertices that are furthest apart, and their distance."""
    first = second = among[0]
    longest = 0.0
    for p in range(len(among)):
        for q in range(p):
            squared = 0.0
            for k in range(n):
                squared += (node[HEADER + among[p] * n + k] - node[HEADER + among[q] * n + k]) ** 2
            if squared > longest:
                first, second, longest = among[p], among[q], squared
    return first, second, math.sqrt(longest)


@inline
def halve_edge(node: Floats, n: int, kept: int, moved: int) -> None:
    """Moves one vertex half way to another."""
    for k in range(n):
        node[HEADER + moved * n + k] = 0.5 * (
            node[HEADER + moved * n + k] + node[HEADER + kept * n + k]
        )


@inline
def subdivide(net: ControlNet, coefficients: Floats, kept: int, moved: int) -> None:
    """Makes the coefficients those of that half, by de Casteljau's algorithm in place."""
    for level in range(len(net.reach)):
        for b in range(net.reach[level]):
            lower = net.by_power[moved, b]
            target, source = net.raised[moved, lower], net.raised[kept, lower]
            coefficients[target] = 0.5 * (coefficients[target] + coefficients[source])
