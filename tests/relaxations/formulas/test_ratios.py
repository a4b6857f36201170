"""Ratios at a level, and the rules that go with them, against enumeration and dense sampling."""

import itertools

import families
import numpy as np
import pandas as pd
import pytest
import random_ratios
from deployment import SLOW
from oracles import grid_points, seeds
from scipy.special import expit, logsumexp
from scipy.stats import gmean, kurtosis, moment, skew

import dmdist
from benchmarks.families import market

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
EACH_FAMILY = pytest.mark.parametrize("family", random_ratios.FAMILIES)


def restricted(random, n, m):
    """Options of some kind, and a test of the points that keep them."""
    row, options = random.normal(size=n), families.random_bounds(random, n, m)
    options.pop("total", None)
    options = options if len(grid_points(n, m, **options)) and random.random() < 0.4 else {}
    more, keeps = (
        ({}, lambda x: True),
        ({}, lambda x: True),
        (
            {"constraints": dmdist.Constraint(row, upper=row.mean())},
            lambda x: row @ x <= row.mean(),
        ),
        ({"constraints": "x1 * x2 <= 0.1"}, lambda x: x[0] * x[1] <= 0.1),
        ({"max_nonzero": n - 1}, lambda x: np.count_nonzero(x) < n),
        ({"constraints": "sum(x > 0.3) <= 1"}, lambda x: np.sum(x > 0.3) <= 1),
    )[random.integers(6)]
    return options, more, keeps


def check(f, n, random, **given):
    """Solves on a grid and on the whole simplex, and returns the relaxations that ran."""
    m = int(random.choice([7, 11, 13]))
    bounds, more, keeps = restricted(random, n, m)
    values = [f(x) for x in grid_points(n, m, **bounds) if keeps(x)]
    if not (values and np.ptp(values)):
        return None
    problem, options = dmdist.Formula(f, n=n), {"backend": "serial", **bounds, **more, **given}
    size = np.ptp(values) + 1e-3 * abs(min(values))
    on_grid = dmdist.minimize(problem, m=m, **options)
    assert on_grid.success and on_grid.fun == pytest.approx(min(values), rel=1e-11, abs=1e-9 * size)
    limit = int(random.choice([3, 40, 3000, 3000]))
    whole = dmdist.minimize(problem, tol=1e-5 * size, node_limit=limit, **options)
    points = grid_points(n, 3 * m if n < 4 else m, **bounds)
    if whole.x is not None:
        near = (whole.x + share * (x - whole.x) for x in points[::5] for share in (1e-3, 3e-2))
        points = [*points, *near]
    assert whole.bound <= min(f(x) for x in points if keeps(x)) + 1e-9 * size
    assert whole.gap <= whole.tol or whole.status == "node_limit"
    return whole


@EACH_FAMILY
@SLOW
def test_a_grid_is_solved_and_no_sample_is_below_the_bound(family, force):
    force(first_look_work=())
    closed = []
    for seed in seeds(24):
        random = np.random.default_rng(seed)
        f = family(random, n := int(random.integers(2, 5)))
        try:
            result = check(f, n, random, local_search=seed % 4 > 0)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        closed += [result.success] if result else []
    assert np.mean(closed) > 0.5


@pytest.mark.parametrize(
    ("family", "way", "name"),
    [
        (random_ratios.moments, "bernstein formula", "bernstein"),
        (random_ratios.drawdown, "convex", "tangent"),
        (random_ratios.ratio, "lp", "lp"),
    ],
)
@SLOW
def test_each_relaxation_that_may_serve_them_is_valid(family, way, name, force):
    force(name, formula_relaxation=way)
    for seed in seeds(20):
        random = np.random.default_rng([seed, 1])
        f = family(random, n := int(random.integers(2, 5)))
        try:
            check(f, n, random, local_search=seed % 2 > 0)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


def test_secants_leave_a_grid_to_be_branched_on(force):
    force("tangent", formula_relaxation="convex")
    random = np.random.default_rng([33, 1])
    n = int(random.integers(2, 5))
    assert check(random_ratios.drawdown(random, n), n, random)


@pytest.mark.parametrize("family", [random_ratios.drawdown, random_ratios.eigenvalue])
def test_they_serve_as_constraints(family):
    for seed in seeds(20):
        random = np.random.default_rng([seed, 2])
        g, a, points = family(random, 3), random.normal(size=3), grid_points(3, 12)
        values = np.array([g(x) for x in points])
        most = np.quantile(values, 0.4) + 1e-3 * np.ptp(values)
        options = {"constraints": dmdist.Constraint(g, upper=most), "backend": "serial"}
        least = (points[values <= most] @ a).min()
        problem = dmdist.Formula(lambda x, a=a: a @ x, n=3)
        assert dmdist.minimize(problem, m=12, **options).fun == pytest.approx(least), seed
        assert dmdist.minimize(problem, node_limit=500, **options).bound <= least + 1e-9, seed


@SLOW
def test_a_better_point_gives_a_new_level_and_a_checkpoint_resumes_at_any(tmp_path):
    R = market(6, 3, 250)[0]
    problem = dmdist.Formula(lambda w: kurtosis(R @ w), n=6)
    whole = dmdist.minimize(problem, local_search=False, backend="serial")
    assert sum("level" in step.reason for step in whole.plan) > 1
    options, stops = {"local_search": False, "checkpoint": tmp_path / "c", "node_limit": 400}, 0
    while not (result := dmdist.minimize(problem, backend="serial", **options)).success:
        assert result.bound <= whole.fun
        stops += 1
    assert stops > 2 and result.fun == pytest.approx(whole.fun, abs=whole.tol)


def test_a_ratio_of_quadratics_in_whole_numbers_and_with_choices():
    _, mu, S = market(4, 0)
    blocks = {"lots": dmdist.Integer(0, 6, size=4), "fee": dmdist.Choice([0.0, 0.02])}

    def reward(v):
        return (mu @ v["lots"] + v["fee"]) / (v["lots"] @ S @ v["lots"] + 0.01 + v["fee"])

    lots = map(np.array, itertools.product(range(7), repeat=4))
    best = max(reward({"lots": k, "fee": fee}) for k in lots for fee in (0.0, 0.02))
    assert dmdist.maximize(dmdist.Formula(reward, variables=blocks)).fun == pytest.approx(best)


@pytest.mark.parametrize(("rows", "k"), [(250, 1), (120, 2), (16, 5)])
def test_the_largest_of_many_rivals_is_bounded_closely_from_above(rows, k):
    for seed in range(4):
        A = np.random.default_rng(seed).normal(size=(rows, 5))
        A = A.round() if seed % 2 else A  # With ties.
        # For each choice of k rows, the least point is a projection onto the simplex.
        means = A[np.array(list(itertools.combinations(range(rows), k)))].mean(axis=1)
        shifts = (np.sort(means / 8)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, 6)
        points = np.maximum(means / 8 - shifts.max(axis=1, keepdims=True), 0)
        least = (points * (4 * points - means)).sum(axis=1).min()
        problem = dmdist.Formula(lambda x, A=A: 4 * x @ x - np.sort(A @ x)[-k:].mean(), n=5)
        result = dmdist.minimize(problem, tol=1e-6, node_limit=5000, backend="serial")
        assert result.success and result.bound <= least <= result.fun + 1e-12


def test_an_e_optimal_design_is_the_known_one():
    """For a quadratic on [-1, 1] it has weights 0.2, 0.6 and 0.2, and the value 0.2."""
    V = np.vander(np.linspace(-1, 1, 21), 3)
    result = dmdist.maximize(dmdist.Formula(lambda w: np.linalg.eigvalsh(V.T * w @ V)[0], n=21))
    assert result.nodes == 1 and result.fun == pytest.approx(0.2)
    assert result.x[::10] == pytest.approx([0.2, 0.6, 0.2], abs=1e-3)
    text = dmdist.Formula("min(eigvalsh(V.T @ diag(x) @ V))", n=21, constants={"V": V})
    assert dmdist.maximize(text).fun == pytest.approx(0.2)


R6, R20 = market(6, 1, 250)[0], market(20, 2, 250)[0]
TABLE = pd.DataFrame(R20)
P = np.random.default_rng(0).uniform(0.02, 0.98, (4, 3000))
Y = np.random.default_rng(1).random(3000) < P[:2].mean(axis=0)
V = np.vander(np.linspace(-1, 1, 15), 4)


def wealth(w):
    return np.cumprod(1 + R6[:100] @ w / 3)


def worst_fall(w):
    value = peak = 1 + R6[0] @ w / 3
    worst = 0.0
    for r in R6[1:100] @ w / 3:
        value = value * (1 + r)
        peak = max(peak, value)
        worst = max(worst, 1 - value / peak)
    return worst


def scores(w):
    return np.array([3 * w[0] + w[1] * w[2], 1.5 - 2 * w @ w - w[0], 4 * w[1] * w[3] + w[2]]) - 0.2


SPELLINGS = {
    "omega": (
        20,
        lambda w: (r := R20 @ w)[r > 0].sum() / r[r < 0].sum(),
        lambda w: -(TABLE @ w).clip(lower=0).mean() / (-TABLE @ w).clip(lower=0).mean(),
        lambda w: -(abs(r := R20 @ w) + r).sum() / (abs(r) - r).sum(),
    ),
    "sortino": (
        20,
        lambda w: -(r := R20 @ w).mean() / np.sqrt((r[r < 0] ** 2).sum() / len(r)),
        lambda w: -(r := R20 @ w).mean() / np.sqrt(np.mean(np.minimum(r, 0) ** 2)),
        lambda w: -(r := TABLE @ w).mean() / r.where(r < 0, 0).pow(2).mean() ** 0.5,
    ),
    "a guarded sharpe": (
        20,
        lambda w: -(r := R20 @ w).mean() / r.std(),
        lambda w: -(r := R20 @ w).mean() / np.maximum(r.std(), 1e-9),
        lambda w: np.where((r := R20 @ w).std() > 0, -r.mean() / r.std(), 0),
    ),
    "kurtosis": (
        6,
        lambda w: kurtosis(R6 @ w, fisher=False),
        lambda w: np.mean((((r := R6 @ w) - r.mean()) / r.std()) ** 4),
        lambda w: np.mean(((r := R6 @ w) - r.mean()) ** 4) / r.std() ** 4,
    ),
    "skewness": (
        6,
        lambda w: skew(R6 @ w),
        lambda w: np.mean((((r := R6 @ w) - r.mean()) / r.std()) ** 3),
        lambda w: moment(r := R6 @ w, 3) / r.var() ** 1.5,
    ),
    "four moments": (
        20,
        lambda w: 3 * (r := R20 @ w).var() - 7 * moment(r, 3) + 14 * moment(r, 4) - r.mean(),
        lambda w: np.mean((d := (R20 - R20.mean(0)) @ w) ** 2 * (3 - 7 * d + 14 * d**2) - R20 @ w),
        lambda w: (
            3 * w @ np.cov(R20.T, bias=True) @ w
            - 7 * moment(r := R20 @ w, 3)
            + 14 * moment(r, 4)
            - r.mean()
        ),
    ),
    "entropic risk": (
        20,
        lambda w: (z := 0.01 + w[0] / 9) * (logsumexp(-R20 @ w / z) - np.log(25)),
        lambda w: (z := 0.01 + w[0] / 9) * np.log(np.exp(-(R20 @ w) / z).mean() / 0.1),
        lambda w: logsumexp(-R20 @ w * (1 / (z := 0.01 + w[0] / 9)), b=1 / 25) * z,
    ),
    "drawdown": (
        6,
        lambda w: abs(((W := wealth(w)) / np.maximum.accumulate(W) - 1).min()),
        lambda w: (((W := pd.Series(wealth(w))).cummax() - W) / W.cummax()).max(),
        worst_fall,
    ),
    "log loss": (
        4,
        lambda w: -np.where(Y, np.log(p := np.clip(w @ P, 1e-15, 1 - 1e-15)), np.log(1 - p)).mean(),
        lambda w: -np.mean(Y * np.log(p := np.tensordot(w, P, 1)) + (1 - Y) * np.log1p(-p)),
        lambda w: -np.log(np.where(Y, p := np.einsum("k,kn", w, P), 1 - p).clip(1e-15)).mean(),
    ),
    "desirability": (
        4,
        lambda w: -(np.prod(np.clip(scores(w), 0, 1)) ** (1 / 3)),
        lambda w: -gmean(np.minimum(np.maximum(scores(w), 0), 1)),
        lambda w: -(np.where((s := scores(w)) < 0, 0, np.where(s > 1, 1, s)).prod() ** (1 / 3)),
    ),
    "e-optimality": (
        15,
        lambda w: -np.linalg.eigvalsh(V.T @ np.diag(w) @ V)[0],
        lambda w: np.linalg.eigvals(-np.einsum("k,ki,kj", w, V, V)).real.max(),
        lambda w: -1 / np.linalg.eigvalsh(np.linalg.inv(V.T * w @ V))[-1],
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_three_spellings_close_within_three_times_one_anothers_nodes(name):
    n, *spellings = SPELLINGS[name]
    options = {"tol": 1e-6, "backend": "serial", "node_limit": 100_000}
    results = [dmdist.minimize(dmdist.Formula(f, n=n), **options) for f in spellings]
    nodes = [result.nodes for result in results]
    assert all(result.success for result in results) and max(nodes) <= 3 * min(nodes), nodes
    assert np.ptp([result.fun for result in results]) <= 1e-6


def test_the_clips_of_many_rows_are_dropped_before_they_are_laid_out(monkeypatch):
    wanted = dmdist.minimize(dmdist.Formula(SPELLINGS["log loss"][2], n=4))
    monkeypatch.setattr("dmdist.frontend.problems.expressions._MANY_ROWS", 1000)
    monkeypatch.setattr("dmdist.model.layout.MOST_ENTRIES", 3 * len(Y))
    result = dmdist.minimize(dmdist.Formula(SPELLINGS["log loss"][1], n=4))
    assert result.fun == pytest.approx(wanted.fun)


@pytest.mark.parametrize(
    ("f", "least"),
    [
        (lambda x: 1 / np.sum([1, 2, 3] / x), 0.0),
        (gmean, 0.0),
        (lambda x: np.sum(x**-2.0) ** -0.5, 0.0),
        (lambda x: (x[0] * x[2]) ** (1 + x[1]), 0.0),
        (lambda x: expit(np.log(x[0]) - np.log1p(x[1])), 0.0),
        (lambda x: np.where(x > 0, np.log(x), 0) @ x, -np.log(3)),
        (lambda x: x @ np.log(np.where(x > 0, x, 1)), -np.log(3)),
        (lambda x: 0.0 ** (x[0] + 0.1) + x @ x, 1 / 3),
    ],
)
def test_a_formula_is_solved_where_only_a_part_of_it_is_infinite(f, least):
    result = dmdist.minimize(dmdist.Formula(lambda x: f(x), n=3))
    assert result.success and result.fun == pytest.approx(least, abs=1e-6)


def test_a_formula_that_cannot_be_bounded_is_not_called_undefined_where_it_has_a_value():
    with pytest.raises(dmdist.ProblemError, match="its value there is 2") as refusal:
        dmdist.maximize(dmdist.Formula(lambda x: min(1, x[0] / x[1]) + x[2], n=3))
    assert "undefined" not in str(refusal.value)
