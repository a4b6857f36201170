"""A plan is shown to the user, and neither a clock nor a limit that is not reached changes it."""

import logging
import time

import numpy as np
import pytest
from families import Opaque

import dmdist
from benchmarks import instances
from dmdist.compiler.clock import now
from dmdist.tuning import tuned

FORMS = np.random.default_rng(0).normal(size=(3, 14))
MEANS = np.random.default_rng(0).uniform(0, 1, 100)
EDGES = np.triu(np.random.default_rng(0).random((160, 160)) < 0.85, 1)


def slow(x):
    time.sleep(2e-4)
    return x @ x + np.sin(x[0])


# Each with the relaxations of its stages.
CASES = {
    "lp": (
        dmdist.Formula(lambda x: np.sin(2 * FORMS @ x).sum() + x @ x, n=14),
        {},
        ["linear", "lp"],
    ),
    "probed": (
        dmdist.Formula(instances.minus_sum_rate(instances.gains(12, 1)), n=12),
        {"tol": 1e-5},
        ["linear", "linear"],
    ),
    "convex": (dmdist.Formula("sum(exp(3 * cumsum(x))) + x @ log(x)", n=30), {}, ["tangent"]),
    "bernstein": (dmdist.Polynomial(instances.dense_polynomial(10, 3, 0)), {}, ["bernstein"]),
    "supports": (dmdist.Quadratic(instances.nowak(200, 0.8, 0)), {}, ["stationary"]),
    "semidefinite": (
        dmdist.Quadratic(instances.nowak(20, 0.5, 0)),
        {"constraints": dmdist.Constraint(*instances.cutting_rows(20, 3, 0)[:1], upper=0.45)},
        ["stationary", "convex", "semidefinite"],
    ),
    "perspective": (
        dmdist.Quadratic(instances.sample_covariance(100, 0)),
        {"max_nonzero": 8, "constraints": dmdist.Constraint(MEANS, lower=0.6)},
        ["perspective", "perspective"],
    ),
    "cliques": (dmdist.Quadratic(-1.0 * (EDGES + EDGES.T)), {}, ["colouring", "colouring"]),
    "black box": (dmdist.DM(Opaque(slow), Opaque(np.max), n=4), {"m": 12}, ["u1"]),
    "screened": (
        dmdist.Quadratic(instances.nowak(4, 0.5, 0)),
        {"m": 14, "constraints": dmdist.Constraint(dmdist.DM(Opaque(slow), n=4), upper=0.5)},
        ["linear"],
    ),
}


def solve(name, **more):
    problem, options, _ = CASES[name]
    with tuned(perspective_nodes=0):
        return dmdist.minimize(problem, **options, backend="serial", **more)


def course(result):
    return result.status, result.plan, result.nfev, result.bound, result.x.tolist()


@pytest.mark.parametrize("name", CASES)
def test_the_plan_has_each_stage_with_its_nodes_and_its_reason(name, caplog):
    with caplog.at_level(logging.INFO, "dmdist"):
        result = solve(name)
    assert result.success and [step.relaxation for step in result.plan] == CASES[name][2]
    assert sum(step.nodes for step in result.plan) == result.nodes
    assert all(step.nodes and step.reason in caplog.text for step in result.plan)


@pytest.mark.parametrize("name", CASES)
def test_a_run_repeats_whatever_limits_it_does_not_reach(name, tmp_path):
    first = solve(name)
    for more in (
        {},
        {"node_limit": first.nodes + 1, "time_limit": 1e4},
        {"checkpoint": tmp_path / "c", "checkpoint_interval": 1e-3},
        {"callback": lambda _: time.sleep(0.02), "target": first.fun - 1},
    ):
        assert course(solve(name, **more)) == course(first), more


@pytest.mark.parametrize("name", CASES)
def test_waiting_away_most_of_the_time_limit_costs_only_the_wait(name, monkeypatch):
    expected, calls = solve(name), []

    def wait_once(_):
        if not calls:  # The solve's clock leaps, as if this had slept for an hour.
            monkeypatch.setattr(time, "monotonic", lambda real=time.monotonic: real() + 3600)
        calls.append(now())

    result = solve(name, time_limit=4000, callback=wait_once)
    assert result.seconds > 3600 and course(result) == course(expected)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case[2]) > 1])
def test_a_later_stage_never_has_a_weaker_bound_or_a_worse_point(name):
    history = solve(name).history
    bounds, values = np.array([(each.bound, each.fun) for each in history]).T
    rounding = 1e-11 * abs(values[-1])
    assert (np.diff(bounds[np.isfinite(bounds)]) >= -rounding).all()
    assert (np.diff(values[np.isfinite(values)]) <= rounding).all()


def test_a_stronger_diagonal_goes_on_with_the_open_tree():
    first, _ = solve("perspective").plan
    before, after = (solve("perspective", node_limit=first.nodes + more) for more in (-1, 1))
    assert len(after.plan) == 2 and after.settled >= before.settled > 0


def test_a_stage_that_starts_again_says_why():
    options = {"total": None, "upper": 1e6, "constraints": "x1 * x2 >= 900"}
    plan = dmdist.minimize(dmdist.Formula("x1 + x2"), **options).plan
    assert "best point" not in plan[0].reason and "best point bounds" in plan[1].reason


def test_a_proof_is_a_stage_with_nodes_of_its_own(tmp_path):
    result = dmdist.minimize(dmdist.Quadratic(np.eye(3) - 1), proof=tmp_path / "p")
    assert len(result.plan) == 2 and sum(step.nodes for step in result.plan) == result.nodes


def test_verbose_tells_the_plan_on_standard_error(cli):
    quiet, verbose = (
        cli("solve", "example:portfolio", "--backend", "serial", *flag)
        for flag in ([], ["--verbose"])
    )
    assert "Stage" not in quiet[1] + quiet[2] + verbose[1]
    assert "Stage 1: " in verbose[2] and "Stage 1 ended after" in verbose[2]
