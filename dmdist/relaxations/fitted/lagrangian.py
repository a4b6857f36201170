"""The Lagrangian bound on ensembles of trees, by dual decomposition.

Each tree picks its own leaf, and pays a charge for every edge on the way there. The columns pick
their own point, and are paid the charge of every edge whose side they are on. At a true point the
trees take only edges on the point's side, so they pay no more than the columns get: for any charges
that are not negative, the least total is a lower bound. The constraints join with multipliers of
their own. The subgradient method looks for good charges, starting from the last box's.

At its best this is the bound of Misic's linear relaxation, made tighter by leaving out the leaves
that miss a sum row. A step takes one pass over the open splits, and no matrix is factorised.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import add_multiple, copy, dot, fill
from dmdist.relaxations.fitted.forest import Forest, edge_of, open_splits
from dmdist.relaxations.fitted.staircases import Staircases, least_of, list_steps, minimise, trim
from dmdist.tape.entries import error_growth

ROW = record_type("", "multiplier direction range")
"""`range` is about how much the row varies in the box; 0 if it is left out."""

STEPS = 15
_MOMENTUM = 0.3
_OVERSHOOT = 0.1  # Of the first gap. Steps that aim at the cutoff itself only tend to it.
_LEAST_PULL, _NEARLY_KEPT = 1e-9, 1e-10


class Lagrangian(NamedTuple):
    """A plane has a coefficient for each column and for each ensemble, and then a constant.

    The first plane is below the objective, and the others are at most 0 at feasible points.
    """

    planes: Floats
    rows: Any
    stairs: Staircases
    combined: Floats
    """The sum of the planes times their multipliers."""
    relaxed: Floats
    """The columns' point, each ensemble's sum of the leaves that its trees pick, and 1."""
    actual: Floats
    """The same, with each ensemble's true value at that point."""
    best: Floats
    """The best such point that the planes accept; NaN if none has been below the cutoff."""
    mean: Floats
    """The average of the points."""

    @classmethod
    def of(cls, forest: Forest, columns: int, rows: int) -> "Lagrangian":
        """Allocates the workspace."""
        width = columns + len(forest.ensembles) + 1
        planes, stairs = np.zeros((rows + 1, width)), Staircases.of(columns, len(forest.cuts))
        return cls(planes, np.zeros(rows + 1, dtype=ROW), stairs, *np.ones((5, width)))


@shared
def lagrangian_bound(
    dual: Lagrangian, forest: Forest, lo: Floats, hi: Floats, floor: float, cutoff: float
) -> tuple[float, bool]:
    """A bound on the first plane, and whether the box has lost parts that are above the cutoff.

    `floor` is about the bound that no charges at all would give.
    """
    list_steps(dual.stairs, forest, lo, hi)
    _start(dual, forest, True)
    fill(dual.mean, 0.0)
    aim, dual.best[0] = cutoff, math.nan
    trees = overshoot = 0.0
    for step in range(STEPS):
        trees = _price_trees(dual, forest)
        bound = trees + minimise(dual.stairs, forest.sums)
        if step == 0 and not bound >= floor:  # The charges were for a box far away.
            _start(dual, forest, False)
            trees = _price_trees(dual, forest)
            bound = trees + minimise(dual.stairs, forest.sums)
        if not bound < cutoff:
            break
        _follow_trees(dual, forest)
        add_multiple(1.0 / STEPS, dual.actual, dual.mean)
        value = dot(dual.planes[0], dual.actual)
        if value < aim and _is_accepted(dual):
            aim = value
            copy(dual.actual, dual.best)
        if step == 0:
            overshoot = _OVERSHOOT * (aim - bound) * (aim == cutoff)
        if step < STEPS - 1:
            _step(dual, forest, max(aim + overshoot - bound, 0.0))
    _finish(dual, forest)
    return _certify(dual, forest, trees, lo, hi, cutoff)


@routine
def _start(dual: Lagrangian, forest: Forest, warm: bool) -> None:
    for e in range(edge_of(forest, 0, False), edge_of(forest, open_splits(forest), False)):
        edge = forest.edges[e]
        edge.charge = forest.nodes[edge.node].charge if warm else 0.0
        edge.direction = edge.taken = edge.blame = 0.0
    for r in range(1, len(dual.rows)):
        row = dual.rows[r]
        row.direction, row.multiplier = 0.0, row.multiplier if warm and row.range > 0.0 else 0.0


@inline
def _cost(edge: Any, weight: float) -> float:
    return float(weight * edge.value + edge.rest + edge.charge)


@routine
def _price_trees(dual: Lagrangian, forest: Forest) -> float:
    """Finds each tree's cheapest leaf, and the columns' staircases. Returns all but their sum."""
    combined, stairs, edges = dual.combined, dual.stairs, forest.edges
    copy(dual.planes[0], combined)
    for r in range(1, len(dual.rows)):
        if dual.rows[r].multiplier > 0.0:
            add_multiple(dual.rows[r].multiplier, dual.planes[r], combined)
    count, total = len(stairs.columns), combined[len(combined) - 1]
    for c in range(count):
        stairs.columns[c].slope = combined[c]
    for k in range(stairs.columns[count - 1].end):
        stairs.steps[k].rise = 0.0
    for e in range(len(forest.ensembles)):
        weight, ensemble = combined[count + e], forest.ensembles[e]
        first, end = forest.spans[e], forest.spans[e + 1]
        total += weight * ensemble.fixed - abs(weight) * ensemble.rounding
        for s in range(end.splits - 1, first.splits - 1, -1):
            split = forest.splits[s]
            lower, upper = edges[edge_of(forest, s, False)], edges[edge_of(forest, s, True)]
            edges[split.edge].rest = min(_cost(lower, weight), _cost(upper, weight))
            stairs.steps[split.step].rise += lower.charge - upper.charge
            total -= lower.charge
        for t in range(first.tops, end.tops):
            total += edges[t].rest
    return float(total)


@routine
def _follow_trees(dual: Lagrangian, forest: Forest) -> None:
    """Marks the way to each tree's cheapest leaf, and fills in `relaxed` and `actual`."""
    columns, count = dual.stairs.columns, len(dual.stairs.columns)
    for c in range(count):
        dual.relaxed[c] = dual.actual[c] = columns[c].at
    for e in range(len(forest.ensembles)):
        weight = dual.combined[count + e]
        picked = reached = forest.ensembles[e].fixed
        for t in range(forest.spans[e].tops, forest.spans[e + 1].tops):
            picked += _take_cheapest(forest, t, weight)
            reached += _leaf_at(forest, t, columns)
        dual.relaxed[count + e], dual.actual[count + e] = picked, reached


@inline
def _take_cheapest(forest: Forest, place: int, weight: float) -> float:
    """The value of the cheapest leaf beyond an edge."""
    edges = forest.edges
    while edges[place].split >= 0:
        lower = edge_of(forest, edges[place].split, False)
        lead = _cost(edges[lower], weight) - _cost(edges[lower + 1], weight)
        place = lower + (lead > 0.0)
        edges[place].taken = 1.0
        edges[place].blame += abs(lead) + edges[place].charge
    return float(edges[place].value)


@inline
def _leaf_at(forest: Forest, place: int, columns: Any) -> float:
    """The value of the leaf beyond an edge that the columns' point is in."""
    while forest.edges[place].split >= 0:
        split = forest.edges[place].split
        cut = forest.cuts[forest.splits[split].cut]
        place = edge_of(forest, split, columns[cut.column].at > cut.end)
    return float(forest.edges[place].value)


@inline
def _is_accepted(dual: Lagrangian) -> bool:
    for r in range(1, len(dual.rows)):
        if 0.0 < _NEARLY_KEPT * dual.rows[r].range < dot(dual.planes[r], dual.actual):
            return False
    return True


@routine
def _step(dual: Lagrangian, forest: Forest, gap: float) -> None:
    """Polyak's step, with momentum. Together the rows count as much as the open trees do."""
    edges, squares, kept = forest.edges, 1e-12, 0
    for s in range(open_splits(forest)):
        above = dual.stairs.steps[forest.splits[s].step].above
        squares += _turn(edges[edge_of(forest, s, False)], 1.0 - above)
        squares += _turn(edges[edge_of(forest, s, True)], above)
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
    for e in range(edge_of(forest, 0, False), edge_of(forest, open_splits(forest), False)):
        edges[e].charge = max(edges[e].charge + length * edges[e].direction, 0.0)
    for r in range(1, len(dual.rows)):
        row = dual.rows[r]
        if row.range > 0.0:
            row.multiplier = max(row.multiplier + length * row.direction * unit / row.range, 0.0)


@inline
def _turn(edge: Any, share: float) -> float:
    """Updates an edge's direction, given the columns' share on its side. Returns its square."""
    way = edge.taken - share + _MOMENTUM * edge.direction
    edge.direction, edge.taken = way if way > 0.0 or edge.charge > 0.0 else 0.0, 0.0
    return float(edge.direction * edge.direction)


@routine
def _finish(dual: Lagrangian, forest: Forest) -> None:
    """Keeps the charges for the next box, and gathers the trees' pulls for branching."""
    for s in range(open_splits(forest)):
        step = dual.stairs.steps[forest.splits[s].step]
        lower, upper = (
            forest.edges[edge_of(forest, s, False)],
            forest.edges[edge_of(forest, s, True)],
        )
        forest.nodes[lower.node].charge, forest.nodes[upper.node].charge = (
            lower.charge,
            upper.charge,
        )
        least = _LEAST_PULL * (abs(lower.value) + abs(upper.value)) + 1e-100
        step.pull_down += lower.blame + least
        step.pull_up += upper.blame + least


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
    bound -= 4.0 * ALLOWANCE * error_growth(open_splits(forest)) * size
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
    for e in range(edge_of(forest, 0, False), edge_of(forest, open_splits(forest), False)):
        size += forest.edges[e].charge
    return size
