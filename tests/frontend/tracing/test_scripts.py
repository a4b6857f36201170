"""Functions that were written for a local solver, with no thought of tracing."""

import copy
import math
from math import log, sqrt
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from oracles import grid_points, seeds

import dmdist

NAMES = list("ABC")


def market(rows):
    days = pd.date_range("2020", periods=rows)
    R = pd.DataFrame(np.random.default_rng(rows).normal(0.01, 0.05, (rows, 3)), days, NAMES)
    gaps = (1 + R).cumprod().pct_change()
    gaps.iloc[:5, 1] = gaps.iloc[7, 2] = np.nan
    sectors = pd.Series(["x", "y", "x"], NAMES)
    return SimpleNamespace(R=R, gaps=gaps, V=R.cov().values, index=R.mean(axis=1), sectors=sectors)


def statistics(w, d):
    w = np.array(w, dtype=float)
    w /= w.sum()
    mean, risk = np.sum(d.R.mean() * w), np.sqrt(np.dot(w.T, np.dot(d.R.cov(), w)))
    return np.array([mean, risk, mean / risk])[2]


def risk_budget(w, d):
    w = np.matrix(w)
    risk = np.sqrt((w * d.V * w.T)[0, 0])
    return sum(np.square(np.multiply(d.V * w.T, w.T) / risk - risk / 3))[0, 0]


def new_column(w, d):
    table = d.R.copy()
    table["mine"] = table.dot(w)
    return table["mine"].clip(upper=0).pow(2).mean()


def running_total(w, d):
    total = pd.Series(0.0, d.R.index)
    for weight, name in zip(w, NAMES):
        total += float(weight) * d.R[name]
    return total.std()


def masked(w, d):
    losses, array, w = d.R @ w, d.R.values @ w, w.copy()
    losses[losses > 0] = array[array > 0] = 0
    w[w < 0.2] = 0.2
    return losses.mean() + array.std() + w @ w


def imports_late(w, d):
    import math as m
    from math import exp

    return m.sqrt(w @ d.V @ w) + exp(w[0])


SCRIPTS = {
    **{f.__name__: f for f in (statistics, risk_budget, new_column, running_total, masked)},
    "imports late": imports_late,
    "float": lambda w, d: float(w @ d.V @ w) + np.float64(w[0]) + sum(map(float, w * w)),
    "float as a type": lambda w, d: (
        w @ np.arange(3, dtype=float) + isinstance(w[0], float) + np.finfo(float).eps
    ),
    "astype": lambda w, d: w.astype(float)[0] + (d.R @ w).astype(float).to_numpy(float).std(),
    "truths": lambda w, d: (w > 0.3).astype(int).sum() + np.count_nonzero(w > 0.5),
    "copies": lambda w, d: copy.deepcopy(w) @ np.fromiter((x * x for x in w), float),
    "math": lambda w, d: sqrt(w[0]) + log(1 + w[1], 2) + math.pow(w[2], 3) + math.atan(w[0]),
    "math on many": lambda w, d: math.fsum(x * x for x in w) + math.prod(w) + math.hypot(*w),
    "max": lambda w, d: max(w) + min(w[0], 0.3) - min(d.R @ w) + max(x * x for x in w),
    "sorted": lambda w, d: sum(sorted(d.R @ w)[:3]) + sorted(w, reverse=True)[0],
    "a Series": lambda w, d: (d.R @ pd.Series(w, NAMES[::-1], dtype=float)).std(),
    "labels in another order": lambda w, d: (d.R * pd.Series(w, NAMES[::-1])).values[0] @ w,
    "a DataFrame": lambda w, d: (pd.DataFrame([w], columns=NAMES) @ d.R.cov()).values[0] @ w,
    "groups": lambda w, d: (pd.Series(w, NAMES).groupby(d.sectors).mean() ** 2).sum(),
    "weeks": lambda w, d: (d.R @ w).resample("W").sum().std(),
    "some rows": lambda w, d: (d.R @ w).loc["2020-01-03":"2020-01-08"].std() + (d.R @ w).iloc[-1],
    "windows": lambda w, d: (d.R @ w).rolling(3).mean().min(),
    "drawdown": lambda w, d: ((d.R @ w).cumsum().expanding().max() - (d.R @ w).cumsum()).max(),
    "prices": lambda w, d: ((1 + d.R).cumprod() @ w).pct_change()[1:].std(),
    "moments": lambda w, d: (d.R @ w).skew() - (d.R @ w).kurt() + scipy.stats.skew(d.R @ w),
    "normal quantile": lambda w, d: scipy.stats.norm.ppf(0.05, w[0], sqrt(w @ d.V @ w)),
    "apply": lambda w, d: (d.R @ w).apply(lambda r: min(r, 0) ** 2).mean(),
    "apply to rows": lambda w, d: d.R.apply(lambda row: row @ w, axis=1).std(),
    "gaps count as 0": lambda w, d: (d.gaps * w).sum(axis=1).std(),
    "an empty row is 0": lambda w, d: np.sum(d.gaps.abs() * w, axis=1).min() + w[0] * w[1],
    "gaps are skipped": lambda w, d: (d.gaps * w).mean().sum() + np.std(d.gaps @ w),
    "gaps are dropped": lambda w, d: (d.gaps * w).dropna().sum(axis=1).std(),
    "gaps are filled": lambda w, d: np.log1p(d.gaps @ w).fillna(0.1).cumsum().max(),
    "gaps have places": lambda w, d: (d.gaps @ w).iloc[3:].shift(2).cov(d.index) * len(d.gaps @ w),
    "gaps have no rank": lambda w, d: (d.gaps @ w).nsmallest(2).mean() + (d.gaps @ w).quantile(0.2),
    "rows line up": lambda w, d: (d.gaps @ w - d.index.iloc[::-1]).cumsum().max(),
    "columns": lambda w, d: (d.gaps * w)["B"].mean() + (d.gaps * w).A.std(),
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("rows", [12, 250])
@pytest.mark.parametrize("name", SCRIPTS)
def test_it_solves_as_enumeration_does(name, rows):
    data = market(rows)
    problem = dmdist.Formula(lambda w: SCRIPTS[name](w, data), n=3)
    values = [SCRIPTS[name](w, data) for w in grid_points(3, 7)]
    assert dmdist.minimize(problem, m=7).fun == pytest.approx(min(values), rel=1e-10, abs=1e-12)
    assert dmdist.maximize(problem, m=7).fun == pytest.approx(max(values), rel=1e-10, abs=1e-12)


def test_math_may_raise_where_numpy_has_a_limit():
    entropy = dmdist.Formula(lambda w: -sum(x * math.log(x) for x in w), n=3)
    result = dmdist.minimize(entropy, constraints=lambda w: 1 / float(w[1]) >= 2)
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)
    with pytest.raises(dmdist.ObjectiveError, match="ZeroDivisionError"):
        dmdist.minimize(dmdist.Formula(lambda w: w[0] + 1 / (len(w) - 3), n=3))
    with pytest.raises(dmdist.ProblemError, match="undefined"):
        dmdist.minimize(dmdist.Formula(lambda w: math.sqrt(w[0] - 0.1), n=3))


def test_a_history_and_a_log_get_no_symbols(capsys):
    history = {"values": []}

    def logged(w):
        history["values"].append(value := float(w @ w))
        print(f"{value:.3f}")
        return value

    assert dmdist.minimize(dmdist.Formula(logged, n=4)).fun == pytest.approx(0.25)
    assert {type(value) for value in history["values"]} == {float}
    assert "0.250" in capsys.readouterr().out


@pytest.mark.parametrize("convert", [lambda x: float(x[0]), lambda x: x.astype(float)[0], max])
def test_a_black_box_that_asks_for_floats_gets_floats(convert):
    seen = set()

    def simulator(x):
        seen.add(type(value := convert(x)))
        return value

    assert dmdist.minimize(dmdist.DM(simulator, n=2), m=4).evaluation == "python"
    assert seen <= {float, np.float64}


GUARDS = {
    "a root": lambda w, R, t: math.sqrt(w @ (R.T @ R) @ w) < t,
    "a variance": lambda w, R, t: not np.var(R @ w) > t * t,
    "an equality": lambda w, R, t: w[0] + 1 == 4 * t,
    "a closed side": lambda w, R, t: w[0] <= t - 0.25,
    "an open side": lambda w, R, t: w[0] < t - 0.25,
    "any row": lambda w, R, t: np.any(R @ w <= -8 * t),
    "all rows": lambda w, R, t: not (pd.DataFrame(R) @ w > -8 * t).all(),
    "the sum": lambda w, R, t: not np.isclose(w.sum(), 1) or w[0] * w[1] > t / 2,
}


@pytest.mark.parametrize("name", GUARDS)
def test_a_guard_is_passed_only_if_it_never_fires(name):
    passed = 0
    for seed in seeds(30):
        random = np.random.default_rng(seed)
        R, t = random.normal(size=(random.choice([3, 250]), 3)), random.choice([0, 0.25, 0.5, 9])

        def guarded(w, R=R, t=t):
            return -1.0 if GUARDS[name](w, R, t) else w @ w

        try:
            result = dmdist.minimize(dmdist.Formula(guarded, n=3), m=16)
        except dmdist.ProblemError as refusal:
            assert "may go either way" in str(refusal), seed
            continue
        assert result.fun == pytest.approx(min(map(guarded, grid_points(3, 16)))), seed
        passed += 1
    assert passed >= 3


def test_all_of_many_rows_is_a_constraint():
    R = np.random.default_rng(0).normal(1, 1, (400, 4))
    problem, floor = dmdist.Formula("x @ x + 3 * x1", n=4), -0.7
    whole = dmdist.minimize(problem, constraints=lambda w: np.all(R @ w >= floor))
    assert whole.fun == pytest.approx(
        dmdist.minimize(problem, constraints=lambda w: R @ w >= floor).fun
    )
    assert whole.fun > dmdist.minimize(problem).fun + 1e-4


class Asset:
    def __init__(self, fee):
        self.fee = fee

    def cost(self, share):
        return self.fee * math.sqrt(share)


def test_objects_in_a_list_are_traced_and_still_serve_as_keys():
    assets = [Asset(fee) for fee in (3.0, 1.0, 2.0)]
    taxed = {assets[1]}

    def f(w):
        return sum(a.cost(x) + 5 * x * (a in taxed) for a, x in zip(assets, w))

    assert dmdist.minimize(dmdist.Formula(f, n=3), m=4).counts.tolist() == [0, 0, 4]
