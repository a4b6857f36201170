"""Blocks, integers, counts and fees, against enumeration."""

import itertools
import json
import math
import os
import signal
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import random_decisions
from clusters import start_python, wait_until
from deployment import SLOW
from families import Opaque
from oracles import seeds
from scipy.optimize import minimize

import dmdist
from benchmarks.instances import sample_covariance

SERIAL = {"backend": "serial"}


def solved(case, **options):
    return dmdist.minimize(case.problem, constraints=case.constraints, **SERIAL, **options)


def check_closed(case, **options):
    result = solved(case, **options)
    random_decisions.check(case, result)
    assert result.status in ("optimal", "infeasible"), case.kind


@pytest.mark.parametrize(
    "cases", [seeds(150), pytest.param(range(len(random_decisions.KINDS)), marks=SLOW)]
)
@SLOW
def test_every_block_with_every_objective_and_constraint(cases):
    for seed in cases:
        check_closed(random_decisions.draw(seed))


@pytest.mark.parametrize("relaxation", ["mccormick", "lp", "convex"])
def test_the_same_with_each_relaxation_of_formulas(relaxation, force):
    names = {"mccormick": "linear", "convex": "tangent"}
    force(names.get(relaxation, relaxation), formula_relaxation=relaxation)
    for seed in seeds(30):
        case = random_decisions.draw(10_000 + seed)
        random_decisions.check(case, solved(case, node_limit=300))


def test_the_same_without_local_search_and_with_a_relative_gap():
    for seed in seeds(30):
        case = random_decisions.draw(20_000 + seed)
        check_closed(case, local_search=False)
        result = solved(case, rel_tol=0.2)
        random_decisions.check(case._replace(exact=False), result)
        assert not result.success or result.gap <= max(0.2 * abs(result.fun), 1e-4)


def test_a_maximum_is_the_minimum_of_the_opposite():
    for seed in seeds(20):
        case = random_decisions.draw(40_000 + seed)
        opposite = dmdist.Formula(lambda v, f=case.f: -f(v), variables=case.variables)
        result = dmdist.maximize(opposite, constraints=case.constraints, **SERIAL)
        random_decisions.check(case, replace(result, fun=-result.fun, bound=-result.bound))
        assert all(each.fun <= each.bound + 1e-9 * case.unit for each in result.history)


def problem_of_kind(kind, random, n):
    Q, c = random.uniform(0, 1, (n, n)), random.uniform(0, 6, n)
    root = dmdist.black_box(math.sqrt, increasing=True, concave=True)
    return {
        "quadratic": lambda: dmdist.Quadratic(Q - 0.3, -c),
        "polynomial": lambda: dmdist.Polynomial(
            {tuple(random.integers(0, 3, n)): a for a in c - 3}
        ),
        "dm": lambda: dmdist.DM(Opaque(lambda x: x @ Q @ x), Opaque(lambda x: c @ x), n=n),
        "lipschitz": lambda: dmdist.Lipschitz(Opaque(lambda x: np.sin(x @ Q).sum()), n * n, n=n),
        "grey box": lambda: dmdist.Formula(lambda x: x @ Q @ x - root(x) @ c + (x > 0).sum(), n=n),
    }[kind]()


@pytest.mark.parametrize("kind", ["quadratic", "polynomial", "dm", "lipschitz", "grey box"])
def test_integers_in_each_kind_of_problem(kind):
    for seed in seeds(3):
        random = np.random.default_rng(seed)
        problem, integer = problem_of_kind(kind, random, 3), [True, True, bool(seed % 2)]
        total, most = [None, (1, 4), 4][seed % 3], int(random.integers(2, 4))
        points = np.array(
            list(itertools.product(*(np.arange(0, 3.1, 1 if i else 0.25) for i in integer)))
        )
        least, greatest = np.resize(total or (0, 9), 2)
        points = points[(least <= points.sum(axis=1)) & (points.sum(axis=1) <= greatest)]
        best = min(map(problem, points[np.count_nonzero(points, axis=1) <= most]))
        options = {"integer": integer, "total": total, "upper": 3, "max_nonzero": most}
        result = dmdist.minimize(problem, tol=0.02, **options, **SERIAL)
        assert result.success and result.bound - 1e-9 <= best and result.fun <= best + 0.02
        assert np.array_equal(result.x[integer], np.rint(result.x[integer]))
        assert np.count_nonzero(result.x) <= most and result.fun == problem(result.x)


def test_a_solve_that_is_stopped_again_and_again_keeps_its_bound_and_resumes(tmp_path, force):
    force(nodes_a_combination=3)
    resumed = 0
    for seed in seeds(20):
        case, path, nodes = random_decisions.draw(30_000 + seed), tmp_path / f"{seed}.ckpt", 0
        for turn in itertools.count():
            result = solved(case, checkpoint=path, node_limit=2 + nodes)
            random_decisions.check(case, result)
            assert nodes <= result.nodes <= 2 + 2 * nodes and turn < 30
            nodes, resumed = result.nodes, resumed + bool(turn)
            if result.status != "node_limit":
                break
    assert resumed > 20


KILLED = """
import sys, dmdist
from benchmarks.instances import sample_covariance
Q = 1e4 * sample_covariance(220, 0)
variables = {"w": dmdist.Simplex(220), "fee": dmdist.Choice([0.02, 0.012, 0.03])}
cost = lambda v: v["w"] @ Q @ v["w"] + v["fee"] * (v["w"] > 0).sum()
problem = dmdist.Formula(cost, variables=variables)
files = {"checkpoint": sys.argv[1], "checkpoint_interval": 0.01} if sys.argv[1:] else {}
result = dmdist.minimize(problem, backend="serial", **files)
print(result.status, round(result.fun, 6), result["fee"], result.history[0].nodes > 0)
"""


def saved_nodes(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["nodes"]


@SLOW
def test_a_killed_solve_resumes_to_the_same_answer(tmp_path):
    path = tmp_path / "run.ckpt"
    with start_python("-c", KILLED, path) as process:
        wait_until(lambda: path.exists() and saved_nodes(path) > 1500)
        os.kill(process.pid, signal.SIGKILL)
    again, whole = (start_python("-c", KILLED, *given).communicate()[0] for given in ([path], []))
    assert again.split()[:3] == whole.split()[:3] and again.split()[::3] == ["optimal", "True"]


def least_over_pieces(f, pieces, rule):
    """The least of a function that is convex wherever each variable keeps to one of its pieces."""
    best = math.inf
    for cell in itertools.product(*pieces):
        lo, hi = np.transpose(cell)
        if lo.sum() - 1e-12 <= 1 <= hi.sum() + 1e-12 and rule(lo < hi):
            start = lo + (hi - lo) * (1 - lo.sum()) / max((hi - lo).sum(), 1e-9)
            total = {"type": "eq", "fun": lambda x: x.sum() - 1}
            found = minimize(f, start, args=(lo < hi,), bounds=cell, constraints=total, tol=1e-13)
            best = min(best, found.fun)
    return best


@pytest.mark.parametrize("kind", ["sectors", "trades", "fees", "least"])
def test_the_perspective_bound_against_a_local_solve_of_each_cell(kind):
    for seed in seeds(4):
        random, n = np.random.default_rng(seed), 5
        Q, trading = 1e4 * sample_covariance(n, seed), kind in ("trades", "fees")
        old, least = random.dirichlet(np.ones(n)) * trading, 0.17 * (kind == "least")
        fees = random.uniform(0, 0.1, n) * (kind == "fees")
        rule = {
            "sectors": lambda on: (on[:3].sum() <= 1) & (on[3:].sum() <= 1),
            "trades": lambda on: on.sum() <= 3,
            "fees": lambda on: on.sum() <= 4,
            "least": lambda on: on.sum() >= 4,
        }[kind]

        def f(x, on, Q=Q, fees=fees):
            return x @ Q @ x + on @ fees

        result = dmdist.minimize(
            dmdist.Formula(lambda x, f=f, old=old: f(x, x != old), n=n),
            constraints=lambda x, rule=rule, old=old: rule(x != old),
            threshold=least,
        )
        best = least_over_pieces(f, [[(held, held), (least, 1)] for held in old], rule)
        assert result.bounding == "perspective" and result.bound <= best + 1e-9
        assert result.success and result.fun == pytest.approx(best, abs=result.tol)


RISK = 1e4 * sample_covariance(30, 1)
OLD = np.random.default_rng(1).dirichlet(np.full(30, 3))


def variance(w):
    return w @ RISK @ w


@pytest.mark.parametrize(
    "count",
    [
        lambda w: (w > 0).sum(),
        lambda w: np.count_nonzero(w),
        lambda w: np.ones(30) @ (w != 0),
        lambda w: 30 - (w == 0).sum(),
        lambda w: np.sign(w).sum(),
        lambda w: np.where(w > 0, 1, 0).sum(),
        lambda w: sum(each > 0 for each in w),
        lambda w: (np.abs(w) > 0).mean() * 30,
    ],
)
def test_a_count_gets_the_bound_of_max_nonzero_however_it_is_written(count):
    problem = dmdist.Formula(variance, n=30)
    option = dmdist.minimize(problem, max_nonzero=4)
    written = dmdist.minimize(problem, constraints=lambda w: count(w) <= 4)
    assert written.fun == pytest.approx(option.fun, abs=written.tol)
    assert written.bounding == "perspective" and written.nodes <= 2 * option.nodes + 5


def by_sector(w):
    return w.reshape(10, 3).sum(axis=1)


@pytest.mark.parametrize(
    ("rule", "threshold"),
    [
        (lambda w: (w.reshape(10, 3) > 0).any(axis=1).sum() <= 2, 0),
        (lambda w: (by_sector(w) > 0).sum() >= 10, 0.05),
        (lambda w: ((w[:15] > 0) & (w[15:] > 0)).sum() == 0, 0),
        (lambda w: [by_sector(w) <= 0.2, by_sector(w) @ (by_sector(w) > 0.075) <= 0.4], 0),
        (lambda w: ((w != OLD) & (np.abs(w - OLD) < 0.03)).sum() == 0, 0),
    ],
)
def test_rules_on_groups_and_logic_get_the_perspective_bound(rule, threshold):
    problem = dmdist.Formula(lambda w: np.linalg.norm(np.linalg.cholesky(RISK).T @ w) ** 2, n=30)
    result = dmdist.minimize(problem, constraints=rule, threshold=threshold, node_limit=20_000)
    assert result.success and result.bounding == "perspective" and result.violation < 1e-9
    assert result.fun > dmdist.minimize(problem, threshold=threshold).fun + 1e-4


def test_no_trade_is_found_before_any_node():
    def few(w):
        return np.count_nonzero(w - OLD) <= 1

    for f in (variance, lambda w: np.sin(9 * np.cumsum(w)).sum()):
        result = dmdist.minimize(dmdist.Formula(f, n=30), constraints=few, node_limit=0)
        assert np.array_equal(result.x, OLD)


@pytest.mark.parametrize("f", [variance, lambda w: np.exp(RISK[:3] @ w).sum()])
def test_a_least_count_with_no_least_size_has_no_minimum(f):
    problem, most = dmdist.Formula(f, n=30), lambda w: np.count_nonzero(w) >= 29
    with pytest.raises(dmdist.OptionError, match=r"no minimum.*threshold") as raised:
        dmdist.minimize(problem, constraints=most)
    assert not raised.value.result.success
    result = dmdist.minimize(problem, constraints=most, threshold=0.01)
    assert result.success and (result.x >= 0.01).sum() >= 29


def test_a_least_count_that_does_not_bind_is_no_fault():
    problem = dmdist.Formula(variance, n=30)
    result = dmdist.minimize(problem, constraints=lambda w: (w > 0).sum() >= 2)
    assert result.fun == pytest.approx(dmdist.minimize(problem).fun, abs=result.tol)


def test_fees_may_use_up_their_limit_to_the_last_digit():
    problem = dmdist.Formula(variance, n=30)
    by_fees = dmdist.minimize(problem, constraints=lambda w: (w != OLD) @ np.full(30, 0.1) <= 0.3)
    assert np.count_nonzero(by_fees.x - OLD) == 3


def test_a_ratio_keeps_its_bound_with_integers():
    random = np.random.default_rng(0)
    price, mean, Q = random.uniform(20, 90, 12), random.uniform(0, 1, 12), RISK[:12, :12]

    def sharpe(k):
        return (mean @ (price * k) - 9 * (k != 0).sum()) / np.sqrt((price * k) @ Q @ (price * k))

    budget = dmdist.Constraint(price, 9800, 10_000)
    result = dmdist.maximize(
        dmdist.Formula(sharpe, n=12), integer=True, total=None, constraints=budget, rel_tol=1e-4
    )
    assert result.success and result.bounding == "tangent" and result.nodes < 2000
    assert np.array_equal(result.x, result.counts)


def test_a_logarithm_is_seen_to_be_defined_on_its_own_simplex():
    returns = np.random.default_rng(0).uniform(-0.6, 0.7, (200, 20))

    def loss(v):
        return -np.log1p(returns @ v["w"]).mean() + (v["t"] - 50 - 5 * v["w"][0]) ** 2

    variables = {"w": dmdist.Simplex(20), "t": dmdist.Real(40, 90)}
    result = dmdist.minimize(dmdist.Formula(loss, variables=variables))
    alone = dmdist.minimize(dmdist.Formula(lambda w: -np.log1p(returns @ w).mean(), n=20))
    assert result.nodes <= 2 and result.fun == pytest.approx(alone.fun, abs=result.tol)


def test_an_equilibrium_of_a_game_is_found_on_its_simplices():
    payoffs = np.random.default_rng(36).uniform(size=(4, 3, 3, 3, 3))

    def regret(v):
        lost = 0
        for i in range(4):
            pay = np.moveaxis(payoffs[i], i, 0)
            for j in reversed([j for j in range(4) if j != i]):
                pay = pay @ v[f"p{j}"]
            lost += np.sum(np.maximum(pay - pay @ v[f"p{i}"], 0) ** 2)
        return lost

    players = {f"p{i}": dmdist.Simplex(3) for i in range(4)}
    assert dmdist.minimize(
        dmdist.Formula(regret, variables=players), tol=1e-9, node_limit=2000
    ).success
