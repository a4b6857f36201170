"""Products of rows, bound tightening and turns, against LPs on a grid of one pool's blends."""

import numpy as np
import pytest
from forcing import first_plan_of
from oracles import grid_points, seeds
from scipy.optimize import linprog

import dmdist
from dmdist.analysis.formula import analyse
from dmdist.analysis.rlt import products_of_rows
from dmdist.model.layout import lay_out
from dmdist.tape.evaluation import evaluate


def pooling(random):
    """Three feeds are blended in a pool, which joins a fourth in two products. Some data tie.

    x has the three shares, the two flows from the pool, and the two flows of the fourth feed.
    """
    sulphur, costs = random.integers(1, 5, 4), random.integers(4, 17, 4)
    most, prices = random.uniform(1.5, 3.5, 2), random.integers(9, 18, 2)
    demands = 10.0 ** random.integers(-1, 4) * random.integers(1, 4, 2)

    def content(weights, x):
        return weights[:3] @ np.outer(x[:3], x[3:5]) + weights[3] * x[5:]

    def objective(x):
        return content(costs, x).sum() - prices @ (x[3:5] + x[5:])

    def excess(x):
        return content(sulphur, x) - most * (x[3:5] + x[5:])

    def least_at(shares):
        points = np.hstack([np.tile(shares, (4, 1)), np.eye(4)])
        rows = np.vstack([np.transpose(list(map(excess, points))), np.tile(np.eye(2), 2)])
        return linprog(list(map(objective, points)), rows, [0, 0, *demands]).fun

    rules = [lambda x: x[:3].sum() == 1, lambda x: excess(x) <= 0]
    rules.append(lambda x: x[3:5] + x[5:] <= demands)
    upper = [1, 1, 1, *np.tile(demands * random.choice([1, 1e4]), 2)]
    options = {"total": None, "upper": upper, "constraints": rules}
    return dmdist.Formula(objective, n=7), options, min(map(least_at, grid_points(3, 6)))


def assert_agrees(result, least, seed):
    room = 1e-7 * (1 + abs(least))
    assert result.success and result.bound <= least + room, seed
    assert result.fun <= least + result.tol + room, seed


def test_the_lp_closes_at_the_least_of_the_blends(force):
    force("lp", formula_relaxation="lp")
    for seed in seeds(15):
        problem, options, least = pooling(np.random.default_rng(seed))
        assert_agrees(dmdist.minimize(problem, local_search=seed % 2, **options), least, seed)


def test_a_product_of_a_row_holds_wherever_the_row_does():
    for seed in seeds(30):
        random = np.random.default_rng(seed)
        lower, Q = random.choice([0.0, -2.0, 1.0], 4), np.triu(random.normal(size=(4, 4)))
        A, point = random.integers(-2, 3, (2, 4)) + 0.5, lower + random.uniform(0.5, 1.5, 4)
        sides = A @ point
        rules = dmdist.Constraint(A, sides - [0, 1], sides + np.array([0, 0.3]))
        problem = dmdist.Formula(
            lambda x, Q=Q: (
                np.sin(x[0]) + sum(Q[i, j] * x[i] * x[j] for i in range(4) for j in range(4))
            ),
            n=4,
        )
        plan = first_plan_of(problem, total=None, lower=lower, upper=lower + 2, constraints=rules)
        model = plan.stage.recipe.presolved.model
        products = products_of_rows((analyse(model).expr,), model)
        moves = random.normal(size=(3000, 4))
        x = point + moves - np.outer(moves @ A[0], A[0]) / (A[0] @ A[0])
        x = x[
            ((lower <= x) & (x <= lower + 2)).all(axis=1)
            & (np.abs(x @ A[1] - sides[1] + 0.35) <= 0.65)
        ]
        x = x - np.minimum(lower, 0)
        x = np.column_stack([x, model.total - x.sum(axis=1)])
        values = np.array([evaluate(lay_out(each, model.n, model.total), x) for each in products])
        assert len(products) >= 6 and -1e-9 < values.max() <= 1e-13, seed


def test_products_of_the_shares_row_close_a_pool_in_far_fewer_nodes(force):
    def nodes(**changes):
        force("lp", formula_relaxation="lp", **changes)
        cases = (pooling(np.random.default_rng(seed)) for seed in range(8))
        return sum(dmdist.minimize(problem, **options).nodes for problem, options, _ in cases)

    assert 2 * nodes() < nodes(products_of_rows_a_variable=0)


WAVES = dmdist.Formula("sum(sin(9 * x) * cos(5 * cumsum(x)))", n=5)
SHORT_TURNS = {
    "first_look_work": (),
    "round_work": 1e4,
    "even_turn_work": 1e4,
    "growth_a_round": 2.0,
}
SHORT_TURNS |= {"most_turn_work": 1e4, "most_turn_work_under_constraints": 1e4}


@pytest.mark.parametrize("rules", [(), "x1 * x2 >= 0.02"])
def test_relaxations_take_turns_and_no_turn_loses_ground(rules, force):
    least, seen = dmdist.minimize(WAVES, constraints=rules, branching="bisect").fun, []
    force("lp", **SHORT_TURNS)
    result = dmdist.minimize(WAVES, constraints=rules, local_search=False, callback=seen.append)
    assert_agrees(result, least, rules)
    relaxations = [step.relaxation for step in result.plan]
    assert min(relaxations.count("lp"), relaxations.count("linear")) > 2
    assert sum(step.nodes for step in result.plan) == result.nodes
    assert (np.diff([each.bound for each in result.history]) > -1e-12).all()


def test_a_checkpoint_in_any_turn_keeps_the_bound_of_all(force, tmp_path):
    least, bound = dmdist.minimize(WAVES, branching="bisect").fun, -np.inf
    force("lp", **SHORT_TURNS)
    for limit in (int(1.5**k) for k in range(50)):
        result = dmdist.minimize(WAVES, node_limit=limit, checkpoint=tmp_path / "turns")
        assert bound - 1e-12 <= result.bound <= least
        bound = result.bound
        if result.success:
            break
    assert_agrees(result, least, "resumed")
