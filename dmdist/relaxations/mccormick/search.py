"""The box tree for a formula: bound by a linear underestimator, shrink, and cut where it errs."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import ABOVE, AT_LEAST
from dmdist.compiler.kernels import compiled_methods, inline, routine
from dmdist.heuristics.jumps import jumps_of, moved_onto_jumps
from dmdist.linalg.dual_simplex import dualise_rows
from dmdist.polytope.domain import Domain, centre, knapsack, round_to_grid, shrink, sum_of, tighten
from dmdist.relaxations.formula import NOISE, FormulaSearch, Setting, moments_of, undefined_near
from dmdist.relaxations.mccormick.constraint_rows import (
    ConstraintRows,
    add_row_scores,
    linearise,
    narrow_box,
)
from dmdist.relaxations.mccormick.quadratic_model import plane_below
from dmdist.relaxations.mccormick.second_order import (
    PROBE_EVERY,
    Expansion,
    expand,
    passes_to_expand,
    record_probe,
)
from dmdist.relaxations.mccormick.stationarity import keep_stationary
from dmdist.relaxations.mccormick.tangent_point import newton_step
from dmdist.relaxations.mccormick.underestimator import underestimate
from dmdist.tape.entries import Tape, enclose, evaluate_at, sensitivity
from dmdist.tape.limits import within_limits
from dmdist.tree.loop import AGAIN, ANY_SIDE, LEAF, Batch, BoxSearch, Tree, box_of
from dmdist.tree.search import BOUND, Run, copy, cutoff, discard, offer

_ROUNDING = 2.0 * EPSILON
_PASSES_A_NODE = 5
_WORTH_ANOTHER_LOOK = 0.7
_WORTH_ANOTHER_TURN = 0.7
_MOST_TURNS = 8


@compiled_methods
class McCormick(NamedTuple):
    """A tape, a cell for each of its entries, the underestimator's coefficients, and its point."""

    tape: Tape
    cells: Any
    costs: Floats
    point: Floats
    blur: float
    """Values that are this share of their sensitivity apart count as equal."""
    jumps: bool
    jump_points: Floats
    expansion: Expansion
    constraints: ConstraintRows

    @classmethod
    def of(
        cls, tape: Tape, domain: Domain, blur: float, *, second_order: bool = False
    ) -> "McCormick":
        """With fresh room to work in."""
        n = len(domain.lo)
        costs, point = np.zeros((2, n))
        cells = np.zeros(len(tape.entries), dtype=CELL)
        expansion = Expansion.of(tape, n, wanted=second_order)
        jumps, rows = (tape.jumps, jumps_of(tape, n)), ConstraintRows.of(tape, domain)
        return cls(tape, cells, costs, point, blur, *jumps, expansion, rows)

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        domain = tree.domain
        for b in range(count):
            node = batch.nodes[b]
            lo, hi = box_of(node)
            leaf = batch.sides[b] == LEAF
            if len(self.tape.limits) and not narrow_box(
                self.tape, self.cells, self.constraints, (lo, hi), domain
            ):
                node[BOUND] = batch.values[b] = math.inf
                continue
            centre(lo, hi, domain, tree.integer, batch.points[b])
            if leaf and not domain.integral:
                _move_to_edges(batch.points[b], lo, domain)
            batch.values[b] = value_at(self, batch.points[b], domain, run)
            if run.tally.fault:
                return
            if leaf and domain.integral:
                node[BOUND] = max(node[BOUND], least_at(self, batch.values[b], lo, domain))
                discard(run, node[BOUND])
            else:
                side = _bound_and_shrink(self, node, tree, run)
                batch.sides[b] = LEAF if leaf else side
                if (
                    batch.values[b] == math.inf
                    and node[BOUND] < cutoff(run)
                    and len(self.tape.limits)
                ):
                    batch.values[b] = _value_at_vertex(self, batch.points[b], tree, run)
                if len(self.jump_points) and node[BOUND] < cutoff(run) and not tree.integer:
                    _try_jumps(self, batch, b, tree, run)
                run.tally.fault |= leaf and node[BOUND] == -math.inf

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            if not run.tally.fault:
                values[p] = value_at(self, points[p], domain, run)

    def noise(self, point: Floats, domain: Domain) -> float:
        evaluate_at(self.tape, self.cells, point, domain.divisor)
        return self.blur * _sensitivity(self, len(point))


@inline
def _move_to_edges(point: Floats, lo: Floats, domain: Domain) -> None:
    """In a box too thin to cut: a root may be far lower at 0 than a rounding error away."""
    for i in range(len(point)):
        if lo[i] == domain.lo[i]:
            point[i] = lo[i]


@routine
def _try_jumps(model: McCormick, batch: Batch, b: int, tree: Tree, run: Run) -> None:
    """Swaps a box's sample for the same on the jumps in the box, if that is better."""
    copy(batch.points[b], model.point)
    box = box_of(batch.nodes[b])
    if moved_onto_jumps(model.point, model.jump_points, box, tree.domain, run.scratch):
        value = value_at(model, model.point, tree.domain, run)
        if value < batch.values[b]:
            batch.values[b] = value
            copy(model.point, batch.points[b])


@routine
def least_at(model: McCormick, value: float, point: Floats, domain: Domain) -> float:
    """A bound at the grid point that was last evaluated. Rounding may decide a comparison there."""
    if value == math.inf and len(model.tape.limits):
        return value
    if model.jumps:
        enclose(model.tape, model.cells, point, point, domain)
        for k in range(len(point), len(model.cells)):
            kind, cell = model.tape.entries[k].kind, model.cells[k]
            if (kind == ABOVE or kind == AT_LEAST) and cell.at_lo < cell.at_hi:
                return float(model.cells[len(model.cells) - 1].lo)
    return value - _ROUNDING * _sensitivity(model, len(point))


@inline
def _sensitivity(model: McCormick, n: int) -> float:
    return sensitivity(model.tape, model.cells, n, len(model.cells) - 1)


@inline
def value_at(model: McCormick, point: Floats, domain: Domain, run: Run) -> float:
    """The objective, or infinity at a point that is not accepted. An undefined one is a fault."""
    run.tally.evaluations += 1
    value = evaluate_at(model.tape, model.cells, point, domain.divisor)
    if len(model.tape.limits) and (
        math.isnan(value) or not within_limits(model.tape.limits, model.cells)
    ):
        model.cells[len(model.cells) - 1].at = value
        return math.inf
    run.tally.fault = not value > -math.inf
    return value


@routine
def _value_at_vertex(model: McCormick, point: Floats, tree: Tree, run: Run) -> float:
    """Where the last plane was least. That point keeps the linear constraints, if any does."""
    domain = tree.domain
    copy(model.constraints.simplex.vertex, point)
    if not abs(sum_of(point) - domain.mass) <= 4.0 * EPSILON * len(point) * domain.mass:
        return math.inf
    if tree.integer:
        round_to_grid(point, domain.hi, domain.mass)
    return value_at(model, point, domain, run)


@inline
def _bound_and_shrink(model: McCormick, node: Floats, tree: Tree, run: Run) -> int:
    """Raises the node's bound and trims its box; returns the side to cut."""
    lo, hi = box_of(node)
    cells, domain, girth = model.cells, tree.domain, sum_of(hi) - sum_of(lo)
    regular = enclose(model.tape, cells, lo, hi, domain)
    node[BOUND] = max(node[BOUND], cells[len(cells) - 1].lo)
    if math.isnan(cells[len(cells) - 1].at):  # The sample is undefined, and has no tangents.
        return ANY_SIDE
    binding = linearise(model.tape, cells, model.constraints, domain.divisor)
    use, expandable = model.expansion.use, regular and len(model.expansion.jets) > 0
    use.nodes += 1
    probing = expandable and use.nodes % PROBE_EVERY == 0
    if node[BOUND] < cutoff(run) and expandable and use.wins > use.needed and not probing:
        _try_second_order(model, node, domain, run)
    if node[BOUND] < cutoff(run):
        _try_tangents(model, node, tree, run)
    if node[BOUND] < cutoff(run) and probing and math.isfinite(_value_at_centre(model, node, tree)):
        _try_second_order(model, node, domain, run)
        record_probe(use, node[BOUND] >= cutoff(run))
    if node[BOUND] >= cutoff(run):
        return ANY_SIDE
    # A minimum is stationary only where no constraint is in its way.
    binding = (
        binding or len(run.cardinality.zero) > 0 or (model.jumps and len(model.tape.limits) > 0)
    )
    free = tree.alone and not binding
    alive = (
        domain.integral
        or not (regular and free)
        or keep_stationary(model.tape, cells, lo, hi, domain)
    )
    if not (alive and tighten(lo, hi, domain)):
        node[BOUND] = math.inf
        return ANY_SIDE
    if sum_of(hi) - sum_of(lo) < _WORTH_ANOTHER_LOOK * girth:
        return AGAIN
    add_row_scores(model.constraints, cells, cutoff(run) - node[BOUND])
    if (
        not regular
    ):  # Beside a pole branching score does not fall with a side's width, so it is made to.
        for i in range(len(lo)):
            cells[i].score = min(cells[i].score, 1.0) * (hi[i] - lo[i])
    return _highest_score(cells, lo, hi, domain)


@routine
def _bound_by_plane(
    constant: float, costs: Floats, node: Floats, domain: Domain, run: Run
) -> float:
    """Raises the node's bound to the plane's least value, which it returns, and trims the box."""
    lo, hi = box_of(node)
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
    lo, hi = box_of(node)
    if not sum_of(lo) <= tree.domain.mass <= sum_of(hi):
        return math.nan
    centre(lo, hi, tree.domain, False, model.point)
    return evaluate_at(model.tape, model.cells, model.point, tree.domain.divisor)


@routine
def _try_second_order(model: McCormick, node: Floats, domain: Domain, run: Run) -> None:
    (lo, hi), quadratic = box_of(node), model.expansion.quadratic
    constant, pivot = expand(model.tape, model.cells, model.expansion, lo, hi, domain)
    if not math.isfinite(constant):
        return
    if len(model.tape.limits):  # The quadratic becomes Lagrange's, to place its tangent well.
        for i in range(len(lo)):
            model.costs[i] = quadratic.slopes[i] / domain.divisor
        constant += _dualise_constraints(model, node, domain)
        for i in range(len(lo)):
            slope, at = model.costs[i] * domain.divisor, model.cells[i].at
            constant += (slope - quadratic.slopes[i]) * at - _ROUNDING * len(lo) * abs(slope) * at
            quadratic.slopes[i] = slope - model.costs[pivot] * domain.divisor
    if constant < math.inf:
        constant += plane_below(quadratic, model.cells, pivot)
        for i in range(len(lo)):
            model.costs[i] = quadratic.slopes[i] / domain.divisor
        constant += _dualise_constraints(model, node, domain)
    _bound_by_plane(constant, model.costs, node, domain, run)


@inline
def _dualise_constraints(model: McCormick, node: Floats, domain: Domain) -> float:
    """Adds them to the costs, and returns their constant; infinity if the box is empty."""
    lo, hi = box_of(node)
    if not (len(model.tape.limits) and math.isfinite(sum_of(model.costs))):
        return 0.0
    return dualise_rows(model.constraints.simplex, model.costs, lo, hi, domain.mass)


@inline
def _try_tangents(model: McCormick, node: Floats, tree: Tree, run: Run) -> None:
    """Bounds and trims, and again from a better point while that might close most of the gap."""
    lo, hi = box_of(node)
    cells, domain, before, damping = model.cells, tree.domain, math.inf, 1.0
    for turns_left in range(_MOST_TURNS - 1, -1, -1):
        constant = underestimate(model.tape, cells, len(lo), len(cells) - 1, 1.0)
        constant = constant if constant < math.inf else math.nan
        for i in range(len(lo)):
            model.costs[i] = cells[i].weight / domain.divisor
        constant_of_rows = _dualise_constraints(model, node, domain)
        constant = relaxed = (
            constant + constant_of_rows if constant_of_rows < math.inf else constant_of_rows
        )
        for i in range(len(lo)):
            cells[i].weight = (
                model.costs[i] * domain.divisor if constant_of_rows else cells[i].weight
            )
            relaxed += cells[i].weight * cells[i].at
        linear = _bound_by_plane(constant, model.costs, node, domain, run)
        if not math.isfinite(linear):
            return
        lack = cutoff(run) - linear
        hopeful = turns_left and lack > 0.0 and relaxed - linear >= _WORTH_ANOTHER_TURN * lack
        before, damping = relaxed, damping * (2.5 if relaxed > before else 1.0)
        if not (hopeful and newton_step(cells, model.point, lo, hi, domain, damping)):
            return
        run.tally.evaluations += 1
        value = evaluate_at(model.tape, cells, model.point, domain.divisor)
        if not math.isfinite(value):
            return
        if tree.alone and not tree.integer and within_limits(model.tape.limits, cells):
            offer(run, value, model.point)


@inline
def _highest_score(cells: Any, lo: Floats, hi: Floats, domain: Domain) -> int:
    best, most = ANY_SIDE, 0.0
    for i in range(len(lo)):
        before = (cells[i].hi - cells[i].lo) * domain.divisor
        if hi[i] > lo[i] and cells[i].score * (hi[i] - lo[i]) / before > most:
            best, most = i, cells[i].score * (hi[i] - lo[i]) / before
    return best


class McCormickSearch(FormulaSearch, BoxSearch):
    """The search for any formula."""

    def __init__(self, setting: Setting, *, careful: bool = False) -> None:
        """`careful` tells apart all that doubles can."""
        BoxSearch.__init__(self, setting.tree, setting.goal, "linear")
        FormulaSearch.__init__(self, setting)
        self.blur = NOISE
        if careful:
            self.blur = 0.0 if self.tree.domain.integral else NOISE / 8.0

    def make_model(self, capacity: int) -> McCormick:
        return McCormick.of(self.tape, self.tree.domain, self.blur, second_order=True)

    def run_kernel(self, run: Run) -> None:
        super().run_kernel(run)
        use = self._workspace[0].expansion.use
        passes = _passes_a_node(self.tape) * run.tally.nodes + run.tally.evaluations
        passes, use["uses"] = passes + use["uses"] * passes_to_expand(len(run.point)), 0
        self.work += float(passes) * pass_work(self.tape)

    def explain(self, batch: Batch) -> NoReturn:
        n = len(self.tree.domain.lo)
        raise undefined_near(self._workspace[0].cells["at"][:n])

    def layout(self) -> list[float]:
        return moments_of(self.tape)


def node_work(tape: Tape) -> int:
    """About how many operations a node takes."""
    return (_passes_a_node(tape) + 2) * pass_work(tape)


def _passes_a_node(tape: Tape) -> int:
    return _PASSES_A_NODE + min(len(tape.limits), 3) + len(tape.limits) // 2


def pass_work(tape: Tape) -> int:
    """About how many operations a value takes, a function counting as many."""
    return tape.work + 12 * len(tape.entries)
