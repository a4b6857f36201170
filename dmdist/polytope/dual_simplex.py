"""A dense dual simplex method, for a linear function over a box, the sum row and more rows.

It only proposes the rows' multipliers. By weak duality any multipliers give a valid bound, so its
errors cost speed only.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.compiler.clock import alarm
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import inline, kernel, routine, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import copy, dot, fill
from dmdist.polytope.domain import Domain, knapsack, shrink, tighten
from dmdist.polytope.rows import Rows

UNKNOWN = record_type("", "at lo hi tolerance")
_LEAST_PIVOT, _TIE, _ROUNDING = 1e-10, 1e-14, 4.0 * EPSILON
_PIVOTS_A_ROW, _LARGE_TABLEAU = 12, 20_000


class DualSimplex(NamedTuple):
    """The method's workspace. Its unknowns are u, each row's value, and the sum of u.

    The tableau gives the basic unknowns, and last the costs, in terms of the others.
    """

    rows: Rows
    unknowns: Any
    tableau: Floats
    basic: Ints
    nonbasic: Ints
    multipliers: Floats
    """Positive at a row's upper side, and negative at its lower."""
    vertex: Floats
    scratch: Floats
    alarm: Floats

    @classmethod
    def of(cls, rows: Rows) -> "DualSimplex":
        """Allocates the workspace for some rows."""
        count, n = rows.matrix.shape
        places = np.zeros(count + 1, dtype=np.int64), np.zeros(n, dtype=np.int64)
        unknowns, tableau = np.zeros(n + count + 1, dtype=UNKNOWN), np.zeros((count + 2, n))
        return cls(
            Rows(*map(np.array, rows)),
            unknowns,
            tableau,
            *places,
            np.zeros(count),
            np.zeros(n),
            np.zeros(n),
            alarm(),
        )


def least_over(rows: Rows, costs: Floats, domain: Domain) -> tuple[float, DualSimplex]:
    """A bound on costs . u over a domain and rows, infinite if they leave no point."""
    simplex = DualSimplex.of(rows)
    return float(_least(simplex, costs.copy(), *domain.box(), domain.mass)), simplex


@kernel
def _least(simplex: DualSimplex, costs: Floats, lo: Floats, hi: Floats, mass: float) -> float:
    constant = dualise_rows(simplex, costs, lo, hi, mass)
    return constant + knapsack(costs, lo, hi, mass)[0]


@inline
def is_overdue(simplex: DualSimplex) -> bool:
    """Whether the rows are so many that a step takes a while, and the time limit has passed."""
    return bool(simplex.tableau.size > _LARGE_TABLEAU and clock() > simplex.alarm[0])


@shared
def narrow_by_rows(
    simplex: DualSimplex, first: int, lo: Floats, hi: Floats, domain: Domain
) -> bool:
    """Trims a box by each row in turn, from the `first` on. False if no point is left."""
    rows, costs = simplex.rows, simplex.scratch
    for k in range(first, len(rows.least)):
        if is_overdue(simplex):
            break
        for sign in (1.0, -1.0):
            side, size = rows.most[k] if sign > 0.0 else -rows.least[k], 0.0
            if side == math.inf:
                continue
            for i in range(len(lo)):
                costs[i] = sign * rows.matrix[k, i]
                size += abs(costs[i]) * hi[i]
            least, multiplier = knapsack(costs, lo, hi, domain.mass)
            room = side - least + _ROUNDING * (size + len(lo) * abs(multiplier) * domain.mass)
            if room < 0.0:
                return False
            if shrink(costs, multiplier, room, lo, hi, domain) and not tighten(lo, hi, domain):
                return False
    return True


@shared
def dualise_rows(simplex: DualSimplex, costs: Floats, lo: Floats, hi: Floats, mass: float) -> float:
    """Adds the dualised rows to the costs, and returns the constant that goes with them.

    That is infinite if the box is shown to hold no point. Else `vertex` is where the costs are
    least, or NaN if the method failed.
    """
    _start(simplex, costs, lo, hi, mass)
    solved, costs_row = False, len(simplex.basic)
    for _ in range(_PIVOTS_A_ROW * (min(len(simplex.basic), len(lo)) + 2)):
        leaving, excess = _most_infeasible(simplex)
        solved = leaving < 0
        if solved or is_overdue(simplex):
            break
        entering = _choose_entering(simplex, leaving, excess)
        if entering < 0:
            _read_multipliers(simplex, leaving, math.copysign(1.0, excess))
            fill(simplex.scratch, 0.0)
            constant = _add_rows(simplex, simplex.scratch, hi, mass)
            if constant + knapsack(simplex.scratch, lo, hi, mass)[0] > 0.0:
                return math.inf
            solved = abs(excess) < 1e3 * simplex.unknowns[simplex.basic[leaving]].tolerance
            break
        _pivot(simplex, leaving, entering, excess)
    for i in range(len(lo)):
        simplex.vertex[i] = min(max(simplex.unknowns[i].at, lo[i]), hi[i]) if solved else math.nan
    _read_multipliers(simplex, costs_row, 1.0)
    return _add_rows(simplex, costs, hi, mass)


@inline
def _start(simplex: DualSimplex, costs: Floats, lo: Floats, hi: Floats, mass: float) -> None:
    """At the knapsack's own solution, but for the variable that makes up the sum."""
    rows, unknowns, tableau, n = simplex.rows, simplex.unknowns, simplex.tableau, len(lo)
    count, multiplier = len(rows.least), knapsack(costs, lo, hi, mass)[1]
    for i in range(n):
        unknown, simplex.nonbasic[i] = unknowns[i], i
        unknown.lo, unknown.hi, unknown.tolerance = lo[i], hi[i], _ROUNDING * mass
        unknown.at = hi[i] if costs[i] < multiplier else lo[i]
        tableau[count, i], tableau[count + 1, i] = 1.0, costs[i] - multiplier
    for k in range(count + 1):
        unknown, simplex.basic[k] = unknowns[n + k], n + k
        unknown.lo, unknown.hi, unknown.tolerance = mass, mass, _ROUNDING * mass
        if k < count:
            copy(rows.matrix[k], tableau[k])
            unknown.lo, unknown.hi = rows.least[k], rows.most[k]
            unknown.tolerance = min(0.01 * rows.margins[k], 1e-13) + _ROUNDING


@inline
def _most_infeasible(simplex: DualSimplex) -> tuple[int, float]:
    """A basic unknown's place, and how far it is above its bounds or below; -1 if none is."""
    unknowns, at = simplex.unknowns, simplex.scratch
    for j in range(len(at)):
        at[j] = unknowns[simplex.nonbasic[j]].at
    worst, excess, furthest = -1, 0.0, 0.0
    for k in range(len(simplex.basic)):
        unknown, row = unknowns[simplex.basic[k]], simplex.tableau[k]
        unknown.at = dot(row, at)
        violation = unknown.at - min(max(unknown.at, unknown.lo), unknown.hi)
        if abs(violation) > unknown.tolerance:
            distance = violation * violation / (dot(row, row) + 1e-300)
            if distance > furthest:
                worst, excess, furthest = k, violation, distance
    return worst, excess


@inline
def _choose_entering(simplex: DualSimplex, leaving: int, excess: float) -> int:
    """The cheapest column that can make the excess good. Cheaper ones go to their other bound."""
    row, costs, ratios = simplex.tableau[leaving], simplex.tableau[-1], simplex.scratch
    largest, left = 0.0, abs(excess)
    for j in range(len(row)):
        unknown = simplex.unknowns[simplex.nonbasic[j]]
        largest = max(largest, abs(row[j]) * (unknown.hi > unknown.lo))
    for j in range(len(row)):
        unknown = simplex.unknowns[simplex.nonbasic[j]]
        way = 1.0 if unknown.at == unknown.lo else -1.0
        helps = unknown.hi > unknown.lo and -way * row[j] * np.sign(excess) > _LEAST_PIVOT * largest
        ratios[j] = max(way * costs[j], 0.0) / abs(row[j]) if helps else math.inf
    while True:
        best, least = -1, math.inf
        for j in range(len(row)):
            if ratios[j] < least or (
                best >= 0 and ratios[j] <= least * (1.0 + _TIE) and abs(row[j]) > abs(row[best])
            ):
                best, least = j, ratios[j]
        if best < 0:
            return -1
        unknown = simplex.unknowns[simplex.nonbasic[best]]
        left -= abs(row[best]) * (unknown.hi - unknown.lo)
        if left <= simplex.unknowns[simplex.basic[leaving]].tolerance:
            return best
        unknown.at, ratios[best] = unknown.hi if unknown.at == unknown.lo else unknown.lo, math.inf


@inline
def _pivot(simplex: DualSimplex, leaving: int, entering: int, excess: float) -> None:
    tableau, unknown = simplex.tableau, simplex.unknowns[simplex.basic[leaving]]
    unknown.at = unknown.hi if excess > 0.0 else unknown.lo
    row = tableau[leaving]
    inverse, row[entering] = 1.0 / row[entering], -1.0
    for j in range(len(row)):
        row[j] *= -inverse
    for k in range(len(tableau)):
        other = tableau[k]
        factor = other[entering]
        if k != leaving and factor != 0.0:
            other[entering] = 0.0
            for j in range(len(row)):
                other[j] += factor * row[j]
    simplex.basic[leaving], simplex.nonbasic[entering] = (
        simplex.nonbasic[entering],
        simplex.basic[leaving],
    )


@inline
def _read_multipliers(simplex: DualSimplex, place: int, sign: float) -> None:
    """Reads the multipliers that cancel the rows' values out of sign times a tableau row."""
    n, multipliers = len(simplex.nonbasic), simplex.multipliers
    fill(multipliers, 0.0)
    for j in range(n):
        if 0 <= simplex.nonbasic[j] - n < len(multipliers):
            multipliers[simplex.nonbasic[j] - n] = -sign * simplex.tableau[place, j]
    if place < len(simplex.basic) and 0 <= simplex.basic[place] - n < len(multipliers):
        multipliers[simplex.basic[place] - n] = sign


@routine
def _add_rows(simplex: DualSimplex, costs: Floats, hi: Floats, mass: float) -> float:
    """A multiplier times a row's excess over its side is never positive at a feasible point."""
    rows, constant, size = simplex.rows, 0.0, 0.0
    for k in range(len(rows.least)):
        multiplier = simplex.multipliers[k]
        side = rows.most[k] if multiplier > 0.0 else rows.least[k]
        if multiplier == 0.0 or not math.isfinite(multiplier * side):
            simplex.multipliers[k] = 0.0
            continue
        largest = gross = 0.0
        for i in range(len(costs)):
            costs[i] += multiplier * rows.matrix[k, i]
            if hi[i] > 0.0:
                largest = max(largest, abs(rows.matrix[k, i]))
                gross += abs(rows.matrix[k, i]) * hi[i]
        constant -= multiplier * side
        size += abs(multiplier) * (abs(side) + min(gross, largest * mass))
    return constant - 2.0 * _ROUNDING * size
