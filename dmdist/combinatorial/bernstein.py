"""Dense polynomials: bisect simplices, and bound each by its least Bernstein coefficient.

On a simplex the polynomial is a weighted mean of those coefficients, and the coefficient of a
vertex alone is the value there. A node holds the vertices and then the coefficients.

A linear constraint is the same mean of its own coefficients, so with constraints the bound is the
least mean that keeps them: a small LP.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import compiled_methods, inline, kernel, routine
from dmdist.heuristics.descent import Descent, descend, start_descent
from dmdist.linalg.vectors import copy, dot, fill
from dmdist.model import monomials
from dmdist.model.model import Model
from dmdist.oracles.terms import Monomials, Terms
from dmdist.polytope.domain import Domain, knapsack, resolution
from dmdist.polytope.dual_simplex import DualSimplex, dualise_rows
from dmdist.polytope.rows import Rows, admits
from dmdist.tree.run import (
    BOUND,
    HEADER,
    SHARE,
    Run,
    cutoff,
    discard,
    is_seed,
    offer,
    pruned,
    start_clock,
    within_budget,
)
from dmdist.tree.search import Method, Search, Settings, root_node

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

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            copy(points[p], self.polynomial.points[p])
        self.polynomial.call(count, run)
        for p in range(count):
            feasible = admits(self.mixing.rows, points[p])
            values[p] = self.polynomial.values[p] if feasible else math.inf


class BernsteinSearch(Search):
    """The search of a polynomial on the whole simplex, with no upper bounds."""

    name, method, headroom = "bernstein", Method("bernstein", "bisect"), 128

    def __init__(self, model: Model, settings: Settings) -> None:
        terms, domain = model.objective, model.domain
        assert isinstance(terms, Terms)
        self.domain, self.terms, self.rows = domain, terms, model.constraints.rows
        self.goal, self.improve = settings.goal, settings.improve
        n, degree = len(domain.lo), terms.factors.shape[1]
        form = monomials.homogenise(terms, n, domain.mass)
        self.coefficients = (
            form / monomials.orderings(n, degree) * np.float64(domain.mass) ** degree
        )
        self.rounding = _ROUNDING_A_DEGREE * degree * float(np.abs(self.coefficients).max())
        self.vertices = domain.lo + domain.spare * np.eye(n)
        self.node_work = len(form) * (degree + 10 * len(self.rows.least)) + 20 * n * n
        self.coefficients_a_node = len(form) + 300  # The rest of a node costs about as much.
        self.evaluation_work = terms.factors.size
        if domain.lo.any():
            self._move_to_vertices(degree)

    def root(self) -> Floats:
        bound = float(self.coefficients.min()) - self.rounding
        return root_node(self.vertices.ravel(), self.coefficients, bound=bound)

    def seed(self, start: Floats | None) -> Floats:
        """Near the least coefficient: the mean of its vertices."""
        least = self._workspace[0].factors[self.coefficients.argmin()]
        return self.vertices[least].mean(axis=0) if start is None else start

    def run_kernel(self, run: Run) -> None:
        _advance(*self._workspace, self.domain, self.improve, run)

    @cached_property
    def _workspace(self) -> tuple[ControlNet, Descent]:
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
            Mixing.of(self.rows, len(self.coefficients)),
        )
        return net, Descent.of(n, n, self.evaluation_work)

    def _move_to_vertices(self, degree: int) -> None:
        """De Casteljau's algorithm, replacing one vertex of the simplex at a time."""
        n = len(self.vertices)
        current = self.domain.mass * np.eye(n)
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
def _advance(net: ControlNet, descent: Descent, domain: Domain, improve: bool, run: Run) -> None:
    start_clock(run)
    tally = run.tally
    tally.noise, gained = 2.0 * net.rounding, is_seed(run)
    if gained:
        copy(run.point, descent.trials[0])
        net.evaluate(descent.trials, 1, descent.values, domain, run)
        tally.value = descent.values[0]
    while True:
        if gained and improve:
            start_descent(descent, domain, False)
            descend(net, descent, domain, False, run)
        if not (0 < tally.height < len(run.stack) and within_budget(run)):
            return
        tally.nodes += 1
        tally.height -= 1
        before = cutoff(run)
        if not pruned(run, run.stack[tally.height, BOUND]):
            _expand(net, len(domain.lo), domain, run)
        gained = tally.value < before


@inline
def _expand(net: ControlNet, n: int, domain: Domain, run: Run) -> None:
    """Replaces the node just above the stack by those of its halves that stay open."""
    node, sibling = run.stack[run.tally.height], run.stack[run.tally.height + 1]
    coefficients = node[HEADER + n * n :]
    binding = _evaluate_rows(net.mixing, node, n)
    _drop_dominated_vertices(net, coefficients, n)
    least = _place_of_least(coefficients)
    node[BOUND] = max(node[BOUND], coefficients[least] - net.rounding)
    among = net.factors[least]
    if binding and node[BOUND] < cutoff(run):
        among = net.mixing.among[: _mix_within_rows(net, node, n, run)]
    i, j, length = _longest_edge(node, among, n)
    _offer_vertex(net, node, n, i, run)
    if node[BOUND] >= cutoff(run) or length <= resolution(domain):
        discard(run, node[BOUND])
        return
    node[SHARE] *= 0.5
    copy(node, sibling)
    _halve(net, node, n, i, j)
    _halve(net, sibling, n, j, i)
    _offer_vertex(net, node, n, j, run)
    if pruned(run, node[BOUND]):
        if not pruned(run, sibling[BOUND]):
            copy(sibling, node)
            run.tally.height += 1
    elif pruned(run, sibling[BOUND]):
        run.tally.height += 1
    else:
        run.tally.height += 2
        if node[BOUND] < sibling[BOUND]:
            for k in range(len(node)):
                node[k], sibling[k] = sibling[k], node[k]


@inline
def _offer_vertex(net: ControlNet, node: Floats, n: int, i: int, run: Run) -> None:
    vertex = node[HEADER + i * n : HEADER + (i + 1) * n]
    value = node[HEADER + n * n + net.corners[i]]
    if value < run.tally.value and admits(net.mixing.rows, vertex):
        offer(run, value, vertex)


@inline
def _evaluate_rows(mixing: Mixing, node: Floats, n: int) -> bool:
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


@inline
def _keeps_rows(mixing: Mixing, i: int, j: int) -> bool:
    """Whether a feasible point stays so as it moves from vertex i towards j."""
    sides = mixing.simplex.rows
    for k in range(len(sides.least)):
        rise = mixing.at_vertices[k, j] - mixing.at_vertices[k, i]
        if (rise > 0.0 and sides.most[k] < math.inf) or (rise < 0.0 and sides.least[k] > -math.inf):
            return False
    return True


@routine
def _mix_within_rows(net: ControlNet, node: Floats, n: int, run: Run) -> int:
    """Raises the bound, and offers the mean's point. Lists its vertices, and returns how many."""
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
    if node[BOUND] < cutoff(run) and admits(mixing.rows, mixing.point):
        copy(mixing.point, net.polynomial.points[0])
        net.polynomial.call(1, run)
        offer(run, net.polynomial.values[0], mixing.point)
    return max(count, 1)


@inline
def _drop_dominated_vertices(net: ControlNet, coefficients: Floats, n: int) -> None:
    """Drops vertex i if the polynomial never rises from it towards j, so that i is not needed.

    That slope's own coefficients are differences of these. Dropped ones become infinite.
    """
    count = net.raised.shape[1]
    for i in range(n):
        for j in range(n):
            own_i, own_j = coefficients[net.corners[i]], coefficients[net.corners[j]]
            if i == j or own_i == math.inf or own_j > own_i or not _keeps_rows(net.mixing, i, j):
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
def _longest_edge(node: Floats, among: Ints, n: int) -> tuple[int, int, float]:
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
def _halve(net: ControlNet, node: Floats, n: int, kept: int, moved: int) -> None:
    """Moves one vertex half way to another, by de Casteljau's algorithm in place."""
    for k in range(n):
        node[HEADER + moved * n + k] = 0.5 * (
            node[HEADER + moved * n + k] + node[HEADER + kept * n + k]
        )
    coefficients = node[HEADER + n * n :]
    for level in range(len(net.reach)):
        for b in range(net.reach[level]):
            lower = net.by_power[moved, b]
            target, source = net.raised[moved, lower], net.raised[kept, lower]
            coefficients[target] = 0.5 * (coefficients[target] + coefficients[source])
    node[BOUND] = max(node[BOUND], coefficients[_place_of_least(coefficients)] - net.rounding)
