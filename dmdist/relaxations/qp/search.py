"""Quadratics by convex relaxation. A convex problem is one node; the rest branch on what is not.

- A negative direction v adds -depth (v.u)^2, which on an interval of v.u lies above its secant.
- Failing that, shift_i (u_i - lo_i)(u_i - hi_i) is never positive on a box, and makes it convex.
- So are the products of distances from a box's sides, which a semidefinite bound can weigh.
- On a grid, a fractional count is cut away.
- Under a cardinality constraint, a variable is in or out.
- Linear constraints are part of each QP.

A node holds a box, a point to start from, and an interval for each negative direction.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.spectrum import Convexification, firmness, less_products, shift_to_convex
from dmdist.analysis.standard_form import BOX_NODE, KIND, PAYLOAD, StandardForm
from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.heuristics.pairwise_exchange import improve
from dmdist.linalg.dual_simplex import admits, dot, narrow_by_rows
from dmdist.polytope.cardinality import allows, holds_a_point
from dmdist.polytope.domain import Domain, knapsack, resolution, round_to_grid, tighten, widest
from dmdist.relaxations.qp.active_rows import ActiveRows, descend_within_rows
from dmdist.relaxations.qp.active_set import (
    QP,
    Stop,
    descend_to_minimum,
    forget_factor,
    multiply,
)
from dmdist.relaxations.qp.linear_bounds import LinearBounds, NoLinearBounds
from dmdist.relaxations.quadratic import QuadraticSearch
from dmdist.tree.branching import branched, conform
from dmdist.tree.search import (
    BOUND,
    SHARE,
    Goal,
    Method,
    Run,
    copy,
    cutoff,
    discard,
    fill,
    offer,
    pruned,
    push,
    root_node,
    start_clock,
    within_budget,
)

_ROUNDING = 1e-13
_NEGLIGIBLE_FRACTION = 1e-6


class QPRelaxation(NamedTuple):
    """The objective u'Au, its relaxation, and scratch space."""

    objective: Floats
    domain: Domain
    convexification: Convexification
    firmness: Floats
    magnitude: float
    improve: bool
    linear_bounds: Any
    qp: QP
    face: ActiveRows
    trial: Floats
    pull: Floats


class QPSearch(QuadraticSearch):
    """For any quadratic and any domain; at its best when the quadratic is nearly convex."""

    headroom = 128

    def __init__(
        self, form: StandardForm, goal: Goal, convexification: Convexification, *, improve: bool
    ) -> None:
        self.form, self.goal, self.convexification, self.improve = (
            form,
            goal,
            convexification,
            improve,
        )
        self.method = Method("convex", "spectral" if len(convexification.depths) else "bisect")

    def root(self) -> Floats:
        free, directions = self.form.free, self.convexification.directions
        spans = free.mass * directions.min(axis=1), free.mass * directions.max(axis=1)
        bound = self.form.least_possible() - _ROUNDING * self.form.magnitude
        return root_node(np.array([BOX_NODE]), *free.box(), self.seed(None), *spans, bound=bound)

    def layout(self) -> list[float]:
        """Another machine may find other eigenvectors, for which the intervals would not hold."""
        weights = np.sqrt(np.arange(len(self.form.order)))
        return [*super().layout(), *(100 + self.convexification.directions @ weights)]

    def run_kernel(self, run: Run) -> None:
        _advance(self._model, run)

    @cached_property
    def _model(self) -> QPRelaxation:
        form, convexification, free = self.form, self.convexification, self.form.free
        n, scale = len(form.matrix), 1.0 / free.mass**2
        objective = convex = form.matrix * scale if free.integral else form.matrix
        convexification = convexification._replace(depths=convexification.depths * scale)
        if len(convexification.depths):
            convex = (
                objective
                + (convexification.directions.T * convexification.depths)
                @ convexification.directions
            )
        if len(convexification.products):
            convex = less_products(objective, convexification.products)
        plainly_convex = convexification.known and not convexification.rounding
        firm = firmness(objective) if free.integral and plainly_convex else np.zeros(n)
        face = ActiveRows.of(form.rows)
        linear_bounds = (
            NoLinearBounds()
            if convexification.known
            else LinearBounds.of(objective, form, face.simplex)
        )
        scratch = linear_bounds, QP.of(convex), face, np.zeros(n), np.zeros(n)
        return QPRelaxation(
            objective, free, convexification, firm, form.magnitude, self.improve, *scratch
        )


@inline
def parts_of(node: Floats, n: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """A node's lo, hi and point, and the two ends of its intervals."""
    rest, k = node[PAYLOAD:], (len(node) - PAYLOAD - 3 * n) // 2
    return (
        rest[:n],
        rest[n : 2 * n],
        rest[2 * n : 3 * n],
        rest[3 * n : 3 * n + k],
        rest[3 * n + k :],
    )


@kernel
def _advance(model: QPRelaxation, run: Run) -> None:
    """Works until the budget ends, or a node of another kind is on top of the stack."""
    start_clock(run)
    tally = run.tally
    if tally.value == math.inf and admits(model.face.simplex.rows, run.point):
        offer(run, multiply(model.objective, run.point, model.pull), run.point)
    while 0 < tally.height < len(run.stack) and run.stack[tally.height - 1, KIND] == BOX_NODE:
        if not within_budget(run):
            return
        tally.noise = 4.0 * _allowance(model, tally.value)
        tally.nodes += 1
        tally.height -= 1
        node = run.stack[tally.height]
        lo, hi, _, _, _ = parts_of(node, len(model.trial))
        if pruned(run, node[BOUND]) or not holds_a_point(run.cardinality, lo, hi, model.domain):
            continue
        # Where no box is cut, trimming it would only slow the QP down.
        convex = model.convexification.known and not model.domain.integral
        if convex or narrow_by_rows(model.face.simplex, 0, lo, hi, model.domain):
            _visit(model, node, run)


@inline
def _allowance(model: QPRelaxation, value: float) -> float:
    size = model.magnitude + (abs(value) if value < math.inf else 0.0)
    return _ROUNDING * size + model.convexification.rounding


@inline
def _visit(model: QPRelaxation, node: Floats, run: Run) -> None:
    """Bounds the node just above the stack, and puts back what stays open of it."""
    domain, allowance = model.domain, _allowance(model, run.tally.value)
    lo, hi, u, _, _ = parts_of(node, len(model.trial))
    if domain.integral and not _narrow_intervals(model, node, run):
        return
    linear, hint = model.linear_bounds.trim(model.objective, lo, hi, domain, run)
    node[BOUND] = max(node[BOUND], linear)
    if pruned(run, node[BOUND]):
        return
    constant = _relax(model, node)
    allowance += _shifts_rounding(model.qp.shift, lo, hi)
    # A node gets a moment of its own, so that a slice with no time left still makes progress.
    stop = Stop(allowance, cutoff(run) + allowance - constant, run.tally.deadline + 0.01)
    if _has_rows(model):
        found = descend_within_rows(model.qp, model.face, (lo, hi, u), domain.mass, stop)
        allowance = max(allowance, _allowance(model, found[0]))
    else:
        found = descend_to_minimum(model.qp, lo, hi, u, domain.mass, stop)
    value, bound, multiplier, late = found
    value += constant - allowance
    node[BOUND] = max(node[BOUND], bound + constant - allowance)
    if node[BOUND] < cutoff(run):
        _sample(model, u, (lo, hi), run)
    if late:
        run.tally.height += 1
        return
    if node[BOUND] < cutoff(run):
        _shrink(model, node, value, multiplier, run)
    columns = PAYLOAD, PAYLOAD + len(u)
    if not (pruned(run, node[BOUND]) or branched(node, columns, u, domain, run)):
        _branch(model, node, hint if linear > value or model.linear_bounds.plain_grid else -1, run)


@inline
def _has_rows(model: QPRelaxation) -> bool:
    return len(model.face.simplex.multipliers) > 0


@inline
def _narrow_intervals(model: QPRelaxation, node: Floats, run: Run) -> bool:
    """Fits the intervals to a box of the grid. False if that leaves nothing to search."""
    lo, hi, _, near, far = parts_of(node, len(model.trial))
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
def _relax(model: QPRelaxation, node: Floats) -> float:
    """Sets the QP up for a node, and returns its constant term."""
    qp, convexification, constant = model.qp, model.convexification, 0.0
    lo, hi, _, near, far = parts_of(node, len(model.trial))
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
    allowed = allows(run.cardinality, trial) or conform(trial, box, domain, domain.integral, run)
    if not (allowed and admits(model.face.simplex.rows, trial)):
        return
    value = multiply(model.objective, trial, model.pull)
    if model.improve and (value < cutoff(run) or run.tally.evaluations == 1):
        where = domain, model.face.simplex, run.cardinality
        value = improve(model.objective, where, trial, model.pull, run.tally.noise)
    offer(run, value, trial)


@inline
def _shrink(model: QPRelaxation, node: Floats, value: float, multiplier: float, run: Run) -> None:
    """A step d from u costs at least the sum of (reduced gradient_i) d_i + firmness_i d_i^2.

    On a grid each term has a least integer step, which raises the bound. No term can exceed its
    least by more than the bound lacks of the cutoff, which trims the box.
    """
    lo, hi, u, _, _ = parts_of(node, len(model.trial))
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
def _branch(model: QPRelaxation, node: Floats, hint: int, run: Run) -> None:
    """Cuts whatever the bound lacks most for: an interval, a shifted side, or a fraction."""
    n, domain = len(model.trial), model.domain
    lo, hi, u, near, far = parts_of(node, n)
    direction, side, fractional = -1, -1, -1
    sag, slump, fraction = 0.0, 0.0, 0.0
    for k in range(len(near)):
        if model.convexification.depths[k] * (far[k] - near[k]) ** 2 / 4.0 > sag:
            direction, sag = k, model.convexification.depths[k] * (far[k] - near[k]) ** 2 / 4.0
    for i in range(n):
        if hi[i] - lo[i] > resolution(domain):
            error = _error_of_side(model, lo, hi, u, i)
            if error > slump:
                side, slump = i, error
            off = abs(u[i] - np.rint(u[i])) if domain.integral and lo[i] < u[i] < hi[i] else 0.0
            if off > _NEGLIGIBLE_FRACTION and off * off * (model.firmness[i] + 1e-200) > fraction:
                fractional, fraction = i, off * off * (model.firmness[i] + 1e-200)
    lack = cutoff(run) - node[BOUND] if cutoff(run) < math.inf else 0.0
    much = 0.1 * lack / max(len(near), 1)
    matters = much if fractional >= 0 else 0.01 * run.tally.noise / n
    # Both halves of an interval keep all of the box's grid points, so that cut has to earn more.
    if sag > (much if domain.integral else matters):
        middle = 0.5 * (near[direction] + far[direction])
        ends = PAYLOAD + 3 * n + direction, PAYLOAD + 3 * n + len(near) + direction
        _cut(node, ends, middle, 0.0, dot(model.convexification.directions[direction], u), run)
    elif slump > matters and hint >= 0 and hi[hint] - lo[hint] > resolution(domain):
        cut = lo[hint] if model.linear_bounds.plain_grid else 0.5 * (lo[hint] + hi[hint])
        _cut_side(model, node, hint, cut, run)
    elif slump > matters:
        _cut_side(model, node, side, 0.5 * u[side] + 0.25 * (lo[side] + hi[side]), run)
    elif fractional >= 0:
        _cut_side(model, node, fractional, u[fractional], run)
    elif not domain.integral:
        side = widest(lo, hi)
        blurred = _shifts_rounding(model.qp.shift, lo, hi) > 0.1 * lack
        if blurred and hi[side] - lo[side] > resolution(domain):
            _cut_side(model, node, side, 0.5 * (lo[side] + hi[side]), run)
        else:
            discard(run, node[BOUND])
    elif hi[widest(lo, hi)] > lo[widest(lo, hi)]:
        side = widest(lo, hi)
        _cut_side(model, node, side, min(max(u[side], lo[side]), hi[side] - 1.0), run)
    elif tighten(lo, hi, domain):
        _sample(model, lo, (lo, hi), run)


@inline
def _error_of_side(model: QPRelaxation, lo: Floats, hi: Floats, u: Floats, i: int) -> float:
    """Its part in what the shifts or the products take from the objective at u."""
    products, n, above, below = model.convexification.products, len(u), u[i] - lo[i], hi[i] - u[i]
    error = model.qp.shift[i] * above * below
    for j in range(len(products) // 2):
        error += (above * products[i, j] + below * products[n + i, j]) * (u[j] - lo[j])
        error += (above * products[i, n + j] + below * products[n + i, n + j]) * (hi[j] - u[j])
    return float(error)


@inline
def _cut_side(model: QPRelaxation, node: Floats, side: int, cut: float, run: Run) -> None:
    n, step = len(model.trial), 1.0 * model.domain.integral
    ends = PAYLOAD + side, PAYLOAD + n + side
    _cut(node, ends, np.floor(cut) if step else cut, step, node[PAYLOAD + 2 * n + side], run)


@inline
def _cut(node: Floats, ends: tuple[int, int], cut: float, step: float, at: float, run: Run) -> None:
    """Splits the interval in two of the node's columns. The part nearer `at` goes on top."""
    node[SHARE] *= 0.5
    run.tally.height += 1
    sibling = run.stack[push(run, node)]
    lower, upper = (node, sibling) if at > cut + 0.5 * step else (sibling, node)
    lower[ends[1]], upper[ends[0]] = cut, cut + step
