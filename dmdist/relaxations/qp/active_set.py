"""A convex QP over a box and the plane, by an active-set method.

Its bound does not rest on convergence: a convex function lies above its tangent at any point,
and a knapsack gives the tangent's least value.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.cholesky import append, solve
from dmdist.linalg.vectors import fill, quadratic_form, sum_of
from dmdist.polytope.domain import knapsack, make_feasible
from dmdist.tree.run import Run

_COUNT, _FACTORED = 0, 1
_LEAST_PIVOT = 1e-13
_WORK_BEFORE_A_PAUSE = 200_000_000
_GRACE = 0.01  # In seconds, so that a call with no time left still makes progress.


class QP(NamedTuple):
    """u'Cu + linear . u + the sum of shift_i (u_i - lo_i)(u_i - hi_i), and scratch space."""

    matrix: Floats
    linear: Floats
    shift: Floats
    gradient: Floats
    free: Ints
    """The variables strictly within their bounds. The first is the base of the Hessian."""
    sizes: Ints
    factor: Floats
    step: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "QP":
        """The QP of a matrix, with no linear term and no shift."""
        n = len(matrix)
        vectors = np.zeros(n), np.zeros(n), np.zeros(n)
        lists = np.zeros(n, dtype=np.int64), np.zeros(2, dtype=np.int64)
        return cls(matrix, *vectors, *lists, np.empty((n, n | 1)), np.zeros(n))


class Stop(NamedTuple):
    """The gap and the bound at which a solver stops, and the work at which it pauses."""

    gap: float
    bound: float
    last_work: float
    tally: Any


@inline
def next_pause(run: Run) -> float:
    """The tally of work at which a solver that starts now has to pause."""
    return float(run.tally.work + _WORK_BEFORE_A_PAUSE)


@inline
def must_pause(stop: Stop) -> bool:
    """Whether a solver has had its share of work, or is out of time."""
    return bool(stop.tally.work > stop.last_work or clock() > stop.tally.deadline + _GRACE)


@inline
def forget_factor(qp: QP) -> None:
    """Drops the Cholesky factor, as when the shift changes or the scratch space has been lent."""
    qp.sizes[_COUNT] = qp.sizes[_FACTORED] = 0


@routine
def descend_to_minimum(
    qp: QP, lo: Floats, hi: Floats, u: Floats, mass: float, stop: Stop
) -> tuple[float, float, float, bool]:
    """Moves u, and returns its value, a bound, the plane's multiplier and whether it paused."""
    make_feasible(u, lo, hi, mass)
    value = refresh(qp, lo, hi, u)
    best, idle = math.inf, 0
    while True:
        blocked = _newton_step(qp, lo, hi, u)
        value = refresh(qp, lo, hi, u)
        multiplier = knapsack(qp.gradient, lo, hi, mass)[1]
        gap, stop.tally.work = 0.0, stop.tally.work + len(u) * (qp.sizes[_COUNT] + 20)
        for i in range(len(u)):
            reduced = qp.gradient[i] - multiplier
            gap += reduced * (u[i] - (lo[i] if reduced > 0.0 else hi[i]))
        best, idle = (value, 0) if value < best else (best, idle + 1)
        if gap <= stop.gap or value - gap >= stop.bound or idle > len(u) + 8:
            return value, value - gap, multiplier, False
        if not blocked:
            _exchange(qp, lo, hi, u)
        if idle == 0 and must_pause(stop):
            return refresh(qp, lo, hi, u), value - gap, multiplier, True


@routine
def refresh(qp: QP, lo: Floats, hi: Floats, u: Floats) -> float:
    """Computes the gradient afresh, so that no error builds up, and returns the value."""
    value = quadratic_form(qp.matrix, u, qp.gradient)
    for i in range(len(u)):
        above, below = u[i] - lo[i], u[i] - hi[i]
        value += qp.linear[i] * u[i] + qp.shift[i] * above * below
        qp.gradient[i] = 2.0 * qp.gradient[i] + qp.linear[i] + qp.shift[i] * (above + below)
    return value


@inline
def _exchange(qp: QP, lo: Floats, hi: Floats, u: Floats) -> None:
    """Moves mass from the steepest variable that can fall to the flattest that can rise."""
    gradient, donor, taker = qp.gradient, -1, -1
    for i in range(len(u)):
        if u[i] > lo[i] and (donor < 0 or gradient[i] > gradient[donor]):
            donor = i
        if u[i] < hi[i] and (taker < 0 or gradient[i] < gradient[taker]):
            taker = i
    if donor < 0 or taker < 0 or gradient[donor] <= gradient[taker]:
        return
    bend = 2.0 * max(_hessian(qp, donor, taker, taker), 0.0)
    given, taken = u[donor] - lo[donor], hi[taker] - u[taker]
    moved = min((gradient[donor] - gradient[taker]) / bend, min(given, taken))
    u[donor] = lo[donor] if moved == given else u[donor] - moved
    u[taker] = hi[taker] if moved == taken else u[taker] + moved
    for j in range(len(u)):
        gradient[j] += 2.0 * moved * (qp.matrix[taker, j] - qp.matrix[donor, j])
    gradient[taker] += 2.0 * moved * qp.shift[taker]
    gradient[donor] -= 2.0 * moved * qp.shift[donor]


@inline
def _hessian(qp: QP, base: int, i: int, j: int) -> float:
    """Half the second derivative in the directions from the base to i and to j."""
    c = qp.matrix
    own = qp.shift[i] if i == j else 0.0
    return float(c[i, j] - c[base, j] - c[base, i] + c[base, base] + qp.shift[base] + own)


@routine
def _newton_step(qp: QP, lo: Floats, hi: Floats, u: Floats) -> bool:
    """Heads for the least point of the free variables' face. True if a bound was in the way."""
    _list_free(qp, lo, hi, u)
    _complete_factor(qp)
    count, free, factor, step = qp.sizes[_COUNT], qp.free, qp.factor, qp.step
    if count < 2:
        return False
    for a in range(1, count):
        step[a] = 0.5 * (qp.gradient[free[0]] - qp.gradient[free[a]])
    solve(factor, step[1:count])
    step[0] = -sum_of(step[1:count])
    length, blocker = 1.0, -1
    for a in range(count):
        room = ((hi[free[a]] if step[a] > 0.0 else lo[free[a]]) - u[free[a]]) / step[a]
        if not math.isfinite(step[a]):
            return False
        if step[a] != 0.0 and room < length:
            length, blocker = room, a
    for a in range(count):
        i = free[a]
        u[i] = min(max(u[i] + length * step[a], lo[i]), hi[i])
        if a == blocker:
            u[i] = hi[i] if step[a] > 0.0 else lo[i]
    return blocker >= 0


@inline
def _list_free(qp: QP, lo: Floats, hi: Floats, u: Floats) -> None:
    """Keeps the list's order, as the factor's rows hold up to the first variable that left."""
    listed, count = qp.step, 0
    fill(listed, 0.0)
    for a in range(qp.sizes[_COUNT]):
        i = qp.free[a]
        if lo[i] < u[i] < hi[i]:
            qp.free[count], listed[i], count = i, 1.0, count + 1
        else:
            qp.sizes[_FACTORED] = min(qp.sizes[_FACTORED], count)
    for i in range(len(u)):
        if lo[i] < u[i] < hi[i] and listed[i] == 0.0:
            qp.free[count], count = i, count + 1
    qp.sizes[_COUNT] = count


@inline
def _complete_factor(qp: QP) -> None:
    """Adds each free variable that the Cholesky factor lacks."""
    free, base = qp.free, qp.free[0]
    for a in range(max(qp.sizes[_FACTORED], 1), qp.sizes[_COUNT]):
        column = qp.step[:a]
        for b in range(a):
            column[b] = _hessian(qp, base, free[a], free[b + 1])
        size = abs(qp.matrix[free[a], free[a]]) + abs(qp.matrix[base, base])
        append(qp.factor, column, _LEAST_PIVOT * size + 1e-280)
    qp.sizes[_FACTORED] = qp.sizes[_COUNT]
