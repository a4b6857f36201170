"""Seeded problems with max_nonzero and threshold, and their answers by enumeration."""

import itertools

import families
import numpy as np
import random_constraints
from oracles import polytope_minimum
from random_constraints import Drawn

import dmdist


def keeps(points, max_nonzero=None, threshold=0.0, **_):
    inside = points != 0
    large = (np.abs(points) >= np.array(threshold) * (1 - 1e-11)) | ~inside
    return large.all(axis=1) & (
        inside.sum(axis=1) <= (np.inf if max_nonzero is None else max_nonzero)
    )


def limits(random, n, step):
    """One of the two options, or both. A threshold is often a whole number of steps."""
    style, sizes = random.integers(3), random.choice([0, 1, 2, 1.5, 3], n) * step
    count = {"max_nonzero": int(random.integers(1, n))} if style else {}
    return count | (
        {"threshold": sizes if random.random() < 0.5 else sizes[0]} if style < 2 else {}
    )


def no_constraints(random, points, anchor):
    return Drawn([], lambda points, *_: np.ones(len(points), dtype=bool))


def drawn_problem(family, kind, seed):
    """A problem of `random_constraints`, whose points keep a cardinality constraint too."""
    problem = random_constraints.drawn_problem(family, kind, seed)
    space, (given, holds) = problem.space, problem.drawn
    step = np.max(space.options["total"]) / space.m
    chosen = limits(np.random.default_rng([seed, 1]), space.points.shape[1], step)
    drawn = Drawn(given, lambda points, *more: holds(points, *more) & keeps(points, **chosen))
    return problem._replace(drawn=drawn, space=space._replace(options=space.options | chosen))


def quadratic(random, shape):
    """Q and c. Whole entries make ties."""
    n = int(random.integers(3, 6))
    columns = {"convex": n + 2, "singular": int(random.integers(0, n - 1))}.get(shape)
    if columns is None:
        return families.matrix(random, n), np.zeros(n)
    A = (
        random.integers(-2, 3, (n, columns))
        if random.random() < 0.4
        else random.normal(size=(n, columns))
    )
    A = A * 10.0 ** (random.integers(-2, 3, (n, 1)) * (random.random() < 0.2))
    return A @ A.T + np.eye(n) * (shape == "convex") / 8, random.integers(-2, 3, n) * random.choice(
        [0, 1.0]
    )


def least_of_all_supports(Q, c, A, b, lower, upper, max_nonzero=None, threshold=0.0):
    """On the unit simplex with Ax <= b: each variable is negative, 0 or positive."""
    n, best = len(Q), np.inf
    for signs in map(np.array, itertools.product([-1, 0, 1], repeat=n)):
        lo = np.where(signs > 0, np.maximum(threshold, lower), np.where(signs < 0, lower, 0.0))
        hi = np.where(signs < 0, -np.array(threshold), np.where(signs > 0, upper, 0.0))
        inside, spare = np.flatnonzero(signs), 1 - lo.sum()
        fits = (lo <= hi + 1e-15).all() and (lo >= lower).all() and ((signs >= 0) | (lo < 0)).all()
        if (
            fits
            and 0 < len(inside) <= (max_nonzero or n)
            and spare > -1e-12
            and hi.sum() > 1 - 1e-12
        ):
            corners = lo[:, None] + spare * np.eye(n)[:, inside]
            sides = np.vstack([A, np.eye(n)[inside]]) @ corners, np.append(b, hi[inside])
            form = corners.T @ Q @ corners + c @ corners
            best = min(best, polytope_minimum(form, *sides))
    return best


def check_quadratic(shape, seed, **settings):
    random = np.random.default_rng(seed)
    Q, c = quadratic(random, shape)
    n = len(Q)
    A = random.integers(-2, 4, (random.choice([0, 0, 1, 2]), n)) / 2
    b = A @ random.dirichlet(np.ones(n)).round(1) + 0.1
    lower = np.full(n, random.choice([0, 0, 0, -0.3]))
    lower[0] = random.choice([lower[0], lower[0], lower[0], 0.05])
    options = {"lower": lower, "upper": random.choice([2, 2, 0.5, 0.7]), **limits(random, n, 0.1)}
    least = least_of_all_supports(Q, c, A, b, **options)
    rows = dmdist.Constraint(A, upper=b) if len(A) else []
    try:
        result = dmdist.minimize(dmdist.Quadratic(Q, c), constraints=rows, **options, **settings)
    except dmdist.OptionError as error:
        assert least == np.inf and "No point is feasible" in str(error), (seed, least, error)
        return None
    if least == np.inf:
        assert result.status == "infeasible", (seed, result)
        return result
    scale = np.abs(Q).max() + np.abs(c).max()
    assert result.success and result.bound <= least + 1e-11 * scale, (seed, least, result)
    assert abs(result.fun - least) <= result.tol + 1e-8 * scale, (seed, least, result)
    assert keeps(result.x[None], **options)[0] and abs(result.x.sum() - 1) < 1e-12, (seed, result.x)
    return result
