"""An ensemble of decision trees as a node of a formula."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.base import Atom
from dmdist.model.expression import Node
from dmdist.tape.trees import TREE_NODE

LEAF = -1
"""The feature of a tree's node that splits on none."""


class Ensemble(Atom):
    """The sum of some trees, whose features are its operands. Its data is their `Trees`.

    With p = 1 the sum is rounded to single precision after each tree.
    """


class Trees(NamedTuple):
    """The nodes of some trees, one tree after another, each starting with its root."""

    features: Ints
    numbers: Floats
    """A leaf's value; or the greatest value of the feature that goes left."""
    left: Ints
    right: Ints
    roots: Ints

    @classmethod
    def of(cls, ensemble: Node) -> "Trees":
        """The trees of a formula's node."""
        return cls(*ensemble.data.arrays)


def tree_nodes(ensemble: Node, first: int) -> Any:
    """An ensemble's nodes for a tape that has so many already."""
    features, numbers, left, right, roots = Trees.of(ensemble)
    nodes, splits = np.zeros(len(features), dtype=TREE_NODE), np.flatnonzero(features != LEAF)
    nodes["operand"], nodes["number"], nodes["parent"] = features, numbers, -1
    nodes["left"], nodes["right"] = first + left, first + right
    nodes["parent"][left[splits]] = nodes["parent"][right[splits]] = first + splits
    nodes["next_root"][roots] = np.append(first + roots[1:], -1)
    nodes["single"][roots] = ensemble.number
    return nodes


def pulled_back(thresholds: Floats, rising: Callable[[Floats], Floats]) -> Floats:
    """For each threshold, the greatest double that a rising function keeps at or below it.

    It bisects the doubles in their order, so it follows the function's own rounding.
    """
    top = np.float64(np.inf).view(np.int64)
    below, above = np.full(len(thresholds), -top), np.full(len(thresholds), top)
    with np.errstate(all="ignore"):
        for _ in range(64):
            middle = (below >> 1) + (above >> 1) + (below & above & 1)
            holds = rising(_double_at(middle)) <= thresholds
            below, above = np.where(holds, middle, below), np.where(holds, above, middle)
    return _double_at(below)


def _double_at(ranks: Ints) -> Floats:
    return np.asarray(np.copysign(np.abs(ranks).view(np.float64), ranks))
