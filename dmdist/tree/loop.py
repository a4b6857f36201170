"""The box tree. A node is a box lo <= u <= hi, and the paper's P(a,K) is one such box.

The paper's branching cuts a side at its lower end; bisection cuts it in the middle. What bounds
a box is a model: a named tuple with three compiled methods.

    assess(batch, count, tree, run)               bound the boxes, and sample a point in each
    evaluate(points, count, values, domain, run)  the objective at points in the domain's units
    noise(point, domain)                          the rounding error of a value there
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.heuristics.descent import descend
from dmdist.polytope.cardinality import NO_CARDINALITY, Cardinality, allows, holds_a_point
from dmdist.polytope.domain import Domain, centre, resolution, sum_of, widest
from dmdist.tree.branching import branched, conform
from dmdist.tree.search import (
    BOUND,
    HEADER,
    SHARE,
    Goal,
    Incumbent,
    Method,
    Run,
    Search,
    copy,
    cutoff,
    discard,
    offer,
    pruned,
    push,
    root_node,
    start_clock,
    start_run,
    within_budget,
)

ANY_SIDE, LEAF, AGAIN = -1, -2, -3
"""In place of a side to cut: the widest; none, as the box is a point; none, as it has shrunk."""


class Tree(NamedTuple):
    """How to walk the tree."""

    domain: Domain
    unit: bool
    integer: bool
    """Whether only grid points may be incumbents."""
    improve: bool
    cardinality: Cardinality = NO_CARDINALITY
    alone: bool = True
    """If not, other models have a say in what is feasible, and this one only answers questions."""


class Batch(NamedTuple):
    """The boxes being assessed together, each with its sample and the side to cut."""

    nodes: Floats
    points: Floats
    values: Floats
    sides: Ints
    trials: Floats
    trial_values: Floats


class BoxSearch(Search):
    """A search of the box tree. Subclasses supply the model."""

    batch_size = 1

    def __init__(self, tree: Tree, goal: Goal, bounding: str, evaluation: str = "compiled") -> None:
        self.tree, self.goal = tree, goal
        self.method = Method(bounding, "unit" if tree.unit else "bisect", evaluation)
        self.headroom = 256 + 16 * self.batch_size

    @property
    def cardinality(self) -> Cardinality:
        return self.tree.cardinality

    @abstractmethod
    def make_model(self, capacity: int) -> Any:
        """The model, able to evaluate `capacity` points at once."""

    @abstractmethod
    def explain(self, batch: Batch) -> NoReturn:
        """Raises the error behind the kernel's fault."""

    @cached_property
    def _workspace(self) -> tuple[Any, Batch]:
        n, size = len(self.tree.domain.lo), self.batch_size
        capacity = max(n, size)
        batch = Batch(
            nodes=np.zeros((size, HEADER + 2 * n)),
            points=np.zeros((size, n)),
            values=np.zeros(size),
            sides=np.zeros(size, dtype=np.int64),
            trials=np.zeros((capacity, n)),
            trial_values=np.zeros(capacity),
        )
        return self.make_model(capacity), batch

    def numbers_a_box(self) -> int:
        """About how much room the model needs for each box of a batch."""
        return len(self.tree.domain.lo)

    def root(self) -> Floats:
        return root_node(*self.tree.domain.box())

    def seed(self, start: Floats | None) -> Floats:
        return self.tree.domain.middle(integer=self.tree.integer) if start is None else start

    def run_kernel(self, run: Run) -> None:
        self._workspace[1].trials[0] = run.point
        self._call(run, int(run.tally.value == math.inf and run.tally.height == 0))

    def values_at(self, points: Floats) -> Floats:
        """The objective, for a model that is not alone. The points are a batch, or at most n."""
        batch = self._workspace[1]
        batch.trials[: len(points)] = points
        none = Incumbent(math.inf, points[0])
        self._call(start_run(batch.nodes[:0], none, self.goal, self.cardinality), len(points))
        return batch.trial_values[: len(points)].copy()

    def assessed(self, frontier: Floats, best: Incumbent, goal: Goal) -> tuple[Batch, Any]:
        """For the same: those of a batch of nodes that are worth it, last first; and the tally."""
        run = start_run(frontier, best, goal, self.cardinality, headroom=self.batch_size + 1)
        count = self._call(run, 0)
        return Batch._make(part[:count].copy() for part in self._workspace[1]), run.tally

    def _call(self, run: Run, trials: int) -> int:
        model, batch = self._workspace
        count = _advance(model, self.tree, batch, run, trials)
        if run.tally.fault:
            self.explain(batch)
        return count


@kernel
def _advance(model: Any, tree: Tree, batch: Batch, run: Run, trials: int) -> int:
    """Offers the batch's first trials, and searches; or, if it is not alone, assesses one batch."""
    start_clock(run)
    if trials:
        model.evaluate(batch.trials, trials, batch.trial_values, tree.domain, run)
        if not run.tally.fault:
            offer(run, batch.trial_values[0], batch.trials[0])
    _settle_incumbent(model, tree, batch, run, trials > 0 and tree.alone)
    while 0 < run.tally.height < len(run.stack) - len(batch.nodes) and within_budget(run):
        count = _draw(batch, tree.domain, run)
        before, worthwhile = run.tally.value, cutoff(run)
        model.assess(batch, count, tree, run)
        if run.tally.fault or not tree.alone:
            return count
        for b in range(count):
            offer(run, batch.values[b], batch.points[b])
        if len(run.cardinality.zero):
            _try_sparse_points(model, tree, batch, count, run)
        if run.tally.value < before:
            _settle_incumbent(model, tree, batch, run, run.tally.value < worthwhile)
        for b in range(count - 1, -1, -1):
            _branch(batch.nodes[b], batch.sides[b], batch.points[b], tree, run)
    return 0


@kernel
def branch_all(tree: Tree, frontier: Floats, sides: Ints, points: Floats, run: Run) -> None:
    """Cuts nodes that have been assessed, and puts their parts on the stack."""
    for b in range(len(frontier)):
        _branch(frontier[b], sides[b], points[b], tree, run)


@routine
def _try_sparse_points(model: Any, tree: Tree, batch: Batch, count: int, run: Run) -> None:
    """One for each open box whose own sample the cardinality constraint refuses."""
    wanted = 0
    for b in range(count):
        if batch.nodes[b, BOUND] < cutoff(run) and not allows(run.cardinality, batch.points[b]):
            copy(batch.points[b], batch.trials[wanted])
            box = box_of(batch.nodes[b])
            wanted += conform(batch.trials[wanted], box, tree.domain, tree.integer, run)
    model.evaluate(batch.trials, wanted, batch.trial_values, tree.domain, run)
    for trial in range(0 if run.tally.fault else wanted):
        offer(run, batch.trial_values[trial], batch.trials[trial])


@routine
def _settle_incumbent(model: Any, tree: Tree, batch: Batch, run: Run, polish: bool) -> None:
    if polish and tree.improve and not run.tally.fault:
        descend(model, tree.domain, tree.integer, batch.trials, batch.trial_values, run)
    if not run.tally.fault:
        run.tally.noise = model.noise(run.point, tree.domain)


@inline
def box_of(node: Floats) -> tuple[Floats, Floats]:
    """A node's corners, lo and hi."""
    n = (len(node) - HEADER) // 2
    return node[HEADER : HEADER + n], node[HEADER + n :]


@inline
def _draw(batch: Batch, domain: Domain, run: Run) -> int:
    """Moves nodes from the stack to the batch, tightened, and returns how many are worth it."""
    tally, count = run.tally, 0
    while count < len(batch.nodes) and tally.height > 0 and tally.nodes < tally.node_limit:
        tally.height -= 1
        tally.nodes += 1
        node = batch.nodes[count]
        copy(run.stack[tally.height], node)
        lo, hi = box_of(node)
        if not pruned(run, node[BOUND]) and holds_a_point(run.cardinality, lo, hi, domain):
            side = widest(lo, hi)
            batch.sides[count] = LEAF if hi[side] - lo[side] <= resolution(domain) else ANY_SIDE
            count += 1
    return count


@inline
def sample_open_boxes(model: Any, batch: Batch, count: int, tree: Tree, run: Run) -> None:
    """Evaluates the centre of each box that its bound has left open."""
    wanted = 0
    for b in range(count):
        if batch.nodes[b, BOUND] < cutoff(run):
            lo, hi = box_of(batch.nodes[b])
            centre(lo, hi, tree.domain, tree.integer, batch.points[b])
            copy(batch.points[b], batch.trials[wanted])
            wanted += 1
    model.evaluate(batch.trials, wanted, batch.trial_values, tree.domain, run)
    for b in range(count - 1, -1, -1):
        batch.values[b] = math.inf
        if batch.nodes[b, BOUND] < cutoff(run):
            wanted -= 1
            batch.values[b] = batch.trial_values[wanted]


@inline
def _branch(node: Floats, side: int, sample: Floats, tree: Tree, run: Run) -> None:
    domain = tree.domain
    if pruned(run, node[BOUND]):
        return
    has_cardinality = len(run.cardinality.zero) > 0 and side != LEAF
    if has_cardinality and branched(node, (HEADER, HEADER + len(sample)), sample, domain, run):
        return
    if side == LEAF:
        # A grid point has been evaluated. A box too thin to cut keeps its bound.
        if not domain.integral:
            discard(run, node[BOUND])
        return
    lo, hi = box_of(node)
    again = side == AGAIN
    if side < 0 or hi[side] - lo[side] <= resolution(domain):
        side = widest(lo, hi)
    if again or hi[side] - lo[side] <= resolution(domain):
        push(run, node)
        return
    cut = lo[side] if tree.unit else 0.5 * (lo[side] + hi[side])
    step = 0.0
    if domain.integral:
        cut, step = np.floor(cut), 1.0
    above = _share_above(lo, hi, side, cut + step, step, domain.mass)
    # The half nearer the incumbent goes on top. Unit cuts always put the slice there, or the
    # stack would grow with m.
    first = push(run, node)
    second = push(run, node)
    upper_on_top = not tree.unit and run.point[side] > cut
    lower, upper = (first, second) if upper_on_top else (second, first)
    run.stack[lower, HEADER + len(lo) + side] = cut
    run.stack[lower, SHARE] *= 1.0 - above
    run.stack[upper, HEADER + side] = cut + step
    run.stack[upper, SHARE] *= above


@inline
def _share_above(lo: Floats, hi: Floats, side: int, cut: float, step: float, mass: float) -> float:
    """Estimates the share of a box's points at or above a cut, as if no other side bound."""
    free = 0
    for i in range(len(lo)):
        free += hi[i] > lo[i]
    size = mass - sum_of(lo) + 0.5 * step * free
    near = max(1.0 - (cut - lo[side]) / size, 0.0)
    far = max(1.0 - (hi[side] + step - lo[side]) / size, 0.0)
    past_cut = past_end = 1.0
    for _ in range(free - 1):
        past_cut, past_end = past_cut * near, past_end * far
    share = (past_cut - past_end) / (1.0 - past_end)
    return share if 0.0 <= share <= 1.0 else 0.5
