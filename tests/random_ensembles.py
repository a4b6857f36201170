"""Seeded problems round ensembles of trees, each with points that hold its optimum or come near.

Their values come from the libraries' own `predict`. Between thresholds most are linear, so the
corners of the cells hold the optimum; a lattice stands in where they are not, and on a grid.
"""

from typing import Any, NamedTuple

import numpy as np
from fitted_models import ENSEMBLES, beside, corners, thresholds, trials
from oracles import grid_points
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

import dmdist

KINDS = (
    *("plain", "rows", "equality", "cost", "two", "limited", "product", "curved", "label"),
    *("kernel", "scaled", "reversed", "projected", "ratio", "stacked", "shifted", "offset"),
    *("sparse", "fees"),
)


class Case(NamedTuple):
    f: Any
    """It takes a row for each point, of numbers or of symbols."""
    limits: list
    """Functions like `f` that have to be at most 0."""
    options: dict
    points: np.ndarray
    sign: float
    constraints: tuple = ()

    def solve(self, **more):
        problem = dmdist.Formula(lambda x: self.f(x[None, :])[0], n=self.points.shape[1])
        rows = [lambda x, g=g: g(x[None, :])[0] <= 0 for g in self.limits]
        solve = dmdist.minimize if self.sign > 0 else dmdist.maximize
        options = {"backend": "serial", "time_limit": 120} | self.options | more
        return solve(problem, constraints=self.constraints or rows, **options)

    def least(self):
        """Of the sign times the objective, over the points."""
        points = self.points
        for g in self.limits:
            points = points[g(points) <= 1e-13] if len(points) else points
        return (self.sign * self.f(points)).min() if len(points) else np.inf

    def check(self, result, *, closed=True):
        least = self.least()
        rounding = 3e-7 * (1 + abs(least)) if least < np.inf else 0  # XGBoost has 32 bits.
        assert self.sign * result.bound <= least + rounding
        if closed:
            assert result.status == "optimal" or least == np.inf, result.message
            assert self.sign * result.fun <= least + result.tol + rounding
        if result.x is not None:
            x = result.x[None, :]
            assert result.fun == self.f(x)[0] and abs(x.sum() - 1) < 1e-13
            assert all(g(x)[0] <= 1e-7 for g in self.limits)


def case(kind, seed, m=None):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    n, names = 3 + (seed % 4 == 3 and kind in KINDS[:5]), list(ENSEMBLES)
    lattice, planes, units = [0, 4, 10][seed % 3], [], np.eye(n)
    lower, upper, options = np.zeros(n), np.ones(n), {"m": m}

    def fitted(features=lambda X: X, scale=1.0, offset=0.0, before=()):
        """A model's predictions. Its thresholds are noted as planes, as if it were linear."""
        X, y = trials(random, n, lattice=lattice)
        model = ENSEMBLES[random.choice(names)](int(random.integers(2, 7 if n == 3 else 4)))
        whole = make_pipeline(*before, model).fit(features(X), scale * y + offset)
        seen = features(units)
        seen = whole[:-1].transform(seen) if before else seen
        planes.extend((seen[:, k], t) for k, t in thresholds(model))
        return lambda X: whole.predict(features(X))

    special = {
        "scaled": {"before": [StandardScaler()], "features": lambda X: X * [1e-3, 1, 1e4]},
        "reversed": {"features": lambda X: 100 - 100 * X},
        "projected": {"before": [PCA(2)]},
        "ratio": {"features": lambda X: np.column_stack([X[:, 0] / (0.2 + X[:, 1]), X[:, 2] ** 2])},
        "offset": {"scale": 10.0 ** random.integers(-4, 5), "offset": 100.0},
    }
    f, price, limits = fitted(**special.get(kind, {})), random.uniform(0, 2, n), []
    first, constraints, cap = f, (), np.quantile(price, 0.4)
    if kind in ("rows", "equality") or (seed % 2 and kind not in ("label", "plain")):
        planes.append((price, cap))
        limits = [lambda X: X @ price - cap] + [lambda X: cap - X @ price] * (kind == "equality")
    second = fitted() if kind in ("two", "limited", "product") else None
    if kind == "limited":
        level = float(np.quantile(second(grid_points(n, 10)), 0.4)) + 1e-4
        limits.append(lambda X: second(X) - level)
    elif kind == "label":
        X, y = trials(random, n, lattice=lattice)
        votes = RandomForestClassifier(4, max_depth=3, random_state=0).fit(X, y > np.median(y))
        planes.extend((units[k], t) for k, t in thresholds(votes))
        label = bool(seed % 2)
        limits = [lambda X: 1.0 * (votes.predict(X) != label)]
        constraints = (lambda x: votes.predict([x])[0] == label,)
    elif kind == "kernel":
        second = SVR().fit(*trials(random, n, 20)).predict
    elif kind == "stacked":
        f = fitted(lambda X: np.column_stack([first(X), X[:, 0]]))
    elif kind == "shifted":
        lower, upper = np.full(n, -0.3), random.uniform(0.5, 1.2, n).round(1)
        options |= {"lower": lower, "upper": upper}
    elif kind == "sparse":
        options["max_nonzero"] = 2
    sign = random.choice([-1.0, 1.0])
    f = {
        "cost": lambda X: first(X) + X @ price,
        "two": lambda X: first(X) - 0.7 * second(X),
        "kernel": lambda X: first(X) + second(X),
        "product": lambda X: first(X) * np.tanh(second(X)) + X[:, 0] * first(X),
        "curved": lambda X: first(X) + 3 * np.sin(5 * X[:, 0]) * X[:, 1],
        "fees": lambda X: first(X) + sign * (X > 0) @ price / 4,
    }.get(kind, f)
    points = grid_points(n, m or 60, upper=upper - lower, total=1 - lower.sum()) + lower
    if m:
        counts = np.indices([3 * m] * (n - 1)).reshape(n - 1, -1).T - m
        points = np.c_[counts, m - counts.sum(axis=1)] / m
        points = points[((points >= lower - 1e-12) & (points <= upper + 1e-12)).all(axis=1)]
    else:
        exact = [(price, cap)] if limits else []
        points = np.vstack([points, corners(beside(planes) + exact, lower, upper)])
    points = points[np.count_nonzero(points, axis=1) <= options.get("max_nonzero", n)]
    return Case(f, limits, options, points, sign, constraints)
