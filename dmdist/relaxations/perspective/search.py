"""The tree: bound a box by the perspective relaxation, and branch on in or out.

Its rows are laid out as the convex search's are. That takes over a row in which only the grid, or
the last digits, are left to settle.
"""

import math
from functools import cached_property

import numpy as np

from dmdist.analysis.spectrum import Curvature
from dmdist.analysis.standard_form import (
    BOX_ROW,
    KIND,
    PAYLOAD,
    SPARSE_ROW,
    StandardForm,
)
from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, kernel
from dmdist.linalg.dual_simplex import admits
from dmdist.polytope.cardinality import Selection, allows, holds_a_point, is_undecided
from dmdist.relaxations.perspective.bound import ROUNDING, decide_by_gains
from dmdist.relaxations.perspective.solver import relax
from dmdist.relaxations.perspective.swaps import swap, try_support
from dmdist.relaxations.perspective.workspace import Sparse
from dmdist.relaxations.qp.active_set import Stop, multiply
from dmdist.relaxations.qp.search import ConvexSearch, parts_of
from dmdist.relaxations.quadratic import QuadraticSearch, take_turns
from dmdist.tree.branching import split
from dmdist.tree.search import (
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

_NODES_A_TRIAL = 32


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
        if not len(rows):
            return None
        return rows[0, BOUND], parts_of(rows[0], n)[2] - self.selection.zero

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
        doubt = self.boxes.curvature.rounding
        return Sparse.of(self.form, self.diagonal, doubt, improve=self.improve)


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
    for again in (False, True):  # A better incumbent is worth a second bound.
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
        found = try_support(model, lo, hi, run)
        if found and model.improve:
            swap(model, run)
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
