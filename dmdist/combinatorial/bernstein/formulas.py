"""A function of a few dense polynomials, such as a skewness, bounded on simplices.

The coefficients give each polynomial an interval. Over those, McCormick's relaxation has a linear
function of the polynomials below the formula. That is one polynomial, which is at least its least
coefficient. A node holds the vertices, and then the coefficients of each polynomial in turn.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from dmdist.analysis.polynomial_parts import PolynomialParts, polynomial_parts
from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import CELL
from dmdist.combinatorial.bernstein.control_net import (
    ControlNet,
    coefficients_of,
    evaluate_rows,
    halve_edge,
    longest_edge,
    mix_within_rows,
    place_of_least,
    subdivide,
)
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.linalg.vectors import add_multiple, copy, fill, sum_of
from dmdist.model import monomials
from dmdist.model.expansion import expansion_error, terms_of
from dmdist.model.model import Model
from dmdist.model.unrolling import unrolled
from dmdist.oracles.terms import Terms
from dmdist.polytope.domain import Domain, resolution
from dmdist.polytope.rows import Rows, admits
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.relaxations.mccormick.underestimator import underestimate
from dmdist.tape.entries import Tape, enclose_entry
from dmdist.tape.leaves import fill_values, read_plane
from dmdist.tree.run import (
    BOUND,
    HEADER,
    SHARE,
    Run,
    cutoff,
    discard,
    offer,
    pruned,
    start_clock,
    within_budget,
)
from dmdist.tree.search import Budget, Incumbent, Method, Search, Settings, Step, root_node

_SHORTEST_EDGE = 0.4  # As a share of the longest, for an edge of the least coefficient to be cut.


class Outer(NamedTuple):
    """The function of the polynomials, their rounding, and room to work in."""

    tape: Tape
    cells: Any
    places: Ints
    rounding: Floats
    values: Floats
    slopes: Floats
    scores: Floats
    combined: Floats
    """A node of the one polynomial that is below the formula."""
    everyone: Ints


class BernsteinFormulaSearch(Search):
    """The search of such a formula with no integers. Upper bounds are rows to it."""

    name, method, headroom = "bernstein formula", Method("bernstein", "bisect"), 128

    def __init__(self, model: Model, settings: Settings) -> None:
        parts = cast(PolynomialParts, polynomial_parts(model))
        n, self.domain, self.goal = model.n, model.domain, settings.goal
        self.tape, self.places, found = parts.tape, parts.places, []
        for expr in map(unrolled, parts.polynomials):
            form, own = terms_of(expr, n, model.total)
            raised = monomials.add({own.shape[1]: form}, parts.degree, n, model.total)
            self.terms = Terms(raised, monomials.listed(n, parts.degree))
            coefficients, rounding = coefficients_of(self.terms, self.domain)
            found.append((coefficients, rounding + expansion_error(expr, model.total)))
        self.coefficients, self.rounding = map(np.array, zip(*found))
        capped = np.flatnonzero(self.domain.hi < math.inf)
        caps = Rows(
            np.eye(n)[capped],
            np.full(len(capped), -math.inf),
            self.domain.hi[capped],
            np.zeros(len(capped)),
        )
        self.rows = Rows.joined(model.constraints.rows, caps)
        self.points = McCormickSearch(model, settings, "smooth")
        self.node_work = 2 * self.coefficients.size * (parts.degree + 2) + 20 * n * n
        self.node_work += 10 * len(raised) * len(self.rows.least) + 8 * self.tape.evaluation_work

    def root(self) -> Floats:
        vertices = self.domain.lo + self.domain.spare * np.eye(len(self.domain.lo))
        return root_node(vertices.ravel(), self.coefficients.ravel())

    def seed(self, start: Floats | None) -> Floats:
        return self.points.seed(start)

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        if not len(frontier) and incumbent.value == math.inf:
            incumbent = self.points.evaluated(incumbent.point)
        step, n, box = super().advance(frontier, incumbent, budget), len(self.domain.lo), None
        if len(step.frontier):
            lowest = step.frontier[step.frontier[:, BOUND].argmin(), HEADER : HEADER + n * n]
            middle = self.domain.fit(lowest.reshape(n, n).mean(axis=0), integer=False)
            box = middle, middle
        return self.points.with_local_search(step, incumbent, box) if len(frontier) else step

    def run_kernel(self, run: Run) -> None:
        _advance(*self._workspace, self.domain, run)

    @cached_property
    def _workspace(self) -> tuple[ControlNet, Outer]:
        n, (count, size) = len(self.domain.lo), self.coefficients.shape
        cells, room = np.zeros(len(self.places), dtype=CELL), np.zeros((3, count + 1))
        combined = np.zeros(HEADER + n * n + size)
        outer = (self.tape, cells, self.places, self.rounding, *room, combined, np.arange(n))
        return ControlNet.of(self.terms, n, self.rows, 0.0), Outer._make(outer)


@kernel
def _advance(net: ControlNet, outer: Outer, domain: Domain, run: Run) -> None:
    start_clock(run)
    tally, n = run.tally, len(domain.lo)
    while 0 < tally.height < len(run.stack) and within_budget(run):
        tally.nodes, tally.height = tally.nodes + 1, tally.height - 1
        node, sibling = run.stack[tally.height], run.stack[tally.height + 1]
        if pruned(run, node[BOUND]):
            continue
        among, is_blurred = _bound(net, outer, node, domain, run)
        i, j, longest = longest_edge(node, outer.everyone, n)
        if node[BOUND] >= cutoff(run) or is_blurred or longest <= resolution(domain):
            discard(run, node[BOUND])
            continue
        first, second, length = longest_edge(node, among, n)
        i, j = (first, second) if length >= _SHORTEST_EDGE * longest else (i, j)
        _offer_vertex(net, outer, node, among[0], run)
        node[SHARE] *= 0.5
        copy(node, sibling)
        for child, kept, moved in ((node, j, i), (sibling, i, j)):
            halve_edge(child, n, kept, moved)
            for k in range(len(outer.rounding)):
                subdivide(net, child[_part(net, k)], kept, moved)
        tally.height += 2


@inline
def _part(net: ControlNet, k: int) -> slice:
    """Where a node has the coefficients of one of the polynomials."""
    first = HEADER + len(net.corners) ** 2 + k * len(net.factors)
    return slice(first, first + len(net.factors))


@routine
def _bound(
    net: ControlNet, outer: Outer, node: Floats, domain: Domain, run: Run
) -> tuple[Ints, bool]:
    """Raises a node's bound. Returns the vertices that it rests on, and whether rounding is all
    that keeps it open."""
    n, tape, cells, combined = len(domain.lo), outer.tape, outer.cells, outer.combined
    for k in range(1, len(cells)):
        if outer.places[k] < 0:
            enclose_entry(tape, cells, k, domain.lo, domain.hi, 0.0, domain)
            continue
        part, least, most = node[_part(net, outer.places[k])], math.inf, -math.inf
        for c in range(len(part)):
            least, most = min(least, part[c]), max(most, part[c])
        cells[k].lo = least - outer.rounding[outer.places[k]]
        cells[k].hi = most + outer.rounding[outer.places[k]]
        outer.values[outer.places[k]] = sum_of(part) / len(part)
    constant = math.nan
    fill(outer.slopes, 0.0)
    if fill_values(tape, cells, outer.places, outer.values):
        constant = underestimate(tape, cells, 1, len(cells) - 1, 1.0)
    rounding = read_plane(cells, outer.places, 1, outer.slopes, outer.scores)
    below = combined[_part(net, 0)]
    for k in range(len(outer.rounding)):
        rounding += abs(outer.slopes[k]) * outer.rounding[k]
    is_usable = math.isfinite(constant - rounding)
    fill(below, constant - rounding if is_usable else 0.0)
    for k in range(len(outer.rounding) * is_usable):
        add_multiple(outer.slopes[k], node[_part(net, k)], below)
    copy(node[: HEADER + n * n], combined[: HEADER + n * n])
    least = place_of_least(below)
    among, combined[BOUND] = net.factors[least], below[least]
    if (combined[BOUND] < cutoff(run) or not is_usable) and evaluate_rows(net.mixing, combined, n):
        among = net.mixing.among[: mix_within_rows(net, combined, n)]
    if is_usable or combined[BOUND] == math.inf:
        node[BOUND] = max(node[BOUND], combined[BOUND])
    node[BOUND] = max(node[BOUND], cells[len(cells) - 1].lo)
    is_level = sum_of(below) / len(below) - below[least] <= rounding
    return among, is_usable and is_level and node[BOUND] + 4.0 * rounding >= cutoff(run)


@routine
def _offer_vertex(net: ControlNet, outer: Outer, node: Floats, i: int, run: Run) -> None:
    n, cells = len(net.corners), outer.cells
    vertex = node[HEADER + i * n : HEADER + (i + 1) * n]
    for k in range(len(outer.rounding)):
        outer.values[k] = node[_part(net, k)][net.corners[i]]
    if fill_values(outer.tape, cells, outer.places, outer.values):
        value = cells[len(cells) - 1].at
        if -math.inf < value < run.tally.value and admits(net.mixing.rows, vertex):
            offer(run, value, vertex)
