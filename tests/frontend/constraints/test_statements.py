"""The ways to state a constraint, and what is said when one is wrong or cannot hold."""

import json

import numpy as np
import pandas as pd
import pytest
from families import Opaque
from scipy.optimize import LinearConstraint, NonlinearConstraint

import dmdist
from dmdist import Constraint

NAMES = ["bonds", "real estate", "gold"]
RISK = dmdist.Quadratic(np.diag([1.0, 2.0, 2.0]), names=NAMES)
BACKWARDS = pd.Series({"gold": 1.0, "real estate": 1.0, "bonds": 0.0})


@pytest.mark.parametrize(
    "given",
    [
        "bonds <= 0.2",
        "0.8 <= 'real estate' + gold <= 0.9",
        "x[1] + x[2] = 0.8",
        ["1 - bonds ≥ 0.8", "gold >= 0"],
        lambda w: w[1] + w[2] >= 0.8,
        lambda w: 0.1 <= w["bonds"] <= 0.2,
        lambda w: [w[1:] >= 0.4],
        lambda w: (w[0] <= 0.2) & (w[0] >= 0.1),
        lambda w: BACKWARDS[NAMES] @ w >= 0.8,
        lambda w: BACKWARDS @ w >= 0.8,
        Constraint([0, 1, 1], lower=0.8),
        Constraint({"bonds": 1}, upper=0.2),
        Constraint(BACKWARDS, 0.8, 0.8),
        Constraint(BACKWARDS.to_frame().T, lower=0.8),
        Constraint("bonds ^ 2", upper=0.04),
        Constraint(lambda w: np.exp(w[0]), upper=np.exp(0.2)),
        Constraint(dmdist.Quadratic(np.diag([1.0, 0, 0])), upper=0.04),
        LinearConstraint([[1, 0, 0]], ub=0.2),
        NonlinearConstraint(lambda w: w[1] + w[2], 0.8, np.inf),
        {"type": "ineq", "fun": lambda w, cap: cap - w[0], "args": (0.2,)},
        {"type": "eq", "fun": lambda w: w[0] - 0.2},
    ],
)
def test_each_form_says_the_same(given):
    for options in ({}, {"m": 10}):
        result = dmdist.minimize(RISK, constraints=given, **options)
        assert result.success and result.violation <= 1e-9
        assert result.x == pytest.approx([0.2, 0.4, 0.4], abs=1e-3)
        assert result.fun == pytest.approx(0.68, abs=1e-6)


def test_a_black_box_limits_any_objective():
    share = dmdist.DM(Opaque(lambda x: x[0]), n=3)
    result = dmdist.minimize(RISK, constraints=Constraint(share, upper=0.2), m=10)
    assert result.success and result.counts.tolist() == [2, 4, 4]


@pytest.mark.parametrize(
    ("options", "x"),
    [
        ({"lower": -0.5}, [1.6, -0.1, -0.5]),
        ({"lower": -0.5, "m": 10}, [1.6, -0.1, -0.5]),
        ({"total": (0, 3)}, [1.7, 0, 0]),
        ({"total": (2, 3), "m": 30}, [1.8, 0.1, 0.1]),
        ({"total": None, "lower": -1, "upper": 1}, [1, 0, -1]),
        ({"total": None, "constraints": "2 * x1 + x2 + x3 <= 2"}, [1, 0, 0]),
    ],
)
def test_short_sales_and_other_totals(options, x):
    target = [1.7, 0.0, 0.0 if options.get("total") == (2, 3) else -2.0]
    result = dmdist.minimize(dmdist.Formula(lambda x: ((x - target) ** 2).sum(), n=3), **options)
    assert result.success and result.x == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"total": None, "upper": 1, "m": 5}, "total"),
        ({"constraints": "bonds + gold"}, ">= or == was expected"),
        ({"constraints": lambda w: BACKWARDS.sort_values()[::-1] @ w >= 0.8}, "another order"),
        ({"constraints": "bonds < 0.2"}, "<="),
        ({"constraints": "bond <= 0.2"}, "bonds"),
        ({"constraints": lambda w: w[0] - 0.2}, "compar"),
        ({"constraints": Constraint([1, 1], upper=1)}, "3"),
        ({"constraints": Constraint({"silver": 1}, upper=1)}, "silver"),
        ({"constraints": Constraint([1, 0, 0], 0.5, 0.2)}, "no value is between"),
        ({"constraints": Constraint([1, np.nan, 0], upper=1)}, "finite|undefined"),
        ({"constraints": Constraint(Opaque(np.sum), upper=1)}, "DM, a Lipschitz"),
        ({"constraints": {"type": "less", "fun": np.sum}}, "ineq"),
        ({"feasibility_tol": 0}, "feasibility_tol"),
    ],
)
def test_a_mistake_is_named(options, complaint):
    with pytest.raises(dmdist.DmdistError, match=complaint):
        dmdist.minimize(RISK, **options)


def test_a_conflict_among_rows_is_named_and_the_rest_are_not():
    rules = ["x1 + x2 >= 0.6", "x1 - x5 <= 0.9", "x3 + x4 >= 0.5", "x2 + 2 * x4 >= 0.1"]
    result = dmdist.minimize(dmdist.Quadratic(np.eye(5)), constraints=rules)
    assert (result.status, result.success, result.x) == ("infeasible", False, None)
    assert [rule in result.message for rule in rules] == [True, False, True, False]
    assert result.fun == result.bound == np.inf


@pytest.mark.parametrize(
    "options",
    [{"constraints": "bonds * gold >= 0.26"}, {"constraints": "bonds + gold == 0.35", "m": 10}],
)
def test_other_empty_sets_are_proven_empty(options):
    result = dmdist.maximize(RISK, **options)
    assert (result.status, result.x, result.fun) == ("infeasible", None, -np.inf)


NEEDLE = Constraint(dmdist.Lipschitz(Opaque(lambda x: abs(x[0] - 0.3171)), 1, n=3), upper=1e-5)


def test_a_search_with_no_point_yet_says_so_and_goes_on(tmp_path, capsys):
    seen, options = [], {"constraints": NEEDLE, "m": 10_000, "checkpoint": tmp_path / "c"}
    early = dmdist.minimize(
        RISK, **options, node_limit=0, local_search=False, callback=seen.append, progress=True
    )
    assert (early.status, early.x, early.fun) == ("node_limit", None, np.inf)
    assert "feasible point" in early.message and early.message in repr(early)
    assert early._repr_html_() and all(result.x is None for result in seen)
    early.save(tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)["x"] is None
    assert dmdist.Result.load(tmp_path / "r.json").to_dict() == early.to_dict()
    assert dmdist.minimize(RISK, **options).counts[0] == 3171


def test_a_sweep_has_rows_with_no_point():
    table = dmdist.sweep(RISK, constraints="bonds + gold == 0.35", m=[10, 20])
    assert table.to_pandas()["status"].tolist() == ["infeasible", "optimal"]
    assert len(table.to_csv().splitlines()) == 3
