import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from families import Opaque

import dmdist

PROBLEM = dmdist.Quadratic(np.eye(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)]}, "Use lower and upper"),
        ({"time_limt": 1}, "Did you mean 'time_limit'"),
        ({"m": 0}, "m cannot be 0"),
        ({"m": 2.5}, "m cannot be 2.5"),
        ({"m": True}, "number"),
        ({"m": 10**9 + 1}, "1000000000"),
        ({"tol": float("nan")}, "finite"),
        ({"tol": 0}, "grid only"),
        ({"bounding": "u4"}, "'u1', 'u2' or 'u3'"),
        ({"branching": "unit"}, "Give m"),
        ({"off_grid": True}, "needs a grid"),
        ({"m": 5, "eps": 0.1}, "not both"),
        ({"eps": 1e-12}, "above the limit"),
        ({"eps": 0.1, "upper": 0.5}, "plain simplex"),
        ({"backend": "serial", "workers": 4}, "no workers"),
        ({"lower": 0.4}, "lower sums to 1.2"),
        ({"upper": 0.3}, "upper sums to 0.9"),
        ({"lower": [0, 0.5, 0], "upper": 0.4}, "variable 2"),
        ({"lower": 0.31, "m": 10}, "on the grid m=10"),
        ({"lower": -1e200}, "nearer to 0"),
        ({"upper": [1, 1]}, "one number, or 3"),
        ({"upper": float("nan")}, "NaN"),
        ({"x0": [1, 1, 1]}, "sums to 3"),
        ({"x0": [1, 0]}, "2 entries"),
        ({"total": 1e-200}, "from 1e-100"),
        ({"upper": {"x4": 0.5}}, "'x4', which is no variable"),
        ({"upper": {"x1": "much"}}, "each name should have a number"),
        ({"lower": pd.Series([0.1, 0.2], ["x1", "x1"])}, "'x1' occurs twice"),
    ],
)
def test_a_bad_option_names_its_cause(options, message):
    with pytest.raises(dmdist.OptionError, match=message):
        dmdist.minimize(PROBLEM, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dmdist.Quadratic(np.ones((2, 3))), "square"),
        (lambda: dmdist.Quadratic([[1, 2], [3]]), "equal length"),
        (lambda: dmdist.Quadratic([[1, np.nan], [0, 1]]), r"Q\[0, 1\] is nan"),
        (lambda: dmdist.Quadratic(np.eye(2) * 1j), "complex"),
        (lambda: dmdist.Quadratic(np.eye(2), [1, 2, 3]), "vector of 2"),
        (lambda: dmdist.Quadratic(np.zeros((0, 0))), "from 1"),
        (lambda: dmdist.Quadratic(scipy.sparse.eye(10**6)), "5,000"),
        (lambda: dmdist.Quadratic(np.eye(2), names=["a"]), "1 names for 2"),
        (
            lambda: dmdist.Quadratic(pd.DataFrame(np.eye(2), ["a", "b"], ["b", "c"])),
            "row labels differ",
        ),
        (
            lambda: dmdist.Quadratic(
                pd.DataFrame(np.eye(2), columns=["a", "b"]), pd.Series([1, 2], ["b", "c"])
            ),
            "labels differ",
        ),
        (lambda: dmdist.Polynomial({}), "exponents"),
        (lambda: dmdist.Polynomial({(1, 0): 1, (1,): 2}), "one for each variable"),
        (lambda: dmdist.Polynomial({(1, -1): 1}), "whole numbers"),
        (lambda: dmdist.Polynomial({(10**12, 0): 1}), "degree"),
        (lambda: dmdist.DM(3, n=2), "must be a function"),
        (lambda: dmdist.DM(sum, n=0), "from 1"),
        (lambda: dmdist.Lipschitz(sum, -1, n=2), "positive"),
        (lambda: dmdist.Lipschitz(sum, 1, n=2, norm=3), "1, 2 or inf"),
        (lambda: dmdist.Formula(np.sum), "give n"),
        (lambda: dmdist.Formula("a", names=["a"], constants={"a": 1}), "same name"),
        (lambda: dmdist.minimize(np.eye(2)), "dmdist.Quadratic"),
    ],
)
def test_a_bad_problem_names_its_cause(make, message):
    with pytest.raises(dmdist.ProblemError, match=message):
        make()


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (dmdist.DM(Opaque(np.sum), n=2), {}, "black box.*Give m"),
        (dmdist.DM(Opaque(np.sum), n=2), {"eps": 0.1}, "polynomials only"),
        (dmdist.Formula("exp(x1) + x2"), {"m": 3, "bounding": "u1"}, "two rising parts"),
        (dmdist.MixedMonotone(lambda x, y: x[0], n=2), {"m": 3, "bounding": "u1"}, "own bound"),
    ],
)
def test_an_option_that_does_not_suit_the_problem_is_refused(problem, options, message):
    with pytest.raises(dmdist.OptionError, match=message):
        dmdist.minimize(problem, **options)


@pytest.mark.parametrize("options", [{}, {"m": 1}, {"m": 5}, {"total": 2}])
@pytest.mark.parametrize(
    "problem",
    [
        dmdist.Quadratic([[2]]),
        dmdist.Polynomial({(3,): 2}),
        dmdist.Formula("exp(x1)"),
        dmdist.Formula("3", n=2),
        dmdist.Quadratic(np.zeros((20, 20))),
        dmdist.Polynomial({(0, 0): 0}),
        dmdist.Formula("sum(x)^3 * exp(sum(x))", n=4),
    ],
)
def test_one_variable_and_constant_objectives_work(problem, options):
    result = dmdist.minimize(problem, **options)
    assert result.success and result.fun == problem(result.x) and result.gap < 1e-10


@pytest.mark.parametrize("m", [None, 20])
@pytest.mark.parametrize("bound", ["lower", "upper"])
def test_bounds_that_leave_one_point_work(bound, m):
    for problem in (dmdist.Quadratic(np.tri(20)), dmdist.Formula("sum(sin(x))", n=20)):
        assert dmdist.minimize(problem, m=m, **{bound: 0.05}).x == pytest.approx(np.full(20, 0.05))
