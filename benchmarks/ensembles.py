"""Fitted forests and boosted trees on the simplex, beside Misic's model on HiGHS and SCIP."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor

import dmdist
from benchmarks import scaling
from benchmarks.races import Entry, Race, race, races_table, within_share
from benchmarks.report import Settings, figure, geometric_mean, table, targets
from benchmarks.standard_forms import StandardForm
from dmdist.arrays import Floats

_TOL = 1e-6  # The best predictions are from 3 to 9.
_TIME_SHARE = 5.0


class Fit(NamedTuple):
    """A forest has trees of any depth, which is given as 0."""

    n: int
    trials: int
    trees: int
    depth: int

    def __str__(self) -> str:
        kind = (
            f"boosted, depth {self.depth}" if self.depth else f"in a forest, {self.trials} trials"
        )
        return f"{self.trees} {kind}, n={self.n}"

    def model(self) -> Any:
        """Fitted to made-up trials: a blend, n pairs that interact, a wave, and noise."""
        n, random = self.n, np.random.default_rng(0)
        X = random.dirichlet(np.ones(n), self.trials)
        y = X @ random.uniform(1, 5, n) + np.sin(n * X[:, 0]) + random.normal(0, 0.1, len(X))
        for _ in range(n):
            y += random.normal(0, 2 * n) * X[:, random.choice(n, 2, replace=False)].prod(axis=1)
        if not self.depth:
            return RandomForestRegressor(self.trees, random_state=0).fit(X, y)
        settings = {"n_estimators": self.trees, "max_depth": self.depth, "random_state": 0}
        return GradientBoostingRegressor(**settings).fit(X, y)


_FITS = (
    *(Fit(6, 120, 100, 3), Fit(20, 500, 100, 3), Fit(8, 300, 300, 4), Fit(10, 500, 500, 4)),
    *(Fit(20, 500, 300, 3), Fit(6, 100, 100, 0), Fit(12, 500, 100, 0), Fit(20, 500, 100, 0)),
)


def _rows(n: int) -> tuple[Floats, Floats]:
    """Limits on the cost and on two properties, which a cheap recipe keeps with 10% to spare."""
    random = np.random.default_rng(n)
    matrix = np.vstack([random.uniform(1, 10, n), random.uniform(0, 1, (2, n))])
    return matrix, 1.1 * np.average(matrix, axis=1, weights=matrix[0] ** -2.0)


def misic(model: Any, matrix: Floats, limits: Floats) -> StandardForm:
    """Misic's model of the least of minus the prediction, with Mistry and others' links to x.

    The unknowns are x, a share for each node, and for each threshold a binary that is 1 below it.
    Misic gives only the leaves a share. That has the same relaxation and longer rows, and both
    peers are slower on it.
    """
    n, trees = model.n_features_in_, [each.tree_ for each in np.ravel(model.estimators_)]
    roots = np.cumsum([0, *(tree.node_count for tree in trees)])
    features, thresholds, values = (
        np.concatenate([np.ravel(getattr(tree, name)) for tree in trees])
        for name in ("feature", "threshold", "value")
    )
    splits = np.flatnonzero(features >= 0)
    left, right = (
        np.concatenate([getattr(tree, name) + root for tree, root in zip(trees, roots)])[splits]
        for name in ("children_left", "children_right")
    )
    cuts, own = np.unique(np.c_[features, thresholds][splits], axis=0, return_inverse=True)
    nodes, binaries = (sparse.eye_array(k, format="csr") for k in (len(features), len(cuts)))

    # With the binaries in order, x lies between the two thresholds at which they turn.
    variable, at = cuts[:, 0].astype(int), cuts[:, 1]
    follows = np.flatnonzero(np.diff(variable) == 0)
    before, after, tops = np.zeros(len(at)), np.ones(len(at)), np.zeros(n)
    before[follows + 1], after[follows] = at[follows], at[follows + 1]
    np.maximum.at(tops, variable, at)
    by_variable = sparse.eye_array(n, format="csr")[variable].T
    blocks = [
        (
            [np.vstack([np.ones(n), matrix]), None, None],
            np.r_[1, limits - np.inf],
            np.r_[1, limits],
        ),
        ([None, nodes[roots[:-1]], None], 1, 1),
        ([None, nodes[left], -binaries[own]], -np.inf, 0),
        ([None, nodes[right], binaries[own]], -np.inf, 1),
        ([None, None, binaries[follows] - binaries[follows + 1]], -np.inf, 0),
        ([np.eye(n), None, by_variable * (at - before)], tops, np.inf),
        ([np.eye(n), None, by_variable * (after - at)], -np.inf, 1),
        ([None, nodes[splits] - nodes[left] - nodes[right], None], 0, 0),
    ]
    weight = getattr(model, "learning_rate", 1 / len(trees))
    costs = -weight * values * (features < 0)
    form = StandardForm.of((n, 0.0, 0.0, 1.0), (len(costs), costs, 0.0, 1.0), binary=len(cuts))
    form.rows = sparse.block_array([parts for parts, _, _ in blocks], format="csr")
    heights = [next(part for part in parts if part is not None).shape[0] for parts, _, _ in blocks]
    form.row_lower, form.row_upper = (
        np.concatenate([np.full(height, block[k], float) for height, block in zip(heights, blocks)])
        for k in (1, 2)
    )
    first = float(model.init_.constant_[0, 0]) if hasattr(model, "init_") else 0.0
    form.original = partial(np.add, -first)
    return form


def _problem(model: Any) -> dmdist.Formula:
    return dmdist.Formula(lambda x: -model.predict([x])[0], n=model.n_features_in_)


def _entries_of(fit: Fit) -> Iterator[Entry]:
    model, (matrix, limits) = fit.model(), _rows(fit.n)
    for count in (0, len(limits)):
        rows = matrix[:count], limits[:count]
        options = {"constraints": [dmdist.Constraint(rows[0], upper=rows[1])] * bool(count)}
        forms = {"": partial(misic, model, *rows)}
        family = f"{fit}{', rows' * bool(count)}"
        peers = "HiGHS", "SCIP"
        yield Entry(family, partial(_problem, model), {}, _TOL, options, forms, _TIME_SHARE, peers)


def entries(settings: Settings) -> list[Entry]:
    """Every instance."""
    fits = settings.pick(_FITS, (Fit(4, 40, 10, 3), Fit(4, 20, 5, 0)))
    return [entry for fit in fits for entry in _entries_of(fit)]


def _on_two_workers() -> str:
    rows = []
    for fit in (Fit(20, 500, 300, 3), Fit(20, 2000, 300, 5)):
        case = _problem(fit.model()), {"tol": _TOL}
        one = scaling.serially(case)
        scaling.warm_up(case)
        two = scaling.compared(case, one)
        rows.append([str(fit), one.nodes, one.seconds, two.nodes, two.seconds])
    dmdist.shutdown()
    return table(["instance", "nodes", "one core, s", "nodes", "two workers, s"], rows)


def _goals(races: list[Race]) -> list[tuple[str, str, bool]]:
    lead, worst = geometric_mean(each.ratio for each in races), min(each.ratio for each in races)
    return [
        ("100 times faster in geometric mean", f"{figure(lead)} times", lead >= 100),
        ("never slower", f"{figure(worst)} times faster at worst", worst >= 1),
        within_share(races, str(_FITS[3]), 0.1),
    ]


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    races = [race(entry, settings) for entry in entries(settings)]
    parts = [races_table(races), targets(_goals(races))]
    return parts if settings.quick else [*parts, _on_two_workers()]
