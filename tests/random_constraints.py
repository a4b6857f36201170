"""Seeded constraints of every kind, each with a plain NumPy function that says where it holds."""

import itertools
import re
from typing import NamedTuple

import families
import numpy as np
from families import Opaque
from scipy.optimize import LinearConstraint, NonlinearConstraint

import dmdist


class Drawn(NamedTuple):
    given: object
    holds: object


class Space(NamedTuple):
    """The options lower, upper and total, and every point of their grid."""

    options: dict
    points: np.ndarray
    m: int


def space(random, n, m, signed):
    most = float(random.choice([1.0, 1.0, 0.5, 3.0]))
    least = int(random.integers(0, m + 1)) if random.random() < 0.25 else m
    inside = random.multinomial(m, np.ones(n) / n)
    lo = np.floor(inside * random.choice([0, 0.5], n)) * (random.random() < 0.3)
    if signed and random.random() < 0.4:
        lo = -random.integers(0, 3, n).astype(float)
    hi = inside + random.choice([0, 1, m], n, p=[0.1, 0.4, 0.5])
    options = {"total": most if least == m else (most * least / m, most), "lower": lo * most / m}
    if random.random() < 0.3:
        options["upper"] = hi * most / m
    else:
        hi = lo + m - lo.sum()
    counts = np.array(list(itertools.product(*map(np.arange, lo, hi + 1))))
    counts = counts[(least <= counts.sum(axis=1)) & (counts.sum(axis=1) <= m)]
    return Space(options, counts * most / m, m)


def limits(random, values, anchor, equalities):
    """They are met exactly by grid points, and now and then by one alone or by none."""
    values = np.sort(values[np.isfinite(values)])
    span = max(np.ptp(values), 0.1)
    other, style = random.choice(values), random.integers(10)
    choices = [(-np.inf, anchor), (anchor, np.inf), sorted([anchor, other])] * 2
    choices += [(-np.inf, anchor + 0.0371 * span), (-np.inf, values[0]), (anchor, anchor)]
    choices += [(values[-1] + 0.0137 * span, np.inf)]
    lower, upper = map(float, choices[style])
    return (lower, upper) if equalities or upper - lower > 1e-6 else (-np.inf, upper)


def between(values, lower, upper):
    def holds(points, tolerance=1e-11):
        at = values(points)
        room = tolerance * (1 + np.abs(np.nan_to_num(at, posinf=0, neginf=0)))
        return (lower - room <= at) & (at <= upper + room)

    return holds


def rows(random, points, anchor):
    count, n = random.integers(1, 4), points.shape[1]
    A = [random.normal(size=(count, n)), random.integers(-3, 4, (count, n)) / 10][
        random.integers(2)
    ]
    A = A * (random.random((count, n)) < 0.8)
    lower, upper = np.array([limits(random, points @ a, anchor @ a, True) for a in A]).T
    checks = [between(lambda x, a=a: x @ a, *ends) for a, *ends in zip(A, lower, upper)]
    again = random.integers(count, size=count + random.integers(3))
    again[:count] = np.arange(count)
    scales = 10.0 ** (random.integers(-9, 10, len(again)) * (random.random() < 0.5))
    A, lower, upper = A[again] * scales[:, None], lower[again] * scales, upper[again] * scales
    sides = [(s * a, s * end) for a, *ends in zip(A, lower, upper) for s, end in zip((1, -1), ends)]
    sides = [(a, float(end)) for a, end in sides if np.isfinite(end)]
    texts = [
        " + ".join(f"{float(c)!r} * x{i + 1}" for i, c in enumerate(a)) + f" >= {b!r}"
        for a, b in sides
    ]
    given = [
        dmdist.Constraint(A, lower, upper),
        LinearConstraint(A, lower, upper),
        texts,
        lambda x: [a @ x >= b for a, b in sides],
        [{"type": "ineq", "fun": lambda x, a, b: a @ x - b, "args": side} for side in sides],
    ][random.integers(5)]
    return Drawn(given, lambda *at: np.all([check(*at) for check in checks], axis=0))


def curves(random, points, anchor):
    n = points.shape[1]
    a, b, Q = random.normal(size=n), random.random(n), families.matrix(random, n)
    offset = 0.5 - min((points @ b).min(), 0) + 7 * (points.min() < 0)
    g = [
        lambda x: x @ Q @ x,
        lambda x: x[0] * x[-1],
        lambda x: np.abs(x - 0.3).sum(),
        lambda x: np.sin(4 * a @ x) + x[0],
        lambda x: (a @ x) / (b @ x + offset),
        lambda x: np.log2(1 + x[0] ** 2 / (b @ x + offset)),
        lambda x: np.max(a * x),
        lambda x: np.sqrt(((x - b) ** 2).sum() + 0.01),
        lambda x: np.exp(a @ x),
        lambda x: np.log(b @ x + offset) - np.log(x[0] + offset),
        lambda x: np.sort(a * x)[-2:].sum(),
    ][random.integers(11)]

    def values(points):
        return np.array([g(x) for x in points])

    lower, upper = limits(random, values(points), g(anchor), True)
    given = [
        dmdist.Constraint(g, lower, upper),
        NonlinearConstraint(g, lower, upper),
        dmdist.Constraint(dmdist.Formula(g, n=n), lower, upper),
        (lambda x: g(x) == upper) if lower == upper else lambda x: lower <= g(x) <= upper,
    ][random.integers(4)]
    return Drawn(given, between(values, lower, upper))


def black_box(random, points, anchor):
    family = [families.dm, families.lipschitz, families.mixed][random.integers(3)]
    g, values = family(random, points.shape[1])
    lower, upper = limits(random, values(points), values(anchor[None])[0], True)
    return Drawn(dmdist.Constraint(g, lower, upper), between(values, lower, upper))


def several(random, points, anchor):
    parts = [kind(random, points, anchor) for kind in (rows, curves)]
    return Drawn(
        [part.given for part in parts], lambda *at: parts[0].holds(*at) & parts[1].holds(*at)
    )


def smooth_black_box(random, n):
    """One that takes negative values of x."""
    a, b = random.random(n), random.random(n)

    def f1(x):
        return np.exp(x @ a)

    def f2(x):
        return (x @ b) ** 3

    return families.Case(dmdist.DM(Opaque(f1), Opaque(f2), n=n), lambda x: f1(x) - f2(x))


def convex(random, n):
    A, b = random.normal(size=(4, n)), random.normal(size=4)
    f = [
        lambda x: np.abs(A @ x - b).sum(),
        lambda x: np.log(np.exp(A @ x).sum()),
        lambda x: A[0] @ x,
    ][random.integers(3)]
    return families.Case(dmdist.Formula(f, n=n), lambda points: np.array([f(x) for x in points]))


KINDS = [rows, curves, black_box, several]
SIGNED = [families.quadratic, families.polynomial, families.lipschitz, smooth_black_box, convex]
OBJECTIVES = [*families.ALL, smooth_black_box, convex]


class DrawnProblem(NamedTuple):
    case: families.Case
    drawn: Drawn
    space: Space
    sign: int

    def solve(self, **options):
        """None if a cardinality constraint is refused as one that no point keeps."""
        solve = dmdist.minimize if self.sign > 0 else dmdist.maximize
        try:
            return solve(
                self.case.problem, constraints=self.drawn.given, **self.space.options, **options
            )
        except dmdist.OptionError as error:
            if not re.match("No point is feasible under (max_nonzero|threshold)", str(error)):
                raise

    def best(self):
        """Of the grid, as a minimum; infinite if no point is feasible."""
        points = self.space.points[self.drawn.holds(self.space.points)]
        return (self.sign * self.case.values(points)).min() if len(points) else np.inf


def drawn_problem(family, kind, seed):
    random = np.random.default_rng(seed)
    n, m = int(random.integers(2, 5)), int(random.integers(1, 9))
    where = space(random, n, m, family in SIGNED and kind is not black_box)
    drawn = kind(random, where.points, random.choice(where.points))
    return DrawnProblem(family(random, n), drawn, where, int(random.choice([1, -1])))


def check_on_grid(family, kind, seed, drawn_problem=drawn_problem, **options):
    problem = drawn_problem(family, kind, seed)
    best = problem.best()
    result = problem.solve(m=problem.space.m, local_search=bool(seed % 2), **options)
    if result is None or best == np.inf:
        assert best == np.inf, seed
        assert result is None or (result.status, result.x) == ("infeasible", None), (seed, result)
        return result
    assert result.success, (seed, result)
    assert abs(problem.sign * result.fun - best) <= 1e-10 * (1 + abs(best)), (seed, best, result)
    assert result.gap == 0 and result.violation <= 1e-9 and result.m == problem.space.m
    assert np.abs(problem.space.points - result.x).max(axis=1).min() < 1e-12
    assert problem.drawn.holds(result.x[None])[0]
    return result


def check_off_grid(family, kind, seed, drawn_problem=drawn_problem, **options):
    """The bound is finite and below a grid's feasible points. If there are any, one is found."""
    problem = drawn_problem(family, kind, seed)
    result, best = problem.solve(**options), problem.best()
    if result is None:
        assert best == np.inf, seed
        return result
    assert problem.sign * result.bound <= best + 1e-10 * (1 + abs(best)), (seed, best, result)
    assert problem.sign * result.bound > -np.inf, (seed, result)
    # A black box may leave a set with no interior, which no sample meets by chance.
    elusive = kind is black_box and problem.drawn.holds(problem.space.points).sum() == 1
    assert result.x is not None or best == np.inf or elusive, (seed, best, result)
    if result.x is not None:
        assert problem.drawn.holds(result.x[None], 1e-7)[0], (seed, result)
        assert np.isclose(problem.case.values(result.x[None])[0], result.fun, rtol=1e-9, atol=1e-9)
        assert not result.success or result.gap <= result.tol
    return result
