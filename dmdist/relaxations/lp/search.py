"""Bounds a box by an LP, and branches on the argument whose relaxation errs most.

A node has a column for every entry of the tape, then any origin for the pseudocosts, and last the
place of its parent's LP in the cache.
"""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.arrays import Floats
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import ABOVE, AT_LEAST, LINEAR, SUM
from dmdist.compiler.kernels import compiled_methods, inline, routine
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.linalg.vectors import copy
from dmdist.model.expression import Expr
from dmdist.model.model import Model
from dmdist.polytope.domain import Box, Domain, centre, resolution, widest
from dmdist.relaxations.evaluator import NOISE, Evaluator, least_at, noise_at, values_at
from dmdist.relaxations.formula import FormulaSearch
from dmdist.relaxations.lp.branching import (
    highest_score,
    is_cheaper_to_list,
    pass_scores_down,
    weigh_by_gains,
)
from dmdist.relaxations.lp.obbt import earn_credit, is_due, tighten_by_optimising
from dmdist.relaxations.lp.points import try_jumps, try_point, try_vertex
from dmdist.relaxations.lp.rounds import bound_by_cuts
from dmdist.relaxations.lp.separation import CUTS_AN_ENTRY
from dmdist.relaxations.lp.tableau import CUT, CUT_OFF, EFFORT, NOTE, UNFINISHED, NodeLP
from dmdist.relaxations.lp.tightening import tighten_arguments
from dmdist.relaxations.lp.warm_starts import WarmStartCache, take_place
from dmdist.relaxations.lp.workspace import LPWorkspace
from dmdist.tape.entries import Tape, of_kind
from dmdist.tape.evaluation import undefined_near
from dmdist.tape.propagation import propagate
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
from dmdist.tree.pseudocosts import (
    Pseudocosts,
    best_fractional,
    learn,
    no_origin,
    note_origin,
    variable_of,
)
from dmdist.tree.run import BOUND, SHARE, Run, cutoff, discard
from dmdist.tree.search import Method, Settings, root_node

_NEGLIGIBLE_SCORE = 0.2  # The share of the gap that is too little to branch for.
_WORTH_ANOTHER_LOOK = 0.3  # The share of the scores that bound tightening has to remove.
_WORTH_TIGHTENING = 0.01  # The share of the gap that only smaller intervals can close.
_WORTH_ANOTHER_LP = 0.1  # The share of the arguments' intervals that optimising has to remove.
_MOST_ROUNDS, _WORTH_A_ROUND = 4, 0.8  # Of propagation; and what one leaves of a variable's range.
_BLUR = 1e3  # Times the noise: what an LP cannot tell from nothing.
_DUST = 1e-13
_MOST_DRIFT = 0.3  # Of the lack. Past it a warm tableau is made afresh.
_LEAST_FRACTION = 1e-6
_WORK_AN_ENTRY, _WORK_A_JET = 40, 600  # Of propagation.


class LPSearch(FormulaSearch, SamplingSearch):
    """The search of a formula by cutting planes."""

    name, method = "lp", Method("lp", "arguments")

    def __init__(
        self, model: Model, settings: Settings, relaxed: tuple[Expr, ...], polish: str | None = None
    ) -> None:
        """`relaxed` has the objective and the nonlinear constraints again, rewritten for the LP."""
        structure = analyse(model).laid_out(relaxed)
        self.relaxed, self.composites = structure.layout.tape, structure.composites
        steps = of_kind(self.relaxed.entries[model.n :], ABOVE, AT_LEAST)
        super().__init__(model, settings, polish, steps)
        self.intervals = np.array([structure.cells["lo"], structure.cells["hi"]])
        self.origin = no_origin(settings.pseudocosts)

    def root(self) -> Floats:
        intervals = self.intervals.copy()
        intervals[:, : len(self.tree.domain.lo)] = self.tree.domain.box()
        return root_node([BOX_NODE], *intervals, self.origin, [-1.0])

    def layout(self) -> list[float]:
        return self.relaxed.moments()

    def explain_fault(self) -> NoReturn:
        raise undefined_near(self._relaxation.model.exact.cells["at"][: len(self.tree.domain.lo)])

    def make_relaxation(self) -> "CuttingPlanes":
        tape, n, count = self.relaxed, len(self.tree.domain.lo), len(self.relaxed.entries)
        width, notes = tableau_shape(tape)[1], np.zeros(count, dtype=NOTE)
        with np.errstate(all="ignore"):
            notes["first_width"] = self.intervals[1] - self.intervals[0]
        model = LPWorkspace(
            tape,
            self.composites._replace(jets=self.composites.jets.copy()),
            np.zeros(count, dtype=CELL),
            notes,
            WarmStartCache.empty(count, n, width - n),
            Evaluator.of(self.tape, n, NOISE),
            np.zeros(n),
            np.zeros(width),
            np.zeros(width),
            np.zeros(width + 1, dtype=np.int64),
            np.zeros(1, dtype=EFFORT)[0],
            Pseudocosts.empty(n),
            Pseudocosts.empty(count),
            np.zeros((count, width)),
            np.zeros(width, CUT),
            np.zeros(2 * CUTS_AN_ENTRY * (width - n), CUT),
        )
        return CuttingPlanes(model)


def tableau_shape(tape: Tape) -> tuple[int, int]:
    """The height and the width of the tableau for a tape."""
    return len(tape.entries), int(np.count_nonzero(~of_kind(tape.entries, LINEAR, SUM)))


@compiled_methods
class CuttingPlanes(NamedTuple):
    """The relaxation, which takes one node at a time and offers its own points."""

    model: LPWorkspace

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        self.model.effort.work, batch.values[0] = 0, math.inf
        _assess(self.model, batch.nodes[0], batch.points[0], batch.verdicts[0], tree, run)
        run.tally.work += self.model.effort.work
        earn_credit(self.model.effort)

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        values_at(self.model.exact, points, count, values, domain, run)

    def noise(self, point: Floats, domain: Domain) -> float:
        return noise_at(self.model.exact, point, domain)


@routine
def _assess(
    model: LPWorkspace, node: Floats, vertex: Floats, verdict: Any, tree: Tree, run: Run
) -> None:
    (lo, hi), box, domain = intervals_of(node, tree), box_of(node, tree), tree.domain
    last, width, exact = len(lo) - 1, 0.0, model.exact
    if hi[last] > cutoff(run):
        hi[last] = cutoff(run)
        discard(run, cutoff(run))
    if not _propagated(model, lo, hi, tree):
        node[BOUND] = math.inf
        _learn(model, node, tree, run)
        return
    node[BOUND], side = max(node[BOUND], lo[last]), widest(box[0], box[1])
    for k in range(last):
        width += hi[k] - lo[k]
    divisible = hi[side] - lo[side] > resolution(domain)
    if divisible and width < 1e100:
        _solve(model, node, vertex, verdict, tree, run)
        return
    centre(box[0], box[1], domain, tree.integer, vertex)
    copy(vertex, exact.point)
    value = try_point(exact, domain, run)
    try_jumps(exact, box, tree, run)
    verdict.column = LEAF
    if divisible:  # No LP spans an infinite interval.
        split_at(verdict, side, 0.5 * (lo[side] + hi[side]), lo[side])
    elif domain.integral:
        discard(run, max(node[BOUND], least_at(exact, value, vertex, domain)))


@inline
def _propagated(model: LPWorkspace, lo: Floats, hi: Floats, tree: Tree) -> bool:
    """Under constraints, rounds follow while a variable's range shrinks. False if it is empty."""
    n, widths = len(tree.domain.lo), model.costs
    for _ in range(_MOST_ROUNDS if len(model.tape.limits) else 1):
        for i in range(n):
            widths[i] = hi[i] - lo[i]
        model.effort.work += 3 * model.tape.forms.size + _WORK_AN_ENTRY * len(lo)
        model.effort.work += _WORK_A_JET * len(model.composites.jets)
        if not propagate(model.tape, model.composites, model.cells, lo, hi, tree.domain):
            return False
        has_shrunk = False
        for i in range(n):
            if tree.discrete[i] and not tree.domain.integral:
                lo[i], hi[i] = np.ceil(lo[i] - _LEAST_FRACTION), np.floor(hi[i] + _LEAST_FRACTION)
                model.cells[i].lo, model.cells[i].hi = lo[i], hi[i]
                if lo[i] > hi[i]:
                    return False
            has_shrunk |= hi[i] - lo[i] < _WORTH_A_ROUND * widths[i]
        if not has_shrunk:
            break
    return True


@routine
def _solve(
    model: LPWorkspace, node: Floats, vertex: Floats, verdict: Any, tree: Tree, run: Run
) -> None:
    (lo, hi), cache, domain = intervals_of(node, tree), model.cache, tree.domain
    place, warm = take_place(cache, int(node[len(node) - 1]), lo, hi, run)
    lp = NodeLP(
        model.tape,
        model.composites,
        model.cells,
        model.notes,
        cache.tableaus[place],
        cache.actives[place],
        cache.pools[place],
        model.rates,
        model.nonzeros,
        model.effort,
    )
    before, model.effort.visits = node[BOUND], model.effort.visits + 1
    model.effort.work += lp.tableau.size // 8
    outcome, score = bound_by_cuts(model, lp, warm, node, tree, run)
    lack = cutoff(run) - node[BOUND]
    if warm and lack > 0.0 and (outcome == CUT_OFF or _drift(model) > _MOST_DRIFT * lack):
        outcome, score = bound_by_cuts(model, lp, False, node, tree, run)
    origin = node[state_start(tree) : len(node) - 1]
    _learn(model, node, tree, run)
    if node[BOUND] < cutoff(run):
        try_vertex(model, lp, box_of(node, tree), tree, run)
    if node[BOUND] >= cutoff(run):
        return
    lack, room = cutoff(run) - node[BOUND], (lo, hi, model.costs, model.multipliers)
    pass_scores_down(lp, len(vertex))
    undone = tighten_arguments(lp, cutoff(run), room, domain) if lack < math.inf else 0.0
    if cutoff(run) == math.inf and len(model.tape.limits):
        lack = max(model.notes[len(lo) - 1].unit, 1e-30)
    discard(run, cutoff(run))
    node[len(node) - 1], cache.usage[place].age = place, model.effort.visits
    _read_vertex(model.cells, box_of(node, tree), vertex, domain, run)
    unfinished = outcome == UNFINISHED and node[BOUND] > before + 1e-3 * lack
    blurred = cutoff(run) - node[BOUND] < _BLUR * run.tally.noise and not domain.integral
    if undone > _WORTH_ANOTHER_LOOK or unfinished:
        verdict.column = AGAIN
    elif blurred and score < _NEGLIGIBLE_SCORE * lack:
        verdict.column = TIGHT
    else:
        if len(origin):
            weigh_by_gains(model.cells, model.spatial_costs, tree.discrete)
        column = _fractional(model.pseudocosts, origin, node, vertex, tree)
        column, cut = _choose_split(lp, node, vertex, column, (score, lack), tree)
        if column < len(vertex) and tree.discrete[column]:
            down = cut - np.floor(cut)
            note_origin(origin, column, np.floor(cut) + 0.5, node[BOUND], (down, 1.0 - down))
        elif not tree.discrete[column]:
            note_origin(origin, column, cut, node[BOUND], (lack, lack))
        unit = domain.divisor if column < len(vertex) else 1.0
        split_at(verdict, column, cut, model.cells[column].at * unit)
        if score > _WORTH_TIGHTENING * lack and is_due(model, node[SHARE]):
            removed = tighten_by_optimising(model, lp, (lo, hi), domain)
            if removed > _WORTH_ANOTHER_LP or not lo[column] <= cut < hi[column]:
                verdict.column = AGAIN
                note_origin(origin, -1, cut, node[BOUND], (lack, lack))


@inline
def _learn(model: LPWorkspace, node: Floats, tree: Tree, run: Run) -> None:
    origin, bound = node[state_start(tree) : len(node) - 1], min(node[BOUND], cutoff(run))
    if len(origin):
        is_discrete = tree.discrete[max(variable_of(origin), 0)]
        costs = model.pseudocosts if is_discrete else model.spatial_costs
        learn(costs, origin, intervals_of(node, tree), bound)


@inline
def _drift(model: LPWorkspace) -> float:
    """How far rounding has parted the LP's objective from the sum of its terms."""
    cells, last = model.cells, len(model.cells) - 1
    entry = model.tape.entries[last]
    drift = entry.number - cells[last].at
    for s in range(entry.a, entry.b):
        drift += model.tape.addends[s].factor * cells[model.tape.addends[s].entry].at
    return float(abs(drift))


@inline
def _read_vertex(cells: Any, box: Box, vertex: Floats, domain: Domain, run: Run) -> None:
    """Writes the LP's point in the domain's units, with exact zeros for indicators."""
    zero = run.decisions.cardinality.zero
    for i in range(len(vertex)):
        at = cells[i].at * domain.divisor
        if len(zero) and abs(at - zero[i]) < _DUST * domain.mass:
            at = zero[i]
        vertex[i] = min(max(at, box[0][i]), box[1][i])


@inline
def _fractional(
    costs: Pseudocosts, origin: Floats, node: Floats, vertex: Floats, tree: Tree
) -> int:
    """The integer to branch on; -1 if none is fractional."""
    if len(origin):
        return best_fractional(costs, tree.discrete, vertex, _LEAST_FRACTION)
    if tree.domain.integral:
        return most_fractional(vertex, box_of(node, tree), vertex[:0], _LEAST_FRACTION)
    return -1


@inline
def _choose_split(
    lp: NodeLP, node: Floats, vertex: Floats, column: int, gap: tuple[float, float], tree: Tree
) -> tuple[int, float]:
    """The given fractional column, or that with the highest score, or else the widest variable.

    `gap` has the sum of the scores, and what the bound lacks.
    """
    (lo, hi), box, domain = intervals_of(node, tree), box_of(node, tree), tree.domain
    listing = domain.integral and is_cheaper_to_list(box[0], box[1], node[SHARE])
    cut, score, share = vertex[column], gap[0], gap[0] / gap[1]
    # Under constraints an integer that is fractional comes first, unless it counts a grid's steps.
    is_first = len(node) > state_start(tree) + 1 and len(lp.tape.limits) > 0
    if (column < 0 or (share > _NEGLIGIBLE_SCORE and not is_first)) and not listing:
        column, cut = highest_score(lp, lo, hi, domain)
    negligible = share < 1e-6 and score < 1e-6 * lp.notes[len(lo) - 1].unit
    if column < 0 or (negligible and cut % 1.0 == 0.0):
        column = widest(box[0], box[1])
        cut = 0.5 * (lo[column] + hi[column])
    return column, cut
