"""The active-set method where there are linear constraints besides the plane.

Newton's method finds the least point of a face. The vertex at which the tangent is least then
gives the bound, and a way down that no degeneracy can block. On a form that is not convex the
same steps end at a local minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.cholesky import append, solve
from dmdist.linalg.vectors import copy, dot, fill, sum_of
from dmdist.polytope.domain import knapsack, make_feasible
from dmdist.polytope.dual_simplex import DualSimplex, dualise_rows, is_overdue
from dmdist.polytope.rows import Rows
from dmdist.relaxations.qp.active_set import QP, Stop, must_pause, refresh

_ARRIVED, _BLOCKED, _STRANDED = range(3)
_ACTIVE, _DEPENDENT, _LEAST_PIVOT = 1e-13, 1e-10, 1e-13
_MOST_IDLE = 3


class ActiveRows(NamedTuple):
    """The rows, and room for those that are active: on the free variables, and last their lack."""

    simplex: DualSimplex
    table: Floats
    crossed: Floats
    direction: Floats

    @classmethod
    def of(cls, rows: Rows) -> "ActiveRows":
        """Allocates the workspace for some rows."""
        count, n = rows.matrix.shape
        table, crossed = np.zeros((2, min(count, n) + 2, n + 1))
        return cls(DualSimplex.of(rows), table, crossed, np.zeros(n))


@routine
def descend_within_rows(
    qp: QP, face: ActiveRows, box: tuple[Floats, Floats, Floats], mass: float, stop: Stop
) -> tuple[float, float, float, bool]:
    """Solves the QP within the rows, as `descend_to_minimum` does, for the Lagrangian."""
    (lo, hi, u), vertex = box, face.simplex.vertex
    make_feasible(u, lo, hi, mass)
    refresh(qp, lo, hi, u)
    best, idle, steps = math.inf, 0, 0
    while True:
        outcome = _newton_step(qp, face, lo, hi, u, mass, stop)
        value = refresh(qp, lo, hi, u)
        steps = steps + 1 if outcome == _BLOCKED else 0
        overdue = is_overdue(face.simplex)
        # Each step fixes a variable or a row, unless rounding undoes that.
        if 0 < steps <= 3 * len(u) and not overdue:
            continue
        copy(qp.gradient, qp.step)
        constant = dualise_rows(face.simplex, qp.step, lo, hi, mass)
        least, multiplier = knapsack(qp.step, lo, hi, mass)
        here = dot(qp.gradient, u)
        bound, gap = value - here + constant + least, here - dot(qp.gradient, vertex)
        feasible = outcome == _ARRIVED
        best, idle = (value, 0) if feasible and value < best - 1e-3 * stop.gap else (best, idle + 1)
        late = overdue or (idle == 0 and must_pause(stop))
        done = bound >= stop.bound or (feasible and gap <= stop.gap) or math.isnan(gap)
        if done or late or idle > _MOST_IDLE:
            copy(qp.step, qp.gradient)
            return value - here + constant + dot(qp.step, u), bound, multiplier, late and not done
        for i in range(len(u)):
            face.direction[i] = vertex[i] - u[i]
        bend = _bend(qp, face.direction)
        length = gap / (2.0 * bend) if feasible and 2.0 * bend > gap else 1.0
        for i in range(len(u)):
            moved = min(max(u[i] + length * face.direction[i], lo[i]), hi[i])
            u[i] = moved if length < 1.0 else vertex[i]
        refresh(qp, lo, hi, u)


@routine
def _bend(qp: QP, direction: Floats) -> float:
    """Half the second derivative."""
    total = 0.0
    for i in range(len(direction)):
        if direction[i] != 0.0:
            total += direction[i] * (dot(qp.matrix[i], direction) + qp.shift[i] * direction[i])
    return total


@inline
def _entry(qp: QP, a: int, b: int) -> float:
    """The matrix's entry for two places in the list of free variables."""
    i = qp.free[a]
    return float(qp.matrix[i, qp.free[b]] + (qp.shift[i] if a == b else 0.0))


@routine
def _newton_step(
    qp: QP, face: ActiveRows, lo: Floats, hi: Floats, u: Floats, mass: float, stop: Stop
) -> int:
    """Heads for the least point at which the active and the broken rows hold."""
    rows, direction, count = face.simplex.rows, face.direction, 0
    for i in range(len(u)):
        if lo[i] < u[i] < hi[i]:
            qp.free[count], count = i, count + 1
    stop.tally.work += count**3 // 6 + len(u) * (2 * count + 10 * len(rows.least) + 20)
    basics, repairing = _eliminate(qp, face, u, mass, count)
    if basics < 0:
        return _STRANDED
    _solve_on_face(qp, face, basics, count)
    slope, bend, length = dot(qp.gradient, direction), _bend(qp, direction), 1.0
    if not repairing:
        length = 0.0 if not slope < 0.0 else -slope / (2.0 * bend) if bend > 0.0 else math.inf
        length = min(length, 1.0)
    if not math.isfinite(slope + bend):
        return _STRANDED if repairing else _ARRIVED
    blocker, blocked = -1, False
    for k in range(len(rows.least)):
        at, rate = dot(rows.matrix[k], u), dot(rows.matrix[k], direction)
        room = rows.most[k] - at if rate > 0.0 else at - rows.least[k]
        if _is_slack(rows, k, at, rate) and room < length * abs(rate):
            length, blocked = room / abs(rate), True
    for a in range(count):
        i = qp.free[a]
        room = hi[i] - u[i] if direction[i] > 0.0 else u[i] - lo[i]
        if room < length * abs(direction[i]):
            length, blocker = room / abs(direction[i]), i
    for a in range(count):
        i = qp.free[a]
        u[i] = min(max(u[i] + length * direction[i], lo[i]), hi[i])
    if blocker >= 0:
        u[blocker] = hi[blocker] if direction[blocker] > 0.0 else lo[blocker]
    return _BLOCKED if blocked or blocker >= 0 else _ARRIVED


@inline
def _nearness(rows: Rows, k: int) -> float:
    return float(_ACTIVE + 1e-4 * min(rows.margins[k], 1e-9))


@inline
def _is_slack(rows: Rows, k: int, at: float, rate: float) -> bool:
    """Whether a row is clear of the side that it moves towards."""
    return bool((rows.most[k] - at if rate > 0.0 else at - rows.least[k]) > _nearness(rows, k))


@inline
def _eliminate(qp: QP, face: ActiveRows, u: Floats, mass: float, count: int) -> tuple[int, bool]:
    """Gauss and Jordan's method, which puts a basic variable for each active row first in the list.

    Returns how many there are, or -1 if the rows cannot hold; and whether any is broken.
    """
    rows, table, basics, repairing = face.simplex.rows, face.table, 0, False
    for k in range(-1, len(rows.least)):
        row, largest, tolerance = table[basics], 0.0, _ACTIVE * mass
        if k < 0:
            fill(row[:count], 1.0)
            row[count] = mass - sum_of(u)
        else:
            at, tolerance = dot(rows.matrix[k], u), 0.1 * rows.margins[k]
            if _is_slack(rows, k, at, 1.0) and _is_slack(rows, k, at, -1.0):
                continue
            for a in range(count):
                row[a] = rows.matrix[k, qp.free[a]]
            row[count] = min(max(at, rows.least[k]), rows.most[k]) - at
        repairing |= abs(row[count]) > 0.1 * tolerance
        for a in range(count):
            largest = max(largest, abs(row[a]))
        for b in range(basics):
            _subtract(row, row[b], table[b], count)
        best = basics
        for a in range(basics, count):
            best = a if abs(row[a]) > abs(row[best]) else best
        if basics < count and abs(row[best]) > _DEPENDENT * largest:
            _make_basic(qp, table, basics, best, count)
            basics += 1
        elif abs(row[count]) > tolerance:
            return -1, True
    return basics, repairing


@inline
def _subtract(row: Floats, factor: float, other: Floats, count: int) -> None:
    for a in range(count + 1):
        row[a] -= factor * other[a]


@inline
def _make_basic(qp: QP, table: Floats, place: int, column: int, count: int) -> None:
    qp.free[place], qp.free[column] = qp.free[column], qp.free[place]
    for b in range(place + 1):
        table[b, place], table[b, column] = table[b, column], table[b, place]
    row, pivot = table[place], table[place, place]
    for a in range(count + 1):
        row[a] /= pivot
    for b in range(place):
        _subtract(table[b], table[b, place], row, count)


@inline
def _solve_on_face(qp: QP, face: ActiveRows, basics: int, count: int) -> None:
    """Writes Newton's direction. Where the form is flat, that runs to the nearest bound."""
    table, crossed, factor, step = face.table, face.crossed, qp.factor, qp.step
    for a in range(count):  # Half the gradient, once the basic variables have mended the rows.
        step[a] = 0.5 * qp.gradient[qp.free[a]]
        for b in range(basics):
            step[a] += _entry(qp, a, b) * table[b, count]
    for a in range(basics, count):
        column = face.direction[: a - basics + 1]
        step[a], size = -step[a], abs(_entry(qp, a, a))
        for b in range(basics):
            step[a] += table[b, a] * step[b]
            crossed[b, a] = _entry(qp, a, b)
            size += table[b, a] ** 2 * abs(_entry(qp, b, b))
            for c in range(basics):
                crossed[b, a] -= table[c, a] * _entry(qp, b, c)
        for b in range(basics, a + 1):
            rest = _entry(qp, a, b)
            for c in range(basics):
                rest -= table[c, a] * _entry(qp, c, b) + table[c, b] * crossed[c, a]
            column[b - basics] = rest
        least = _LEAST_PIVOT * size + 1e-200
        pivot = append(factor, column, least)
        if pivot < -least:  # A concave direction, along which a moderate step does best.
            factor[a - basics, a - basics] = math.sqrt(-pivot)
    solve(factor, step[basics:count])
    fill(face.direction, 0.0)
    for b in range(basics):
        face.direction[qp.free[b]] = table[b, count] - dot(
            table[b, basics:count], step[basics:count]
        )
    for a in range(basics, count):
        face.direction[qp.free[a]] = step[a]
