"""Variables without bounds: no trial box is ever taken for a proof."""

import math

import numpy as np
import pytest
import random_unbounded
from families import Opaque
from oracles import seeds
from random_unbounded import FREE
from scipy.optimize import minimize

import dmdist


def room(least):
    return 1e-7 * (1 + abs(least))


@pytest.mark.parametrize("kind", random_unbounded.KINDS)
def test_the_optimum_is_proven_wherever_it_lies(kind):
    for seed in seeds(10):
        problem, options, least = kind(np.random.default_rng(seed))
        result = dmdist.minimize(problem, backend="serial", **options)
        assert result.success and result.bound <= least + room(least), seed
        assert result.fun == pytest.approx(least, abs=result.tol + 100 * room(least)), seed


@pytest.mark.parametrize("kind", random_unbounded.KINDS)
def test_the_bound_holds_at_every_stop_and_a_checkpoint_goes_on(kind, tmp_path):
    for seed in seeds(2):
        problem, options, least = kind(np.random.default_rng(seed))
        seen = []
        options = options | {"checkpoint": tmp_path / str(seed), "callback": seen.append}
        for limit in (0, *(2**k for k in range(30))):
            result = dmdist.minimize(problem, node_limit=limit, backend="serial", **options)
            bounds = [each.bound for each in (result, *seen, *result.history)]
            assert max(bounds) <= least + room(least), seed
            if result.success:
                break
        assert result.success and result.fun <= least + result.tol + room(least), seed


@pytest.mark.parametrize("distance", [30.0, 1e3, -1e5, 1e11])
def test_a_deeper_well_far_away_is_never_ruled_out(distance):
    wells = dmdist.Formula(
        lambda x: -np.exp(-(x[0] ** 2)) - 2 * np.exp(-((x[0] - distance) ** 2)), n=1
    )
    result = dmdist.minimize(wells, node_limit=20_000, **FREE)
    assert result.bound <= -2 and (not result.success or result.fun < -1.99)


def test_where_nothing_bounds_a_variable_the_result_names_it(tmp_path):
    waves = dmdist.Formula("sin(phase) + sin(1.7 * phase) + size", names=["size", "phase"])
    result = dmdist.minimize(waves, total=None, upper={"size": 1})
    assert result.status == "unproven" and not result.success and "phase" in result.message
    assert result.fun == waves(result.x) < -1.7 and -2.001 < result.bound <= -2
    result.save(tmp_path / "result.json")
    assert dmdist.Result.load(tmp_path / "result.json").status == "unproven"


def test_a_best_point_that_meets_the_bound_of_the_whole_space_is_optimal():
    result = dmdist.minimize(dmdist.Formula("sin(x1) + cos(x2)"), **FREE)
    assert result.success and result.fun == pytest.approx(-2)


@pytest.mark.parametrize("text", ["-x1 + x2", "-log(1 + x1) + x2", "x2 - x1**2", "x2 - x1 * x2"])
def test_an_objective_that_falls_for_ever_is_an_error(text):
    with pytest.raises(dmdist.OptionError, match=r"unbounded: .x1. can rise") as caught:
        dmdist.minimize(dmdist.Formula(text), total=None, upper=[math.inf, 1])
    assert caught.value.result.bound == -math.inf


def test_an_objective_that_turns_only_far_out_is_no_error():
    result = dmdist.minimize(dmdist.Formula("1e-10 * x1**2 - x1"), total=None)
    assert result.success and result.fun == pytest.approx(-2.5e9)


def test_constraints_that_leave_no_point_anywhere_are_infeasible():
    rules = ["x1**2 + x2**2 <= 1", "x1 * x2 >= 2"]
    assert dmdist.minimize(dmdist.Formula("x2"), constraints=rules, **FREE).status == "infeasible"


def test_a_feasible_set_that_no_trial_reaches_is_not_called_infeasible():
    rule = "sin(1e-13 * x1) >= 0.5"
    result = dmdist.minimize(dmdist.Formula("x1"), total=None, constraints=rule, node_limit=5000)
    assert result.status != "infeasible" and result.bound <= 1e13 * math.asin(0.5) * (1 + 1e-9)


def test_a_black_box_gets_its_best_point_and_no_proof():
    rising = dmdist.DM(Opaque(lambda x: x[0] ** 2), Opaque(lambda x: 2 * x[0]), n=1)
    result = dmdist.minimize(rising, total=None, tol=1e-2)
    assert result.status == "unproven" and result.bound == -math.inf and result.fun < -0.98


def test_an_idle_variable_is_not_bounded_where_an_unknown_constraint_may_need_it():
    need = dmdist.Constraint(dmdist.DM(Opaque(lambda x: x[1]), Opaque(lambda x: 50 * x[0]), n=2), 0)
    options = {"total": None, "upper": [1, math.inf], "tol": 1e-2}
    assert dmdist.minimize(dmdist.Formula("-x1", n=2), constraints=need, **options).bound <= -1


def test_each_combination_of_choices_gets_its_own_box():
    centres = {"near": 1.0, "far": 5000.0}
    variables = {"t": dmdist.Real(None, None), "site": dmdist.Choice(list(centres))}

    def cost(v):
        return (v["t"] - centres[v["site"]]) ** 2 - (v["site"] == "far")

    result = dmdist.minimize(dmdist.Formula(cost, variables=variables))
    assert result.success and result["site"] == "far" and result["t"] == pytest.approx(5000)


def test_one_combination_without_a_proof_leaves_the_whole_unproven():
    variables = {"t": dmdist.Real(0, None), "shape": dmdist.Choice(["waves", "bowl"])}

    def cost(v):
        return np.sin(v["t"]) + np.sin(1.7 * v["t"]) if v["shape"] == "waves" else v["t"] ** 2

    result = dmdist.minimize(dmdist.Formula(cost, variables=variables))
    assert result.status == "unproven" and "waves" in result.message and result.bound <= -2


def test_scipys_call_needs_no_bounds():
    random = np.random.default_rng(0)
    rows, signs = random.normal(size=(200, 3)), random.choice([-1, 1], 200)

    def loss(w):
        return np.logaddexp(0, -signs * (rows @ w)).sum()

    ours = minimize(loss, np.zeros(3), method=dmdist.scipy_method)
    assert ours.success and ours.fun == pytest.approx(minimize(loss, np.zeros(3)).fun)
