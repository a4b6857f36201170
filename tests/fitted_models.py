"""Seeded trials and models, and an optimum by enumeration that shares no code with the solver."""

import itertools
import json

import numpy as np
from lightgbm import LGBMRegressor
from sklearn import ensemble, tree
from xgboost import XGBRegressor

QUIET = {"verbose": -1, "min_child_samples": 2, "min_data_in_bin": 1, "n_jobs": 1}
ENSEMBLES = {
    "tree": lambda size: tree.DecisionTreeRegressor(max_depth=4, random_state=0),
    "forest": lambda size: ensemble.RandomForestRegressor(size, max_depth=3, random_state=0),
    "boosting": lambda size: ensemble.GradientBoostingRegressor(
        n_estimators=size, max_depth=2, learning_rate=0.5, random_state=0
    ),
    "histogram": lambda size: ensemble.HistGradientBoostingRegressor(
        max_iter=size, max_depth=2, learning_rate=0.5, min_samples_leaf=2
    ),
    "xgboost": lambda size: XGBRegressor(n_estimators=size, max_depth=2, n_jobs=1),
    "lightgbm": lambda size: LGBMRegressor(
        n_estimators=size, max_depth=2, learning_rate=0.5, **QUIET
    ),
}


def trials(random, n, count=60, lattice=0):
    """Recipes and a rough response. A lattice design has thresholds that tie with the plane."""
    X = random.dirichlet(np.ones(n), count)
    X = random.multinomial(lattice, np.ones(n) / n, count) / lattice if lattice else X
    waves = np.sin(X @ random.normal(0, 6, (n, 3))).sum(axis=1)
    return X, waves + X @ random.normal(size=n) + random.normal(0, 0.2, count)


def thresholds(model):
    """Each pair of a feature and a threshold that a library's model splits at."""
    if hasattr(model, "get_booster"):
        trees = json.loads(model.get_booster().save_raw("json"))["learner"]["gradient_booster"]
        keys = "split_indices", "split_conditions", "left_children"
        nodes = (node for each in trees["model"]["trees"] for node in zip(*map(each.get, keys)))
        return {(k, float(np.float32(t))) for k, t, left in nodes if left >= 0}
    if hasattr(model, "booster_"):
        splits = model.booster_.trees_to_dataframe().dropna(subset="threshold")
        return {(int(k[7:]), t) for k, t in zip(splits.split_feature, splits.threshold)}
    if hasattr(model, "_predictors"):
        nodes = np.concatenate([each.nodes for step in model._predictors for each in step])
        return set(nodes[nodes["is_leaf"] == 0][["feature_idx", "num_threshold"]].tolist())
    trees = (each.tree_ for each in np.ravel(getattr(model, "estimators_", [model])))
    return {(k, t) for each in trees for k, t in zip(each.feature, each.threshold) if k >= 0}


def beside(planes, apart=1e-6):
    """Some planes (a, b) for a . x = b, each moved a little to either side."""
    return [(a, b + side * apart) for a, b in planes for side in (-1, 1)]


def corners(planes, lower, upper, total=1.0):
    """Every point of a box and a simplex at which enough of some planes, or of its sides, meet."""
    n = len(lower)
    sides = [(unit, end) for ends in (lower, upper) for unit, end in zip(np.eye(n), ends)]
    normals, levels = map(np.array, zip(*planes, *sides))
    chosen = np.array(list(itertools.combinations(range(len(levels)), n - 1)))
    systems = np.concatenate([normals[chosen], np.ones((len(chosen), 1, n))], axis=1)
    solvable = np.abs(np.linalg.det(systems)) > 1e-9
    right = np.c_[levels[chosen], np.full(len(chosen), total)]
    points = np.linalg.solve(systems[solvable], right[solvable, :, None])[..., 0]
    inside = ((points >= lower - 1e-13) & (points <= upper + 1e-13)).all(axis=1)
    return points[inside].clip(lower, upper)
