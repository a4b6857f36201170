"""max_nonzero and threshold."""

import json

import families
import forcing
import numpy as np
import pytest
import random_constraints
from oracles import seeds
from random_cardinality import check_quadratic, drawn_problem, no_constraints
from random_constraints import KINDS, OBJECTIVES, check_off_grid, check_on_grid

import dmdist
from benchmarks import instances, public
from dmdist.tuning import tuned

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OFF_GRID = {"tol": 1e-4, "node_limit": 2000, "backend": "serial"}
RISK = dmdist.Quadratic(np.diag([1.0, 2.0, 4.0, 8.0]), names=list("abcd"))


@pytest.mark.parametrize("family", OBJECTIVES)
def test_every_objective_against_its_grid(family):
    for seed in seeds(14):
        kind = [no_constraints, *KINDS, no_constraints, no_constraints][seed % 7]
        seed += 1000 * OBJECTIVES.index(family)
        check_on_grid(family, kind, seed, drawn_problem, backend="serial")
        if seed % 2:
            check_off_grid(family, kind, seed, drawn_problem, **OFF_GRID)


@pytest.mark.parametrize(
    ("way", "family"),
    [
        (forcing.cutting_planes, families.formula),
        (forcing.tangent_planes, random_constraints.convex),
    ],
)
def test_with_solved_relaxations(way, family, force):
    way(force)
    for seed in seeds(15):
        check_on_grid(family, no_constraints, seed, drawn_problem, backend="serial")
        check_off_grid(family, no_constraints, seed, drawn_problem, **OFF_GRID)


@pytest.mark.parametrize("shape", ["convex", "singular", "indefinite"])
def test_a_quadratic_against_all_its_supports(shape):
    for seed in seeds(40):
        check_quadratic(shape, seed, backend="serial", local_search=bool(seed % 2))


@pytest.mark.parametrize(
    ("shape", "change", "bounding"),
    [
        ("indefinite", "qp_first_look_work", "semidefinite"),
        ("convex", "perspective_nodes", "perspective"),
    ],
)
def test_the_same_in_a_second_attempt(shape, change, bounding, force):
    force(bounding, few_products=-1, **{change: 0})
    results = [check_quadratic(shape, seed, backend="serial") for seed in seeds(30)]
    assert any(result and result.bounding == bounding and result.nodes > 1 for result in results)


def test_the_perspective_bound_agrees_with_the_support_search():
    for seed in seeds(4):
        problem = dmdist.Quadratic(instances.sample_covariance(18, seed))
        sparse = dmdist.minimize(problem, max_nonzero=3 + seed % 3, local_search=False)
        with tuned(few_variables=18):
            supports = dmdist.minimize(problem, max_nonzero=3 + seed % 3)
        assert (sparse.bounding, supports.bounding) == ("perspective", "stationary")
        assert sparse.bound <= supports.fun == pytest.approx(sparse.fun, rel=1e-8)


def test_a_tracking_error_gets_the_perspective_bound():
    returns = np.random.default_rng(0).normal(0, 0.01, (120, 25))
    index = returns @ np.random.default_rng(1).dirichlet(np.ones(25))
    error = dmdist.Formula(lambda w: np.std(returns @ w - index), n=25)
    result = dmdist.minimize(error, max_nonzero=5)
    assert result.success and result.bounding == "perspective" and np.count_nonzero(result.x) == 5


@pytest.mark.parametrize(("k", "least"), public.TEN_ASSETS)
def test_or_librarys_ten_assets(k, least, data):
    risk = dmdist.Quadratic(dmdist.read_matrix(data / "portfolio" / f"port{k}.txt"))
    floor = [] if least is None else dmdist.Constraint(public.mean_returns(data, k), lower=least)
    result = dmdist.minimize(risk, max_nonzero=10, threshold=0.01, constraints=floor)
    assert result.success and result.fun == pytest.approx(public.TEN_ASSETS[k, least], rel=1e-6)


@pytest.mark.parametrize("name", public.BUY_IN)
def test_buy_in_thresholds(name, data):
    Q, means, least, lows, highs = public.buy_in(data, name)
    options = {"threshold": lows, "upper": highs, "constraints": dmdist.Constraint(means, least)}
    result = dmdist.minimize(dmdist.Quadratic(Q), **options, backend="serial")
    assert result.success and result.fun == pytest.approx(public.BUY_IN[name], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"max_nonzero": 3, "upper": 0.3}, "max_nonzero=3: with upper, .* 0.1 short"),
        ({"max_nonzero": 3, "lower": 0.1}, "max_nonzero=3: lower .* 4 variables"),
        ({"threshold": 0.3, "upper": 0.32}, "threshold=0.3: no number of variables"),
        ({"threshold": 0.5, "lower": {"c": 0.1}, "upper": {"c": 0.4}}, "keep 'c' from both"),
        ({"threshold": -0.1}, "not negative"),
        ({"threshold": [0.1, 0.1]}, "one number, or 4"),
        ({"max_nonzero": 2.5}, "max_nonzero"),
        ({"max_nonzero": 2, "eps": 0.1}, "plain simplex"),
    ],
)
def test_limits_at_odds_are_named(options, complaint):
    with pytest.raises(dmdist.OptionError, match=complaint):
        dmdist.minimize(RISK, **options)


def test_a_conflict_with_constraints_is_proven_and_named():
    result = dmdist.minimize(RISK, max_nonzero=1, constraints="0.2 <= a + b <= 0.8")
    assert result.status == "infeasible" and "0.8' and max_nonzero=1 cannot" in result.message


def test_a_start_that_breaks_them_is_no_answer():
    for problem in (RISK, dmdist.Formula("sum(x^1.5)", n=4)):
        assert np.count_nonzero(dmdist.minimize(problem, max_nonzero=2, x0=[0.25] * 4).x) == 2


def test_in_a_sweep_and_a_trade_off():
    runs = dmdist.sweep(RISK, max_nonzero=[3, 1, 2], threshold={"c": 0.2})
    assert [run.fun for run in runs] == pytest.approx([0.64 * 2 / 3 + 0.16, 1, 2 / 3])
    runs = dmdist.trade_off(RISK, at_least="d", levels=[0.1, 0.5], max_nonzero=2, threshold=0.2)
    assert [run.fun for run in runs] == pytest.approx([0.96, 2.25])


def test_in_a_config_and_as_flags(cli, tmp_path):
    (tmp_path / "job.yaml").write_text(
        "problem: {kind: quadratic, names: [a, b, c], matrix: [[1,0,0], [0,2,0], [0,0,4]]}\n"
        "options: {max_nonzero: 2, threshold: {b: 0.4}}"
    )
    assert json.loads(cli("solve", tmp_path / "job.yaml", "--json")[1])["x"] == pytest.approx(
        [0.6, 0.4, 0]
    )
    flags = "--max-nonzero", "1,3", "--threshold", "0.01", "--json"
    rows = json.loads(cli("sweep", tmp_path / "job.yaml", *flags)[1])
    assert [row["fun"] for row in rows] == pytest.approx([1, 4 / 7])
