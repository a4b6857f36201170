"""The tree: bound a box by the perspective relaxation, and branch on an indicator.

Its rows are laid out as the convex search's are. That takes over a row in which only the grid, or
the last digits, are left to settle.
"""

import math
from functools import cached_property

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import (
    BOX_NODE,
    KIND,
    PAYLOAD,
    PERSPECTIVE_NODE,
    StandardForm,
)
from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, kernel
from dmdist.linalg.dual_simplex import admits
from dmdist.polytope.cardinality import Cardinality, allows, holds_a_point, is_undecided
from dmdist.relaxations.perspective.bound import ROUNDING, decide_by_gains
from dmdist.relaxations.perspective.solver import relax
from dmdist.relaxations.perspective.swaps import swap, try_support
from dmdist.relaxations.perspective.workspace import PerspectiveRelaxation
from dmdist.relaxations.qp.active_set import Stop, multiply
from dmdist.relaxations.qp.search import QPSearch, parts_of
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


class PerspectiveSearch(QuadraticSearch):
    """For a convex form with a cardinality constraint. Its rows hold whatever the diagonal."""

    method = Method("perspective", "support")

    def __init__(
        self,
        form: StandardForm,
        goal: Goal,
        convexification: Convexification,
        diagonal: Floats,
        *,
        improve: bool,
    ) -> None:
        self.form, self.goal, self.diagonal, self.improve = form, goal, diagonal, improve
        self.boxes = QPSearch(form, goal, convexification, improve=improve)
        self.headroom = self.boxes.headroom

    def at_the_root(self) -> tuple[float, Floats] | None:
        """The relaxation's bound, and its point less the zeros; None if the root settles it."""
        n = len(self.diagonal)
        frontier = self.advance(self.root(), Incumbent(math.inf, np.zeros(n)), Budget(1)).frontier
        if not len(frontier):
            return None
        return frontier[0, BOUND], parts_of(frontier[0], n)[2] - self.cardinality.zero

    def root(self) -> Floats:
        root = self.boxes.root()
        root[:, KIND] = PERSPECTIVE_NODE
        return root

    def run_kernel(self, run: Run) -> None:
        take_turns(run, lambda run: _advance(self._model, run), self._finish_boxes)

    def _finish_boxes(self, run: Run) -> None:
        if run.tally.height and run.stack[run.tally.height - 1, KIND] == BOX_NODE:
            self.boxes.run_kernel(run)

    @cached_property
    def _model(self) -> PerspectiveRelaxation:
        doubt = self.boxes.convexification.rounding
        return PerspectiveRelaxation.of(self.form, self.diagonal, doubt, improve=self.improve)


@kernel
def _advance(model: PerspectiveRelaxation, run: Run) -> None:
    """Works until the budget ends, or a row of another kind is on top of the stack."""
    start_clock(run)
    tally = run.tally
    if tally.value == math.inf and tally.height == 0 and admits(model.rows, run.point):
        offer(run, multiply(model.objective, run.point, model.pull), run.point)
    while (
        0 < tally.height < len(run.stack) and run.stack[tally.height - 1, KIND] == PERSPECTIVE_NODE
    ):
        if not within_budget(run):
            return
        size = model.magnitude + (abs(tally.value) if tally.value < math.inf else 0.0)
        tally.noise = 4.0 * (ROUNDING * size + model.doubt)
        tally.nodes, tally.height = tally.nodes + 1, tally.height - 1
        node = run.stack[tally.height]
        lo, hi, _, _, _ = parts_of(node, len(model.trial))
        if not pruned(run, node[BOUND]) and holds_a_point(run.cardinality, lo, hi, model.domain):
            _visit(model, node, run)


@inline
def _visit(model: PerspectiveRelaxation, node: Floats, run: Run) -> None:
    """Bounds the row just above the stack, and puts back what stays open of it."""
    (lo, hi, u, _, _), tally = parts_of(node, len(model.trial)), run.tally
    for again in (False, True):  # A better incumbent is worth a second bound.
        allowance = 0.25 * tally.noise
        enough = min(cutoff(run) + allowance, model.highest)
        stop = Stop(0.0, enough, tally.deadline + 0.01)
        bound = relax(model.perspective, run.cardinality, (lo, hi, u), stop)
        node[BOUND] = max(node[BOUND], bound - allowance)
        if bound >= model.highest or pruned(run, node[BOUND]):
            return
        if model.perspective.state.late:
            tally.height += 1
            return
        decided = decide_by_gains(
            model.perspective, run.cardinality, lo, hi, cutoff(run) + allowance
        )
        if decided:
            discard(run, cutoff(run))
        side, allowed = (
            _side_to_split(model, run.cardinality, lo, hi, u),
            allows(run.cardinality, u),
        )
        due = model.improve and (tally.nodes % _NODES_A_TRIAL == 1 or tally.value == math.inf)
        if again or not (allowed or due):
            break
        copy(u, model.trial)
        found = try_support(model, lo, hi, run)
        if found and model.improve:
            swap(model, run)
        if not (found and holds_a_point(run.cardinality, lo, hi, model.domain)):
            break
    if side >= 0 and is_undecided(run.cardinality, side, lo, hi):
        split(node, (PAYLOAD, PAYLOAD + len(u)), side, u[side], run)
    else:
        node[KIND] = PERSPECTIVE_NODE if decided else BOX_NODE
        push(run, node)


@inline
def _side_to_split(
    model: PerspectiveRelaxation, cardinality: Cardinality, lo: Floats, hi: Floats, u: Floats
) -> int:
    """The undecided variable with the largest separable cost; -1 if all are at their zeros."""
    side, largest = -1, 0.0
    for i in range(len(u)):
        size = abs(u[i] - cardinality.zero[i]) / model.perspective.pieces[i].reach
        if size > largest and is_undecided(cardinality, i, lo, hi):
            side, largest = i, size
    return side
