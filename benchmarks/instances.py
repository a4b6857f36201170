"""Seeded random instances. docs/benchmarks.md defines each family."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.arrays import Floats

Terms = dict[tuple[int, ...], float]
MOMENT_WEIGHTS = (-1.0, 3.0, -7.0, 14.0)


def nowak(n: int, density: float, seed: int) -> Floats:
    """An indefinite matrix in which `density` is the share of convex edges."""
    random = np.random.default_rng(seed)
    diagonal = random.uniform(0, 2, n)
    bend = random.uniform(0, 10, (n, n)) * np.where(random.random((n, n)) < density, 1, -1)
    return (diagonal[:, None] + diagonal) / 2 - np.triu(bend, 1) - np.triu(bend, 1).T


def nearly_convex(n: int, seed: int, negative: int = 3) -> Floats:
    """A covariance matrix with a few negative eigenvalues."""
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(n, 2 * n)), random.normal(size=(n, negative))
    return A @ A.T / (2 * n) - 0.02 * B @ B.T


def sample_covariance(n: int, seed: int) -> Floats:
    """That of 750 daily returns, which have a market, two more factors, and noise of their own."""
    random = np.random.default_rng(seed)
    loadings = np.vstack([random.uniform(0.5, 1.5, n), random.normal(0, 0.4, (2, n))])
    noise = random.normal(size=(750, n)) * random.uniform(0.008, 0.024, n)
    return np.cov((random.normal(0, 0.008, (750, 3)) @ loadings + noise).T)


def split_by_sign(n: int, seed: int) -> Floats:
    """The matrix whose positive and negative parts make the paper's test problem."""
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (n, n)))
    return upper + np.triu(upper, 1).T + np.eye(n)


def quadratic_in_loops(matrix: Floats) -> Callable[[Floats], float]:
    """x'Mx as plain Python."""

    def value(x: Floats) -> float:
        total = 0.0
        for i in range(len(x)):
            for j in range(len(x)):
                total += matrix[i, j] * x[i] * x[j]
        return total

    return value


def gains(n: int, seed: int) -> Floats:
    """Those of an interference channel."""
    return np.random.default_rng(seed).exponential(size=(n, n)) * np.where(np.eye(n), 100, 10)


def rates(G: Floats) -> Callable[[Any], Any]:
    """Each user's, at some powers."""
    direct, cross = np.diag(G), G - np.diag(np.diag(G))
    return lambda x: np.log(1 + direct * x / (1 + cross @ x))


def minus_sum_rate(G: Floats) -> Callable[[Any], Any]:
    """The objective, to be minimised."""
    each = rates(G)
    return lambda x: -np.sum(each(x))


def dense_polynomial(n: int, degree: int, seed: int) -> Terms:
    """A symmetric tensor with U(-1, 1) entries, plus 1.5 on its diagonal."""
    random = np.random.default_rng(seed)
    return _terms(n, degree, lambda index: random.uniform(-1, 1) + 1.5 * (index[0] == index[-1]))


def moments(returns: Floats) -> Callable[[Any], Any]:
    """Minus the mean, plus the weighted central moments, of a portfolio's return."""
    mean, centred = returns.mean(axis=0), returns - returns.mean(axis=0)

    def objective(x: Any) -> Any:
        y = centred @ x
        first, *rest = MOMENT_WEIGHTS
        return first * (mean @ x) + sum(w * np.mean(y**k) for k, w in enumerate(rest, start=2))

    return objective


def moment_terms(returns: Floats) -> Terms:
    """The same, expanded."""
    centred, terms = returns - returns.mean(axis=0), {}
    for degree, weight in enumerate(MOMENT_WEIGHTS, start=1):
        data = weight * returns if degree == 1 else centred

        def entry(index: tuple[int, ...], data: Floats = data, weight: float = weight) -> float:
            return float(data[:, index].prod(axis=1).mean() * (weight if len(index) > 1 else 1))

        terms |= _terms(returns.shape[1], degree, entry)
    return terms


def _terms(n: int, degree: int, entry: Callable[[tuple[int, ...]], float]) -> Terms:
    terms = {}
    for index in itertools.combinations_with_replacement(range(n), degree):
        powers = tuple(index.count(i) for i in range(n))
        terms[powers] = (
            entry(index) * math.factorial(degree) / math.prod(map(math.factorial, powers))
        )
    return terms


def cutting_rows(n: int, count: int, seed: int) -> tuple[Floats, Floats]:
    """A and b for Ax <= b, with U(0, 1) entries. Each row leaves about a third of the vertices."""
    A = np.random.default_rng([seed, count]).uniform(0, 1, (count, n))
    return A, 0.9 * A.mean(axis=1)
