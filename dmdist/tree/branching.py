"""Branching, for every relaxation: on an indicator, on an integer, or on a continuous interval."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.linalg.vectors import sum_of
from dmdist.polytope.cardinality import (
    NARROWED,
    SAME,
    Cardinality,
    is_too_small,
    is_undecided,
    keeps_cardinality,
    narrow,
    places_left,
)
from dmdist.polytope.decisions import Decisions
from dmdist.polytope.domain import Box, resolution, widest
from dmdist.polytope.indicators import is_open, nearest_open
from dmdist.tree.nodes import AGAIN, BOX, LEAF, TIGHT, Tree, box_of
from dmdist.tree.run import BOUND, SHARE, Run, discard, pruned, push


@shared
def branch(node: Floats, verdict: Any, point: Floats, tree: Tree, run: Run) -> None:
    """Pushes the children of a node that has been assessed. `point` is its relaxation's."""
    if pruned(run, node[BOUND]):
        return
    if verdict.column == AGAIN:
        push(run, node)
    elif verdict.column == LEAF:
        # A grid point has been evaluated. A box too thin to cut keeps its bound.
        if not tree.domain.integral:
            discard(run, node[BOUND])
    elif not math.isnan(verdict.start):
        _push_children(
            node, verdict.column, verdict.cut, verdict.start, verdict.toward, 0.5, tree, run
        )
    elif len(run.decisions.cardinality.zero) and _branched_on_support(node, point, tree, run):
        pass
    elif verdict.column == TIGHT:
        discard(run, node[BOUND])
    elif math.isnan(verdict.cut):
        _split_by_rule(node, verdict.column, tree, run)
    else:
        _split(node, verdict.column, verdict.cut, verdict.toward, 0.5, tree, run)


@inline
def most_fractional(u: Floats, box: Box, weights: Floats, least: float) -> int:
    """The variable that is furthest from an integer, by any weights; -1 if none is by `least`."""
    best, most = -1, 0.0
    for i in range(len(u)):
        off = abs(u[i] - np.rint(u[i]))
        score = off * off * (weights[i] + 1e-200 if len(weights) else 1.0)
        if off > least and score > most and box[0][i] < u[i] < box[1][i]:
            best, most = i, score
    return best


@inline
def widest_undecided(decisions: Decisions, lo: Floats, hi: Floats) -> int:
    """The widest variable that is an unfixed integer or has an open indicator; -1 if none is."""
    best, most = -1, 0.0
    for i in range(len(decisions.integer)):
        if decisions.integer[i] and hi[i] - lo[i] > most:
            best, most = i, hi[i] - lo[i]
    for k in range(len(decisions.indicators)):
        i = decisions.indicators[k].variable
        if is_open(decisions.indicators[k], lo, hi) and hi[i] - lo[i] > most:
            best, most = i, hi[i] - lo[i]
    return best


@inline
def _split(
    node: Floats, column: int, cut: float, toward: float, above: float, tree: Tree, run: Run
) -> None:
    """Splits a column's interval, and leaves out any gap at the cut."""
    end = start = cut
    indicators, box = run.decisions.indicators, box_of(node, tree)
    k = nearest_open(indicators, column, cut, box[0], box[1])
    if k >= 0 and indicators[k].below <= cut <= indicators[k].above:
        end, start = indicators[k].below, indicators[k].above
    elif tree.discrete[column]:
        end = min(np.floor(cut), np.rint(node[BOX + len(tree.discrete) + column]) - 1.0)
        start = end + 1.0
    _push_children(node, column, end, start, toward, above, tree, run)


@inline
def _push_children(
    node: Floats,
    column: int,
    end: float,
    start: float,
    toward: float,
    above: float,
    tree: Tree,
    run: Run,
) -> None:
    """The upper child gets the part `above` of the node's share."""
    lo, hi = BOX + column, BOX + len(tree.discrete) + column
    upper_first = toward > 0.5 * (end + start)
    for upper in (not upper_first, upper_first):
        child = run.stack[push(run, node)]
        child[lo if upper else hi] = start if upper else end
        child[SHARE] *= above if upper else 1.0 - above
        run.tally.height -= child[lo] > child[hi]


@inline
def _split_by_rule(node: Floats, side: int, tree: Tree, run: Run) -> None:
    """Cuts a variable at an indicator or in the middle, or as the paper does at its lower end."""
    (lo, hi), domain = box_of(node, tree), tree.domain
    if side < 0 or hi[side] - lo[side] <= resolution(domain):
        side = widest(lo, hi)
    if hi[side] - lo[side] <= resolution(domain):
        push(run, node)
        return
    cut, step = lo[side] if tree.unit else 0.5 * (lo[side] + hi[side]), 1.0 * domain.integral
    k = -1 if tree.unit else nearest_open(run.decisions.indicators, side, cut, lo, hi)
    if k >= 0:
        _split(node, side, run.decisions.indicators[k].level, run.point[side], 0.5, tree, run)
        return
    above = _share_above(lo, hi, side, np.floor(cut) + step if step else cut, step, domain.mass)
    # Unit cuts always search the slice first, or the stack would grow with m.
    _split(node, side, cut, -math.inf if tree.unit else run.point[side], above, tree, run)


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


@routine
def _branched_on_support(node: Floats, u: Floats, tree: Tree, run: Run) -> bool:
    """Branches if the point violates the cardinality constraint."""
    (lo, hi), cardinality = box_of(node, tree), run.decisions.cardinality
    if keeps_cardinality(cardinality, u):
        return False
    side = _largest_offender(cardinality, lo, hi, u)
    if side < 0:
        outcome = narrow(cardinality, lo, hi, tree.domain)
        if outcome == NARROWED:
            push(run, node)
        return outcome != SAME
    zero = cardinality.zero[side]
    rising = lo[side] == zero or (u[side] > zero and hi[side] > zero)
    node[SHARE] *= 0.5
    rest = box_of(run.stack[push(run, node)], tree)
    nonzero = box_of(run.stack[push(run, node)], tree)  # Such a dive soon ends at a point.
    if rising:
        rest[1][side], nonzero[0][side] = zero, cardinality.above[side]
    else:
        rest[0][side], nonzero[1][side] = zero, cardinality.below[side]
    run.tally.height -= nonzero[0][side] > nonzero[1][side]
    return True


@inline
def _largest_offender(cardinality: Cardinality, lo: Floats, hi: Floats, u: Floats) -> int:
    """The largest undecided variable that has a part in the violation; -1 if none has."""
    crowded, side, largest = places_left(cardinality, u, u) < 0, -1, 0.0
    for i in range(len(cardinality.zero)):
        size = abs(u[i] - cardinality.zero[i])
        at_fault = crowded or is_too_small(cardinality, i, u[i])
        if at_fault and size > largest and is_undecided(cardinality, i, lo, hi):
            side, largest = i, size
    return side
