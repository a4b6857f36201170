"""Conflicts against the enumeration of a grid, and against a linear programme."""

import itertools
import json

import numpy as np
import pytest
from oracles import grid_points, seeds
from scipy.optimize import linprog

import dmdist
from dmdist import Constraint, Quadratic

ANY = Quadratic(np.eye(4))


def check(found, excesses):
    """Holds a conflict against each limit's excess at each point that there is."""

    def points_keeping(names):
        return np.all(
            [np.full(len(excesses["max_nonzero"]), True), *(excesses[k] <= 1e-9 for k in names)], 0
        )

    if found is None:
        assert points_keeping(excesses).any()
        return
    assert found.minimal and not points_keeping(found.names).any()
    for name in found.names:
        own, every = (points_keeping(set(others) - {name}) for others in (found.names, excesses))
        assert own.any() and (name in found.sufficient) == every.any()
        least = excesses[name][every if every.any() else own].min()
        assert found.relaxations[name] == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("seed", seeds(16))
def test_on_a_grid_with_curves_bounds_and_counts(seed):
    random, X = np.random.default_rng(seed), grid_points(4, 8)
    A, b = random.integers(-2, 3, (3, 4)), random.integers(-1, 5, 3) / 4
    A[2], most = A[random.integers(3)], int(random.integers(2, 5))  # A repeat makes ties.
    upper, lower = random.choice([0.25, 0.5, 1.5], 4), random.choice([0, 0, 0.125], 4)
    threshold, product = random.choice([0, 0, 0.375], 4), float(random.choice([0.0, 0.06, 0.2]))
    constraints = [
        Constraint(A, upper=b, name="A"),
        lambda x: [x[0] * x[1] >= product, x @ x <= 0.6],
    ]
    limits = {"upper": upper, "lower": lower, "threshold": threshold, "max_nonzero": most}
    excesses = {f"A[{k}]": X @ A[k] - b[k] for k in range(3)}
    excesses |= {
        "constraint 2[0]": product - X[:, 0] * X[:, 1],
        "constraint 2[1]": (X**2).sum(1) - 0.6,
    }
    excesses["max_nonzero"] = np.count_nonzero(X, axis=1) - most
    for i, x in enumerate(X.T):
        excesses |= {f"upper[x{i + 1}]": x - upper[i], f"lower[x{i + 1}]": lower[i] - x}
        excesses[f"threshold[x{i + 1}]"] = (threshold[i] - x) * (x > 0)
    check(dmdist.conflict(ANY, m=8, constraints=constraints, **limits), excesses)


@pytest.mark.parametrize("seed", seeds(6))
def test_rows_of_mixed_scales_on_free_variables(seed):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.integers(-3, 4, 12)
    A, b = random.normal(size=(12, 4)) * scales[:, None], -scales * random.random(12)
    found = dmdist.conflict(
        ANY, constraints=Constraint(A, upper=b, name="r"), total=None, lower=-np.inf
    )

    def is_feasible(rows):
        return linprog(np.zeros(4), A[rows], b[rows], bounds=(None, None)).status == 0

    assert (found is None) == is_feasible(list(range(12)))
    if found:
        rows = [int(name[2:-1]) for name in found.names]
        assert found.minimal and not is_feasible(rows)
        assert all(is_feasible(list(rest)) for rest in itertools.combinations(rows, len(rows) - 1))


def test_every_combination_of_choices_has_to_fail():
    blocks = {
        "mix": dmdist.Simplex(2),
        "heat": dmdist.Real(0, 1.5),
        "oven": dmdist.Choice([2, 1.8]),
    }
    problem = dmdist.Formula(lambda v: v["heat"], variables=blocks)
    rule = Constraint(lambda v: v["heat"] * v["mix"][0] - v["oven"], lower=0, name="baked")
    found = dmdist.conflict(problem, constraints=[rule, "heat >= 1"])
    assert found.relaxations == pytest.approx({"baked": 0.3, "upper[heat]": 0.3}, abs=1e-5)
    assert dmdist.conflict(problem, constraints=rule, upper={"heat": 1.9}) is None


def test_black_boxes_take_part():
    root, share = dmdist.black_box(np.sqrt, increasing=True), dmdist.DM(lambda x: float(x[0]), n=4)
    for rule, amount in [(lambda x: root(x[0]) >= 0.9, 0.4), (Constraint(share, lower=0.5), 0.25)]:
        found = dmdist.conflict(ANY, constraints=[rule, "x2 >= 0.75", "x3 <= 0.5"])
        assert found.names == ("constraint 1", "x2 >= 0.75")
        assert found.relaxations["constraint 1"] == pytest.approx(amount, abs=2e-3)


def test_a_limit_leaves_a_true_conflict_that_may_not_be_the_least():
    found = dmdist.conflict(ANY, upper=0.2, threshold=0.1, time_limit=0)
    assert not found.minimal and "may not be needed" in repr(found)
    assert {f"upper[x{i}]" for i in range(1, 5)} < set(found.names)
    with pytest.raises(dmdist.DmdistError, match="not known yet"):
        dmdist.conflict(
            ANY, constraints="sin(40 * x1) * sin(50 * x2) + x1 * x3 >= 1.3", node_limit=0
        )


def test_the_command_line_prints_it_and_the_message_points_to_it(cli, tmp_path):
    (tmp_path / "q.csv").write_text("1,0\n0,1\n")
    command = "solve", tmp_path / "q.csv", "--constraint", "x1 * x2 >= 0.3"
    code, output, _ = cli(*command)
    assert code == 4 and "dmdist.conflict" in output and "x1 * x2 >= 0.3  0.05" in output
    code, output, errors = cli(*command, "--json")
    assert json.loads(output)["status"] == "infeasible" and "would have to give" in errors
