"""Bounds a quadratic by a convex QP. A convex one is one node; the rest branch on what is not.

- A negative direction v adds -depth (v.u)^2, which on an interval of v.u lies above its secant.
- Failing that, shift_i (u_i - lo_i)(u_i - hi_i) is never positive on a box, and makes it convex.
- So are the products of distances from a box's sides, which a semidefinite bound can weigh.

Linear constraints are part of each QP. A node has a column for each negative direction, and ends
with a point to start from.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.spectrum import Convexification, firmness, less_products, shift_to_convex
from dmdist.analysis.standard_form import standard_form
from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import compiled_methods, inline, routine
from dmdist.heuristics.pairwise_exchange import improve
from dmdist.heuristics.rounding import conform
from dmdist.linalg.vectors import copy, dot, fill, quadratic_form
from dmdist.model.model import Model
from dmdist.polytope.decisions import allows
from dmdist.polytope.domain import Domain, knapsack, resolution, round_to_grid, tighten, widest
from dmdist.polytope.dual_simplex import narrow_by_rows
from dmdist.polytope.rows import admits
from dmdist.relaxations.qp.active_rows import ActiveRows, descend_within_rows
from dmdist.relaxations.qp.active_set import QP, Stop, descend_to_minimum, forget_factor, next_pause
from dmdist.relaxations.qp.linear_bounds import LinearBounds, trim
from dmdist.relaxations.quadratic import QuadraticSearch
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.branching import most_fractional
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import (
    AGAIN,
    BOX_NODE,
    LEAF,
    TIGHT,
    Tree,
    box_of,
    intervals_of,
    split_at,
    state_start,
)
from dmdist.tree.run import BOUND, Run, cutoff, discard, offer
from dmdist.tree.search import Method, Settings, root_node

_ROUNDING = 1e-13
_NEGLIGIBLE_FRACTION = 1e-6


@compiled_methods
class QPRelaxation(NamedTuple):
    """The objective u'Au, its relaxation, and scratch space. It takes one node at a time."""

    objective: Floats
    domain: Domain
    convexification: Convexification
    firmness: Floats
    magnitude: float
    improve: bool
    linear_bounds: LinearBounds
    qp: QP
    face: ActiveRows
    trial: Floats
    pull: Floats

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        node, (lo, hi) = batch.nodes[0], box_of(batch.nodes[0], tree)
        run.tally.noise = 4.0 * _allowance(self, run.tally.value)
        run.tally.work += len(lo) * (40 if self.convexification.known else 8 * len(lo) + 40)
        # Where no box is cut, trimming it would only slow the QP down.
        convex = self.convexification.known and not self.domain.integral
        if convex or narrow_by_rows(self.face.simplex, 0, lo, hi, self.domain):
            _assess(self, node, batch.verdicts[0], tree, run)
            copy(node[state_start(tree) :], batch.points[0])
        else:
            node[BOUND] = math.inf


class QPSearch(QuadraticSearch, BoxSearch):
    """The search of any quadratic on any domain. It is at its best for a nearly convex one."""

    name = "qp"

    def __init__(self, model: Model, settings: Settings, convexification: Convexification) -> None:
        directions = len(convexification.depths)
        super().__init__(model, settings._replace(unit=False), [False] * directions)
        self.form, self.convexification = standard_form(model), convexification
        self.method = Method("convex", "spectral" if directions else "bisect")

    def root(self) -> Floats:
        (lo, hi), mass = self.tree.domain.box(), self.tree.domain.mass
        spans = mass * self.convexification.directions
        intervals = lo, spans.min(axis=1), hi, spans.max(axis=1)
        bound = self.form.least_possible() - _ROUNDING * self.form.magnitude
        return root_node([BOX_NODE], *intervals, self.seed(None), bound=bound)

    def layout(self) -> list[float]:
        weights = np.sqrt(np.arange(len(self.form.matrix)))
        return list((100 + self.convexification.directions @ weights).tolist())

    def run_kernel(self, run: Run) -> None:
        self.offer_seed(run)
        self.run_loop(run)

    def make_relaxation(self) -> QPRelaxation:
        form, given, domain = self.form, self.convexification, self.tree.domain
        n, scale = len(form.matrix), 1.0 / domain.mass**2
        objective = convex = form.matrix * scale if domain.integral else form.matrix
        given = given._replace(depths=given.depths * scale)
        if len(given.depths):
            convex = objective + (given.directions.T * given.depths) @ given.directions
        if len(given.products):
            convex = less_products(objective, given.products)
        plainly_convex = given.known and not given.rounding
        firm = firmness(objective) if domain.integral and plainly_convex else np.zeros(n)
        face = ActiveRows.of(form.rows)
        linear_bounds = LinearBounds.of(objective, form, face.simplex, wanted=not given.known)
        scratch = linear_bounds, QP.of(convex), face, np.zeros(n), np.zeros(n)
        return QPRelaxation(objective, domain, given, firm, form.magnitude, self.improve, *scratch)


@inline
def _parts_of(node: Floats, tree: Tree) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """A node's lo, hi and point, and the two ends of its directions' intervals."""
    (lo, hi), n = intervals_of(node, tree), len(tree.domain.lo)
    return lo[:n], hi[:n], node[state_start(tree) :], lo[n:], hi[n:]


@inline
def _allowance(model: QPRelaxation, value: float) -> float:
    size = model.magnitude + (abs(value) if value < math.inf else 0.0)
    return _ROUNDING * size + model.convexification.rounding


@inline
def _assess(model: QPRelaxation, node: Floats, verdict: Any, tree: Tree, run: Run) -> None:
    domain, allowance = model.domain, _allowance(model, run.tally.value)
    lo, hi, u, _, _ = _parts_of(node, tree)
    if domain.integral and not _narrow_intervals(model, node, tree, run):
        node[BOUND] = math.inf
        return
    linear, hint = -math.inf, -1
    if not model.convexification.known:
        linear, hint = trim(model.linear_bounds, model.objective, (lo, hi), domain, run)
    node[BOUND] = max(node[BOUND], linear)
    if node[BOUND] >= cutoff(run):
        return
    constant = _relax(model, node, tree)
    allowance += _shifts_rounding(model.qp.shift, lo, hi)
    stop = Stop(allowance, cutoff(run) + allowance - constant, next_pause(run), run.tally)
    if _has_rows(model):
        found = descend_within_rows(model.qp, model.face, (lo, hi, u), domain.mass, stop)
        allowance = max(allowance, _allowance(model, found[0]))
    else:
        found = descend_to_minimum(model.qp, lo, hi, u, domain.mass, stop)
    value, bound, multiplier, unfinished = found
    value += constant - allowance
    node[BOUND] = max(node[BOUND], bound + constant - allowance)
    if node[BOUND] < cutoff(run):
        _sample(model, u, (lo, hi), run)
    if unfinished:
        verdict.column = AGAIN
    elif node[BOUND] < cutoff(run):
        _shrink(model, node, value, multiplier, tree, run)
        hint = hint if linear > value or model.linear_bounds.plain_grid else -1
        if node[BOUND] < cutoff(run):
            _choose_split(model, node, verdict, hint, tree, run)


@inline
def _has_rows(model: QPRelaxation) -> bool:
    return len(model.face.simplex.multipliers) > 0


@inline
def _narrow_intervals(model: QPRelaxation, node: Floats, tree: Tree, run: Run) -> bool:
    """Fits the intervals to a box of the grid. False if that leaves nothing to search."""
    lo, hi, _, near, far = _parts_of(node, tree)
    if hi[widest(lo, hi)] == lo[widest(lo, hi)]:
        _sample(model, lo, (lo, hi), run)
        return False
    mass = model.domain.mass
    for k in range(len(near)):
        direction = model.convexification.directions[k]
        for i in range(len(lo)):
            model.pull[i] = -direction[i]
        near[k] = max(near[k], knapsack(direction, lo, hi, mass)[0] - _ROUNDING * mass)
        far[k] = min(far[k], _ROUNDING * mass - knapsack(model.pull, lo, hi, mass)[0])
        if near[k] > far[k]:
            return False
    return True


@inline
def _shifts_rounding(shift: Floats, lo: Floats, hi: Floats) -> float:
    """Shifts that undo huge entries leave the form convex only to their own last places."""
    size = 0.0
    for i in range(len(lo)):
        size += shift[i] * (hi[i] - lo[i]) * hi[i]
    return 16.0 * EPSILON * size


@inline
def _relax(model: QPRelaxation, node: Floats, tree: Tree) -> float:
    """Sets up the QP of a node, and returns its constant term."""
    qp, convexification, constant = model.qp, model.convexification, 0.0
    lo, hi, _, near, far = _parts_of(node, tree)
    if not convexification.known:
        shift_to_convex(qp.matrix, lo, hi, qp.shift, qp.free, qp.factor)
        forget_factor(qp)
    fill(qp.linear, 0.0)
    for a in range(len(convexification.products)):
        n, products, weight = len(lo), convexification.products[a], 0.0
        for j in range(n):
            weight += products[n + j] * hi[j] - products[j] * lo[j]
        constant -= weight * (-lo[a] if a < n else hi[a - n])
        qp.linear[a % n] -= 2.0 * weight if a < n else -2.0 * weight
    for k in range(len(near)):
        constant += convexification.depths[k] * near[k] * far[k]
        for i in range(len(lo)):
            qp.linear[i] -= (
                convexification.depths[k] * (near[k] + far[k]) * convexification.directions[k, i]
            )
    return constant


@routine
def _sample(model: QPRelaxation, u: Floats, box: tuple[Floats, Floats], run: Run) -> None:
    domain, trial = model.domain, model.trial
    copy(u, trial)
    if domain.integral:
        round_to_grid(trial, box[1], domain.mass)
    run.tally.evaluations += 1
    allowed = allows(run.decisions, trial) or conform(trial, box, domain, domain.integral, run)
    if not (allowed and admits(model.face.simplex.rows, trial)):
        return
    value = quadratic_form(model.objective, trial, model.pull)
    if model.improve and (value < cutoff(run) or run.tally.evaluations == 1):
        where = domain, model.face.simplex, run.decisions.cardinality
        value = improve(model.objective, where, trial, model.pull, run.tally.noise)
    offer(run, value, trial)


@inline
def _shrink(
    model: QPRelaxation, node: Floats, value: float, multiplier: float, tree: Tree, run: Run
) -> None:
    """A step d from u costs at least the sum of (reduced gradient_i) d_i + firmness_i d_i^2.

    On a grid each term has a least integer step, which raises the bound. No term can exceed its
    least by more than the bound lacks of the cutoff, which trims the box.
    """
    lo, hi, u, _, _ = _parts_of(node, tree)
    domain, least = model.domain, model.trial
    for i in range(len(u)):
        slope, firm = model.qp.gradient[i] - multiplier, model.firmness[i]
        best = lo[i] if slope > 0.0 else hi[i]
        if firm > 0.0:
            best = min(max(np.rint(u[i] - 0.5 * slope / firm), lo[i]), hi[i])
        least[i] = (best - u[i]) * (slope + firm * (best - u[i]))
        value += least[i]
    node[BOUND] = max(node[BOUND], value)
    if node[BOUND] >= cutoff(run):
        return
    discard(run, cutoff(run))
    for i in range(len(u)):
        slope, firm = model.qp.gradient[i] - multiplier, model.firmness[i]
        room = (max(least[i], 0.0) + cutoff(run) - value) * (1.0 + 1e-9)
        pad = _NEGLIGIBLE_FRACTION if domain.integral else resolution(domain)
        top = u[i] + _reach(slope, firm, room) + pad
        bottom = u[i] - _reach(-slope, firm, room) - pad
        hi[i] = min(hi[i], np.floor(top) if domain.integral else top)
        lo[i] = max(lo[i], np.ceil(bottom) if domain.integral else bottom)


@inline
def _reach(slope: float, firm: float, room: float) -> float:
    """The greatest d with slope * d + firm * d^2 <= room."""
    root = math.sqrt(slope * slope + 4.0 * firm * room)
    if slope > 0.0:
        return 2.0 * room / (slope + root)
    return (root - slope) / (2.0 * firm) if firm > 0.0 else math.inf


@inline
def _choose_split(
    model: QPRelaxation, node: Floats, verdict: Any, hint: int, tree: Tree, run: Run
) -> None:
    """Picks whatever the bound lacks most for: a direction, a shifted side, or a fraction."""
    n, domain, depths = len(model.trial), model.domain, model.convexification.depths
    lo, hi, u, near, far = _parts_of(node, tree)
    direction, side, fractional, sag, slump = -1, -1, -1, 0.0, 0.0
    for k in range(len(near)):
        if depths[k] * (far[k] - near[k]) ** 2 / 4.0 > sag:
            direction, sag = k, depths[k] * (far[k] - near[k]) ** 2 / 4.0
    for i in range(n):
        error = _error_of_side(model, lo, hi, u, i) if hi[i] - lo[i] > resolution(domain) else 0.0
        if error > slump:
            side, slump = i, error
    if domain.integral:
        fractional = most_fractional(u, (lo, hi), model.firmness, _NEGLIGIBLE_FRACTION)
    lack = cutoff(run) - node[BOUND] if cutoff(run) < math.inf else 0.0
    much = 0.1 * lack / max(len(near), 1)
    matters = much if fractional >= 0 else 0.01 * run.tally.noise / n
    wide = widest(lo, hi)
    # Both halves of an interval keep all of the box's grid points, so that cut has to earn more.
    if sag > (much if domain.integral else matters):
        at = dot(model.convexification.directions[direction], u)
        split_at(verdict, n + direction, 0.5 * (near[direction] + far[direction]), at)
    elif slump > matters and hint >= 0 and hi[hint] - lo[hint] > resolution(domain):
        cut = lo[hint] if model.linear_bounds.plain_grid else 0.5 * (lo[hint] + hi[hint])
        split_at(verdict, hint, cut, u[hint])
    elif slump > matters:
        split_at(verdict, side, 0.5 * u[side] + 0.25 * (lo[side] + hi[side]), u[side])
    elif fractional >= 0:
        split_at(verdict, fractional, u[fractional], u[fractional])
    elif hi[wide] - lo[wide] <= resolution(domain):
        verdict.column = LEAF if domain.integral else TIGHT
        if domain.integral and tighten(lo, hi, domain):
            _sample(model, lo, (lo, hi), run)
    elif domain.integral:
        split_at(verdict, wide, max(u[wide], lo[wide]), u[wide])
    elif _shifts_rounding(model.qp.shift, lo, hi) > 0.1 * lack:
        split_at(verdict, wide, 0.5 * (lo[wide] + hi[wide]), u[wide])
    else:
        verdict.column = TIGHT


@inline
def _error_of_side(model: QPRelaxation, lo: Floats, hi: Floats, u: Floats, i: int) -> float:
    """A variable's part in what the shifts or the products take from the objective at u."""
    products, n, above, below = model.convexification.products, len(u), u[i] - lo[i], hi[i] - u[i]
    error = model.qp.shift[i] * above * below
    for j in range(len(products) // 2):
        error += (above * products[i, j] + below * products[n + i, j]) * (u[j] - lo[j])
        error += (above * products[i, n + j] + below * products[n + i, n + j]) * (hi[j] - u[j])
    return float(error)
