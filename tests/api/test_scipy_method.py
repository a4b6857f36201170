"""scipy.optimize.minimize with one word changed, against enumeration and against SLSQP."""

import itertools
import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from oracles import quadratic_minimum, seeds
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

import dmdist
from dmdist.frontend.tracing import trace

minimize = partial(scipy.optimize.minimize, method=dmdist.scipy_method)
N = 5
Q = np.random.default_rng(3).uniform(-1, 1, (N, N))
Q += Q.T
EVEN, UNIT = np.full(N, 1 / N), [(0, 1)] * N
SUM = {"type": "eq", "fun": lambda w: np.sum(w) - 1}


def form(w, matrix=Q):
    return float(np.dot(np.array(w).T, np.dot(matrix, w)))


def waves(w):
    return np.sin(30 * w).sum() + w @ Q @ w


def test_it_finds_the_minimum_where_slsqp_stops_short():
    short = 0
    for seed in seeds(30):
        random = np.random.default_rng(seed)
        A = random.uniform(-1, 1, (N, N)) * 10.0 ** random.integers(-3, 4)
        call = {"args": (A + A.T,), "bounds": UNIT, "constraints": SUM}
        least, x0 = quadratic_minimum(A + A.T), random.normal(size=N) * random.choice([0, 1, 1e9])
        result = minimize(form, x0, **call)
        assert isinstance(result, OptimizeResult) and result.success and result.status == 0
        assert result.bound <= least + 1e-12 * abs(least) and result.fun == pytest.approx(least)
        assert result.gap == result.fun - result.bound and result.fun == form(result.x, A + A.T)
        short += scipy.optimize.minimize(form, EVEN, **call).fun > least + 1e-3 * abs(least)
    assert short > 3


SUMS = {
    "reversed and scaled": {"type": "eq", "fun": lambda w: 100 - 100 * sum(w)},
    "with args": (
        {"type": "eq", "fun": lambda w, t: w.sum() - t, "args": [1], "jac": np.ones_like},
    ),
    "two sides": [{"type": "ineq", "fun": lambda w, s=s: s * (w.sum() - 1)} for s in (1, -1)],
    "a size": {"type": "eq", "fun": lambda w: abs(np.sum(w) - 1)},
    "a square": {"type": "eq", "fun": lambda w: (np.sum(w) - 1) ** 2},
    "of sizes": {"type": "eq", "fun": lambda w: np.abs(w).sum() - 1},
    "linear": LinearConstraint(np.ones(N), 1, 1),
    "among rows": [LinearConstraint([np.arange(N), np.ones(N)], [-np.inf, 1], [9, 1])],
    "nonlinear": NonlinearConstraint(np.sum, 1, 1),
}


@pytest.mark.parametrize("name", SUMS)
def test_the_sum_is_found(name):
    result = minimize(form, EVEN, bounds=UNIT, constraints=SUMS[name], options={"m": 7})
    assert result.fun == pytest.approx(dmdist.minimize(dmdist.Quadratic(Q), m=7).fun)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(0, 1),
        Bounds(np.zeros(N)),
        [(0, None)] * N,
        [(0, 1)],
        np.array(UNIT),
        zip([0] * N, [1] * N),
    ],
)
def test_bounds_in_each_form(bounds):
    result = minimize(form, EVEN, bounds=bounds, constraints=[SUM])
    assert result.fun == pytest.approx(quadratic_minimum(Q))


def test_bounds_among_the_constraints_leave_a_plain_simplex(tmp_path):
    constraints = [SUM, {"type": "ineq", "fun": lambda w: w}]
    result = minimize(form, EVEN, constraints=constraints, options={"proof": tmp_path / "a"})
    assert float(dmdist.verify(tmp_path / "a", Q).lower) == result.fun


@pytest.mark.parametrize("name", ["a size", "a square"])
def test_a_sum_whose_values_are_mere_rounding_may_stand_beside_a_row(name):
    floor = LinearConstraint([1, 1, 0, 0, 0], 0.5)
    result = minimize(form, EVEN, bounds=UNIT, constraints=[SUMS[name], floor])
    plain = dmdist.minimize(dmdist.Quadratic(Q), constraints=[floor])
    assert result.success and result.fun == pytest.approx(plain.fun)


def test_a_sum_that_traces_to_other_values_is_refused():
    budgets = itertools.count(1.0, 0.5)
    drifting = {"type": "eq", "fun": lambda w: np.sum(w) - next(budgets)}
    with pytest.raises(dmdist.ProblemError, match="constraint 1 gives other values when traced"):
        minimize(form, EVEN, bounds=UNIT, constraints=drifting)


def test_problems_with_no_sum():
    hock_schittkowski_71 = minimize(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        [1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
            {"type": "eq", "fun": lambda x: sum(x**2) - 40},
        ],
        tol=1e-7,
    )
    assert (
        hock_schittkowski_71.fun == pytest.approx(17.0140173) and hock_schittkowski_71.gap <= 1e-7
    )
    line = np.linspace(-2, 3, 100_001)
    single = minimize(lambda x: np.sin(5 * x) + x / 5, 0, bounds=[(-2, 3)])
    assert single.fun == pytest.approx((np.sin(5 * line) + line / 5).min())


@pytest.mark.parametrize(
    "call",
    [
        {"options": {"maxiter": 1, "ftol": 1e-30, "eps": 1e-8, "iprint": 2, "workers": map}},
        {"options": {"xatol": 1e-8, "maxcor": 10, "rhobeg": 0.1, "initial_tr_radius": 1}},
        {"jac": lambda w: 2 * Q @ w, "hess": lambda w: 2 * Q},
        {"jac": True, "fun": lambda w, A: (w @ A @ w, 2 * A @ w), "args": Q},
        {"fun": dmdist.Quadratic(Q)},
        {"tol": 0},
        {"tol": 1e-30},
    ],
)
def test_what_a_local_method_is_given_does_no_harm(call):
    result = minimize(**{"fun": form, "x0": EVEN, "bounds": UNIT, "constraints": SUM} | call)
    assert result.success and result.fun == pytest.approx(quadratic_minimum(Q))


def test_callbacks_in_each_form():
    points, results, run = [], [], partial(minimize, waves, EVEN, bounds=UNIT, constraints=SUM)
    assert (run(callback=points.append).x == points[-1]).all()
    final = run(callback=lambda intermediate_result: results.append(intermediate_result))
    assert results[-1].fun == final.fun and results[0].bound <= final.fun

    def stop(xk):
        raise StopIteration

    for callback in (stop, lambda xk, state: True):
        stopped = run(callback=callback)
        assert (stopped.success, stopped.status) == (False, 99) and stopped.bound <= final.fun


def test_an_unproven_answer_says_so(caplog):
    result = minimize(waves, EVEN, bounds=UNIT, constraints=SUM, options={"node_limit": 2})
    assert (result.success, result.status) == (False, 9) and result.gap > 1e-3
    assert "not proven" in result.message and result.message in caplog.text


@pytest.mark.parametrize(
    ("bounds", "row"), [([(0, 0.1)] * N, 1), (UNIT, 2)], ids=["by bounds", "by a row"]
)
def test_an_infeasible_problem_has_no_point(bounds, row):
    constraints = [SUM, {"type": "ineq", "fun": lambda w: w[0] + w[1] - 1.5}][:row]
    result = minimize(form, EVEN, bounds=bounds, constraints=constraints)
    assert (result.success, result.status, result.fun) == (False, 4, math.inf)
    assert np.isnan(result.x).all() and f"constraint {row}" in result.message


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"bounds": None}, "unbounded.*bounds"),
        ({"bounds": UNIT[1:]}, "each of the 5"),
        ({"bounds": (0, 1)}, "each of the 5"),
        ({"bounds": [(0, np.nan)] * N}, "NaN"),
        ({"bounds": [(1, 0)] * N}, "above upper"),
        ({"options": {"time_limt": 3}}, "time_limit"),
        ({"fun": lambda w: round(form(w), 3)}, "line .* of test_scipy_method.py.*round"),
        ({"fun": dmdist.Quadratic(np.eye(2))}, "5 entries"),
    ],
)
def test_misuse_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(**{"fun": form, "x0": EVEN, "bounds": UNIT, "constraints": SUM} | call)


@pytest.fixture(scope="module")
def market(data):
    from pypfopt import expected_returns, risk_models

    prices = pd.read_csv(data / "portfolio/stock_prices.csv", index_col="date", parse_dates=True)
    return expected_returns.mean_historical_return(prices), risk_models.sample_cov(prices)


def sharpe(w, mu, S):
    return -(w @ mu) / np.sqrt(w @ S @ w)


def test_pyportfolioopt_with_sectors_meets_its_own_convex_solver(market):
    from pypfopt import EfficientFrontier

    sectors = dict.fromkeys(market[0].index, "other")
    sectors |= dict.fromkeys(["GOOG", "AAPL", "FB", "BABA", "AMZN", "AMD"], "tech")
    sectors |= dict.fromkeys(["XOM", "RRC"], "energy")
    tech, energy = (np.array(list(sectors.values())) == name for name in ("tech", "energy"))
    theirs, ours = (EfficientFrontier(*market, weight_bounds=(0, 0.3)) for _ in range(2))
    theirs.add_sector_constraints(sectors, {"energy": 0.1}, {"tech": 0.25})
    theirs.max_sharpe(risk_free_rate=0)
    constraints = [
        {"type": "ineq", "fun": lambda w: 0.25 - np.sum(w[tech])},
        {"type": "ineq", "fun": lambda w: np.sum(w[energy]) - 0.1},
    ]
    ours.nonconvex_objective(sharpe, market, constraints=constraints, solver=dmdist.scipy_method)
    assert ours.weights == pytest.approx(theirs.weights, abs=1e-3)
    assert ours.weights[[*tech]].sum() == pytest.approx(0.25)


def test_pyportfolioopt_does_no_better_with_slsqp(market):
    from pypfopt import EfficientFrontier

    mu, S = (each.values for each in market)
    neutral = [{"type": "eq", "fun": np.sum}, {"type": "eq", "fun": lambda w: 0.04 - w @ S @ w}]
    models = [
        (lambda w, S: ((w * (S @ w) / (w @ S @ w) - 1 / len(w)) ** 2).sum(), (0, 1), None),
        (lambda w, _: -w.T.dot(mu), (-1, 1), neutral),
        (lambda w, S: w @ S @ w - 0.1 * w @ mu + 0.01 * np.sqrt(w).sum(), (0, 1), None),
    ]
    gains = []
    for objective, bounds, constraints in models:
        values = []
        for solver in ("SLSQP", dmdist.scipy_method):
            frontier = EfficientFrontier(*market, weight_bounds=bounds)
            frontier.nonconvex_objective(objective, S, not constraints, constraints, solver)
            values.append(objective(frontier.weights, S))
        gains.append(values[0] - values[1])
    assert min(gains) > -1e-5 and max(gains) > 1e-4


@pytest.mark.parametrize(("least", "traces"), [(0.0, 1), (-0.2, 2)])
def test_a_linear_constraint_is_traced_once_unless_it_is_shifted(least, traces, monkeypatch):
    traced, once, means = [], trace._once, np.array([3.0, 1.0, 2.0, 2.5])
    monkeypatch.setattr(trace, "_once", lambda f, *more: traced.append(f.name) or once(f, *more))
    answer = minimize(
        lambda w: -(means @ w) / np.sqrt(w @ w),
        np.full(4, 0.25),
        bounds=[(least, 0.6)] * 4,
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: w[1] + w[2] - 0.5},
        ],
        method=dmdist.scipy_method,
    )
    assert answer.success and answer.x[1] + answer.x[2] == pytest.approx(0.5)
    assert sorted(traced) == ["constraint 1"] * traces + ["constraint 2"] * traces + ["f"]
