"""Seeded formulas that call black boxes, with the best grid point by enumeration of their code."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from families import Opaque

import dmdist


def _table(random):
    """Its steps are at round numbers, where the last digit of an argument decides."""
    edges, side = np.sort(random.integers(-5, 15, 5)) / 10, random.choice(["left", "right"])
    heights = np.append(0.0, random.integers(0, 3, 5).cumsum())
    return lambda t: heights[np.searchsorted(edges, t, side)], {"increasing": True}


def of_one_number(random, smooth):
    """A function on the whole line, and all that is true of it."""
    a, b = random.uniform(0.5, 3), random.uniform(-0.3, 0.8)
    choices = [
        (lambda t: np.tanh(4 * a * (t - b)), {"increasing": True, "lipschitz": 4 * a}),
        (lambda t: np.sin(3 * a * t + b), {"lipschitz": 3 * a}),
        (lambda t: a * (t - b) ** 2, {"convex": True}),
        (lambda t: abs(t - round(b, 1)), {"convex": True, "lipschitz": 1}),
        (lambda t: np.logaddexp(0, 3 * (t - b)), {"convex": True, "increasing": True}),
        (lambda t: min(a * t, b), {"concave": True, "increasing": True, "lipschitz": a}),
        (lambda t: a * t, {"concave": True, "convex": True, "increasing": True}),
        (lambda t: b, {"concave": True, "convex": True, "increasing": True, "lipschitz": 0}),
        *([] if smooth else [_table(random)] * 3),
    ]
    return choices[random.integers(len(choices))]


def of_two_numbers(random, smooth):
    a, b = random.uniform(0.5, 2, 2)
    choices = [
        (lambda p, q: np.logaddexp(a * p, -b * q), {"convex": True, "increasing": [True, False]}),
        (lambda p, q: -np.hypot(p - 0.3, a * q), {"concave": True}),
        (lambda p, q: np.sin(a * p + b * q), {"lipschitz": math.hypot(a, b)}),
        (lambda p, q: np.floor(5 * p) + np.tanh(a * q), {"increasing": [True, True]}),
    ]
    return choices[random.integers(2 if smooth else len(choices))]


def black_box(random, kind, smooth):
    """With some of its promises, perhaps negated, and on any scale."""
    g, true = kind(random, smooth)
    kept = random.permutation(list(true))[: random.integers(1, len(true) + 1)]
    promise, factor = {name: true[name] for name in kept}, random.choice([1.0, -1.0])
    if factor < 0:
        promise["convex"], promise["concave"] = "concave" in kept, "convex" in kept
        if "increasing" in kept:
            promise["increasing"] = np.logical_not(true["increasing"]).tolist()
    return dmdist.black_box(Opaque(lambda *t: factor * g(*t)), **promise)


def argument(random, n, smooth):
    i, j = random.integers(n, size=2)
    row = random.integers(-2, 3, n) / 2
    choices = [
        *[lambda x: x[i]] * 3,
        lambda x: 1 - x[i],
        lambda x: x[i] * 7 / 10 / 0.7 + 0.1,
        lambda x: x[i] + x[j],
        lambda x: row @ x,
        lambda x: np.std(row * x),
        lambda x: x[i] * x[j] + x @ x,
    ]
    if random.random() < 0.1:
        inner = term(random, n, smooth)
        return lambda x: np.clip(inner(x), -2, 2)
    return choices[random.integers(len(choices))]


def term(random, n, smooth):
    count = 1 + (random.random() < 0.2)
    g = black_box(random, of_two_numbers if count == 2 else of_one_number, smooth)
    arguments = [argument(random, n, smooth) for _ in range(count)]
    return lambda x: g(*(each(x) for each in arguments))


def formula(random, n, smooth=False):
    a, b, *rest = (term(random, n, smooth) for _ in range(random.integers(2, 5)))
    g, costs = black_box(random, of_one_number, smooth), random.integers(-2, 3, n)
    outer = [
        *[lambda x: a(x) - b(x)] * 2,
        lambda x: costs @ g(x) + a(x),
        lambda x: a(x) * b(x),
        lambda x: a(x) + 2 * np.linalg.norm(x - 0.2) - np.sqrt(x[0] ** 2 + 1),
        lambda x: np.maximum(a(x), b(x)) + x @ x,
        lambda x: np.exp(np.tanh(a(x))) / (1 + b(x) ** 2),
        lambda x: np.where(x[0] >= 0.3, a(x), b(x)) if not smooth else abs(a(x)),
    ][random.integers(8)]
    scale, offset = [(1.0, 0.0), (1.0, 0.0), (1e-7, 0.0), (1e6, 0.0), (1.0, 1e4)][
        random.integers(5)
    ]
    return lambda x: offset + scale * (outer(x) + sum(each(x) for each in rest) + 0.1 * costs @ x)


class Case(NamedTuple):
    problem: dmdist.Problem
    sign: float
    options: dict
    points: np.ndarray
    """The feasible points of the grid."""

    def solve(self, **options):
        solve = dmdist.minimize if self.sign > 0 else dmdist.maximize
        return solve(self.problem, **{"backend": "serial"} | self.options | options)

    def least(self):
        return min((self.sign * self.problem(x) for x in self.points), default=math.inf)


def _whole_black_box(random, n):
    w, v = random.uniform(0.2, 2, (2, n))
    return [
        dmdist.DM(Opaque(lambda x: np.exp(w * x).sum()), Opaque(lambda x: v @ np.tanh(3 * x)), n=n),
        dmdist.Lipschitz(Opaque(lambda x: np.sin(3 * w @ x)), 3 * np.linalg.norm(w), n=n),
        dmdist.MixedMonotone(Opaque(lambda x, y: np.exp(w @ x) - np.tanh(3 * y) @ v), n=n),
    ][random.integers(3)]


def case(seed, smooth=False):
    """A formula, crossed with bounds, totals, counts and every kind of constraint."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 4 if smooth else 5)
    m = random.choice([5, 7, 10, 10, 20 if n < 4 else 5])
    problem, options = dmdist.Formula(formula(random, n, smooth), n=n), {"m": m}
    lowest = -(m // 5) * (random.random() < 0.15)
    counts = np.array(
        list(itertools.product(range(lowest, m - (n - 1) * lowest + 1), repeat=n - 1))
    )
    counts = np.column_stack([counts, m - counts.sum(axis=1)])
    points = counts[counts[:, -1] >= lowest] / m
    extra = random.integers(10)
    if lowest:
        options["lower"] = lowest / m
    elif extra == 0:
        options["upper"], points = 0.8, points[points.max(axis=1) <= 0.8]
    elif extra == 1:
        options["max_nonzero"], points = 2, points[(points > 0).sum(axis=1) <= 2]
    elif extra == 2:
        options["threshold"], points = 0.2, points[((points == 0) | (points >= 0.2)).all(axis=1)]
    elif extra == 3:
        every = np.array(list(itertools.product(range(m + 1), repeat=n)))
        options["total"], points = (0, 1), every[every.sum(axis=1) <= m] / m
    kind, limited = random.integers(12), []
    if kind < 4:
        limited.append(dmdist.Formula(formula(random, n, smooth), n=n))
    if kind == 0:
        problem = dmdist.Quadratic(random.normal(size=(n, n)))
    elif kind == 1 and not smooth:
        problem = _whole_black_box(random, n)
    elif kind == 4 and not smooth:
        limited.append(_whole_black_box(random, n))
    elif kind == 5:
        limited += [dmdist.Formula(text, n=n) for text in ("x1 - x2", "x1 * x2 + sin(3 * x1)")]
    for g in limited:
        values = np.array([g(x) for x in points])
        levels = np.unique(values)
        gaps = np.flatnonzero(np.diff(levels) > 1e-7 * np.abs(levels).max())
        if len(gaps):
            limit, is_upper = levels[random.choice(gaps) :][:2].mean(), random.random() < 0.5
            sides = (None, limit) if is_upper else (limit, None)
            options["constraints"] = [*options.get("constraints", []), dmdist.Constraint(g, *sides)]
            points = points[values <= limit if is_upper else values >= limit]
    return Case(problem, random.choice([1.0, -1.0]), options, points)


def check_on_grid(seed, **options):
    drawn = case(seed)
    result, least = drawn.solve(**options), drawn.least()
    assert result.status == ("optimal" if len(drawn.points) else "infeasible"), seed
    if len(drawn.points):
        size = max(abs(drawn.problem(x)) for x in drawn.points[:: 1 + len(drawn.points) // 20])
        assert abs(drawn.sign * result.fun - least) <= 1e-11 * size, seed
        assert np.abs(drawn.points - result.x).max(axis=1).min() < 1e-12, seed
    return result


def check_off_grid(seed, **options):
    """The bound holds at every grid point, and the best point is within tol of it."""
    drawn = case(seed, smooth=True)
    values = [drawn.sign * drawn.problem(x) for x in drawn.points]
    anywhere = np.random.default_rng(0).dirichlet(np.ones(drawn.problem.n), 20)
    tol = 1e-2 * np.ptp([*map(drawn.problem, anywhere)]) + 1e-9 * np.abs(values).max()
    result = drawn.solve(m=None, tol=tol or 1e-3, **options)
    assert result.success and result.gap <= result.tol and result.violation <= 1e-8, seed
    assert drawn.sign * result.bound <= min(values) + 1e-13 * np.abs(values).max(), seed
    return result
