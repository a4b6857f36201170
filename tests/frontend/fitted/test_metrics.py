"""scikit-learn's metrics of a blend, against the library's own values."""

import numpy as np
import pandas as pd
import pytest
from fitted_models import beside, corners
from oracles import local_minimum, seeds
from sklearn import metrics
from sklearn.metrics import accuracy_score, brier_score_loss, log_loss, r2_score

import dmdist
from dmdist.frontend.problems.expressions import values_anywhere
from dmdist.frontend.tracing.trace import trace
from dmdist.oracles.user_functions import UserFunction

ERRORS = metrics.mean_squared_error, metrics.root_mean_squared_error, metrics.mean_absolute_error


def blends(rows, seed=0):
    random = np.random.default_rng(seed)
    y, weights = random.integers(0, 3, rows), random.uniform(0, 2, rows)
    P = random.dirichlet(np.ones(3), (3, rows)) + np.eye(3)[y] * random.random((3, rows, 1))
    P[0, :2] = np.eye(3)[(y[:2] + 1) % 3]  # So the clip acts at a vertex.
    P /= P.sum(axis=2, keepdims=True)
    p, hit, words = P[:, :, 1], y == 1, np.array(["z", "a", "m"])[y]
    table = pd.DataFrame(p.T, index=np.arange(rows)[::-1])

    def mixed(w):
        return np.tensordot(w, P, 1)

    return [
        lambda w: log_loss(y, mixed(w)),
        lambda w: log_loss(words, sum(a * b for a, b in zip(w, P)), sample_weight=weights),
        lambda w: log_loss(np.eye(3)[y], mixed(w), normalize=False),
        lambda w: log_loss(y % 2, mixed(w), labels=[0, 1, 2]),
        lambda w: log_loss(pd.Series(hit), table @ w),
        lambda w: log_loss(hit, 1 / (1 + np.exp(1 - 3 * w @ p))),
        lambda w: brier_score_loss(hit, w @ p),
        lambda w: brier_score_loss(2 * hit - 1, w @ p, scale_by_half=False),
        lambda w: brier_score_loss(np.where(hit, "a", "b"), w @ p, pos_label="a"),
        lambda w: brier_score_loss(y, mixed(w), sample_weight=weights),
        *(lambda w, f=f: f(y, w @ p, sample_weight=weights) for f in (*ERRORS, r2_score)),
        *(lambda w, f=f: f(y_pred=np.eye(3)[y], y_true=mixed(w)) for f in ERRORS),
        lambda w: r2_score(np.eye(3)[y], mixed(w), multioutput=[1, 2, 3]),
        lambda w: metrics.mean_squared_error(np.eye(3)[y], mixed(w), multioutput="raw_values")[1],
        lambda w: accuracy_score(hit, w @ p > 0.4),
        lambda w: accuracy_score(1 * hit, (table @ w >= 0.4).astype(int), sample_weight=weights),
        lambda w: accuracy_score(2 * hit - 1, np.where(w @ p > 0.4, 1, -1), normalize=False),
        lambda w: accuracy_score(y, mixed(w).argmax(axis=1)),
        lambda w: np.mean(np.argmin(-mixed(w), axis=1) == y),
    ]


@pytest.mark.parametrize("rows", [12, 250])
@pytest.mark.parametrize("number", range(len(blends(12))))
def test_a_metric_has_the_librarys_values(number, rows):
    f = blends(rows)[number]
    points = np.vstack([np.random.default_rng(1).dirichlet(np.ones(3), 8), np.eye(3)])
    ours = values_anywhere(lambda graph: trace(UserFunction(f, "f"), graph), points)
    assert ours == pytest.approx(list(map(f, points)), rel=1e-11)


@pytest.mark.parametrize("number", [0, 4, 9, 10, 11])
def test_the_least_loss_is_that_of_local_search(number):
    f = blends(40)[number]
    result = dmdist.minimize(dmdist.Formula(f, n=3), time_limit=60)
    least = local_minimum(lambda w: f(w.clip(0) / w.clip(0).sum()), 3, 2)
    assert result.success and result.bound <= least and result.fun <= least + result.tol


def test_the_best_accuracy_is_that_of_enumeration():
    for seed in seeds(4):
        random = np.random.default_rng(seed)
        y, P = random.integers(0, 3, 25), random.dirichlet(np.ones(3), (3, 25))
        ties = [(P[:, r, y[r]] - P[:, r, (y[r] + j) % 3], 0.0) for r in range(25) for j in (1, 2)]
        points = corners(beside(ties), np.zeros(3), np.ones(3))
        best = (np.tensordot(points, P, 1).argmax(axis=2) == y).mean(axis=1).max()

        def accuracy(w, y=y, P=P):
            return accuracy_score(y, np.tensordot(w, P, 1).argmax(axis=1))

        result = dmdist.maximize(dmdist.Formula(accuracy, n=3))
        assert result.success and result.fun == pytest.approx(best)


@pytest.mark.parametrize("metric", [metrics.roc_auc_score, metrics.median_absolute_error])
def test_any_other_metric_is_refused_by_name(metric):
    p = np.random.default_rng(0).random((2, 6))
    with pytest.raises(dmdist.ProblemError, match=f"{metric.__name__}.*not supported.*log_loss"):
        dmdist.minimize(dmdist.Formula(lambda w: metric([0, 1, 1, 0, 1, 0], w @ p), n=2))
