"""What people write in NumPy, SciPy and pandas, traced and held against their own function."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.special as special
import scipy.stats
from oracles import grid_points

import dmdist

# Each is a function of x and of a matrix of data, which is tried short and long.
CALLS = {
    "where": lambda x, R: np.where(R @ x > 0.11, (R @ x) ** 2, 0.3 - R @ x).sum(),
    "where, and": lambda x, R: np.where((x > 0.15) & (x < 0.55), x, -x) @ R[0],
    "a comparison as a factor": lambda x, R: ((R @ x < 0.03) * (R @ x) ** 2).mean(),
    "clip of a scalar": lambda x, R: np.clip(R[0] @ x, -0.1, 0.2) + np.clip(x[1], None, 0.4),
    "sort": lambda x, R: np.sort(R @ x)[:3].mean() - np.sort(R @ x)[-2] + np.sort(x) @ R[1],
    "sort, reversed": lambda x, R: np.sort(R @ x)[::-1][1:4].sum(),
    "median": lambda x, R: np.median(R @ x) + np.percentile(np.abs(R @ x), 30),
    "max along axes": lambda x, R: (R * x).max(axis=1).sum() + np.min(R * x, axis=0).sum(),
    "cumsum": lambda x, R: np.abs(np.cumsum(R @ x)).mean(),
    "accumulate": lambda x, R: np.max(np.maximum.accumulate(R @ x) - R @ x),
    "cumprod": lambda x, R: np.cumprod(1 + 0.01 * R[:20] @ x).min(),
    "std and var": lambda x, R: np.std(R @ x, ddof=1) - (R @ x).var() + np.ptp(R @ x),
    "average": lambda x, R: np.average((R @ x) ** 2, weights=np.abs(R[:, 0])),
    "average by x": lambda x, R: np.average(R[0], weights=x + 1),
    "norms": lambda x, R: sum(np.linalg.norm(R @ x - 0.1, p) for p in (1, 2, 3, 1.5, np.inf)),
    "a matrix's norms": lambda x, R: np.linalg.norm(R * x) + np.linalg.norm(R[:4] * x, 1),
    "det": lambda x, R: np.linalg.det(R[:3] * x + np.eye(3)),
    "slogdet": lambda x, R: -np.linalg.slogdet((R[:3].T * x) @ R[:3] + np.eye(3))[1],
    "inv and trace": lambda x, R: np.trace(np.linalg.inv(np.diag(x + 1) + R[:3].T @ R[:3])),
    "solve": lambda x, R: np.linalg.solve(9 * np.eye(3) + R[:3] * x, R[3]).sum(),
    "interp": lambda x, R: np.interp(R @ x, [-1, 0, 0.3, 2], [1, 0.2, 0.5, -1]).sum(),
    "logsumexp": lambda x, R: special.logsumexp(R @ x) - np.logaddexp(x[0], 3 * x[1]),
    "softmax": lambda x, R: special.softmax(3 * x) @ R[0],
    "kl_div": lambda x, R: special.kl_div(x, np.abs(R[0])).sum(),
    "ndtr": lambda x, R: special.ndtr(R @ x).mean() + scipy.stats.norm.pdf(x[0], 0.3, 0.2),
    "cbrt and tan": lambda x, R: np.cbrt(R @ x).sum() + np.tan(x[0] - x[1]),
    "arcs": lambda x, R: np.arccos(x[0] - x[1] / 2) * np.arcsin(x[2]) + np.arctanh(x[1] / 2),
    "empty slices": lambda x, R: sum(x[:k].sum() * x[k] + x[:k].prod() for k in range(3)),
    "an array by hand": lambda x, R: np.exp(np.array([x[0], 2.0, x[1] * x[2]])).sum(),
    "dot": lambda x, R: np.dot(x.T, np.dot(np.cov(R.T), x)) + R.dot(x).mean(),
    "a table's rows": lambda x, R: (pd.DataFrame(R) @ x).std() - (pd.DataFrame(R) @ x).mean(),
    "a table's covariance": lambda x, R: np.sqrt(x @ pd.DataFrame(R).cov() @ x),
    "a table's columns": lambda x, R: (pd.DataFrame(R) * x).sum(axis=1).clip(upper=0).abs().mean(),
}


@pytest.mark.parametrize("rows", [7, 250])
@pytest.mark.parametrize("call", CALLS)
def test_it_solves_as_enumeration_does(call, rows):
    R = np.random.default_rng(rows).normal(size=(rows, 3))
    problem = dmdist.Formula(lambda x: CALLS[call](x, R), n=3)
    values = [CALLS[call](x, R) for x in grid_points(3, 7)]
    assert dmdist.minimize(problem, m=7).fun == pytest.approx(min(values), rel=1e-10, abs=1e-12)
    assert dmdist.maximize(problem, m=7).fun == pytest.approx(max(values), rel=1e-10, abs=1e-12)


A = np.random.default_rng(0).normal(size=(3, 3))
TEXTS = {
    "sum(where(A @ x > 0.1, x, -x)) + clip(x1, 0.2, 0.4)": lambda x: (
        np.where(A @ x > 0.1, x, -x).sum() + np.clip(x[0], 0.2, 0.4)
    ),
    "sort(A @ x)[1] + median(x) + max(cummax(x) - x)": lambda x: (
        np.sort(A @ x)[1] + np.median(x) + np.max(np.maximum.accumulate(x) - x)
    ),
    "std(cumsum(x)) + var(x) + average(x, [1, 2, 4])": lambda x: (
        np.std(np.cumsum(x)) + np.var(x) + np.average(x, weights=[1, 2, 4])
    ),
    "norm(A @ x) + norm(A @ x, 1) + logsumexp(x) + softmax(x)[0]": lambda x: (
        np.linalg.norm(A @ x) + np.abs(A @ x).sum() + special.logsumexp(x) + special.softmax(x)[0]
    ),
    "logdet(diag(x + 1)) + det(A * x) + trace(inv(diag(x + 2)))": lambda x: (
        np.log(x + 1).sum() + np.linalg.det(A * x) + np.sum(1 / (x + 2))
    ),
    "interp(x1, [0, 0.5, 1], [1, 0, 3]) + ndtr(x2) + cbrt(x3) + tan(x1)": lambda x: (
        np.interp(x[0], [0, 0.5, 1], [1, 0, 3]) + special.ndtr(x[1]) + np.cbrt(x[2]) + np.tan(x[0])
    ),
    "sum(kl_div(x, 0.3)) + logaddexp(x1, x2) + sum(solve(diag(x + 1), x))": lambda x: (
        special.kl_div(x, 0.3).sum() + np.logaddexp(x[0], x[1]) + np.sum(x / (x + 1))
    ),
}


@pytest.mark.parametrize("text", TEXTS)
def test_text_has_the_same_functions(text):
    problem = dmdist.Formula(text, n=3, constants={"A": A})
    for x in np.random.default_rng(0).dirichlet(np.ones(3), 10):
        assert problem(x) == pytest.approx(TEXTS[text](x))


class Risk:
    def __init__(self):
        self.losses, self.calls = np.random.default_rng(0).normal(size=(9, 3)), 0

    def soft_worst(self, x):
        self.calls += 1
        return special.logsumexp(self.losses @ x)


class Portfolio(Risk):
    def soft_worst(self, x):
        return self.mixed(x) if isinstance(self, Risk) else 0.0

    def mixed(self, x):
        return special.softmax(x) @ self.losses[0]

    def __call__(self, x):
        return self.soft_worst(x) + RISK.soft_worst(x)


RISK = Risk()


@pytest.mark.parametrize("f", [RISK.soft_worst, Portfolio(), lambda x, kind=Portfolio: kind()(x)])
def test_methods_and_callable_objects_are_traced(f):
    least = min(map(f, grid_points(3, 9)))
    assert dmdist.minimize(dmdist.Formula(f, n=3), m=9).fun == pytest.approx(least)


def rounds(x):
    return np.floor(10 * x).sum()


def branches(x):
    return x[0] if x[0] > x[1] else x[1]


def calls_math(x):
    return math.gamma(1 + x[0])


def picks(x):
    return np.median(x[x > 0.2])


def loses_digits(x):
    return np.array(x, dtype=np.float32).sum()


def meets_nan(x):
    return (pd.DataFrame([[np.nan] * 3, [1, 2, 3]]) @ x).values.max()


def takes_eigenvalues(x):
    return np.linalg.eigvalsh(np.diag(x))[1]


def calls_scipy(x):
    return special.gammaln(1 + x).sum()


@pytest.mark.parametrize(
    ("f", "call", "way_round"),
    [
        (rounds, "floor", "give m"),
        (branches, "branches", "np.where"),
        (calls_math, "gamma", "docs/reference.md"),
        (picks, "has picked", "np.where"),
        (loses_digits, "float32", "as float"),
        (meets_nan, "missing values", "dropna"),
        (takes_eigenvalues, "eigvalsh", "trace or det"),
        (calls_scipy, "gammaln", "docs/reference.md"),
    ],
)
def test_what_cannot_be_traced_names_the_call_the_line_and_a_way_round(f, call, way_round):
    with pytest.raises(dmdist.ProblemError) as refusal:
        dmdist.minimize(dmdist.Formula(f, n=3))
    for part in (call, f"line {f.__code__.co_firstlineno + 1}", "test_tracing.py", way_round):
        assert part in str(refusal.value)


def test_many_rows_of_data_are_a_few_operations(monkeypatch):
    monkeypatch.setattr("dmdist.model.expression.MOST_NODES", 20)
    P = np.random.default_rng(0).exponential(size=(20_000, 3))
    result = dmdist.maximize(dmdist.Formula(lambda w: np.log(P @ w).mean(), n=3))
    assert result.success and (P / (P @ result.x)[:, None]).mean(axis=0).max() < 1 + 1e-6


@pytest.mark.parametrize("limit", ["MOST_ENTRIES", "MOST_FORM_ENTRIES"])
def test_too_many_rows_are_refused(limit, monkeypatch):
    monkeypatch.setattr(f"dmdist.model.layout.{limit}", 1000)
    P = np.random.default_rng(0).exponential(size=(2000, 3))
    with pytest.raises(dmdist.ProblemError, match=r"1,000 .*fewer"):
        dmdist.maximize(dmdist.Formula(lambda w: np.log(P @ w).mean(), n=3))
