"""Looking for a feasible point at which a formula is undefined.

The search's bounds hold where the formula is defined, so it might prune such a point unseen.
"""

import math
from collections.abc import Callable

import numpy as np

from dmdist.arrays import Floats
from dmdist.model.columns import least
from dmdist.model.expression import Expr, Node
from dmdist.relaxations.formula import Setting, undefined_near
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.stopping import check_stop
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import cells_over, evaluate
from dmdist.tree.loop import Tree
from dmdist.tree.search import Budget, Goal

_MOST_WORK = 10_000_000  # About a tenth of a second.
_WORK_A_NODE, _FEWEST_NODES, _FIRST_NODES = 50, 16, 64
_NEGLIGIBLE = 1e-13


def check_samples(points: Floats, values: Floats, *, everywhere: bool) -> None:
    """Refuses NaN and minus infinity. Plus infinity is just no minimum, unless it is everywhere."""
    wrong = ~(values > -math.inf) | (everywhere and not np.isfinite(values).any())
    if wrong.any():
        raise undefined_near(points[wrong][0])


def evidently_defined(nodes: list[Node], nonnegative: Callable[[Expr], bool]) -> bool:
    """Whether the form of each argument shows that it stays above any edge or pole."""
    for node in nodes:
        edge = 0.0 if node.atom.has_pole(node.number) else node.atom.start(node.number)
        doubtful = edge > -math.inf and least(node.operands[0]) < edge
        if doubtful and not nonnegative(node.operands[0]):
            return False
    return True


def examined(tape: Tape, tree: Tree) -> Tape:
    """The tape, once its roots, logarithms and poles have been held against the domain."""
    cells = cells_over(tape, tree.domain)
    lowest = cells["lo"] + cells["padding"]
    # A pole with feasible points on both sides is no edge that rounding could have crossed.
    poles = np.flatnonzero(tape.entries["has_pole"] & (tape.entries["start"] == -math.inf))
    arguments, graces = tape.entries["a"][poles], tape.entries["grace"][poles]
    crossed = poles[(lowest[arguments] < 0) & (cells["hi"][arguments] >= -graces)]
    if not len(tape.limits):  # Constraints may be there to keep it from such points.
        _check_arguments(tape, tree, lowest)
    if not len(crossed):
        return tape
    entries = tape.entries.copy()
    entries["grace"][crossed] = 0.0
    return tape._replace(entries=entries)


def _check_arguments(tape: Tape, tree: Tree, lowest: Floats) -> None:
    """Minimises, for a moment, each argument of a root or a logarithm that may fall too low."""
    low = (tape.entries["grace"] > 0) & (
        lowest[tape.entries["a"] % len(lowest)] < tape.entries["start"]
    )
    doubtful = sorted(set(tape.entries[low][["a", "start"]].tolist()))
    work = _MOST_WORK
    for number, (a, start) in enumerate(doubtful):
        part, cost = tape._replace(entries=tape.entries[: a + 1]), tape.work + _WORK_A_NODE
        nodes = max(work // (len(doubtful) - number) // cost, _FEWEST_NODES)
        ceiling = start - _NEGLIGIBLE * min(start - lowest[a], 1.0)
        work -= cost * _look_below(
            tape, McCormickSearch(Setting.of(part, tree, Goal(0.0, ceiling))), nodes
        )
        if work <= 0:
            return


def _look_below(tape: Tape, search: McCormickSearch, most_nodes: int) -> int:
    """Raises if the search's best point is one where the tape is undefined; returns its nodes."""
    (frontier, incumbent, _), nodes = search.begin(), 0
    while True:
        check_stop()
        x = incumbent.point[None, :] / search.tree.domain.divisor
        if incumbent.value < search.goal.ceiling and np.isnan(evaluate(tape, x)[0]):
            raise undefined_near(x[0])
        if not len(frontier) or nodes >= most_nodes:
            return nodes
        budget = Budget(min(nodes + _FIRST_NODES, most_nodes - nodes))
        frontier, incumbent, done = search.advance(frontier, incumbent, budget)
        nodes += done.nodes
