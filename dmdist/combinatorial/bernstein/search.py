"""Dense polynomials: bisect simplices, and bound each by its least Bernstein coefficient."""

import math
from functools import cached_property

import numpy as np

from dmdist.arrays import Floats
from dmdist.combinatorial.bernstein.control_net import (
    ControlNet,
    Mixing,
    coefficients_of,
    evaluate_rows,
    halve_edge,
    longest_edge,
    mix_within_rows,
    place_of_least,
    subdivide,
)
from dmdist.compiler.kernels import inline, kernel
from dmdist.heuristics.descent import Descent, descend, start_descent
from dmdist.linalg.vectors import copy
from dmdist.model.model import Model
from dmdist.oracles.terms import Terms
from dmdist.polytope.domain import Domain, resolution
from dmdist.polytope.rows import admits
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


class BernsteinSearch(Search):
    """The search of a polynomial on the whole simplex, with no upper bounds."""

    name, method, headroom = "bernstein", Method("bernstein", "bisect"), 128

    def __init__(self, model: Model, settings: Settings) -> None:
        terms, domain = model.objective, model.domain
        assert isinstance(terms, Terms)
        self.domain, self.terms, self.rows = domain, terms, model.constraints.rows
        self.goal, self.improve = settings.goal, settings.improve
        n, degree = len(domain.lo), terms.factors.shape[1]
        self.coefficients, self.rounding = coefficients_of(terms, domain)
        self.vertices, count = domain.lo + domain.spare * np.eye(n), len(self.coefficients)
        self.node_work = count * (degree + 10 * len(self.rows.least)) + 20 * n * n
        self.coefficients_a_node = count + 300  # The rest of a node costs about as much.
        self.evaluation_work = terms.factors.size

    def root(self) -> Floats:
        bound = float(self.coefficients.min()) - self.rounding
        return root_node(self.vertices.ravel(), self.coefficients, bound=bound)

    def seed(self, start: Floats | None) -> Floats:
        """The start, or else the mean of the least coefficient's vertices."""
        least = self._workspace[0].factors[self.coefficients.argmin()]
        return self.vertices[least].mean(axis=0) if start is None else start

    def run_kernel(self, run: Run) -> None:
        _advance(*self._workspace, self.domain, self.improve, run)

    @cached_property
    def _workspace(self) -> tuple[ControlNet, Descent]:
        n = len(self.vertices)
        net = ControlNet.of(self.terms, n, self.rows, self.rounding)
        return net, Descent.of(n, n, self.evaluation_work)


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
    binding = evaluate_rows(net.mixing, node, n)
    _drop_dominated_vertices(net, coefficients, n)
    least = place_of_least(coefficients)
    node[BOUND] = max(node[BOUND], coefficients[least] - net.rounding)
    among = net.factors[least]
    if binding and node[BOUND] < cutoff(run):
        among = net.mixing.among[: mix_within_rows(net, node, n)]
        _offer_mean(net, node, run)
    i, j, length = longest_edge(node, among, n)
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
def _offer_mean(net: ControlNet, node: Floats, run: Run) -> None:
    mixing = net.mixing
    if node[BOUND] < cutoff(run) and admits(mixing.rows, mixing.point):
        copy(mixing.point, net.polynomial.points[0])
        net.polynomial.call(1, run)
        offer(run, net.polynomial.values[0], mixing.point)


@inline
def _keeps_rows(mixing: Mixing, i: int, j: int) -> bool:
    """Whether a feasible point stays so as it moves from vertex i towards j."""
    sides = mixing.simplex.rows
    for k in range(len(sides.least)):
        rise = mixing.at_vertices[k, j] - mixing.at_vertices[k, i]
        if (rise > 0.0 and sides.most[k] < math.inf) or (rise < 0.0 and sides.least[k] > -math.inf):
            return False
    return True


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
def _halve(net: ControlNet, node: Floats, n: int, kept: int, moved: int) -> None:
    coefficients = node[HEADER + n * n :]
    halve_edge(node, n, kept, moved)
    subdivide(net, coefficients, kept, moved)
    node[BOUND] = max(node[BOUND], coefficients[place_of_least(coefficients)] - net.rounding)
