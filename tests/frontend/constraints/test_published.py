"""Constrained problems whose answers are known, and convex ones at full size."""

import numpy as np
import pytest
import scipy.optimize
from scipy.special import xlogy

import dmdist
from benchmarks import public

RETURNS = np.random.default_rng(0).normal(0.002, 0.02, (200, 30))
MEANS, RISK = RETURNS.mean(axis=0), np.cov(RETURNS.T)
SECTORS = np.arange(30) % 3 == np.arange(3)[:, None]


@pytest.mark.parametrize(
    ("f", "g"),
    [
        (lambda w: w @ RISK @ w, lambda w: MEANS @ w - 0.004),
        (lambda w: -MEANS @ w, lambda w: 1e4 * (2e-5 - w @ RISK @ w)),
        (lambda w: -MEANS @ w / np.sqrt(w @ RISK @ w), lambda w: SECTORS @ w - [0.5, 0.1, 0.1]),
        (lambda w: -np.log(1 + RETURNS @ w).mean(), lambda w: -xlogy(w, w).sum() - 3),
    ],
)
def test_a_convex_one_is_a_single_node(f, g):
    limit, start = {"type": "ineq", "fun": g}, np.full(30, 1 / 30)
    result = dmdist.minimize(dmdist.Formula(f, n=30), constraints=limit, node_limit=5)
    plane = {"type": "eq", "fun": lambda w: w.sum() - 1}
    local = scipy.optimize.minimize(
        lambda w: f(w) / abs(f(start)),
        start,
        bounds=[(1e-12, 1)] * 30,
        constraints=[plane, limit],
        tol=1e-10,
    )
    assert result.success and result.nodes == 1
    assert np.min(g(result.x)) > -1e-8 and result.bound <= f(local.x) + 1e-9
    assert result.fun == pytest.approx(f(local.x), rel=1e-2)


@pytest.mark.parametrize("k", public.FRONTIERS)
def test_or_librarys_frontiers(k, data):
    levels, variances = public.frontier(data, k)[::200].T
    risk = dmdist.Quadratic(public.covariance(data, k))
    runs = dmdist.trade_off(risk, at_least=public.mean_returns(data, k), levels=levels)
    assert [run.fun for run in runs] == pytest.approx(variances, rel=1e-5)


@pytest.mark.parametrize("name", public.EQUILIBRIA)
def test_chemical_and_phase_equilibria(name, data):
    model = public.equilibrium(data, name).restated()
    problem = dmdist.Formula(model.objective, names=model.names)
    hard = name in ("ex6_2_7", "ex6_2_13")
    limit = {"node_limit": 3000} if hard else {}
    result = dmdist.minimize(problem, **model.options, **limit, tol=1e-6, backend="serial")
    assert result.bound <= model.best + 1e-8 and (hard or result.success)
    assert result.fun == pytest.approx(model.best, abs=2e-6)
