"""The search of a convex quadratic with discrete decisions: counts, fees, thresholds or integers.

A node has a column for each variable and each form. After those come its parent's point, the
multipliers of the piecewise rows, and its origin for the pseudocosts.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.analysis.separable import separable_form
from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.linalg.vectors import copy
from dmdist.model.model import Model
from dmdist.polytope.decisions import holds_a_point
from dmdist.relaxations.perspective.activities import propagate
from dmdist.relaxations.perspective.allocation import box_of_columns, workspace_of
from dmdist.relaxations.perspective.bound import ROUNDING, fix_by_reduced_costs
from dmdist.relaxations.perspective.branching import choose_split
from dmdist.relaxations.perspective.diagonal import Splitting
from dmdist.relaxations.perspective.pieces import Pieces
from dmdist.relaxations.perspective.points import POINT, offer_trial, try_rounding
from dmdist.relaxations.perspective.solver import relax
from dmdist.relaxations.perspective.swaps import swap
from dmdist.relaxations.perspective.workspace import Perspective
from dmdist.relaxations.qp.active_set import Stop, next_pause
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import (
    AGAIN,
    BOX_NODE,
    LEAF,
    Tree,
    box_of,
    intervals_of,
    split_between,
    state_start,
)
from dmdist.tree.pseudocosts import learn, no_origin, note_origin
from dmdist.tree.run import BOUND, Run, cutoff, discard, is_seed
from dmdist.tree.search import Budget, Incumbent, Method, Settings, root_node

_HEURISTIC_SHARE = 0.03  # Of the tree's work. Until there is a point, the heuristics get as much.
_TIED_NODES_A_COLUMN = 20
_EXACT = 1e-20  # What a round may still promise in a box that is all decided.


class PerspectiveSearch(BoxSearch):
    """The search of a model that has a separable form, whose quadratic is convex."""

    name, method = "perspective", Method("perspective", "support")

    def __init__(self, model: Model, settings: Settings, diagonal: Floats, doubt: float) -> None:
        """`diagonal` can be taken from the matrix and leave it convex. Any suits the same nodes."""
        form = separable_form(model)
        assert form is not None
        super().__init__(model, settings, np.zeros(len(form.forms)))
        self.box, self.node_work = box_of_columns(model, form), 100 * model.n
        self.tables, self.rounds_seeds = Pieces.of(model, form, self.box), False
        self.splitting = Splitting(form, model.domain, diagonal, doubt)
        self.rows, self.integer = model.rows.others, model.integer

    def at_the_root(self) -> tuple[float, Floats] | None:
        """The relaxation's bound, and its point less the centres; None if the root settles it."""
        n = len(self.tree.domain.lo)
        left = self.advance(self.root(), Incumbent(math.inf, np.zeros(n)), Budget(1)).frontier
        if not len(left):
            return None
        point = left[0, state_start(self.tree) :][:n]
        return left[0, BOUND], point - self.tables.centres[:n]

    def root(self) -> Floats:
        start = self.tables.centres, np.zeros(len(self.tables.sides)), no_origin()
        return root_node([BOX_NODE], *self.box, *start)

    def layout(self) -> list[float]:
        forms = self.splitting.form.forms
        return [len(self.tables.sides), *(forms @ np.sqrt(2.0 + np.arange(forms.shape[1])))]

    def make_relaxation(self) -> "PerspectiveRelaxation":
        given = self.splitting, self.tables, self.box, self.rows, self.integer
        return PerspectiveRelaxation(workspace_of(*given, improve=self.improve))

    def make_heuristic(self) -> "Seeding":
        return Seeding()


@compiled_methods
class PerspectiveRelaxation(NamedTuple):
    """The relaxation, which takes one node at a time and offers its own points."""

    model: Perspective

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        model, node, verdict, tally = self.model, batch.nodes[0], batch.verdicts[0], run.tally
        (lo, hi), state = intervals_of(node, tree), node[state_start(tree) :]
        u, anchors = state[: len(lo)], state[len(lo) : len(lo) + model.piecewise]
        origin, gap, started = state[len(lo) + model.piecewise :], 0.0, tally.work
        if verdict.column == LEAF and tree.domain.integral:
            copy(lo, model.trial[POINT])
            offer_trial(model, run)
            return
        verdict.column = AGAIN
        for again in (False, True):  # A better incumbent is worth a second bound.
            if not propagate(model, lo, hi):
                node[BOUND] = math.inf
                return
            allowance = _bound(model, node, (lo, hi, u), anchors, gap, run)
            learn(model.pseudocosts, origin, (lo, hi), min(node[BOUND], cutoff(run)))
            model.state.tree_work += tally.work - started
            if node[BOUND] >= cutoff(run) or model.state.late:
                return
            split = choose_split(model, lo, hi, u)
            if fix_by_reduced_costs(model, lo, hi, cutoff(run) + allowance):
                discard(run, cutoff(run))
            if again or (split.is_needed and not _is_due(model, run)):
                break
            found, started = _round(model, lo, hi, u, run), tally.work
            if split.is_needed and not found:
                break
            gap = 0.0 if split.is_needed else _EXACT * model.unit
            least, most = box_of(node, tree)
            if not holds_a_point(run.decisions, least, most, tree.domain):
                node[BOUND] = math.inf
                return
        i = split.column
        if i < 0:
            verdict.column = AGAIN if tree.domain.integral else LEAF
        elif lo[i] < split.start and split.end < hi[i]:
            note_origin(origin, i, 0.5 * (split.end + split.start), node[BOUND], split.distances)
            split_between(verdict, i, split.end, split.start, split.toward)


@compiled_methods
class Seeding(NamedTuple):
    """Evaluates the point of a call that has no other work, and rounds it if it is infeasible."""

    unused: int = 0

    def inspect(
        self, relaxation: PerspectiveRelaxation, batch: Batch, count: int, tree: Tree, run: Run
    ) -> None:
        return

    def catch_up(self, relaxation: PerspectiveRelaxation, tree: Tree, run: Run) -> bool:
        model = relaxation.model
        if is_seed(run) and run.tally.node_limit == 0:
            copy(run.point, model.trial[POINT])
            if not offer_trial(model, run):
                try_rounding(model, model.box[0], model.box[1], run)
        return True


@inline
def _bound(
    model: Perspective,
    node: Floats,
    box: tuple[Floats, Floats, Floats],
    anchors: Floats,
    gap: float,
    run: Run,
) -> float:
    """Raises a node's bound, and returns what it has allowed for rounding."""
    tally, margin = run.tally, ROUNDING * model.state.magnitude + model.doubt
    copy(anchors, model.anchors)
    bound = relax(model, box, Stop(gap, cutoff(run) + 2.0 * margin, next_pause(run), tally))
    for k in range(len(anchors)):
        anchors[k] = model.limits[k].following
    allowance = ROUNDING * model.state.magnitude + model.doubt
    node[BOUND], tally.noise = max(node[BOUND], bound - allowance), 4.0 * allowance
    # A grid's points can be told apart one by one, which leaves no gap unless many are tied.
    if model.domain.integral and model.state.tied_nodes < _TIED_NODES_A_COLUMN * len(box[0]):
        model.state.tied_nodes += tally.value - tally.noise <= node[BOUND] < tally.value
        tally.noise = 0.0
    return float(allowance)


@inline
def _is_due(model: Perspective, run: Run) -> bool:
    share = _HEURISTIC_SHARE if run.tally.value < math.inf else 1.0
    return bool(model.improve and model.state.heuristic_work <= share * model.state.tree_work)


@inline
def _round(model: Perspective, lo: Floats, hi: Floats, u: Floats, run: Run) -> bool:
    """Looks for a point near the relaxed one. True if that is a clear gain."""
    started = run.tally.work
    copy(u, model.trial[POINT])
    found = try_rounding(model, lo, hi, run)
    model.state.heuristic_work += run.tally.work - started
    if found and model.improve:
        swap(model, run)
    return found
