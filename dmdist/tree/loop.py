"""The one node loop over boxes: draw nodes, propagate, bound, look for points, and branch.

A relaxation plugs in with one method, and a heuristic with two:

    relaxation.assess(batch, count, tree, run)   raise bounds, trim boxes, and give the verdicts
    heuristic.inspect(relaxation, batch, count, tree, run)   look for points in what was assessed
    heuristic.catch_up(relaxation, tree, run)    work between batches; False if time ran out

If they are named tuples with compiled methods, the loop is compiled with them. Otherwise it runs
as Python, which suits a relaxation whose nodes take milliseconds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, inline, kernel
from dmdist.linalg.vectors import copy
from dmdist.polytope.decisions import holds_a_point
from dmdist.polytope.domain import resolution, widest
from dmdist.tree.branching import branch
from dmdist.tree.nodes import KIND, LEAF, PAUSED, VERDICT, WIDEST, Tree, box_of
from dmdist.tree.run import BOUND, Run, pruned, start_clock, within_budget


@compiled_methods
class Batch(NamedTuple):
    """The nodes that are assessed together, each with a point, that point's value and a verdict."""

    nodes: Floats
    points: Floats
    values: Floats
    verdicts: Any

    @classmethod
    def empty(cls, size: int, width: int, n: int) -> "Batch":
        """Room for so many nodes of this width, in n variables."""
        room = np.zeros((size, width)), np.zeros((size, n)), np.zeros(size)
        return cls(*room, np.zeros(size, dtype=VERDICT))

    def draw(self, tree: Tree, run: Run) -> int:
        """Takes nodes off the stack, and returns how many survive pruning and propagation."""
        tally, domain, count = run.tally, tree.domain, 0
        while count < len(self.nodes) and tally.nodes < tally.node_limit and _has_node(tree, run):
            tally.height -= 1
            tally.nodes += 1
            node, verdict = self.nodes[count], self.verdicts[count]
            copy(run.stack[tally.height], node)
            lo, hi = box_of(node, tree)
            if not pruned(run, node[BOUND]) and holds_a_point(run.decisions, lo, hi, domain):
                side = widest(lo, hi)
                verdict.column = LEAF if hi[side] - lo[side] <= resolution(domain) else WIDEST
                verdict.cut = verdict.start = math.nan
                count += 1
        return count

    def push_children(self, count: int, tree: Tree, run: Run) -> None:
        """Carries out the verdicts."""
        for b in range(count - 1, -1, -1):
            branch(self.nodes[b], self.verdicts[b], self.points[b], tree, run)


class PythonBatch(Batch):
    """A batch for a loop that runs as Python. Its own two steps are still compiled."""

    def draw(self, tree: Tree, run: Run) -> int:
        return _draw_or_push(Batch(*self), -1, tree, run)

    def push_children(self, count: int, tree: Tree, run: Run) -> None:
        _draw_or_push(Batch(*self), count, tree, run)


@compiled_methods
class NoHeuristic(NamedTuple):
    """The heuristic of a relaxation that offers points by itself."""

    unused: int = 0

    def inspect(self, relaxation: Any, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        return

    def catch_up(self, relaxation: Any, tree: Tree, run: Run) -> bool:
        return True


@inline
def search_boxes(relaxation: Any, heuristic: Any, batch: Batch, tree: Tree, run: Run) -> int:
    """Works until the budget ends, or until a node of another kind is on top of the stack.

    A relaxation that is not alone assesses one batch, and the size of that is returned.
    """
    start_clock(run)
    tally, room = run.tally, len(run.stack) - len(batch.nodes)
    while heuristic.catch_up(relaxation, tree, run):
        if not (_has_node(tree, run) and tally.height < room and within_budget(run)):
            break
        count = batch.draw(tree, run)
        if count == 0:
            continue
        relaxation.assess(batch, count, tree, run)
        if tally.fault or not tree.alone:
            return count
        if batch.verdicts[0].column == PAUSED:
            run.stack[tally.height, BOUND] = batch.nodes[0, BOUND]
            tally.height, tally.nodes = tally.height + 1, tally.nodes - 1
            break
        heuristic.inspect(relaxation, batch, count, tree, run)
        batch.push_children(count, tree, run)
    return 0


@kernel
def search_compiled(relaxation: Any, heuristic: Any, batch: Batch, tree: Tree, run: Run) -> int:
    """`search_boxes`, compiled with a relaxation and its heuristic."""
    return search_boxes(relaxation, heuristic, batch, tree, run)


@kernel
def _draw_or_push(batch: Batch, count: int, tree: Tree, run: Run) -> int:
    if count < 0:
        return batch.draw(tree, run)
    batch.push_children(count, tree, run)
    return 0


@inline
def _has_node(tree: Tree, run: Run) -> bool:
    return bool(run.tally.height > 0 and run.stack[run.tally.height - 1, KIND] == tree.kind)
