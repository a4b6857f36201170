"""A result's rows and reduced costs, against finite differences, CVXPY's duals and SLSQP."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import seeds
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import dmdist
from dmdist import Constraint, Formula, Quadratic

STEP = 1e-4


def drawn(random):
    """A problem, its sense, and a function from the limits' shifts to its options."""
    n, scale = int(random.integers(3, 6)), 10.0 ** random.integers(-2, 3)
    A, c, weights = random.normal(size=(n, n)), random.normal(size=n), random.uniform(1, 3, (4, n))
    problem = [
        Quadratic(scale * A, scale * c),
        Formula(lambda x: scale * (c @ x) / np.sqrt(x @ (A @ A.T + np.eye(n)) @ x), n=n),
        Formula(lambda x: scale * (np.exp(A @ x).sum() + x[0] / x.sum()), n=n),
        dmdist.Polynomial({(2, 1, *[0] * (n - 2)): scale, (*[0] * (n - 1), 3): -scale}),
    ][random.integers(4)]
    total = float(random.choice([1.0, 2.5]))
    inside, size = total * random.dirichlet(np.full(n, 5.0)), 10.0 ** random.integers(-3, 4)
    a, b, p, q = weights
    lower, upper = inside * random.choice([-0.5, 0.0, 0.5]), inside + 0.3 * total
    ratio, square, is_equal = p @ inside / (q @ inside), b @ inside**2, random.random() < 0.4
    room = 0.0 if is_equal else 0.05 * size

    def options(by):
        constraints = [
            Constraint(
                size * a, size * (a @ inside + by[0]) - room, size * (a @ inside + by[0]) + room
            ),
            lambda x: (p @ x) / (q @ x) >= 0.97 * ratio + by[1],
            lambda x: 1.2 * square + by[2] >= b @ x**2,
        ]
        bounds = {"lower": lower + by[4:], "upper": upper + by[4:], "total": total + by[3]}
        return {"constraints": constraints, "tol": 1e-9 * scale, "feasibility_tol": 1e-11, **bounds}

    return problem, random.choice([dmdist.minimize, dmdist.maximize]), options, size, scale


@pytest.mark.parametrize("seed", seeds(16))
def test_each_rate_lies_between_the_finite_differences(seed):
    problem, solve, options, size, scale = drawn(np.random.default_rng(seed))
    result = solve(problem, **options(np.zeros(4 + problem.n)))
    rates = [row.multiplier for row in result.constraints] + list(result.reduced_costs.values())
    assert [row.name for row in result.constraints][-1] == "total" and None not in rates[:3]
    for k, rate in enumerate(rates):
        if rate is not None:
            ends = (
                solve(problem, **options(by * np.eye(len(rates))[k])).fun for by in (STEP, -STEP)
            )
            slopes = [(fun - result.fun) / by for fun, by in zip(ends, (STEP, -STEP))]
            rate, room = rate * (size if k == 0 else 1.0), 1e-3 * (scale + abs(result.fun))
            room += 0.01 * abs(rate)
            assert min(slopes) - room <= rate <= max(slopes) + room, k


@pytest.mark.parametrize("seed", seeds(8))
def test_they_are_the_duals_of_cvxpy(seed):
    import cvxpy as cp

    random = np.random.default_rng(seed)
    F, A, c = random.normal(size=(8, 8)), random.normal(size=(5, 8)), 5 * random.normal(size=8)
    b, x = A.mean(axis=1) + 0.05, cp.Variable(8)
    rows = [A @ x <= b, cp.sum_squares(x) <= 0.2, cp.sum(x) == 1, x >= 0, x <= 0.3]
    cp.Problem(cp.Minimize(cp.sum_squares(F @ x) + c @ x), rows).solve(cp.CLARABEL)
    constraints = [lambda x: A @ x <= b, "sum(x**2) <= 0.2"]
    result = dmdist.minimize(Quadratic(F.T @ F, c), constraints=constraints, upper=0.3)
    duals = -np.concatenate([np.ravel(row.dual_value) for row in rows[:3]])
    assert [row.multiplier for row in result.constraints] == pytest.approx(duals, 2e-3, 1e-3)
    costs = rows[3].dual_value - rows[4].dual_value
    assert list(result.reduced_costs.values()) == pytest.approx(costs, 2e-3, 1e-3)
    assert [row.upper for row in result.constraints] == pytest.approx([*b, 0.2, 1])
    assert [row.value for row in result.constraints][:5] == pytest.approx(A @ result.x)


def test_repeated_rows_share_their_rate_and_say_so():
    twice = ["x1 + x2 >= 0.8", "2 * x1 + 2 * x2 >= 1.6", "x1 <= 0.9"]
    first, second, slack, _ = dmdist.minimize(Quadratic(np.eye(3)), constraints=twice).constraints
    assert first.multiplier + 2 * second.multiplier == pytest.approx(0.4)
    assert min(first.multiplier, second.multiplier) >= 0 and not (first.unique or second.unique)
    assert (slack.binding, slack.multiplier, slack.slack) == (False, 0, pytest.approx(0.5))


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (Formula("abs(x2 - 0.2) + x1**2 + x3**2"), {}),
        (Quadratic(np.eye(3)), {"m": 10}),
        (dmdist.Lipschitz(lambda x: float(x[0]), 1.0, n=3), {"tol": 0.05}),
        (
            Formula("sum(sin(20 * cumsum(x)) * cos(7 * x))", n=8),
            {"node_limit": 1, "x0": [1] + [0] * 7},
        ),
    ],
    ids=["kink", "grid", "black box", "stopped"],
)
def test_where_there_is_none_it_is_none(problem, options):
    result = dmdist.minimize(problem, constraints="x1 >= 0.5", **options)
    row = result.constraints["x1 >= 0.5"]
    assert (row.value, row.lower, row.upper) == (pytest.approx(result.x[0]), 0.5, math.inf)
    assert row.multiplier is None and set(result.reduced_costs.values()) == {None}


def test_discrete_decisions_are_held_fixed():
    result = dmdist.minimize(Quadratic(np.diag([1.0, 1.0, 5.0])), max_nonzero=2)
    assert result.constraints["total"].multiplier == pytest.approx(1.0)
    assert result.constraints["max_nonzero"][1:7] == (2, -math.inf, 2, 0, True, None)
    assert result.reduced_costs == {"x1": 0, "x2": 0, "x3": None}
    blocks = {
        "mix": dmdist.Simplex(["a", "b"]),
        "k": dmdist.Integer(1, 3),
        "c": dmdist.Choice([5, 2]),
    }
    cost = Formula(lambda v: v["c"] * (v["mix"] ** 2).sum() + (v["k"] - 2.2) ** 2, variables=blocks)
    result = dmdist.minimize(cost, constraints="a >= 0.75")
    rates = {name: row.multiplier for name, row in result.constraints.items()}
    assert rates == pytest.approx({"a >= 0.75": 2.0, "the total of mix": 1.0}, abs=1e-4)
    assert result.reduced_costs == {"a": 0, "b": 0, "k": None, "c": None}


def test_a_best_combination_from_a_checkpoint_is_explained(tmp_path):
    blocks = {"mix": dmdist.Simplex(3), "c": dmdist.Choice([2, 3, 5])}
    cost = Formula(lambda v: v["c"] * (v["mix"] ** 2).sum(), variables=blocks)
    for _ in range(2):
        result = dmdist.minimize(cost, checkpoint=tmp_path / "c")
        assert result.constraints["total"].multiplier == pytest.approx(4 / 3)


def test_rows_go_by_name_are_shown_as_text_and_are_stored(tmp_path):
    table = pd.DataFrame([[1, 0, 0], [0, 1, 0]], ["<b>fat", "salt"], ["x1", "x2", "x3"])
    constraints = [
        Constraint(table, lower={"<b>fat": 0.5}),
        Constraint("x3", upper=1, name="total"),
    ]
    result = dmdist.maximize(Quadratic(-np.eye(3)), constraints=constraints)
    assert result.constraints.keys() == ["<b>fat", "salt", "total (2)", "total"]
    assert result.constraints["<b>fat"].multiplier == pytest.approx(-0.5)
    assert "<b>fat" in repr(result) and "salt" not in repr(result)
    assert "&lt;b&gt;fat" in result._repr_html_() and "<b>" not in result._repr_html_()
    result.save(tmp_path / "r.json")
    for copy in (dmdist.Result.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result))):
        assert (copy.constraints, copy.reduced_costs) == (result.constraints, result.reduced_costs)
    with pytest.raises(KeyError, match="salt"):
        result.constraints["slat"]


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize(
    "constraints",
    [
        [],
        [
            {"type": "ineq", "fun": lambda x: x[0] - 0.5},
            {"type": "eq", "fun": lambda x: x.sum() - 1},
        ],
        [
            LinearConstraint(
                [[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 0]], [1, 0.7, 0], [1, 0.9, 0.05]
            ),
            NonlinearConstraint(lambda x: x[1] ** 2 + x[3], -np.inf, 0.3),
        ],
    ],
)
def test_scipy_method_has_slsqps_multipliers(constraints):
    def f(x):
        return np.exp(x * [2, 1, -1, -2]).sum() + x @ x

    call = {"bounds": [(0, 1)] * 4, "constraints": constraints}
    ours = minimize(f, np.full(4, 0.25), method=dmdist.scipy_method, **call)
    theirs = minimize(f, ours.x, method="SLSQP", tol=1e-13, **call)
    assert "multipliers" in repr(ours) and "multipliers" in pickle.loads(pickle.dumps(ours))
    assert ours.multipliers == pytest.approx(theirs.multipliers, abs=1e-4)
