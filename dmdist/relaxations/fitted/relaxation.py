"""Bounds a box of a formula with fitted models, looks for points in it, and says how to branch.

The models get intervals and quadratics, and McCormick's bound takes the formula round them. While
any tree has an open split, the Lagrangian bound joins in, and the branching is on thresholds.
"""

import math
from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE
from dmdist.atoms.table import ENSEMBLE
from dmdist.compiler.kernels import compiled_methods, inline, routine
from dmdist.linalg.vectors import copy, fill, sum_of
from dmdist.polytope.cardinality import keeps_cardinality
from dmdist.polytope.domain import (
    Domain,
    centre,
    is_on_the_plane,
    make_feasible,
    round_to_grid,
    tighten,
)
from dmdist.polytope.dual_simplex import dualise_rows, narrow_by_rows
from dmdist.relaxations.evaluator import Evaluator, least_at, noise_at, value_at, values_at
from dmdist.relaxations.fitted.forest import Forest, open_splits, open_trees
from dmdist.relaxations.fitted.lagrangian import STEPS, Lagrangian, lagrangian_bound
from dmdist.relaxations.fitted.staircases import most_disputed
from dmdist.relaxations.fitted.sums import variation
from dmdist.relaxations.fitted.surrogates import Surrogates
from dmdist.relaxations.fitted.taylor import Taylor, fit_surrogate
from dmdist.relaxations.mccormick.search import (
    McCormick,
    bound_and_shrink,
    highest_score,
    total_score,
)
from dmdist.relaxations.mccormick.underestimator import underestimate
from dmdist.tape.entries import Tape, enclose_entry, enclose_variables, evaluate_at, is_opaque
from dmdist.tape.limits import may_bind, within_limits
from dmdist.tape.propagation import narrow_by_limits
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import AGAIN, LEAF, WIDEST, Tree, box_of, intervals_of, split_between
from dmdist.tree.run import BOUND, Run, cutoff, discard, offer

# These are four times what they cost, so that a serial run turns to its lowest bounds that much
# sooner. Until the best cell is found, a dive is mostly wasted.
_WORK_A_SPLIT, _WORK_AN_ACTIVE_SPLIT = 100, 100 * STEPS
_FORMULAS_SHARE = 0.1  # Of the lack. A formula that errs by more is branched on before the trees.
_BLUR = 4.0  # Times what a kernel model's bound allows for rounding, or no tie would be pruned.
_FIRST_MARGIN, _MARGINS = 1e-2, 3


@compiled_methods
class Fitted(NamedTuple):
    """`outer` bounds the outer tape, and `exact` has the formula as it is written."""

    exact: Evaluator
    outer: McCormick
    consulted: Tree
    """The tree as `outer` sees it. It is not alone, so it offers no value of its own."""
    ranges: Floats
    """For each entry of the outer tape, an interval that is known from elsewhere."""
    forest: Forest
    dual: Lagrangian
    surrogates: Surrogates
    taylor: Taylor

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        node, point, verdict = batch.nodes[0], batch.points[0], batch.verdicts[0]
        (lo, hi), domain, leaf = box_of(node, tree), tree.domain, verdict.column == LEAF
        batch.values[0], cells = math.inf, self.outer.exact.cells
        alive, regular = _propagate(self, node, tree)
        if not alive:
            node[BOUND] = math.inf
            return
        node[BOUND] = max(node[BOUND], cells[len(cells) - 1].lo)
        undecided = open_splits(self.forest)
        run.tally.work += _WORK_A_SPLIT * undecided
        centre(lo, hi, domain, tree.integer, point)
        if node[BOUND] >= cutoff(run):
            return
        estimate = evaluate_at(self.outer.exact.tape, cells, point, domain.divisor)
        if leaf or not estimate >= run.tally.value:
            batch.values[0] = value_at(self.exact, point, domain, run)
            if run.tally.fault:
                return
            offer(run, batch.values[0], point)
        if leaf and domain.integral:
            if len(tree.discrete) == len(lo):  # Else rounding may decide a feature's side.
                node[BOUND] = max(node[BOUND], least_at(self.exact, batch.values[0], lo, domain))
            discard(run, node[BOUND])
            return
        if math.isnan(estimate):
            return
        disputed = undecided > 0 and _bound_trees(self, node, tree, run)
        if node[BOUND] >= cutoff(run):
            return
        column = bound_and_shrink(self.outer, node, regular, self.consulted, run)
        if node[BOUND] >= cutoff(run):
            return
        error = _formulas_error(self, disputed, len(lo))
        if disputed and column != AGAIN:
            column = highest_score(cells, lo, hi, domain)
        verdict.column = LEAF if leaf else column
        run.tally.fault |= leaf and node[BOUND] == -math.inf
        if disputed and (leaf or not error > _FORMULAS_SHARE * (cutoff(run) - node[BOUND])):
            _branch_on_trees(self, batch, tree, run)
        _try_points(self, batch, disputed, tree, run)

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        values_at(self.exact, points, count, values, domain, run)

    def noise(self, point: Floats, domain: Domain) -> float:
        noise, models = noise_at(self.exact, point, domain), self.surrogates.models
        for m in range(len(models)):  # That has left each entry's derivative in its cell.
            noise += _BLUR * abs(self.exact.cells[models[m].written].weight) * models[m].wobble
        return noise


@inline
def _propagate(model: Fitted, node: Floats, tree: Tree) -> tuple[bool, bool]:
    """Trims a box, and finds the intervals. Returns whether it has a point, and is regular."""
    (lo, hi), rows, domain = box_of(node, tree), model.outer.constraints, tree.domain
    if not narrow_by_rows(rows.simplex, len(rows.scores), lo, hi, domain):
        return False, False
    alive, regular = _enclose(model, node, True, tree)
    if not (alive and len(rows.scores)):
        return alive, regular
    if not narrow_by_limits(model.outer.exact.tape, model.outer.exact.cells, lo, hi, domain):
        return False, False
    return _enclose(model, node, False, tree)


@routine
def _enclose(model: Fitted, node: Floats, anew: bool, tree: Tree) -> tuple[bool, bool]:
    """The forward pass of intervals. Unless `anew`, the models keep those of a box round this."""
    (lo, hi), (tape, cells) = intervals_of(node, tree), _exact_tape(model)
    ranges, regular, n = model.ranges, True, len(tree.domain.lo)
    spare = enclose_variables(cells, lo[:n], hi[:n], tree.domain)
    ensembles = surrogates = features = 0
    for k in range(n, len(cells)):
        entry, cell = tape.entries[k], cells[k]
        cell.lo, cell.hi = -math.inf, math.inf
        if not is_opaque(entry):
            regular &= enclose_entry(tape, cells, k, lo[:n], hi[:n], spare, tree.domain)
        elif anew and entry.kind == ENSEMBLE:
            ranges[k, 0], ranges[k, 1] = open_trees(model.forest, ensembles, lo, hi)
            ensembles += 1
        elif anew:
            fit_surrogate(model.surrogates, surrogates, model.taylor, tape, cells, ranges)
            surrogates += 1
        cell.lo, cell.hi = max(cell.lo, ranges[k, 0]), min(cell.hi, ranges[k, 1])
        if n + features < len(lo) and tape.limits[features].entry == k:
            c, limit, features = n + features, tape.limits[features], features + 1
            cell.lo = lo[c] = limit.least = max(cell.lo, lo[c])
            cell.hi = hi[c] = limit.most = min(cell.hi, hi[c])
        if cell.lo > cell.hi:
            return False, False
    return True, regular


@inline
def _bound_trees(model: Fitted, node: Floats, tree: Tree, run: Run) -> bool:
    """Raises the bound and trims the box. False if the formula has no plane to work with."""
    (lo, hi), domain, n = intervals_of(node, tree), tree.domain, len(tree.domain.lo)
    cells, dual = model.outer.exact.cells, model.dual
    top = cells[len(cells) - 1]
    # No point of the box has a value above its interval, so a bound above that leaves none.
    unreached = top.hi + 0.1 * (top.hi - top.lo) + 1e-9 * abs(top.hi) + 1e-50
    level = min(cutoff(run), unreached)
    if not (level < math.inf and _read_plane(model, len(cells) - 1, 1.0, dual.planes[0], domain)):
        return False
    for r in range(1, len(dual.rows)):
        dual.rows[r].range = _read_row(model, r, lo, hi, domain)
    bound, trimmed = lagrangian_bound(dual, model.forest, lo, hi, level)
    run.tally.work += _WORK_AN_ACTIVE_SPLIT * dual.listed[0]
    if trimmed and level < unreached:
        discard(run, level)
    empty = bound >= unreached or not tighten(lo[:n], hi[:n], domain)
    node[BOUND] = math.inf if empty else max(node[BOUND], bound)
    return True


@routine
def _read_plane(model: Fitted, entry: int, sign: float, plane: Floats, domain: Domain) -> bool:
    """Fills in a plane below sign times an entry. False if that is not finite."""
    (tape, cells), n, ensembles = _exact_tape(model), len(domain.lo), model.forest.ensembles
    fill(plane, 0.0)
    plane[len(plane) - 1] = underestimate(tape, cells, n, entry, sign)
    for i in range(n):
        plane[i] = cells[i].weight / domain.divisor
    for e in range(len(ensembles)):
        cell = cells[ensembles[e].entry]
        plane[len(plane) - 1 - len(ensembles) + e] = cell.weight
        plane[len(plane) - 1] -= cell.weight * (cell.lo if cell.weight > 0.0 else cell.hi)
    return math.isfinite(sum_of(plane))


@routine
def _read_row(model: Fitted, r: int, lo: Floats, hi: Floats, domain: Domain) -> float:
    """Fills in the plane of one side of a limit, and returns its range; 0 if it is of no use."""
    (tape, cells), n, plane = _exact_tape(model), len(domain.lo), model.dual.planes[r]
    c, sign = (r - 1) // 2, 1.0 - 2.0 * ((r - 1) % 2)
    limit, is_feature = tape.limits[c], n + c < len(lo)
    if not (may_bind(limit, cells, sign) and _read_plane(model, limit.entry, sign, plane, domain)):
        return 0.0
    if is_feature:
        plane[n + c] = -sign
    else:
        side = limit.most if sign > 0.0 else -limit.least
        plane[len(plane) - 1] -= side + ALLOWANCE * abs(side)
    squares = variation(model.forest.sums, plane, lo, hi) ** 2
    for e in range(len(model.forest.ensembles)):
        cell = cells[model.forest.ensembles[e].entry]
        squares += (plane[len(lo) + e] * (cell.hi - cell.lo)) ** 2
    return math.sqrt(squares)


@inline
def _formulas_error(model: Fitted, disputed: bool, n: int) -> float:
    """The variables' scores in all. The Lagrangian's multipliers add the constraints' errors."""
    cells, scores = model.outer.exact.cells, model.outer.constraints.scores
    for k in range(len(scores) if disputed else 0):
        for i in range(n if model.dual.rows[k + 1].multiplier > 0.0 else 0):
            cells[i].score += model.dual.rows[k + 1].multiplier * min(scores[k, i], 1e200)
    return total_score(cells, n)


@inline
def _branch_on_trees(model: Fitted, batch: Batch, tree: Tree, run: Run) -> None:
    """Splits at the most disputed threshold; or first at a variable that is one too many."""
    (lo, hi), verdict, dual = intervals_of(batch.nodes[0], tree), batch.verdicts[0], model.dual
    column, k = most_disputed(dual.stairs, lo, hi)
    point = dual.actual[: len(tree.domain.lo)]
    if column < 0:
        verdict.column = AGAIN
    elif verdict.column != LEAF and not keeps_cardinality(run.decisions.cardinality, point):
        verdict.column, batch.values[0] = WIDEST, math.inf
        copy(point, batch.points[0])
    else:
        step = dual.stairs.steps[k]
        split_between(verdict, column, step.end, step.start, dual.mean[column])


@inline
def _try_points(model: Fitted, batch: Batch, disputed: bool, tree: Tree, run: Run) -> None:
    """Tries the Lagrangian's points; or with no split open, where the last plane is least."""
    (lo, hi), domain, rows = box_of(batch.nodes[0], tree), tree.domain, model.outer.constraints
    if disputed:
        _try(model, model.dual.best, lo, hi, tree, run)
        _try(model, model.dual.mean, lo, hi, tree, run)
        return
    simplex, costs, features = rows.simplex, model.outer.costs, len(tree.discrete) - len(lo)
    if not len(simplex.multipliers) and math.isfinite(sum_of(costs)):
        dualise_rows(simplex, costs, lo, hi, domain.mass)
    _try(model, simplex.vertex, lo, hi, tree, run)
    # On a feature's threshold, rounding would pick the side. So the rows are drawn in.
    margin, drawn = _FIRST_MARGIN, 0.0
    for _ in range(_MARGINS if features and math.isfinite(sum_of(costs)) else 0):
        for k in range(2 * features):
            limit = model.outer.exact.tape.limits[k // 2]
            simplex.rows.most[k] -= (margin - drawn) * min(limit.most - limit.least, 1e100)
        if dualise_rows(simplex, costs, lo, hi, domain.mass) < math.inf:
            _try(model, simplex.vertex, lo, hi, tree, run)
        margin, drawn = margin * 1e-3, margin


@routine
def _try(model: Fitted, near: Floats, lo: Floats, hi: Floats, tree: Tree, run: Run) -> None:
    """Offers a point of the box near the given one, if the outer tape shows it to be promising."""
    exact, outer, domain, point = model.exact, model.outer.exact, tree.domain, model.exact.point
    copy(near[: len(point)], point)
    make_feasible(point, lo, hi, domain.mass)
    if math.isnan(near[0]) or not is_on_the_plane(point, domain):
        return
    if tree.integer:
        round_to_grid(point, domain.hi, domain.mass)
    if evaluate_at(outer.tape, outer.cells, point, domain.divisor) >= run.tally.value:
        return
    run.tally.evaluations += 1
    value = evaluate_at(exact.tape, exact.cells, point, domain.divisor)
    if math.isfinite(value) and within_limits(exact.tape.limits, exact.cells):
        offer(run, value, point)


@inline
def _exact_tape(model: Fitted) -> tuple[Tape, Any]:
    return model.outer.exact.tape, model.outer.exact.cells
