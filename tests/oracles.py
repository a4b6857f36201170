"""Answers by enumeration, which share no code with the solver."""

import functools
import itertools
import os
from fractions import Fraction

import numpy as np
import scipy.optimize


def seeds(count):
    """DMDIST_SEEDS=20 runs twenty times as many cases."""
    return range(count * int(os.environ.get("DMDIST_SEEDS", "1")))


@functools.lru_cache(maxsize=256)
def grid_counts(n, m):
    """Every way to write m as n whole parts: stars and bars."""
    bars = list(itertools.combinations(range(m + n - 1), n - 1))
    ends = np.array(bars, dtype=int).reshape(len(bars), n - 1)
    return np.diff(ends, prepend=-1, append=m + n - 1) - 1


def grid_points(n, m, lower=0.0, upper=None, total=1.0):
    points = grid_counts(n, m) * total / m
    top = np.inf if upper is None else np.array(upper)
    return points[((points >= np.array(lower) - 1e-12) & (points <= top + 1e-12)).all(axis=1)]


def local_minimum(f, n, starts):
    """SLSQP's best from random starts, at a point that is put back on the simplex."""
    plane, values = {"type": "eq", "fun": lambda x: x.sum() - 1}, []
    for start in np.random.default_rng(0).dirichlet(np.ones(n), starts):
        x = scipy.optimize.minimize(f, start, bounds=[(0, 1)] * n, constraints=plane).x.clip(0)
        values.append(f(x / x.sum()))
    return np.nanmin(values)


def quadratic_values(Q, points, c=0.0):
    return ((points @ Q + c) * points).sum(axis=1)


def quadratic_minimum(Q, c=None, lower=0.0, upper=None, total=1.0):
    """The least value at the stationary point of any face, each variable low, high or free."""
    n = len(Q)
    Q, c = (Q + Q.T) / 2, np.zeros(n) if c is None else c
    lo, hi = np.full(n, lower, dtype=float), np.full(n, np.inf if upper is None else upper)
    states = np.array(list(itertools.product(range(2 if upper is None else 3), repeat=n)))
    free = states == 1
    systems = np.zeros((len(states), n + 1, n + 1))
    scale = np.abs(Q).max() or 1.0
    systems[:, :n, :n] = np.where(free[:, :, None], 2 * Q / scale, np.eye(n))
    systems[:, :n, n], systems[:, n, :n] = free, 1.0
    sides = np.where(free, -c / scale, np.where(states == 0, lo, hi))
    sides = np.column_stack([sides, np.full(len(states), total)])
    regular = np.abs(np.linalg.det(systems)) > 1e-13
    points = np.linalg.solve(systems[regular], sides[regular, :, None])[:, :n, 0]
    feasible = ((points >= lo - 1e-12) & (points <= hi + 1e-12)).all(axis=1)
    return quadratic_values(Q, points[feasible], c).min()


def polytope_minimum(Q, A, b):
    """The same on the unit simplex with Ax <= b, by every set of active sides; inf if empty."""
    n, Q = len(Q), (Q + Q.T) / 2
    A, b, best = np.vstack([A, -np.eye(n)]), np.append(b, np.zeros(n)), np.inf
    for size in range(n):
        active = np.array(list(itertools.combinations(range(len(b)), size)), dtype=int)
        planes = np.concatenate([A[active], np.ones((len(active), 1, n))], axis=1)
        systems = np.zeros((len(active), n + size + 1, n + size + 1))
        systems[:, :n, :n] = Q / (np.abs(Q).max() or 1.0)
        systems[:, n:, :n], systems[:, :n, n:] = planes, planes.transpose(0, 2, 1)
        sides = np.column_stack([np.zeros((len(active), n)), b[active], np.ones(len(active))])
        regular = np.abs(np.linalg.det(systems)) > 1e-11
        points = np.linalg.solve(systems[regular], sides[regular, :, None])[:, :n, 0]
        feasible = (points @ A.T <= b + 1e-12).all(axis=1)
        best = min(best, quadratic_values(Q, points[feasible]).min(initial=np.inf))
    return best


def exact_quadratic_minimum(Q):
    """The same on the unit simplex, rounded only at the end."""
    return float(rational_minimum(Q))


def rational_minimum(Q):
    """That of a symmetric matrix, as a fraction."""
    n, best = len(Q), None
    Q = [[Fraction(value) for value in row] for row in Q.tolist()]
    for size in range(1, n + 1):
        for face in itertools.combinations(range(n), size):
            rows = [[Q[i][j] for j in face] + [Fraction(-1), Fraction(0)] for i in face]
            solution = solved_exactly([*rows, [Fraction(1)] * size + [Fraction(0), Fraction(1)]])
            if solution and min(solution[:-1]) >= 0 and (best is None or solution[-1] < best):
                best = solution[-1]
    return best


def solved_exactly(rows):
    """The solution of equations whose last column is their sides; None if they are singular."""
    for k in range(len(rows)):
        pivot = next((r for r in range(k, len(rows)) if rows[r][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [value / rows[k][k] for value in rows[k]]
        rows = [
            row if row is rows[k] else [a - row[k] * b for a, b in zip(row, rows[k])]
            for row in rows
        ]
    return [row[-1] for row in rows]
