"""An ensemble of decision trees on a tape: its value at a point, and its range over a box.

Both add the trees up in order and in the ensemble's own precision. Rounding is monotone, so the
range needs no allowance, and is a single value wherever each tree has one leaf left.
"""

import math
from typing import Any

import numpy as np

from dmdist.compiler.kernels import inline, routine
from dmdist.compiler.records import record_type

TREE_NODE = record_type(
    # A leaf's operand, a root's parent and the last tree's next root are -1. A root says whether
    # the sum of the trees is kept in single precision.
    "operand left right parent next_root single",
    "number",  # A leaf's value; or the greatest value of the operand that goes left.
)
NO_TREES = np.zeros(0, dtype=TREE_NODE)


@inline
def added(total: float, value: float, single: bool) -> float:
    """A running sum after one more tree."""
    return float(np.float32(total + value)) if single else total + value


@routine
def ensemble_value(trees: Any, operands: Any, root: int, cells: Any) -> float:
    """The sum of the leaves that the cells' point falls in."""
    total, single = 0.0, trees[root].single != 0
    while root >= 0:
        node = trees[root]
        while node.operand >= 0:
            at = cells[operands[node.operand].entry].at
            node = trees[node.left if at <= node.number else node.right]
        total, root = added(total, node.number, single), trees[root].next_root
    return total


@routine
def ensemble_range(trees: Any, operands: Any, root: int, cells: Any) -> tuple[float, float]:
    """The sums of the least and of the greatest leaves that the cells' intervals reach."""
    least, most, single = 0.0, 0.0, trees[root].single != 0
    while root >= 0:
        low, high, place = math.inf, -math.inf, root
        while place >= 0:
            node = trees[place]
            if node.operand >= 0:
                goes_left = cells[operands[node.operand].entry].lo <= node.number
                place = node.left if goes_left else node.right
            else:
                low, high = min(low, node.number), max(high, node.number)
                place = _next_subtree(trees, operands, place, cells)
        least, most = added(least, low, single), added(most, high, single)
        root = trees[root].next_root
    return least, most


@inline
def _next_subtree(trees: Any, operands: Any, place: int, cells: Any) -> int:
    """The nearest right branch above a leaf that is still to be visited; -1 if none is."""
    while trees[place].parent >= 0:
        above = trees[trees[place].parent]
        if place == above.left and cells[operands[above.operand].entry].hi > above.number:
            return int(above.right)
        place = trees[place].parent
    return -1
