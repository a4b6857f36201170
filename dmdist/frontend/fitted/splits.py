"""Any library's trees as a node of a formula, with that library's own rounding and comparison.

Every split becomes `feature <= threshold` on doubles, for the greatest double that goes left.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.errors import ProblemError
from dmdist.frontend.fitted.rows import Row
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use
from dmdist.frontend.tracing.symbolic.symbols import Symbol
from dmdist.model.columns import Arrays
from dmdist.model.ensembles import LEAF, Ensemble, Trees, pulled_back
from dmdist.model.expression import Expr, ExpressionGraph, alone

MOST_TREE_NODES = 10_000_000
_MOST_CALLS = 20
_CLEARANCE = 1e-9  # In steps of a grid, for each step from 0.


class Tree(NamedTuple):
    """One tree, with its root first. A leaf's left child is negative."""

    features: Ints
    thresholds: Floats
    left: Ints
    right: Ints
    values: Floats

    @classmethod
    def of_one_leaf(cls, value: float) -> "Tree":
        """The tree of a constant."""
        return cls(np.array([0]), np.zeros(1), np.array([-1]), np.array([-1]), np.array([value]))


def in_single_precision(thresholds: Floats) -> Floats:
    """For each threshold, the greatest double that is no more once it is rounded to 32 bits."""
    with np.errstate(over="ignore"):
        near = thresholds.astype(np.float32)
        below = np.where(near > thresholds, np.nextafter(near, np.float32(-np.inf)), near)
        tie = 0.5 * (below.astype(float) + np.nextafter(below, np.float32(np.inf)))
        return np.where(tie.astype(np.float32) == below, tie, np.nextafter(tie, -math.inf))


def settled(goes_left: Any) -> Any:
    """The thresholds of splits whose side is known, as that of a category is."""
    return np.where(goes_left, math.inf, -math.inf)


def ensemble(
    trees: Sequence[Tree],
    row: Row,
    rounding: Callable[[Floats], Floats] | None = None,
    *,
    single: bool = False,
) -> Any:
    """The sum of some trees. `rounding` corrects their thresholds, and `single` their sum."""
    graph, sizes = graph_in_use.get(), [len(tree.left) for tree in trees]
    graph.memo[Tree] = count = graph.memo.get(Tree, 0) + sum(sizes)
    if count > MOST_TREE_NODES:
        raise ProblemError(
            f"A problem's trees may have {MOST_TREE_NODES:,} nodes, counting each row that they "
            "predict. Use fewer trees, or shallower ones."
        )
    features, thresholds, left, right, values = map(np.concatenate, zip(*trees))
    roots, is_leaf = np.cumsum([0, *sizes[:-1]]), left < 0
    left, right = (np.where(is_leaf, 0, side + np.repeat(roots, sizes)) for side in (left, right))
    thresholds = rounding(thresholds) if rounding else thresholds.astype(float)
    operands, places = list[Expr](), np.where(is_leaf, LEAF, 0)
    for k in np.flatnonzero(np.bincount(features[~is_leaf])).tolist():
        nodes = np.flatnonzero((features == k) & ~is_leaf)
        feature, own, falls = _unscaled(row.values[k], thresholds[nodes])
        if falls:
            left[nodes], right[nodes] = right[nodes], left[nodes]
        if feature.terms:
            places[nodes], thresholds[nodes] = len(operands), _off_the_grid(feature, own, graph)
            operands.append(feature)
        else:
            thresholds[nodes] = settled(feature.constant <= own)
    # A split whose side is known is left in place, and sends everything left.
    turned = ~is_leaf & (thresholds == -math.inf)
    left[turned], right[turned], thresholds[turned] = right[turned], left[turned], math.inf
    whole = Trees(places, np.where(is_leaf, values, thresholds), left, right, roots)
    node = graph.node(Ensemble, tuple(operands or graph.x[:1]), 1.0 * single, Arrays(*whole))
    return Symbol(alone(node))


def _unscaled(value: Any, thresholds: Floats) -> tuple[Expr, Floats, bool]:
    """A feature as it was before any arithmetic with constants, as a scaler's is.

    With it come the thresholds that split it alike, and whether their sides have changed places.
    """
    calls, falls = list[Any](), False
    while hasattr(value, "origin") and value.expr.terms and len(calls) < _MOST_CALLS:
        calls.append(value.origin)
        name, (a, b) = value.origin
        value, number = (a, b) if isinstance(a, Symbol) else (b, a)
        falls ^= (name == "subtract" and value is b) or (
            name in ("multiply", "divide") and number < 0
        )
    if not calls:
        return Row([value]).numbers[0], thresholds, False

    def rising(t: Floats) -> Floats:
        for name, operands in reversed(calls):
            t = getattr(np, name)(*(t if isinstance(each, Symbol) else each for each in operands))
        return -t if falls else t

    distinct, places = np.unique(thresholds, return_inverse=True)
    distinct = np.nextafter(-distinct, -math.inf) if falls else distinct
    return value.expr, pulled_back(distinct, rising)[places], bool(falls)


def _off_the_grid(feature: Expr, thresholds: Floats, graph: ExpressionGraph) -> Floats:
    """Moves any threshold that is right at a point of a variable's grid a little to its side.

    The user's code sees count / steps there, which a search's own arithmetic may miss by a bit.
    """
    age = next(iter(feature.terms)).age
    if graph.domain is None or age >= len(graph.x) or feature.key() != graph.x[age].key():
        return thresholds
    if not (steps := graph.divisors[age] or graph.domain.divisor * graph.domain.integral):
        return thresholds
    with np.errstate(invalid="ignore", over="ignore"):
        counts = np.rint(thresholds * steps)
        clearance = np.minimum(_CLEARANCE * (np.abs(counts) + steps), 0.25)
        aside = (counts + np.where(counts / steps <= thresholds, clearance, -clearance)) / steps
        return np.where(np.abs(thresholds * steps - counts) < clearance, aside, thresholds)
