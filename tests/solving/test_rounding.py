"""Problems on which a solver in doubles is easily wrong, each with its right value."""

from fractions import Fraction

import numpy as np
import pytest
from oracles import seeds
from scipy.special import expit

import dmdist
from dmdist.model import coefficients


def paired(diagonal, i, j, entry):
    Q = np.diag(np.array(diagonal, dtype=float))
    Q[i, j] = Q[j, i] = entry
    return dmdist.Quadratic(Q)


@pytest.mark.parametrize(
    ("problem", "options", "least"),
    [
        (dmdist.Formula("(1e7*x1 + 10000001*x2 - 10000000.3)^2"), {}, 0),
        (dmdist.Formula(lambda x: (1e7 * x[0] + 10000001 * x[1] - 10000000.3) ** 2, n=2), {}, 0),
        (dmdist.Formula("1e17*log1p(1e-17*(x1 - 2*x2))", n=3), {"m": 30}, -2),
        (dmdist.Formula(lambda x: 1e17 * np.expm1(1e-17 * (x[0] - 2 * x[1])), n=3), {}, -2),
        (dmdist.Formula(lambda x: np.log(expit(x[0] - 60)), n=2), {"m": 5}, -60),
        (dmdist.Formula("1e16*x1 - x1 - 1e16*x1 + 0*x2"), {}, -1),
        (dmdist.Formula("max(x1 - 0.5, 1e16*(x2 - 2))"), {"m": 10}, -0.5),
        (paired([1, 2, 3, 4], 0, 1, 1e12), {"upper": 0.6}, 0.36 + 0.16 * 12 / 7),
        (dmdist.Formula("1e9*(x1 - x2)^2 + sin(3*x1) - x3 + 4*x3^2"), {"m": 10}, None),
    ],
)
def test_the_right_value_and_a_tight_bound(problem, options, least, caplog):
    if least is None:
        least = min(problem([t, t, 1 - 2 * t]) for t in np.arange(6) / 10)
    result = dmdist.minimize(problem, **options)
    assert result.success and result.fun == pytest.approx(least, abs=1e-6)
    assert result.bound <= least + 1e-14 and result.tol <= (0 if "m" in options else 1e-5)
    assert "precision" not in caplog.text


@pytest.mark.parametrize("offset", [1e12, -1e12])
def test_a_common_offset_costs_no_digits(offset):
    Q = np.diag([1.0, 2, 3])
    terms = {tuple(np.bincount([i, j], minlength=3)): (Q[i, j] + offset) * (1 + (i != j))
             for i, j in zip(*np.triu_indices(3))}  # fmt: skip
    for problem in (
        dmdist.Quadratic(Q + offset),
        dmdist.Quadratic(Q, np.full(3, offset)),
        dmdist.Polynomial(terms),
        dmdist.Formula(lambda x: x @ (Q + offset) @ x, n=3),
        dmdist.Formula(lambda x: x @ Q @ x + offset, n=3),
    ):
        for branching in ("auto", "bisect"):
            result = dmdist.minimize(problem, m=100, branching=branching, target=offset + 0.5)
            assert result.success and result.counts.tolist() == [55, 27, 18] and result.gap == 0


@pytest.mark.parametrize("m", [3, None])
def test_small_entries_beside_large_ones_are_told_apart(m):
    result = dmdist.minimize(paired([1e-10, 2e-10, 2e3, 2e3], 2, 3, -1e3), m=m)
    assert result.fun == pytest.approx(2e-10 / 3, rel=1e-5, abs=0) and result.tol < 1e-15


def test_a_maximum_keeps_its_lesser_argument_whole():
    assert dmdist.Formula("max(x1, 1e16*(x2 - 2))")([0.3, 0.7]) == 0.3
    assert dmdist.Formula("max(x1 - 1e16*x3, 1e16*(x2 - 2))")([0.3, 0.7, 0]) == 0.3


@pytest.mark.parametrize("total", [1e-100, 1e-60, 1e60])
def test_an_extreme_total_gives_a_feasible_point(total):
    result = dmdist.minimize(dmdist.Polynomial({(3, 0, 0): 1, (1, 1, 1): -4}), total=total)
    assert result.x / total == pytest.approx([0.25, 0.375, 0.375], abs=0.01)


@pytest.mark.parametrize("big", [1e6, 1e12])
@pytest.mark.parametrize(
    "penalty", ["max(x1 - 0.8, 0)", "x1 * x2", "max(x1 + x2 - 0.9, 0)^2", "exp(99*x1 - 99)"]
)
def test_a_penalty_does_not_loosen_the_default_tolerance(penalty, big):
    plain = dmdist.minimize(dmdist.Formula("sin(9*x3) + x1 + x2^2"))
    result = dmdist.minimize(dmdist.Formula(f"sin(9*x3) + x1 + x2^2 + {big} * {penalty}"))
    assert result.success and result.tol <= 10 * plain.tol
    assert result.fun == pytest.approx(plain.fun, abs=1e-5)


@pytest.mark.parametrize("m", [None, 30])
def test_a_gap_that_says_nothing_is_an_error_with_the_best_point(m):
    with pytest.raises(dmdist.OptionError, match=r"can prove a gap of.*at \[") as refusal:
        dmdist.minimize(dmdist.Formula("1e17 * (exp(1e-17 * (x1 - 2*x2)) - 1)", n=3), m=m)
    assert not refusal.value.result.success and refusal.value.result.bound <= -2


@pytest.mark.parametrize("m", [None, 20, 10**6])
def test_an_ordinary_minimum_of_zero_keeps_its_plain_result(m, caplog):
    random = np.random.default_rng(0)
    A = random.normal(size=(40, 20))
    riskless = np.pad(A.T @ A, (1, 0))
    mix = np.append(np.zeros(16), np.full(4, 0.25))
    for problem in (
        dmdist.Quadratic(riskless),
        dmdist.Quadratic([np.roll([1, -1, 1, 1, -1], k) for k in range(5)][:5])
        if m != 10**6
        else None,
        dmdist.Formula(lambda x: ((A @ x - A @ mix) ** 2).sum(), n=20),
        dmdist.Formula("abs(x1 - 0.3) + (x2 - 0.45)^4 + 0*x3"),
    ):
        if problem:
            result = dmdist.minimize(problem, m=m)
            assert result.success and abs(result.fun) < 1e-6
            assert result.gap == 0 if m else result.tol > 1e-9
    assert "precision" not in caplog.text


def exactly(number):
    return Fraction(number) + Fraction(getattr(number, "rest", 0.0))


def test_coefficients_keep_thirty_digits():
    for seed in seeds(300):
        random = np.random.default_rng(seed)
        a, b, c = (random.normal(size=3) * 10.0 ** random.integers(-20, 20, 3)).tolist()
        product = coefficients.times(coefficients.quotient(a, b), c)
        right = Fraction(a) / Fraction(b) * Fraction(c)
        assert abs(exactly(product) / right - 1) < 1e-29
        assert abs(exactly(coefficients.plus(product, a)) - right - Fraction(a)) < 1e-29 * (
            abs(right) + abs(a)
        )
        logs = (
            coefficients.logarithm(abs(a)),
            coefficients.logarithm(coefficients.quotient(1, abs(a))),
        )
        assert abs(coefficients.plus(*logs)) < 1e-28
