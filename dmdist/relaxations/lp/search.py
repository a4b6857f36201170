"""A node has an interval for every entry of the tape, and last where its parent's LP is cached."""

import math
from functools import cached_property

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import LINEAR, SUM
from dmdist.compiler.kernels import kernel, routine
from dmdist.heuristics.jumps import moved_onto_jumps
from dmdist.polytope.cardinality import holds_a_point
from dmdist.polytope.domain import Domain, centre, resolution
from dmdist.relaxations.formula import NOISE, FormulaSearch, Setting, moments_of, undefined_near
from dmdist.relaxations.lp.branching import (
    halving,
    highest_score,
    is_cheaper_to_list,
    most_fractional,
    pass_scores_down,
)
from dmdist.relaxations.lp.points import try_point, try_vertex
from dmdist.relaxations.lp.rounds import bound_by_cuts
from dmdist.relaxations.lp.tableau import (
    CUT_OFF,
    EFFORT,
    NOTE,
    UNFINISHED,
    NodeLP,
)
from dmdist.relaxations.lp.tightening import tighten_arguments
from dmdist.relaxations.lp.warm_starts import WarmStartCache, take_place
from dmdist.relaxations.lp.workspace import LinearRelaxation, intervals_of
from dmdist.relaxations.mccormick.search import (
    McCormick,
    McCormickSearch,
    least_at,
    pass_work,
    value_at,
)
from dmdist.tape.composites import Composites
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import cells_over
from dmdist.tape.propagation import is_step, propagate
from dmdist.tree.branching import branched
from dmdist.tree.loop import Tree
from dmdist.tree.search import (
    BOUND,
    HEADER,
    SHARE,
    Budget,
    Incumbent,
    Method,
    Run,
    Step,
    copy,
    cutoff,
    discard,
    offer,
    pruned,
    push,
    root_node,
    start_clock,
    within_budget,
)

MOST_TABLEAU_ENTRIES = 2_000_000
_NEGLIGIBLE_SCORE = 0.2  # The share of the lack that is too little to branch for.
_WORTH_ANOTHER_LOOK = 0.3
_BLUR = 1e3  # Times the noise: what an LP cannot tell from nothing.
_DUST = 1e-13


class LPSearch(FormulaSearch):
    """`relaxed` is the objective again, rewritten so that its relaxation is tight."""

    headroom = 128
    method = Method("lp", "arguments")

    def __init__(self, setting: Setting, relaxed: Tape, composites: Composites) -> None:
        super().__init__(setting)
        self.relaxed, self.composites = relaxed, composites
        self.points = McCormickSearch(setting._replace(smooth=None, tree=self.tree))
        cells = cells_over(relaxed, self.tree.domain, composites)
        self.intervals = np.array([cells["lo"], cells["hi"]])

    def root(self) -> Floats:
        intervals = self.intervals.copy()
        intervals[:, : len(self.tree.domain.lo)] = self.tree.domain.box()
        return root_node(*intervals, np.full(1, -1.0))

    def box(self, node: Floats) -> tuple[Floats, Floats]:
        lo, hi = node[HEADER:-1].reshape(2, -1)[:, : len(self.tree.domain.lo)]
        return lo, hi

    def layout(self) -> list[float]:
        return [*moments_of(self.tape), *moments_of(self.relaxed)]

    def covering(self, frontier: Floats) -> Floats:
        """Each keeps its bound, its share and its box, and has the root's other intervals."""
        covers = self.root().repeat(len(frontier), axis=0)
        covers[:, :HEADER] = frontier[:, :HEADER]
        for cover, node in zip(covers, frontier):
            for end, own in zip(self.box(cover), self.box(node)):
                end[:] = own
        return covers

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        step = super().advance(frontier, incumbent, budget)
        if self.tree.improve and step.incumbent.value < incumbent.value:
            return step._replace(
                incumbent=step.incumbent.or_better(self.points.evaluated(step.incumbent.point))
            )
        return step

    def run_kernel(self, run: Run) -> None:
        model = self._model
        model.effort["work"] = 0
        _advance(model, self.tree, run)
        self.work += model.effort["work"] + run.tally.evaluations * pass_work(self.tape)
        if run.tally.fault:
            raise undefined_near(model.exact.cells["at"][: len(run.point)])

    @cached_property
    def _model(self) -> LinearRelaxation:
        tape, n, count = self.relaxed, len(self.tree.domain.lo), len(self.relaxed.entries)
        width, notes = tableau_shape(tape)[1], np.zeros(count, dtype=NOTE)
        with np.errstate(all="ignore"):
            notes["first_width"] = self.intervals[1] - self.intervals[0]
        return LinearRelaxation(
            tape,
            self.composites._replace(jets=self.composites.jets.copy()),
            np.zeros(count, dtype=CELL),
            notes,
            WarmStartCache.empty(count, n, width - n),
            McCormick.of(self.tape, self.tree.domain, NOISE),
            np.zeros(HEADER + 2 * count + 1),
            np.zeros(width),
            np.zeros(width),
            np.zeros(width + 1, dtype=np.int64),
            np.zeros(1, dtype=EFFORT)[0],
        )


def tableau_shape(tape: Tape) -> tuple[int, int]:
    """The height and the width of its tableau."""
    kinds = tape.entries["kind"]
    return len(kinds), int(np.count_nonzero((kinds != LINEAR) & (kinds != SUM)))


@kernel
def _advance(model: LinearRelaxation, tree: Tree, run: Run) -> None:
    start_clock(run)
    tally, node, usage = run.tally, model.node, model.cache.usage
    if tally.value == math.inf and tally.height == 0:
        offer(run, value_at(model.exact, run.point, tree.domain, run), run.point)
    tally.noise = model.exact.noise(run.point, tree.domain) if not tally.fault else 0.0
    while 0 < tally.height < len(run.stack) - 1 and within_budget(run):
        tally.height, tally.nodes = tally.height - 1, tally.nodes + 1
        copy(run.stack[tally.height], node)
        if 0 <= node[len(node) - 1] < len(usage):
            usage[int(node[len(node) - 1])].children -= 1
        if not pruned(run, node[BOUND]):
            _visit(model, tree, run)


@routine
def _visit(model: LinearRelaxation, tree: Tree, run: Run) -> None:
    (lo, hi), node, domain, n = intervals_of(model), model.node, tree.domain, len(tree.domain.lo)
    last, width = len(lo) - 1, 0.0
    if hi[last] > cutoff(run):
        hi[last] = cutoff(run)
        discard(run, cutoff(run))
    model.effort.work += 2 * model.tape.forms.size + 40 * len(lo) + 600 * len(model.composites.jets)
    if len(run.cardinality.zero) and not holds_a_point(run.cardinality, lo[:n], hi[:n], domain):
        return
    if not propagate(model.tape, model.composites, model.cells, lo, hi, domain):
        return
    node[BOUND] = max(node[BOUND], lo[last])
    side, cut = halving(lo, hi, n)
    for k in range(last):
        width += hi[k] - lo[k]
    if hi[side] - lo[side] > resolution(domain) and width < 1e100:
        _solve_and_branch(model, tree, run)
        return
    point = model.exact.point
    centre(lo[:n], hi[:n], domain, tree.integer, point)
    value = try_point(model, tree, run)
    if len(model.exact.jump_points) and not tree.integer:
        _try_jumps(model, domain, run)
    if hi[side] - lo[side] > resolution(domain):  # No LP spans an endless interval.
        _split(model, side, cut, 0.5 * (lo[side] + hi[side]), domain, run)
    elif domain.integral:
        discard(run, max(node[BOUND], least_at(model.exact, value, point, domain)))
    else:
        discard(run, node[BOUND])


@routine
def _solve_and_branch(model: LinearRelaxation, tree: Tree, run: Run) -> None:
    (lo, hi), node, cache, domain = intervals_of(model), model.node, model.cache, tree.domain
    place, warm = take_place(cache, int(node[len(node) - 1]), lo, hi)
    parts = cache.tableaus[place], cache.actives[place], cache.pools[place]
    lp = NodeLP(
        model.tape,
        model.composites,
        model.cells,
        model.notes,
        parts[0],
        parts[1],
        parts[2],
        model.rates,
        model.nonzeros,
        model.effort,
    )
    before, model.effort.visits = node[BOUND], model.effort.visits + 1
    model.effort.work += parts[0].size // 8
    outcome, score = bound_by_cuts(model, lp, warm, domain, run)
    if outcome == CUT_OFF and warm and node[BOUND] < cutoff(run):  # The tableau has drifted.
        outcome, score = bound_by_cuts(model, lp, False, domain, run)
    if pruned(run, node[BOUND]):
        return
    try_vertex(model, lp, tree, run)
    if len(model.exact.jump_points) and not tree.integer:
        _try_jumps(model, domain, run)
    if pruned(run, node[BOUND]):
        return
    lack, n, height = cutoff(run) - node[BOUND], len(domain.lo), run.tally.height
    pass_scores_down(lp, n)
    box = lo, hi, model.exact.costs, model.multipliers
    undone = tighten_arguments(lp, cutoff(run), box, domain) if lack < math.inf else 0.0
    if cutoff(run) == math.inf and len(model.tape.limits):
        lack = max(model.notes[len(lo) - 1].unit, 1e-30)
    discard(run, cutoff(run))
    node[len(node) - 1] = place
    unfinished = outcome == UNFINISHED and node[BOUND] > before + 1e-3 * lack
    if undone > _WORTH_ANOTHER_LOOK or unfinished:
        push(run, node)
    elif len(run.cardinality.zero) and _branched_in_or_out(model, domain, run):
        pass
    elif (
        score < _NEGLIGIBLE_SCORE * lack
        and cutoff(run) - node[BOUND] < _BLUR * run.tally.noise
        and not domain.integral
    ):
        discard(run, node[BOUND])
    else:
        side, cut = most_fractional(model.cells, lo, hi, domain)
        listing = domain.integral and is_cheaper_to_list(lo[:n], hi[:n], node[SHARE])
        if (side < 0 or score > _NEGLIGIBLE_SCORE * lack) and not listing:
            side, cut = highest_score(lp, lo, hi, domain)
        if side < 0 or (
            score < 1e-6 * min(lack, model.notes[len(lo) - 1].unit) and cut % 1.0 == 0.0
        ):
            side, cut = halving(lo, hi, n)
        _split(
            model,
            side,
            cut,
            model.cells[side].at * (domain.divisor if side < n else 1.0),
            domain,
            run,
        )
    cache.usage[place].children, cache.usage[place].age = (
        run.tally.height - height,
        model.effort.visits,
    )


@routine
def _try_jumps(model: LinearRelaxation, domain: Domain, run: Run) -> None:
    """Offers the point that was last tried, once it is on the jumps in the node's box."""
    (lo, hi), exact, n = intervals_of(model), model.exact, len(domain.lo)
    if moved_onto_jumps(exact.point, exact.jump_points, (lo[:n], hi[:n]), domain, run.scratch):
        offer(run, value_at(exact, exact.point, domain, run), exact.point)


@routine
def _branched_in_or_out(model: LinearRelaxation, domain: Domain, run: Run) -> bool:
    (lo, hi), vertex = intervals_of(model), model.exact.point
    for i in range(len(vertex)):
        at, zero = model.cells[i].at * domain.divisor, run.cardinality.zero[i]
        vertex[i] = min(max(zero if abs(at - zero) < _DUST * domain.mass else at, lo[i]), hi[i])
    return branched(model.node, (HEADER, HEADER + len(lo)), vertex, domain, run)


@routine
def _split(
    model: LinearRelaxation, side: int, cut: float, at: float, domain: Domain, run: Run
) -> None:
    """Pushes both halves. The one that holds `at` goes on top."""
    (lo, hi), integer = intervals_of(model), is_step(model.tape.entries[side])
    least, most, below, above = lo[side], hi[side], cut, cut
    if integer or (domain.integral and side < len(domain.lo)):
        below = min(np.floor(cut), np.rint(most) - 1.0)
        above = below + 1.0
    model.node[SHARE] *= 0.5
    for upper in (at <= cut, at > cut):
        lo[side], hi[side] = (above, most) if upper else (least, below)
        push(run, model.node)
