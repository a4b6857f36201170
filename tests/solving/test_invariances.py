"""Changes that leave a problem as it was leave its answer so. DMDIST_SEEDS multiplies them."""

import numpy as np
import pytest
from oracles import seeds
from random_models import CHANGES, check_invariance

import dmdist

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("change", CHANGES)
def test_the_answer_stays(change):
    closed = [check_invariance(change, seed) for seed in seeds(10)]
    assert sum(closed) >= 0.9 * len(closed)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x1 + x2", {"total": None, "constraints": "x1 * x2 >= 1"}),
        ("(x1 - 1)^2 + (x2 - 2)^2", {"total": None}),
        ("1e6 + (x1 - 0.3)^2 + cosh(min(x2, 30))", {"total": None, "constraints": "x2 <= 20"}),
        ("x @ x + x1 * x2 - x3", {"total": 1, "signed": True}),
    ],
)
def test_a_bound_that_does_not_bind_has_no_say_in_the_default_gap(text, options):
    signed, results = options.pop("signed", False), []
    for far in (10, 1e3, 1e6, 1e9):
        bounds = {"lower": -far if signed else 0, "upper": far}
        results.append(dmdist.minimize(dmdist.Formula(text), **bounds, **options))
    tols = [result.tol for result in results]
    assert all(result.success for result in results) and max(tols) <= 10 * min(tols)
    assert np.ptp([result.fun for result in results]) <= max(tols)


def test_one_far_bound_among_near_ones_does_not_make_the_value_look_like_zero():
    text = "(x1 + x2 - x4 - 1)**2 + (x2 - x3 + 2 * x4)**2 + (x1 + x3 + x4 + 2)**2 + x @ x"
    near, far = (
        dmdist.minimize(dmdist.Formula(text, n=4), total=None, upper=[100, 100, 100, last])
        for last in (100, 1e9)
    )
    assert far.success and far.fun == pytest.approx(near.fun, rel=1e-6) and far.tol < 1e-4


def test_a_convex_portfolio_does_not_feel_a_far_limit_on_short_sales():
    random = np.random.default_rng(0)
    S = np.cov(random.normal(size=(12, 60)))
    least = 1 / np.linalg.inv(S).sum()
    result = dmdist.minimize(dmdist.Quadratic(S), lower=-1e9)
    assert result.success and result.bound <= least * (1 + 1e-12) and result.tol < 1e-5 * least
    assert result.fun == pytest.approx(least, rel=1e-6) and result.x.sum() == pytest.approx(
        1, 1e-12
    )
