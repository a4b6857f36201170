"""The tree: bound a box by the perspective relaxation, and branch on in or out.

Its rows are laid out as the convex search's are. That takes over a row in which only the grid, or
the last digits, are left to settle.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.search.contract import (
    BOUND,
    Budget,
    Goal,
    Incumbent,
    Method,
    Run,
    copy,
    cutoff,
    discard,
    offer,
    pruned,
    push,
    start_clock,
    within_budget,
)
from dmdist.search.domain import Domain, make_feasible, round_to_grid
from dmdist.search.in_or_out import split
from dmdist.search.quadratics.active_set import Stop, multiply
from dmdist.search.quadratics.base import QuadraticSearch, take_turns
from dmdist.search.quadratics.convex import ConvexSearch, parts_of
from dmdist.search.quadratics.curvature import Curvature
from dmdist.search.quadratics.sparse.perspective import ROUNDING, Perspective, decide_by_gains
from dmdist.search.quadratics.sparse.solver import relax
from dmdist.search.quadratics.standard_form import (
    BOX_ROW,
    KIND,
    PAYLOAD,
    SPARSE_ROW,
    StandardForm,
)
from dmdist.search.rows import Rows, admits
from dmdist.search.selection import Selection, allows, fix_support, holds_a_point, is_undecided

_NODES_A_TRIAL, _MOST_SWAPS_TRIED = 32, 16
_EXACT = 1e-23  # What a round may still promise at a trial point, as a share of a typical value.


class Sparse(NamedTuple):
    """The objective u'Au, its relaxation, and scratch space."""

    objective: Floats
    domain: Domain
    rows: Rows
    perspective: Perspective
    magnitude: float
    doubt: float
    """How far from convex the objective may be, as a value."""
    highest: float
    """No point of the domain is higher, so a box with a bound above this is empty."""
    improve: bool
    trial: Floats
    pull: Floats
    swaps: Floats
    """For each variable, about what its best swap would change; and its partner in that."""


class SparseSearch(QuadraticSearch):
    """For a convex form with a selection. Its rows hold whatever the diagonal."""

    method = Method("perspective", "support")

    def __init__(
        self,
        form: StandardForm,
        goal: Goal,
        curvature: Curvature,
        diagonal: Floats,
        *,
        improve: bool,
    ) -> None:
        self.form, self.goal, self.diagonal, self.improve = form, goal, diagonal, improve
        self.boxes = ConvexSearch(form, goal, curvature, improve=improve)
        self.headroom = self.boxes.headroom

    def at_the_root(self) -> tuple[float, Floats] | None:
        """The relaxation's bound, and its point less the zeros; None if the root settles it."""
        n = len(self.diagonal)
        rows = self.advance(self.root(), Incumbent(math.inf, np.zeros(n)), Budget(1)).rows
        return (
            (rows[0, BOUND], parts_of(rows[0], n)[2] - self.selection.zero) if len(rows) else None
        )

    def root(self) -> Floats:
        rows = self.boxes.root()
        rows[:, KIND] = SPARSE_ROW
        return rows

    def run_kernel(self, run: Run) -> None:
        take_turns(run, lambda run: _advance(self._model, run), self._finish_boxes)

    def _finish_boxes(self, run: Run) -> None:
        if run.tally.height and run.stack[run.tally.height - 1, KIND] == BOX_ROW:
            self.boxes.run_kernel(run)

    @cached_property
    def _model(self) -> Sparse:
        form, free, n = self.form, self.form.free, len(self.form.matrix)
        objective = form.matrix / free.mass**2
        perspective = Perspective.of(objective, self.diagonal / free.mass**2, form)
        top = float(form.matrix.diagonal().max())
        sizes = (
            form.magnitude,
            self.boxes.curvature.rounding,
            top + 1e-6 * (abs(top) + perspective.unit * free.mass),
        )
        domain = free._replace(hi=free.box()[1])
        room = np.zeros(n), np.zeros(n), np.zeros((2, n))
        return Sparse._make(
            (
                objective,
                domain,
                Rows(*map(np.array, form.rows)),
                perspective,
                *sizes,
                self.improve,
                *room,
            )
        )


@kernel
def _advance(model: Sparse, run: Run) -> None:
    """Works until the budget ends, or a row of another kind is on top of the stack."""
    start_clock(run)
    tally = run.tally
    if tally.value == math.inf and tally.height == 0 and admits(model.rows, run.point):
        offer(run, multiply(model.objective, run.point, model.pull), run.point)
    while 0 < tally.height < len(run.stack) and run.stack[tally.height - 1, KIND] == SPARSE_ROW:
        if not within_budget(run):
            return
        size = model.magnitude + (abs(tally.value) if tally.value < math.inf else 0.0)
        tally.noise = 4.0 * (ROUNDING * size + model.doubt)
        tally.nodes, tally.height = tally.nodes + 1, tally.height - 1
        row = run.stack[tally.height]
        lo, hi, _, _, _ = parts_of(row, len(model.trial))
        if not pruned(run, row[BOUND]) and holds_a_point(run.selection, lo, hi, model.domain):
            _visit(model, row, run)


@inline
def _visit(model: Sparse, row: Floats, run: Run) -> None:
    """Bounds the row just above the stack, and puts back what stays open of it."""
    (lo, hi, u, _, _), tally = parts_of(row, len(model.trial)), run.tally
    for again in (False, True):
        allowance = 0.25 * tally.noise
        enough = min(cutoff(run) + allowance, model.highest)
        stop = Stop(0.0, enough, tally.deadline + 0.01)
        bound = relax(model.perspective, run.selection, (lo, hi, u), stop)
        row[BOUND] = max(row[BOUND], bound - allowance)
        if bound >= model.highest or pruned(run, row[BOUND]):
            return
        if model.perspective.state.late:
            tally.height += 1
            return
        decided = decide_by_gains(model.perspective, run.selection, lo, hi, cutoff(run) + allowance)
        if decided:
            discard(run, cutoff(run))
        side, allowed = _side_to_split(model, run.selection, lo, hi, u), allows(run.selection, u)
        due = model.improve and (tally.nodes % _NODES_A_TRIAL == 1 or tally.value == math.inf)
        if again or not (allowed or due):
            break
        copy(u, model.trial)
        found = _try_support(model, lo, hi, run)
        while found and model.improve and _swap(model, run):
            pass
        if not (found and holds_a_point(run.selection, lo, hi, model.domain)):
            break
    if side >= 0 and is_undecided(run.selection, side, lo, hi):
        split(row, (PAYLOAD, PAYLOAD + len(u)), side, u[side], run)
    else:
        row[KIND] = SPARSE_ROW if decided else BOX_ROW
        push(run, row)


@inline
def _side_to_split(model: Sparse, selection: Selection, lo: Floats, hi: Floats, u: Floats) -> int:
    """The undecided variable with the largest separable cost; -1 if all are at their zeros."""
    side, largest = -1, 0.0
    for i in range(len(u)):
        size = abs(u[i] - selection.zero[i]) / model.perspective.pieces[i].reach
        if size > largest and is_undecided(selection, i, lo, hi):
            side, largest = i, size
    return side


@routine
def _try_support(model: Sparse, lo: Floats, hi: Floats, run: Run) -> bool:
    """Offers the best point in the trial's largest variables; True if that is a clear gain."""
    u, domain, tally = model.trial, model.domain, run.tally
    least, most, before = run.scratch[: len(u)], run.scratch[len(u) :], cutoff(run)
    copy(lo, least)
    copy(hi, most)
    if not fix_support(run.selection, u, least, most, domain):
        return False
    aim = _EXACT * model.perspective.unit * domain.mass
    stop = Stop(aim, min(tally.value, model.highest), tally.deadline + 0.01)
    tally.evaluations += 1
    if relax(model.perspective, run.selection, (least, most, u), stop) >= stop.bound:
        return False
    make_feasible(u, least, most, domain.mass)
    if domain.integral:
        round_to_grid(u, most, domain.mass)
    taken = admits(model.rows, u) and offer(run, multiply(model.objective, u, model.pull), u)
    return taken and tally.value < before


@inline
def _swap(model: Sparse, run: Run) -> bool:
    """Just after a new incumbent: tries its likeliest swaps until one gains; False if none does."""
    u, zero, objective, perspective = (
        run.point,
        run.selection.zero,
        model.objective,
        model.perspective,
    )
    changes, partners, slopes = model.swaps[0], model.swaps[1], model.pull
    for i in range(len(u)):
        slopes[i] = perspective.gradient[i] + 2.0 * perspective.diagonal[i] * (
            u[i] - perspective.centre[i]
        )
        changes[i] = math.inf
    for i in range(len(u)):
        weight = u[i] - zero[i]
        for j in range(len(u) if weight != 0.0 and zero[i] >= 0.0 else 0):
            bend = objective[i, i] + objective[j, j] - 2.0 * objective[i, j]
            # The others make up for about half of what a bare swap costs.
            change = weight * (slopes[j] - slopes[i] + 0.5 * weight * bend)
            if u[j] == zero[j] and change < changes[j]:
                changes[j], partners[j] = change, i
    for _ in range(_MOST_SWAPS_TRIED):
        j = 0
        for other in range(len(u)):
            j = other if changes[other] < changes[j] else j
        if changes[j] == math.inf:
            break
        i, changes[j] = int(partners[j]), math.inf
        copy(u, model.trial)
        model.trial[i], model.trial[j] = zero[i], zero[j] + u[i] - zero[i]
        if _try_support(model, model.domain.lo, model.domain.hi, run):
            return True
    return False
