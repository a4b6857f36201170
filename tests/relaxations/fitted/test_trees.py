"""Ensembles of trees, against enumeration of their cells."""

import numpy as np
import pytest
import random_ensembles
from fitted_models import ENSEMBLES, thresholds, trials
from oracles import grid_points, seeds
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dmdist

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("m", [None, 20])
@pytest.mark.parametrize("kind", random_ensembles.KINDS)
def test_the_optimum_is_that_of_enumeration(kind, m):
    for seed in seeds(4):
        case = random_ensembles.case(kind, seed, m)
        try:
            case.check(case.solve())
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error


@pytest.mark.parametrize("kind", ["rows", "limited", "projected", "kernel"])
def test_every_stop_has_a_valid_bound_and_resumes(kind, tmp_path):
    for seed in seeds(2):
        case, options = random_ensembles.case(kind, seed), {"checkpoint": tmp_path / str(seed)}
        for limit in range(200):
            case.check(result := case.solve(node_limit=limit, **options), closed=False)
            if result.status != "node_limit":
                break
        case.check(result)


def test_a_model_that_was_fitted_again_does_not_take_up_a_checkpoint(tmp_path):
    X, y = trials(np.random.default_rng(0), 4)
    model = ENSEMBLES["boosting"](20).fit(X, y)
    problem = dmdist.Formula(lambda x: model.predict([x])[0], n=4)
    dmdist.minimize(problem, checkpoint=tmp_path / "c", node_limit=2)
    model.estimators_[-1, 0].tree_.threshold[0] += 1e-4
    with pytest.raises(dmdist.CheckpointError, match="another problem"):
        dmdist.minimize(problem, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_point_lies_well_inside_its_leaves(name):
    for seed in seeds(3):
        random = np.random.default_rng(seed)
        model = ENSEMBLES[name](10).fit(*trials(random, 5))
        result = dmdist.maximize(dmdist.Formula(dmdist.fitted(model), n=5))
        assert result.bounding == "trees" and result.fun == model.predict([result.x])[0]
        nearby = result.x + random.uniform(-1e-5, 1e-5, (50, 5))
        assert (model.predict(nearby) == result.fun).all()


def test_a_cost_pulls_the_point_to_a_wall_and_no_further():
    model = ENSEMBLES["lightgbm"](10).fit(*trials(np.random.default_rng(0), 3))
    result = dmdist.maximize(dmdist.Formula(lambda x: model.predict([x])[0] - x @ [1, 2, 3], n=3))
    assert 1e-14 < min(abs(result.x[k] - t) for k, t in thresholds(model)) < 1e-6


@pytest.mark.parametrize("name", ENSEMBLES)
def test_blocks_whose_grid_points_lie_on_thresholds(name):
    """The trials skip every other value, which is then midway between two of theirs."""
    for seed in seeds(2):
        random = np.random.default_rng(seed)
        X, y = trials(random, 3, lattice=5)
        passes = 2 * random.integers(-1, 3, len(X))
        steps = [StandardScaler()] * (seed % 2)
        model = make_pipeline(*steps, ENSEMBLES[name](8)).fit(np.c_[X, passes], y + np.sin(passes))

        def f(rows, model=model):
            return model.predict(rows) + rows @ [0.3, -0.2, 0.1, 0.05]

        variables = {"mix": dmdist.Simplex(3, m=10), "passes": dmdist.Integer(-2, 4)}
        problem = dmdist.Formula(
            lambda v: f(np.array([[*v["mix"], v["passes"]]]))[0], variables=variables
        )
        values = f(np.array([[*x, k] for x in grid_points(3, 10) for k in range(-2, 5)]))
        assert dmdist.minimize(problem).fun == pytest.approx(values.min(), abs=2e-6)
        assert dmdist.maximize(problem).fun == pytest.approx(values.max(), abs=2e-6)


def test_a_tie_that_rounding_decides_is_not_called_either_way():
    """The sum is 0.3 or a last place more, and the threshold is between those."""
    model = ENSEMBLES["histogram"](1).fit([[0.2], [0.4]] * 5, [0.0, 1.0] * 5)
    model._predictors[0][0].nodes["num_threshold"][0] = 0.3
    problem = dmdist.Formula(lambda x: model.predict([[x[0] + x[1]]])[0] + x[2], n=3)
    with pytest.raises(dmdist.OptionError, match="can prove a gap") as refusal:
        dmdist.maximize(problem, m=10, lower=[0.3, 0, 0.7])
    assert refusal.value.result.bound >= model.predict([[0.4]])[0] + 0.7


def test_a_least_probability_is_bounded_as_its_score_is():
    X, y = trials(np.random.default_rng(0), 8, 300)
    model = GradientBoostingClassifier(random_state=0).fit(X, y > np.median(y))
    cost = dmdist.Formula(lambda x: x @ np.arange(8.0), n=8)
    by_odds = dmdist.minimize(
        cost, constraints=lambda x: model.decision_function([x]) >= np.log(99)
    )
    result = dmdist.minimize(cost, constraints=lambda x: model.predict_proba([x])[0, 1] >= 0.99)
    assert result.fun == pytest.approx(by_odds.fun, abs=1e-5) and result.nodes < 3 * by_odds.nodes


def test_beside_black_boxes():
    model = ENSEMBLES["forest"](4).fit(*trials(np.random.default_rng(0), 3))
    points, root = grid_points(3, 15), dmdist.black_box(np.sqrt, concave=True)
    values, size = model.predict(points), dmdist.DM(lambda x: float(x @ x), n=3)
    level = float(np.median(values))
    problem = dmdist.Formula(lambda x: model.predict([x])[0] - root(x[0]), n=3)
    assert dmdist.minimize(problem, m=15).fun == pytest.approx((values - points[:, 0] ** 0.5).min())
    result = dmdist.minimize(size, m=15, constraints=lambda x: model.predict([x])[0] <= level)
    assert result.fun == pytest.approx((points**2).sum(axis=1)[values <= level].min())
