"""Seeded problems whose variables lack bounds, each with its least value from another method.

The optimum lies at any scale, often far outside the first trial box.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

import dmdist

FREE = {"total": None, "lower": -math.inf}


class Case(NamedTuple):
    problem: Any
    options: dict
    least: float


def _scale(random):
    return 10.0 ** random.integers(-1, 5)


def definite_quadratic(random):
    """It may be singular, but for its equalities. The optimum solves the KKT system."""
    n, rows = int(random.integers(2, 7)), int(random.integers(0, 2))
    Z, A = random.normal(size=(n + 2 - 3 * rows, n)), random.normal(size=(rows, n))
    Q, c, b = Z.T @ Z, random.normal(size=n) * _scale(random), random.normal(size=rows)
    system = np.block([[2 * Q, A.T], [A, np.zeros((rows, rows))]])
    x = np.linalg.solve(system, np.append(-c, b))[:n]
    rules = [dmdist.Constraint(A, b, b)] * rows
    return Case(dmdist.Quadratic(Q, c), FREE | {"constraints": rules}, x @ Q @ x + c @ x)


def least_squares(random):
    A = random.normal(size=(int(random.choice([6, 40])), 3))
    b = A @ random.normal(size=3) * _scale(random) + random.normal(size=len(A))
    least = np.sum((A @ np.linalg.lstsq(A, b)[0] - b) ** 2)
    return Case(dmdist.Formula(lambda x: np.sum((A @ x - b) ** 2), n=3), FREE, least)


def coercive_polynomial(random):
    a, size = random.normal(size=6), 10.0 ** random.integers(0, 3)

    def f(x):
        s, t = x[0] / size, x[1] / size
        lower = a[0] * s**3 + a[1] * s * t + a[2] * t**2 + a[3] * s * s * t + a[4] * s + a[5] * t
        return s**4 + t**6 + 3 * lower

    grid = np.reshape(np.meshgrid(*[np.linspace(-15, 15, 301) * size] * 2), (2, -1))
    least = minimize(f, grid[:, f(grid).argmin()], method="Nelder-Mead", tol=1e-10).fun
    return Case(dmdist.Formula(f, n=2), FREE, least)


def utility_less_cost(random):
    gains, costs = random.uniform(1, 3, 3) * _scale(random), random.uniform(0.5, 2, 3)
    x = np.maximum(gains / costs - 1, 0)
    problem = dmdist.Formula(lambda x: costs @ x - gains @ np.log(1 + x), n=3)
    return Case(problem, {"total": None}, costs @ x - gains @ np.log1p(x))


def defined_variables(random):
    """x2 is defined by an equality, x3 by an inequality, and x4 is a slack that costs nothing."""
    a, size = random.normal(size=3), _scale(random)
    rules = [
        lambda x: 2 * x[1] == size * (np.sin(3 * x[0] + a[0]) + a[1] * x[0]),
        lambda x: x[2] >= x[1] ** 2 / size + a[2] * x[1] + x[0],
        lambda x: x[3] >= x[0] * x[1],
    ]
    box = {"lower": [-2] + [-math.inf] * 3, "upper": [2] + [math.inf] * 3}
    t = np.linspace(-2, 2, 400_001)
    y = size * (np.sin(3 * t + a[0]) + a[1] * t) / 2
    least = (y**2 / size + a[2] * y + t).min()
    return Case(dmdist.Formula("x3", n=4), FREE | box | {"constraints": rules}, least)


def complementarity(random):
    """Each pair has a 0, so the least value is that of one of eight LPs."""
    A, costs = random.integers(-3, 4, (2, 6)).astype(float), random.integers(0, 4, 6).astype(float)
    b = A @ (random.integers(1, 5, 6) * [1, 0, 1, 0, 1, 0]) * 10.0 ** random.integers(0, 2)
    faces = itertools.product(*[[[(0, 0), (0, None)], [(0, None), (0, 0)]]] * 3)
    answers = (linprog(costs, A_eq=A, b_eq=b, bounds=[*a, *c, *d]) for a, c, d in faces)
    rules = [lambda x: A @ x == b, lambda x: x[:3] * x[3:] == 0]
    order = [0, 2, 4, 1, 3, 5]
    least, A, costs = min(each.fun for each in answers if each.success), A[:, order], costs[order]
    return Case(
        dmdist.Formula(lambda x: costs @ x, n=6), {"total": None, "constraints": rules}, least
    )


def whole_numbers(random):
    centre, tilt = random.normal(size=2) * 10.0 ** random.integers(0, 3), random.uniform(-1, 1)

    def f(x):
        s, t = x[0] - centre[0], x[1] - centre[1]
        return s * s + t * t + tilt * s * t

    near = np.rint(centre)[:, None] + np.reshape(np.meshgrid(*[np.arange(-4, 5)] * 2), (2, -1))
    return Case(dmdist.Formula(f, n=2), FREE | {"integer": True}, f(near).min())


def nonlinear_rows(random):
    """The least of a linear form on a ball that lies anywhere."""
    centre, costs = random.normal(size=3) * _scale(random), random.normal(size=3)
    radius = random.uniform(0.5, 2)
    ball = dmdist.Constraint(lambda x: np.sum((x - centre) ** 2), upper=radius**2)
    least = costs @ centre - radius * np.linalg.norm(costs)
    return Case(dmdist.Formula(lambda x: costs @ x, n=3), FREE | {"constraints": ball}, least)


KINDS = (
    *(definite_quadratic, least_squares, coercive_polynomial, utility_less_cost),
    *(defined_variables, complementarity, whole_numbers, nonlinear_rows),
)
