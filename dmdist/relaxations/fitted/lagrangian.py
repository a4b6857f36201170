"""The Lagrangian bound on ensembles of trees, by dual decomposition.

Each tree picks its own leaf, and pays a charge for every edge on the way there. The columns pick
their own point, and are paid the charge of every edge whose side they are on. At a true point the
trees take only edges on the point's side, so they pay no more than the columns get: for any charges
that are not negative, the least total is a lower bound. The constraints join with multipliers of
their own. The subgradient method looks for good charges, starting from the last box's.

At its best this is the bound of Misic's linear relaxation, made tighter by leaving out the leaves
that miss a sum row. No matrix is factorised. A step takes one pass over the active splits, which
are those on the way to a charge or to a leaf that has been picked: in a forest, a small share.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import ALLOWANCE
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import add_multiple, copy, dot, fill
from dmdist.relaxations.fitted.forest import Forest, edge_of, open_splits
from dmdist.relaxations.fitted.staircases import (
    Staircases,
    least_of,
    list_steps,
    minimise,
    share_above,
    step_at,
    trim,
)
from dmdist.tape.entries import error_growth

ROW = record_type("", "multiplier direction range")
"""`range` is about how much the row varies in the box; 0 if it is left out."""

ACTIVE = record_type("split cut ensemble above")
"""`above` is the side that leads into it."""
SIDE = record_type(
    "active",  # The active split that it leads to, or -1.
    "least most rest",  # The range of the leaves beyond it; and if it is active, the least cost.
    "charge direction taken blame",
)

STEPS = 13
_DAMPING, _MOMENTUM = 0.6, 0.6
_OVERSHOOT = 0.1  # Of the first gap. Steps that aim at the cutoff itself only tend to it.
_LEAST_PULL, _NEARLY_KEPT = 1e-100, 1e-10


class Lagrangian(NamedTuple):
    """A plane has a coefficient for each column and for each ensemble, and then a constant.

    The first plane is below the objective, and the others are at most 0 at feasible points.
    """

    planes: Floats
    rows: Any
    stairs: Staircases
    active: Any
    listed: Ints
    """How many splits are active."""
    sides: Any
    """Their edges, in the order that the forest has all its open ones in."""
    combined: Floats
    """The sum of the planes times their multipliers."""
    relaxed: Floats
    """The columns' point, each ensemble's sum of the leaves that its trees pick, and 1."""
    actual: Floats
    """The columns' point, each ensemble's true value there, and 1."""
    best: Floats
    """The best such point that the planes accept; NaN if none has been below the cutoff."""
    mean: Floats
    """The average of the points."""

    @classmethod
    def of(cls, forest: Forest, columns: int, rows: int) -> "Lagrangian":
        """Allocates the workspace."""
        width = columns + len(forest.ensembles) + 1
        planes, stairs = np.zeros((rows + 1, width)), Staircases.of(columns, len(forest.cuts))
        active = np.zeros(len(forest.splits), dtype=ACTIVE), np.zeros(1, dtype=np.int64)
        sides, vectors = np.zeros(len(forest.edges), dtype=SIDE), np.ones((5, width))
        return cls(planes, np.zeros(rows + 1, dtype=ROW), stairs, *active, sides, *vectors)


@shared
def lagrangian_bound(
    dual: Lagrangian, forest: Forest, lo: Floats, hi: Floats, cutoff: float
) -> tuple[float, bool]:
    """A bound on the first plane, and whether the box has lost parts that are above the cutoff."""
    _start(dual, forest)
    fill(dual.mean, 0.0)
    aim, dual.best[0] = cutoff, math.nan
    trees = overshoot = 0.0
    for step in range(STEPS):
        trees = _price_trees(dual, forest)
        list_steps(dual.stairs, forest.cuts, lo, hi)
        bound = trees + minimise(dual.stairs, forest.sums)
        _follow_trees(dual, forest)
        for j in range(len(dual.mean)):
            dual.mean[j] = (step * dual.mean[j] + dual.actual[j]) / (step + 1)
        value = dot(dual.planes[0], dual.actual)
        if value < aim and _is_accepted(dual):
            aim = value
            copy(dual.actual, dual.best)
        if step == STEPS - 1 or not bound < cutoff:
            break
        if step == 0:
            overshoot = _OVERSHOOT * (aim - bound) * (aim == cutoff)
        _step(dual, forest, _DAMPING * max(aim + overshoot - bound, 0.0))
    _finish(dual, forest)
    list_steps(dual.stairs, forest.cuts, lo, hi)
    return _certify(dual, forest, trees, lo, hi, cutoff)


@routine
def _start(dual: Lagrangian, forest: Forest) -> None:
    """Takes up the last box's multipliers."""
    splits, trees, dual.listed[0] = forest.splits, len(forest.roots), 0
    for s in range(open_splits(forest) - 1, -1, -1):
        if splits[s].place and splits[s].edge >= trees:
            splits[(splits[s].edge - trees) // 2].place = True
    for t in range(forest.spans[len(forest.ensembles)].tops):
        _lay_side(dual.sides[t], forest.edges[t], 0.0)
    for e in range(len(forest.ensembles)):
        for s in range(forest.spans[e].splits, forest.spans[e + 1].splits):
            if splits[s].place:
                _activate(dual, forest, s, e, _side_of(forest, splits[s].edge))
    for r in range(1, len(dual.rows)):
        row = dual.rows[r]
        is_kept = row.range > 0.0 and row.multiplier < math.inf
        row.direction, row.multiplier = 0.0, row.multiplier if is_kept else 0.0


@inline
def _side_of(forest: Forest, edge: int) -> int:
    """The place among the sides of an edge into a tree, or out of an active split."""
    split, upper = divmod(edge - len(forest.roots), 2)
    return edge if split < 0 else edge_of(forest, forest.splits[split].place, upper == 1)


@inline
def _activate(dual: Lagrangian, forest: Forest, s: int, ensemble: int, above: int) -> None:
    """Lists an open split as active, after the one above it."""
    split, k = forest.splits[s], dual.listed[0]
    own, node = dual.active[k], forest.nodes[split.node]
    own.split, own.cut, own.ensemble, own.above = s, split.cut, ensemble, above
    split.place, dual.sides[above].active, dual.listed[0] = k, k, k + 1
    side, edge = edge_of(forest, k, False), edge_of(forest, s, False)
    _lay_side(dual.sides[side], forest.edges[edge], node.lower_charge)
    _lay_side(dual.sides[side + 1], forest.edges[edge + 1], node.upper_charge)


@inline
def _lay_side(side: Any, edge: Any, charge: float) -> None:
    side.active, side.least, side.most, side.charge = -1, edge.least, edge.most, float(charge)
    side.direction = side.taken = side.blame = 0.0


@inline
def _cost(side: Any, weight: float) -> float:
    """A side's charge, and the least cost beyond it. Only active splits have charges."""
    beyond = side.rest if side.active >= 0 else min(weight * side.least, weight * side.most)
    return float(side.charge + beyond)


@routine
def _price_trees(dual: Lagrangian, forest: Forest) -> float:
    """Finds each tree's least cost, and adds up the staircases. Returns all but their sum."""
    combined, stairs, sides = dual.combined, dual.stairs, dual.sides
    copy(dual.planes[0], combined)
    for r in range(1, len(dual.rows)):
        if dual.rows[r].multiplier > 0.0:
            add_multiple(dual.rows[r].multiplier, dual.planes[r], combined)
    count, total = len(stairs.columns), combined[len(combined) - 1]
    for c in range(count):
        stairs.columns[c].slope = combined[c]
    for k in range(dual.listed[0] - 1, -1, -1):
        own, weight = dual.active[k], combined[count + dual.active[k].ensemble]
        lower, upper = sides[edge_of(forest, k, False)], sides[edge_of(forest, k, True)]
        sides[own.above].rest = min(_cost(lower, weight), _cost(upper, weight))
        if lower.charge + upper.charge > 0.0:
            step_at(stairs, own.cut).rise += lower.charge - upper.charge
            total -= lower.charge
    for e in range(len(forest.ensembles)):
        weight, ensemble = combined[count + e], forest.ensembles[e]
        total += weight * ensemble.fixed - abs(weight) * ensemble.rounding
        for t in range(forest.spans[e].tops, forest.spans[e + 1].tops):
            total += _cost(sides[t], weight)
    return float(total)


@routine
def _follow_trees(dual: Lagrangian, forest: Forest) -> None:
    """Marks the way to each tree's cheapest leaf, and fills in `relaxed` and `actual`."""
    columns, count = dual.stairs.columns, len(dual.stairs.columns)
    for c in range(count):
        dual.relaxed[c] = dual.actual[c] = columns[c].at
    for e in range(len(forest.ensembles)):
        picked = reached = forest.ensembles[e].fixed
        for t in range(forest.spans[e].tops, forest.spans[e + 1].tops):
            picked += _take_cheapest(dual, forest, e, t)
            reached += _leaf_at(forest, t, columns)
        dual.relaxed[count + e], dual.actual[count + e] = picked, reached


@inline
def _take_cheapest(dual: Lagrangian, forest: Forest, e: int, tree: int) -> float:
    """The value of an open tree's cheapest leaf."""
    sides, weight = dual.sides, dual.combined[len(dual.stairs.columns) + e]
    edge = side = tree
    while forest.edges[edge].split >= 0:
        if sides[side].active < 0:
            _activate(dual, forest, forest.edges[edge].split, e, side)
        lower = edge_of(forest, sides[side].active, False)
        lead = _cost(sides[lower], weight) - _cost(sides[lower + 1], weight)
        edge, side = edge_of(forest, forest.edges[edge].split, lead > 0.0), lower + (lead > 0.0)
        sides[side].taken = 1.0
        sides[side].blame += abs(lead) + sides[side].charge
    return float(forest.edges[edge].least)


@inline
def _leaf_at(forest: Forest, place: int, columns: Any) -> float:
    """The value of the leaf beyond an edge that the columns' point is in."""
    while forest.edges[place].split >= 0:
        split = forest.edges[place].split
        cut = forest.cuts[forest.splits[split].cut]
        place = edge_of(forest, split, columns[cut.column].at > cut.end)
    return float(forest.edges[place].least)


@inline
def _is_accepted(dual: Lagrangian) -> bool:
    for r in range(1, len(dual.rows)):
        if 0.0 < _NEARLY_KEPT * dual.rows[r].range < dot(dual.planes[r], dual.actual):
            return False
    return True


@routine
def _step(dual: Lagrangian, forest: Forest, gap: float) -> None:
    """Polyak's step, with momentum. Together the rows count as much as the open trees do."""
    sides, squares, kept = dual.sides, 0.0, 0
    for k in range(dual.listed[0]):
        cut = forest.cuts[dual.active[k].cut]
        above = share_above(dual.stairs.columns[cut.column], cut.end)
        squares += _turn(sides[edge_of(forest, k, False)], 1.0 - above)
        squares += _turn(sides[edge_of(forest, k, True)], above)
    for r in range(1, len(dual.rows)):
        kept += dual.rows[r].range > 0.0
    unit = math.sqrt(forest.spans[len(forest.ensembles)].tops / max(kept, 1))
    for r in range(1, len(dual.rows)):
        row = dual.rows[r]
        if row.range > 0.0:
            way = dot(dual.planes[r], dual.relaxed) * unit / row.range + _MOMENTUM * row.direction
            row.direction = way if way > 0.0 or row.multiplier > 0.0 else 0.0
            squares += row.direction**2
    length = gap / max(squares, 1.0)
    for e in range(edge_of(forest, 0, False), edge_of(forest, dual.listed[0], False)):
        sides[e].charge = max(sides[e].charge + length * sides[e].direction, 0.0)
    for r in range(1, len(dual.rows)):
        row = dual.rows[r]
        if row.range > 0.0:
            row.multiplier = max(row.multiplier + length * row.direction * unit / row.range, 0.0)


@inline
def _turn(side: Any, share: float) -> float:
    """Updates a side's direction, given the columns' share on it. Returns its square."""
    way = side.taken - share + _MOMENTUM * side.direction
    side.direction, side.taken = max(way, -1e9 if side.charge > 0.0 else 0.0), 0.0
    return float(side.direction * side.direction)


@routine
def _finish(dual: Lagrangian, forest: Forest) -> None:
    """Keeps the charges for the next box, and adds up the staircases with the trees' pulls."""
    for k in range(dual.listed[0]):
        step = step_at(dual.stairs, dual.active[k].cut)
        node = forest.nodes[forest.splits[dual.active[k].split].node]
        lower, upper = dual.sides[edge_of(forest, k, False)], dual.sides[edge_of(forest, k, True)]
        node.lower_charge, node.upper_charge = _as_kept(lower.charge), _as_kept(upper.charge)
        step.rise += lower.charge - upper.charge
        step.pull_down += lower.blame + _LEAST_PULL
        step.pull_up += upper.blame + _LEAST_PULL


@inline
def _as_kept(charge: float) -> float:
    """A charge in 32 bits. One that does not fit, or is no number, is forgotten."""
    return float(np.float32(charge)) if charge < 1e38 else 0.0


@routine
def _certify(
    dual: Lagrangian, forest: Forest, trees: float, lo: Floats, hi: Floats, cutoff: float
) -> tuple[float, bool]:
    """The dual's value at the last multipliers, less its rounding. It trims the box by that."""
    stairs, sums, bound, trimmed = dual.stairs, forest.sums, trees, False
    size = _size_of_terms(dual, forest)
    for g in range(len(sums.rows)):
        row = sums.rows[g]
        bound += row.multiplier * row.total - abs(row.multiplier) * row.rounding
        size += 2.0 * abs(row.multiplier * row.total)
    for c in range(len(stairs.columns)):
        stairs.columns[c].slope -= sums.rows[sums.of_column[c]].multiplier
        bound += least_of(stairs, c)
    bound -= 4.0 * ALLOWANCE * error_growth(dual.listed[0]) * size
    if not math.isfinite(bound):
        return -math.inf, False
    for c in range(len(stairs.columns) if bound < cutoff else 0):
        trimmed |= trim(stairs, c, least_of(stairs, c) + (cutoff - bound), lo, hi)
    return bound, trimmed


@inline
def _size_of_terms(dual: Lagrangian, forest: Forest) -> float:
    sizes, columns, size = dual.relaxed, dual.stairs.columns, 0.0
    for c in range(len(columns)):
        sizes[c] = max(-columns[c].lo, columns[c].hi)
    for e in range(len(forest.ensembles)):
        sizes[len(columns) + e] = forest.ensembles[e].size
    for r in range(len(dual.rows)):
        for j in range(len(sizes) if r == 0 or dual.rows[r].multiplier > 0.0 else 0):
            size += (dual.rows[r].multiplier if r else 1.0) * abs(dual.planes[r, j]) * sizes[j]
    for e in range(edge_of(forest, 0, False), edge_of(forest, dual.listed[0], False)):
        size += dual.sides[e].charge
    return size
