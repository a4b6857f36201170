"""Bounds a box by a linear underestimator, trims it, and branches where that errs most."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import compiled_methods, inline, routine
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.linalg.vectors import copy, sum_of
from dmdist.model.model import Model
from dmdist.polytope.decisions import has_decisions
from dmdist.polytope.domain import (
    Domain,
    centre,
    is_on_the_plane,
    knapsack,
    round_to_grid,
    shrink,
    tighten,
)
from dmdist.polytope.dual_simplex import dualise_rows
from dmdist.relaxations.evaluator import (
    Evaluator,
    blur_of,
    least_at,
    noise_at,
    value_at,
    value_on_jumps,
    values_at,
)
from dmdist.relaxations.formula import FormulaSearch
from dmdist.relaxations.mccormick.constraint_rows import (
    ConstraintRows,
    add_row_scores,
    linearise,
    narrow_box,
)
from dmdist.relaxations.mccormick.quadratic_model import plane_below
from dmdist.relaxations.mccormick.second_order import PROBE_EVERY, Expansion, expand, record_probe
from dmdist.relaxations.mccormick.stationarity import keep_stationary
from dmdist.relaxations.mccormick.tangent_point import newton_step
from dmdist.relaxations.mccormick.underestimator import underestimate
from dmdist.tape.entries import Tape, enclose, evaluate_at
from dmdist.tape.evaluation import undefined_near
from dmdist.tape.limits import within_limits
from dmdist.tree.branching import widest_undecided
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import AGAIN, LEAF, WIDEST, Tree, box_of
from dmdist.tree.run import BOUND, Run, cutoff, discard, offer
from dmdist.tree.search import Method, Settings

_ROUNDING = 2.0 * EPSILON
_PASSES_A_NODE = 5
_WORTH_ANOTHER_LOOK = 0.7
_WORTH_ANOTHER_TURN = 0.7
_MOST_TURNS = 8
_LOW_SCORE = 0.3  # Of the lack.


@compiled_methods
class McCormick(NamedTuple):
    """The tape with its cells, the underestimator's coefficients, and the bounds' workspaces."""

    exact: Evaluator
    costs: Floats
    expansion: Expansion
    constraints: ConstraintRows

    @classmethod
    def of(cls, tape: Tape, domain: Domain, blur: float, *, eager: bool) -> "McCormick":
        """Allocates the workspace for a tape."""
        n = len(domain.lo)
        bounds = Expansion.of(tape, n, eager=eager), ConstraintRows.of(tape, domain)
        return cls(Evaluator.of(tape, n, blur), np.zeros(n), *bounds)

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        exact, domain = self.exact, tree.domain
        constrained = len(exact.tape.limits) > 0
        for b in range(count):
            node, point, verdict = batch.nodes[b], batch.points[b], batch.verdicts[b]
            box, leaf = box_of(node, tree), verdict.column == LEAF
            if constrained and not narrow_box(
                exact.tape, exact.cells, self.constraints, box, domain
            ):
                node[BOUND] = batch.values[b] = math.inf
                continue
            centre(box[0], box[1], domain, tree.integer, point)
            if leaf and not domain.integral:
                _move_to_edges(point, box[0], domain)
            batch.values[b] = value_at(exact, point, domain, run)
            if run.tally.fault:
                return
            if leaf and domain.integral:
                node[BOUND] = max(node[BOUND], least_at(exact, batch.values[b], box[0], domain))
                discard(run, node[BOUND])
                continue
            regular = enclose(exact.tape, exact.cells, box[0], box[1], domain)
            column = bound_and_shrink(self, node, regular, tree, run)
            verdict.column = LEAF if leaf else column
            if node[BOUND] < cutoff(run):
                _sample_again(self, batch, b, tree, run)
            run.tally.fault |= leaf and node[BOUND] == -math.inf

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        values_at(self.exact, points, count, values, domain, run)

    def noise(self, point: Floats, domain: Domain) -> float:
        return noise_at(self.exact, point, domain)


@inline
def _move_to_edges(point: Floats, lo: Floats, domain: Domain) -> None:
    """Moves a thin box's point to the domain's edge, where a root may be far lower than nearby."""
    for i in range(len(point)):
        if lo[i] == domain.lo[i]:
            point[i] = lo[i]


@inline
def _sample_again(model: McCormick, batch: Batch, b: int, tree: Tree, run: Run) -> None:
    """Swaps an open box's sample for a vertex if it is infeasible, or for a better one on jumps."""
    exact, point = model.exact, batch.points[b]
    if batch.values[b] == math.inf and len(exact.tape.limits):
        batch.values[b] = _value_at_vertex(model, point, tree, run)
    if len(exact.jump_points) and not tree.integer:
        copy(point, exact.point)
        value = value_on_jumps(exact, box_of(batch.nodes[b], tree), tree.domain, run)
        if value < batch.values[b]:
            batch.values[b] = value
            copy(exact.point, point)


@routine
def _value_at_vertex(model: McCormick, point: Floats, tree: Tree, run: Run) -> float:
    """The value where the last plane was least. That point keeps the linear rows, if any does."""
    domain = tree.domain
    copy(model.constraints.simplex.vertex, point)
    if not is_on_the_plane(point, domain):
        return math.inf
    if tree.integer:
        round_to_grid(point, domain.hi, domain.mass)
    return value_at(model.exact, point, domain, run)


@inline
def bound_and_shrink(model: McCormick, node: Floats, regular: bool, tree: Tree, run: Run) -> int:
    """Raises the node's bound and trims its box, after both forward passes. Returns the side to
    cut. A box is `regular` if all its intervals are finite and defined."""
    lo, hi = box_of(node, tree)
    cells, domain, girth = model.exact.cells, tree.domain, sum_of(hi) - sum_of(lo)
    node[BOUND] = max(node[BOUND], cells[len(cells) - 1].lo)
    if math.isnan(cells[len(cells) - 1].at):  # The sample is undefined, and has no tangents.
        return WIDEST
    binding = linearise(model.exact.tape, cells, model.constraints, domain.divisor)
    use, expandable = model.expansion.use, regular and len(model.expansion.jets) > 0
    use.nodes += 1
    probing = expandable and use.nodes % PROBE_EVERY == 0
    if node[BOUND] < cutoff(run) and expandable and use.wins > use.needed and not probing:
        _try_second_order(model, node, tree, run)
    if node[BOUND] < cutoff(run):
        _try_tangents(model, node, tree, run)
    if node[BOUND] < cutoff(run) and probing and math.isfinite(_value_at_centre(model, node, tree)):
        _try_second_order(model, node, tree, run)
        record_probe(use, node[BOUND] >= cutoff(run))
    if node[BOUND] >= cutoff(run):
        return WIDEST
    # A minimum is stationary only where no constraint is in its way.
    binding = (
        binding
        or has_decisions(run.decisions)
        or (model.exact.jumps and len(model.exact.tape.limits) > 0)
    )
    free = tree.alone and not binding
    alive = (
        domain.integral
        or not (regular and free)
        or keep_stationary(model.exact.tape, cells, lo, hi, domain)
    )
    if not (alive and tighten(lo, hi, domain)):
        node[BOUND] = math.inf
        return WIDEST
    if sum_of(hi) - sum_of(lo) < _WORTH_ANOTHER_LOOK * girth:
        return AGAIN
    add_row_scores(model.constraints, cells, cutoff(run) - node[BOUND])
    if not regular:  # Beside a pole a score does not fall with a side's width, so it is made to.
        for i in range(len(lo)):
            cells[i].score = min(cells[i].score, 1.0) * (hi[i] - lo[i])
    undecided = widest_undecided(run.decisions, lo, hi)
    if undecided >= 0 and total_score(cells, len(lo)) < _LOW_SCORE * (cutoff(run) - node[BOUND]):
        return undecided  # The gap is then more likely that of the decisions.
    return highest_score(cells, lo, hi, domain)


@routine
def _bound_by_plane(constant: float, costs: Floats, node: Floats, tree: Tree, run: Run) -> float:
    """Raises the node's bound to the plane's least value, which it returns, and trims the box."""
    (lo, hi), domain = box_of(node, tree), tree.domain
    if constant == math.inf:
        node[BOUND] = constant
    least, multiplier = knapsack(costs, lo, hi, domain.mass)
    bound = constant + least - 2.0 * _ROUNDING * abs(multiplier) * domain.mass
    if math.isfinite(bound):
        node[BOUND], lack = max(node[BOUND], bound), cutoff(run) - bound
        if lack > 0.0 and shrink(costs, multiplier, lack, lo, hi, domain):
            discard(run, cutoff(run))
    return bound


@inline
def _value_at_centre(model: McCormick, node: Floats, tree: Tree) -> float:
    """The tangents have moved the cells' point. NaN if trimming has left the box empty."""
    lo, hi = box_of(node, tree)
    if not sum_of(lo) <= tree.domain.mass <= sum_of(hi):
        return math.nan
    centre(lo, hi, tree.domain, False, model.exact.point)
    return evaluate_at(model.exact.tape, model.exact.cells, model.exact.point, tree.domain.divisor)


@routine
def _try_second_order(model: McCormick, node: Floats, tree: Tree, run: Run) -> None:
    domain, run.tally.work = tree.domain, run.tally.work + model.expansion.use.work
    (lo, hi), quadratic = box_of(node, tree), model.expansion.quadratic
    constant, pivot = expand(model.exact.tape, model.exact.cells, model.expansion, lo, hi, domain)
    if not math.isfinite(constant):
        return
    if len(model.exact.tape.limits):  # The quadratic becomes Lagrange's, to place its tangent well.
        for i in range(len(lo)):
            model.costs[i] = quadratic.slopes[i] / domain.divisor
        constant += _dualise_constraints(model, node, tree)
        for i in range(len(lo)):
            slope, at = model.costs[i] * domain.divisor, model.exact.cells[i].at
            constant += (slope - quadratic.slopes[i]) * at - _ROUNDING * len(lo) * abs(slope) * at
            quadratic.slopes[i] = slope - model.costs[pivot] * domain.divisor
    if constant < math.inf:
        constant += plane_below(quadratic, model.exact.cells, pivot)
        for i in range(len(lo)):
            model.costs[i] = quadratic.slopes[i] / domain.divisor
        constant += _dualise_constraints(model, node, tree)
    _bound_by_plane(constant, model.costs, node, tree, run)


@inline
def _dualise_constraints(model: McCormick, node: Floats, tree: Tree) -> float:
    """Adds them to the costs, and returns their constant; infinity if the box is empty."""
    lo, hi = box_of(node, tree)
    if not (len(model.exact.tape.limits) and math.isfinite(sum_of(model.costs))):
        return 0.0
    return dualise_rows(model.constraints.simplex, model.costs, lo, hi, tree.domain.mass)


@inline
def _try_tangents(model: McCormick, node: Floats, tree: Tree, run: Run) -> None:
    """Bounds and trims, and again from a better point while that might close most of the gap."""
    lo, hi = box_of(node, tree)
    cells, domain, before, damping = model.exact.cells, tree.domain, math.inf, 1.0
    for turns_left in range(_MOST_TURNS - 1, -1, -1):
        constant = underestimate(model.exact.tape, cells, len(lo), len(cells) - 1, 1.0)
        constant = constant if constant < math.inf else math.nan
        for i in range(len(lo)):
            model.costs[i] = cells[i].weight / domain.divisor
        constant_of_rows = _dualise_constraints(model, node, tree)
        constant = relaxed = (
            constant + constant_of_rows if constant_of_rows < math.inf else constant_of_rows
        )
        for i in range(len(lo)):
            cells[i].weight = (
                model.costs[i] * domain.divisor if constant_of_rows else cells[i].weight
            )
            relaxed += cells[i].weight * cells[i].at
        linear = _bound_by_plane(constant, model.costs, node, tree, run)
        if not math.isfinite(linear):
            return
        lack = cutoff(run) - linear
        hopeful = turns_left and lack > 0.0 and relaxed - linear >= _WORTH_ANOTHER_TURN * lack
        before, damping = relaxed, damping * (2.5 if relaxed > before else 1.0)
        if not (hopeful and newton_step(cells, model.exact.point, lo, hi, domain, damping)):
            return
        run.tally.evaluations += 1
        value = evaluate_at(model.exact.tape, cells, model.exact.point, domain.divisor)
        if not math.isfinite(value):
            return
        if tree.alone and not tree.integer and within_limits(model.exact.tape.limits, cells):
            offer(run, value, model.exact.point)


@inline
def total_score(cells: Any, n: int) -> float:
    """The part of the underestimator's error that is laid to the variables."""
    total = 0.0
    for i in range(n):
        total += cells[i].score
    return total


@inline
def highest_score(cells: Any, lo: Floats, hi: Floats, domain: Domain) -> int:
    """The side to cut, by the scores and by what trimming has left of each side."""
    best, most = WIDEST, 0.0
    for i in range(len(lo)):
        before = (cells[i].hi - cells[i].lo) * domain.divisor
        if hi[i] > lo[i] and cells[i].score * (hi[i] - lo[i]) / before > most:
            best, most = i, cells[i].score * (hi[i] - lo[i]) / before
    return best


class McCormickSearch(FormulaSearch, SamplingSearch):
    """The search that can take any formula."""

    name = "mccormick"

    def __init__(
        self,
        model: Model,
        settings: Settings,
        polish: str | None = None,
        careful: bool = False,
        eager: bool = False,
    ) -> None:
        """`careful` tells apart all that doubles can. `eager` always tries the second order."""
        super().__init__(model, settings, polish)
        self.method = Method("linear", "unit" if settings.unit else "bisect")
        self.blur, self.eager = blur_of(self.tree.domain, careful=careful), eager
        self.node_work = passes_a_node(self.tape) * self.evaluation_work

    def make_relaxation(self) -> McCormick:
        return McCormick.of(self.tape, self.tree.domain, self.blur, eager=self.eager)

    def explain_fault(self) -> NoReturn:
        raise undefined_near(self._relaxation.exact.cells["at"][: len(self.tree.domain.lo)])


def passes_a_node(tape: Tape) -> int:
    """About how many evaluations a node's bound costs."""
    return _PASSES_A_NODE + min(len(tape.limits), 3) + len(tape.limits) // 2
