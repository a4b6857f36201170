"""Seeded random problems of every kind, each with a plain NumPy function of many points."""

import itertools
import time
from typing import NamedTuple

import numpy as np
from oracles import grid_points, quadratic_values

import dmdist


class Case(NamedTuple):
    problem: object
    values: object


class Opaque:
    """A function that can be neither traced nor compiled, and that may take its time."""

    def __init__(self, function, pause=0.0):
        self.function, self.pause = function, pause

    def __call__(self, *vectors):
        if self.pause:
            time.sleep(self.pause)
        return self.function(*(np.ndarray.astype(np.asarray(vector), float) for vector in vectors))


def matrix(random, n):
    """Ties, low rank and convexity are all common here."""
    style = random.integers(7)
    A, B = random.normal(size=(n, random.integers(1, n + 2))), random.normal(size=(n, 2))
    Q = [
        random.uniform(-1, 1, (n, n)) + np.eye(n),
        random.integers(-2, 3, (n, n)).astype(float),
        random.integers(0, 2, (n, n)) + np.eye(n),
        A @ A.T,
        np.rint(A) @ np.rint(A).T - np.outer(np.rint(B[:, 0]), np.rint(B[:, 0])),
        A @ A.T / n - 0.05 * B @ B.T,
        random.uniform(-1, 1, (n, n)) + 2.5 * np.eye(n),
    ][style]
    duplicates = random.integers(n, size=n) if random.random() < 0.15 else np.arange(n)
    return (Q + Q.T)[np.ix_(duplicates, duplicates)] / 2


def rising_parts(random, n):
    Q = matrix(random, n)
    P, N, w = np.maximum(Q, 0), np.maximum(-Q, 0), random.integers(0, 3, n) / 2
    return lambda x: ((x @ P) * x).sum(
        axis=-1
    ), lambda x: ((x @ N) * x).sum(axis=-1) + np.sqrt(x) @ w


def quadratic(random, n):
    Q, c = matrix(random, n) + np.triu(random.integers(0, 2, (n, n))), random.integers(-1, 2, n)
    return Case(dmdist.Quadratic(Q, c), lambda points: quadratic_values(Q, points, c))


def polynomial(random, n, degree=None, share=0.5):
    degree = degree or random.integers(1, 5)
    powers = [e for e in itertools.product(range(degree + 1), repeat=n) if sum(e) <= degree]
    whole = random.random() < 0.5
    terms = {
        e: float(random.integers(-3, 4) if whole else random.normal())
        for e in powers
        if random.random() < share or e == powers[-1]
    }

    def values(points):
        return sum(c * (points ** np.array(e)).prod(axis=1) for e, c in terms.items())

    return Case(dmdist.Polynomial(terms), values)


def dm(random, n, wrap=Opaque, **keywords):
    f1, f2 = rising_parts(random, n)
    return Case(dmdist.DM(wrap(f1), wrap(f2), n=n, **keywords), lambda x: f1(x) - f2(x))


def traced_dm(random, n):
    return dm(random, n, wrap=lambda f: f)


def vectorized_dm(random, n):
    return dm(random, n, vectorized=True)


def lipschitz(random, n):
    w, centre, norm = (
        random.normal(size=n) * 3,
        random.random(n),
        [1, 2, np.inf][random.integers(3)],
    )
    L = np.linalg.norm(w, {1: np.inf, 2: 2, np.inf: 1}[norm]) + 1

    def g(x):
        return np.sin(x @ w) + np.linalg.norm(x - centre, norm, axis=-1)

    return Case(dmdist.Lipschitz(Opaque(g), L, n=n, norm=norm), g)


def mixed(random, n):
    G, d = random.exponential(size=(n, n)), random.exponential(size=n) * 9

    def F(x, y):
        return np.log(1 + d * x / (1 + y @ G)).sum(axis=-1)

    return Case(dmdist.MixedMonotone(Opaque(F), n=n), lambda x: F(x, x))


def formula(random, n):
    from random_formulas import random_formula

    f = random_formula(random, n)
    return Case(dmdist.Formula(f, n=n), lambda points: np.array([f(x) for x in points]))


PAPERS = [quadratic, polynomial, dm, traced_dm, vectorized_dm, lipschitz]
ALL = [*PAPERS, mixed, formula]


def random_bounds(random, n, m):
    """Options lower, upper and total that leave some grid point feasible."""
    total = float(random.choice([1.0, 1.0, 0.5, 3.0]))
    inside = random.multinomial(m, np.ones(n) / n) * total / m
    bounds = {"total": total}
    if random.random() < 0.4:
        bounds["lower"] = (inside * random.choice([0, 0.5, 1], n, p=[0.5, 0.4, 0.1])).tolist()
    if random.random() < 0.4:
        bounds["upper"] = (
            inside + total * random.choice([0, 0.2, 1], n, p=[0.1, 0.6, 0.3])
        ).tolist()
    return bounds


def check_on_grid(family, seed, **options):
    """Solves a random case on a random grid, and holds the result against enumeration."""
    random = np.random.default_rng(seed)
    n, m = int(random.integers(1, 5)), int(random.integers(1, 11))
    case, bounds, sign = family(random, n), random_bounds(random, n, m), random.choice([1, -1])
    solve = dmdist.minimize if sign > 0 else dmdist.maximize
    result = solve(case.problem, m=m, local_search=bool(seed % 2), **bounds, **options)
    points = grid_points(n, m, **bounds)
    best = sign * (sign * case.values(points)).min()
    assert result.success
    assert abs(result.fun - best) <= 1e-10 * (1 + abs(best)), (seed, result)
    assert result.gap == 0 and result.counts.sum() == m
    assert np.abs(points - result.x).max(axis=1).min() < 1e-12
    assert np.allclose(result.x, result.counts * bounds["total"] / m)
    return result


def endless(seed=0, n=12):
    """A compiled search that no test will see the end of."""
    return dmdist.Quadratic(np.random.default_rng(seed).uniform(-1, 1, (n, n)) + 2 * np.eye(n))


ENDLESS = {"m": 1000, "bounding": "u1"}
