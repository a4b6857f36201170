"""Dense polynomials: bisect simplices, and bound each by its least Bernstein coefficient.

On a simplex the polynomial is a weighted mean of those coefficients, and the coefficient of a
vertex alone is the value there. A row holds the vertices and then the coefficients.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import compiled_methods, inline, kernel
from dmdist.search.boxes.descent import descend
from dmdist.search.boxes.tree import Tree
from dmdist.search.contract import (
    BOUND,
    HEADER,
    SHARE,
    Goal,
    Method,
    Run,
    Search,
    copy,
    cutoff,
    discard,
    offer,
    pruned,
    root_row,
    start_clock,
    within_budget,
)
from dmdist.search.domain import Domain, resolution
from dmdist.search.polynomials import monomials
from dmdist.search.terms import Monomials, Terms

MOST_COEFFICIENTS = 20_000
HIGHEST_DEGREE = 16
_ROUNDING_A_DEGREE = 1e-13


@compiled_methods
class ControlNet(NamedTuple):
    """Where the coefficients lie. Below, b is a monomial of one degree less than the full."""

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

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            copy(points[p], self.polynomial.points[p])
        self.polynomial.call(count, run)
        copy(self.polynomial.values[:count], values)


class BernsteinSearch(Search):
    """For the whole simplex, with no upper bounds."""

    headroom = 128

    def __init__(self, tree: Tree, goal: Goal, terms: Terms) -> None:
        self.tree, self.goal, self.terms = tree, goal, terms
        self.method = Method("bernstein", "bisect")
        domain = tree.domain
        n, degree = len(domain.lo), terms.factors.shape[1]
        form = monomials.homogenise(terms, n, domain.mass)
        self.coefficients = (
            form / monomials.orderings(n, degree) * np.float64(domain.mass) ** degree
        )
        self.rounding = _ROUNDING_A_DEGREE * degree * float(np.abs(self.coefficients).max())
        self.vertices = domain.lo + domain.spare * np.eye(n)
        if domain.lo.any():
            self._move_to_vertices(degree)

    def root(self) -> Floats:
        bound = float(self.coefficients.min()) - self.rounding
        return root_row(self.vertices.ravel(), self.coefficients, bound=bound)

    def seed(self, start: Floats | None) -> Floats:
        """Near the least coefficient: the mean of its vertices."""
        least = self._workspace[0].factors[self.coefficients.argmin()]
        return self.vertices[least].mean(axis=0) if start is None else start

    def run_kernel(self, run: Run) -> None:
        _advance(*self._workspace, self.tree, run)

    @cached_property
    def _workspace(self) -> tuple[ControlNet, Floats, Floats]:
        n, degree = len(self.vertices), self.terms.factors.shape[1]
        lower = monomials.listed(n, degree - 1)
        powers = (lower[None] == np.arange(n)[:, None, None]).sum(axis=2)
        net = ControlNet(
            self.terms.oracle(n, n),
            monomials.listed(n, degree),
            monomials.rank(np.repeat(np.arange(n)[:, None], degree, axis=1), n),
            monomials.products(n, 1, degree - 1).astype(np.uint32),
            np.argsort(-powers, axis=1, kind="stable").astype(np.uint32),
            (powers[0] >= np.arange(degree)[:, None]).sum(axis=1),
            self.rounding,
        )
        return net, np.zeros((n, n)), np.zeros(n)

    def _move_to_vertices(self, degree: int) -> None:
        """De Casteljau's algorithm, replacing one vertex of the simplex at a time."""
        n = len(self.vertices)
        current = self.tree.domain.mass * np.eye(n)
        for j in range(n):
            weights = np.linalg.solve(current.T, self.vertices[j])
            level = self.coefficients
            for power in range(1, degree + 1):
                level = level[monomials.products(n, degree - power, 1)] @ weights
                rest = monomials.listed(n, degree - power)
                places = monomials.rank(np.hstack([rest, np.full((len(rest), power), j)]), n)
                self.coefficients[places] = level
            current[j] = self.vertices[j]


@kernel
def _advance(net: ControlNet, trials: Floats, values: Floats, tree: Tree, run: Run) -> None:
    start_clock(run)
    tally, n = run.tally, len(values)
    tally.noise = 2.0 * net.rounding
    polish = tally.value == math.inf
    if polish:
        copy(run.point, trials[0])
        net.evaluate(trials, 1, values, tree.domain, run)
        tally.value = values[0]
    while True:
        if polish and tree.improve:
            descend(net, tree.domain, False, trials, values, run)
        if not (0 < tally.height < len(run.stack) and within_budget(run)):
            return
        tally.nodes += 1
        tally.height -= 1
        before = cutoff(run)
        if not pruned(run, run.stack[tally.height, BOUND]):
            _expand(net, n, tree.domain, run)
        polish = tally.value < before


@inline
def _expand(net: ControlNet, n: int, domain: Domain, run: Run) -> None:
    """Replaces the row just above the stack by those of its halves that stay open."""
    row, twin = run.stack[run.tally.height], run.stack[run.tally.height + 1]
    coefficients = row[HEADER + n * n :]
    _drop_dominated_vertices(net, coefficients, n)
    least = _place_of_least(coefficients)
    row[BOUND] = max(row[BOUND], coefficients[least] - net.rounding)
    i, j, length = _longest_edge(row, net.factors[least], n)
    offer(run, coefficients[net.corners[i]], row[HEADER + i * n : HEADER + (i + 1) * n])
    if row[BOUND] >= cutoff(run) or length <= resolution(domain):
        discard(run, row[BOUND])
        return
    row[SHARE] *= 0.5
    copy(row, twin)
    _halve(net, row, n, i, j)
    _halve(net, twin, n, j, i)
    offer(run, coefficients[net.corners[j]], row[HEADER + j * n : HEADER + (j + 1) * n])
    if pruned(run, row[BOUND]):
        if not pruned(run, twin[BOUND]):
            copy(twin, row)
            run.tally.height += 1
    elif pruned(run, twin[BOUND]):
        run.tally.height += 1
    else:
        run.tally.height += 2
        if row[BOUND] < twin[BOUND]:
            for k in range(len(row)):
                row[k], twin[k] = twin[k], row[k]


@inline
def _drop_dominated_vertices(net: ControlNet, coefficients: Floats, n: int) -> None:
    """If the polynomial never rises from vertex i towards j, its minimum needs no i.

    That slope's own coefficients are differences of these. Dropped ones become infinite.
    """
    count = net.raised.shape[1]
    for i in range(n):
        for j in range(n):
            own_i, own_j = coefficients[net.corners[i]], coefficients[net.corners[j]]
            if i == j or own_i == math.inf or own_j > own_i:
                continue
            b = 0
            while b < count:
                place = net.by_power[j, b]
                if coefficients[net.raised[i, place]] < coefficients[net.raised[j, place]]:
                    break
                b += 1
            if b == count:
                for b in range(count):
                    coefficients[net.raised[i, b]] = math.inf


@inline
def _place_of_least(values: Floats) -> int:
    place, least = 0, values[0]
    for k in range(1, len(values)):
        if values[k] < least:
            place, least = k, values[k]
    return place


@inline
def _longest_edge(row: Floats, among: Ints, n: int) -> tuple[int, int, float]:
    first = second = among[0]
    longest = 0.0
    for p in range(len(among)):
        for q in range(p):
            squared = 0.0
            for k in range(n):
                squared += (row[HEADER + among[p] * n + k] - row[HEADER + among[q] * n + k]) ** 2
            if squared > longest:
                first, second, longest = among[p], among[q], squared
    return first, second, math.sqrt(longest)


@inline
def _halve(net: ControlNet, row: Floats, n: int, kept: int, moved: int) -> None:
    """Moves one vertex half way to another, by de Casteljau's algorithm in place."""
    for k in range(n):
        row[HEADER + moved * n + k] = 0.5 * (
            row[HEADER + moved * n + k] + row[HEADER + kept * n + k]
        )
    coefficients = row[HEADER + n * n :]
    for level in range(len(net.reach)):
        for b in range(net.reach[level]):
            lower = net.by_power[moved, b]
            target, source = net.raised[moved, lower], net.raised[kept, lower]
            coefficients[target] = 0.5 * (coefficients[target] + coefficients[source])
    row[BOUND] = max(row[BOUND], coefficients[_place_of_least(coefficients)] - net.rounding)
