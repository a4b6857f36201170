"""The nodes of the box tree, and what a relaxation says of them.

After its header a node has its kind, a lower and an upper bound for each column, and then whatever
else its relaxation keeps. The columns are the variables, and after them any auxiliary ones. The
paper's subproblem P(a,K) is the box with lo = a, and with room left in the variables of K alone.
"""

from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type
from dmdist.polytope.domain import Box, Domain
from dmdist.tree.run import HEADER

KIND, BOX = HEADER, HEADER + 1
"""Where a node has its kind, and where its bounds start."""

SUPPORT_NODE, BOX_NODE = 0.0, 1.0
"""The kinds of node. One stack may hold two kinds, on which two kernels take turns."""

WIDEST, LEAF, TIGHT, AGAIN, PAUSED = -1, -2, -3, -4, -5
"""The verdicts that stand in place of a column to branch on:

- WIDEST: whichever variable has the widest range;
- LEAF: none, as the box is a point;
- TIGHT: none but an indicator, as no split would raise the bound;
- AGAIN: none yet, as the node has changed and is to be bounded anew;
- PAUSED: none yet, as its bound is unfinished. The call ends, and the node is not counted.
"""

VERDICT = record_type("column", "cut start toward")
"""How to branch: by splitting a column at `cut`, or with NaN by the tree's own rule. The child that
holds the value `toward` is searched first. Unless `start` is NaN, the upper child starts there, and
the tree may not prefer another split."""


class Tree(NamedTuple):
    """What the node loop knows of a search."""

    domain: Domain
    discrete: Any
    """Whether each column takes integer values only."""
    integer: bool
    unit: bool
    """Whether to branch by unit steps. It comes from `Settings`, as `integer` does."""
    kind: float = BOX_NODE
    alone: bool = True
    """Whether the relaxation runs the tree itself. If not, another search consults it."""


@inline
def box_of(node: Floats, tree: Tree) -> Box:
    """The variables' bounds in a node."""
    n, upper = len(tree.domain.lo), BOX + len(tree.discrete)
    return node[BOX : BOX + n], node[upper : upper + n]


@inline
def intervals_of(node: Floats, tree: Tree) -> Box:
    """The bounds of all the columns in a node."""
    count = len(tree.discrete)
    return node[BOX : BOX + count], node[BOX + count : BOX + 2 * count]


@inline
def state_start(tree: Tree) -> int:
    """Where the rest of a node starts, which is its relaxation's own."""
    return BOX + 2 * len(tree.discrete)


@inline
def split_at(verdict: Any, column: int, cut: float, toward: float) -> None:
    """Fills in a verdict that splits a column's interval."""
    verdict.column, verdict.cut, verdict.toward = column, cut, toward


@inline
def split_between(verdict: Any, column: int, end: float, start: float, toward: float) -> None:
    """Fills in a verdict that is a disjunction: a column is at most `end`, or at least `start`."""
    verdict.column, verdict.cut, verdict.start, verdict.toward = column, end, start, toward
