"""Bounds a box by the perspective relaxation, and branches on an indicator.

Its nodes are laid out as the QP search's are. That takes over a node in which only the grid, or
the last digits, are left to settle.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.linalg.vectors import copy
from dmdist.model.model import Model
from dmdist.polytope.cardinality import Cardinality, allows, holds_a_point, is_undecided
from dmdist.polytope.domain import Box
from dmdist.relaxations.perspective.bound import ROUNDING, decide_by_gains
from dmdist.relaxations.perspective.solver import relax
from dmdist.relaxations.perspective.swaps import swap, try_support
from dmdist.relaxations.perspective.workspace import PerspectiveWorkspace
from dmdist.relaxations.qp.active_set import Stop, next_pause
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.quadratic import QuadraticSearch, take_turns
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import AGAIN, BOX_NODE, KIND, PERSPECTIVE_NODE, Tree, box_of, state_start
from dmdist.tree.run import BOUND, Run, cutoff, discard
from dmdist.tree.search import Budget, Incumbent, Method, Settings

_NODES_A_ROUNDING = 32  # How often a node's point is rounded to a support, and that is solved.


class PerspectiveSearch(QuadraticSearch, BoxSearch):
    """The search of a convex quadratic with a cardinality constraint."""

    name, method = "perspective", Method("perspective", "support")

    def __init__(
        self, model: Model, settings: Settings, convexification: Convexification, diagonal: Floats
    ) -> None:
        """`diagonal` can be taken from the matrix and leave it convex. Any suits the same nodes."""
        super().__init__(model, settings)
        self.tree, self.diagonal = self.tree._replace(kind=PERSPECTIVE_NODE), diagonal
        self.boxes = QPSearch(model, settings, convexification)
        self.form, self.node_work = self.boxes.form, 100 * model.n

    def at_the_root(self) -> tuple[float, Floats] | None:
        """The relaxation's bound, and its point less the zeros; None if the root settles it."""
        none = Incumbent(math.inf, np.zeros(len(self.diagonal)))
        left = self.advance(self.root(), none, Budget(1)).frontier
        if not len(left):
            return None
        return left[0, BOUND], left[0, state_start(self.tree) :] - self.cardinality.zero

    def root(self) -> Floats:
        root = self.boxes.root()
        root[:, KIND] = PERSPECTIVE_NODE
        return root

    def run_kernel(self, run: Run) -> None:
        self.offer_seed(run)
        take_turns(run, self.run_loop, self._finish_boxes)

    def make_relaxation(self) -> "PerspectiveRelaxation":
        doubt = self.boxes.convexification.rounding
        model = PerspectiveWorkspace.of(self.form, self.diagonal, doubt, improve=self.improve)
        return PerspectiveRelaxation(model)

    def _finish_boxes(self, run: Run) -> None:
        if run.tally.height and run.stack[run.tally.height - 1, KIND] == BOX_NODE:
            self.boxes.run_loop(run)


@compiled_methods
class PerspectiveRelaxation(NamedTuple):
    """The relaxation, which takes one node at a time and offers its own points."""

    model: PerspectiveWorkspace

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        model, node, verdict, tally = self.model, batch.nodes[0], batch.verdicts[0], run.tally
        (lo, hi), u = box_of(node, tree), node[state_start(tree) :]
        size = model.magnitude + (abs(tally.value) if tally.value < math.inf else 0.0)
        allowance, verdict.column = ROUNDING * size + model.doubt, AGAIN
        tally.noise = 4.0 * allowance
        for again in (False, True):  # A better incumbent is worth a second bound.
            stop = Stop(0.0, min(cutoff(run) + allowance, model.highest), next_pause(run), tally)
            bound = relax(model.perspective, run.cardinality, (lo, hi, u), stop)
            node[BOUND] = (
                math.inf if bound >= model.highest else max(node[BOUND], bound - allowance)
            )
            if node[BOUND] >= cutoff(run) or model.perspective.state.late:
                return
            ceiling = cutoff(run) + allowance
            decided = decide_by_gains(model.perspective, run.cardinality, lo, hi, ceiling)
            if decided:
                discard(run, cutoff(run))
            side = _side_to_split(model, run.cardinality, lo, hi, u)
            if again or not _found_better(model, (lo, hi), u, run):
                break
        if side >= 0 and is_undecided(run.cardinality, side, lo, hi):
            verdict.column, verdict.indicator = side, True
            copy(u, batch.points[0])
        elif not decided:
            node[KIND] = BOX_NODE


@inline
def _found_better(model: PerspectiveWorkspace, box: Box, u: Floats, run: Run) -> bool:
    """Tries the point's own support, if that is due. True if that gains, and the box stays."""
    tally = run.tally
    due = model.improve and (tally.nodes % _NODES_A_ROUNDING == 1 or tally.value == math.inf)
    if not (due or allows(run.cardinality, u)):
        return False
    copy(u, model.trial)
    found = try_support(model, box[0], box[1], run)
    if found and model.improve:
        swap(model, run)
    return found and holds_a_point(run.cardinality, box[0], box[1], model.domain)


@inline
def _side_to_split(
    model: PerspectiveWorkspace, cardinality: Cardinality, lo: Floats, hi: Floats, u: Floats
) -> int:
    """The undecided variable with the largest separable cost; -1 if all are at their zeros."""
    side, largest = -1, 0.0
    for i in range(len(u)):
        size = abs(u[i] - cardinality.zero[i]) / model.perspective.pieces[i].reach
        if size > largest and is_undecided(cardinality, i, lo, hi):
            side, largest = i, size
    return side
