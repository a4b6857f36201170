"""Small problems with known optima, on which a tolerance, presolve or a trace can go wrong."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from families import Opaque
from oracles import quadratic_minimum, seeds

import dmdist

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LOSSES = np.vstack([np.eye(1, 3), np.random.default_rng(0).uniform(0, 0.01, (250, 3))[1:]])
PAIRS = np.repeat(np.eye(3, dtype=bool), 2, axis=1)
ROUGH = np.random.default_rng(0).normal(size=(14, 14))
MEANS = pd.Series({"c": 3.0, "b": 2.0, "a": 1.0})
FAR_OUT = np.vstack([[-45.0, 0], np.tile([0, -6], (400, 1))])
FREE = {"total": None}


def spread(w):
    return np.sum(np.square(w - 1 / 3))


def bonus_for_both(w):
    high = w[:2] >= 0.45
    return spread(w) + 2 * (high[0] + high[1]) - 3 * high[0] * high[1]


def after(write, table=LOSSES):
    """The first loss is w[0] until it is capped at 0.9, which pays."""

    def objective(w):
        losses = table @ w
        write(losses)
        return spread(w) + 20 * (losses[0] - w[0])

    return objective


def by_a_slice(losses):
    head = losses[:100]
    head[head > 0.9] = 0.9


def by_subtracting(losses):
    losses -= np.maximum(losses - 0.9, 0)


def beside_a_copy(w):
    losses = LOSSES @ w
    capped = losses.flatten()
    capped[capped > 0.9] = 0.9
    return spread(w) + 20 * (capped[0] - losses[0])


class Logbook:
    lowest = np.inf

    def risk(self, w):
        self.lowest = min(self.lowest, w @ w)
        return w @ w


# Each has an objective, its variables, its options and its least value.
OPTIMA = {
    "a hyperbola": ("x1 + x2", 2, FREE | {"upper": 1e6, "constraints": "x1 * x2 >= 1"}, 2),
    "steep terms": (
        "x1 + x2",
        2,
        FREE | {"upper": 50, "constraints": "exp(x1) + exp(x2) >= 10"},
        np.log(9),
    ),
    "a quartic ball": (
        "-x1 - x2",
        2,
        FREE | {"upper": 1e4, "constraints": "x1^4 + x2^4 <= 1"},
        -(2**0.75),
    ),
    "far short sales": ("x @ x", 3, {"lower": -1e6, "max_nonzero": 2}, 0.5),
    "a bound as a row": (
        "0.5 * sum(x > 0) + x @ x",
        3,
        {"lower": -0.1, "constraints": "x >= 0"},
        1.5,
    ),
    "one point on a row": (
        "x2^2",
        3,
        {"upper": 0.9, "constraints": ["x1 <= 0.7", "where(x1 >= 0.7, 1, 0) >= 1"]},
        0,
    ),
    "a jump at a zero": (
        "where(x1 <= 0, 0.5, 0) + x @ x",
        3,
        {"lower": -0.1, "max_nonzero": 2, "constraints": "x1 <= 0"},
        1,
    ),
    "a thin wedge": (
        "-x1",
        2,
        FREE | {"constraints": ["x1 - 1e-9 * x2 <= 1", "2e-9 * x2 - x1 <= 1"]},
        -3,
    ),
    "a thin diamond": (
        "x1",
        2,
        FREE
        | {
            "lower": -np.inf,
            "constraints": ["2 <= x1 + 1e-9 * x2 <= 3", "0 <= x1 - 1e-9 * x2 <= 1"],
        },
        1,
    ),
    "two sectors": (
        lambda w: np.repeat([1, 2, 3], 2) @ w**2,
        6,
        {"constraints": lambda w: np.sum(PAIRS @ (w > 1e-6)) <= 2},
        1 / 3,
    ),
    "either or both": (bonus_for_both, 3, {}, -1 + 49 / 600),
    "any, as a sum": (
        lambda w: w @ w,
        4,
        {
            "constraints": dmdist.Constraint(
                lambda w: np.sum(w > 0.1, dtype=bool) + 0 * w[0], upper=1
            )
        },
        0.25,
    ),
    "out": (after(lambda losses: np.minimum(losses, 0.9, out=losses)), 3, {}, -4 / 3),
    "a slice": (after(by_a_slice), 3, {}, -4 / 3),
    "in place": (after(by_subtracting), 3, {}, -4 / 3),
    "a Series in place": (after(by_subtracting, pd.DataFrame(LOSSES)), 3, {}, -4 / 3),
    "a copy": (beside_a_copy, 3, {}, -4 / 3),
    "a far tail": (lambda w: -scipy.stats.norm.logcdf(FAR_OUT @ w).sum(), 2, {}, 1293.936748),
    "labels": (lambda w: -(MEANS @ w), "abc", {"upper": {"b": 0.2, "c": 0.5}}, -2.2),
    "names": (lambda w: -w["a"] * w["b"], "abc", {}, -0.25),
    "a logbook": (Logbook().risk, 3, {}, 1 / 3),
    "many sides": ("x @ x", 101, {"lower": -1, "constraints": "max(abs(x)) <= 0.5"}, 1 / 101),
    "a peeled quadratic": (
        lambda x: np.exp(x @ (ROUGH + ROUGH.T) @ x),
        14,
        {"constraints": lambda x: x[:7].sum() == 0.5},
        0.110711,
    ),
    "fixed costs": ("0.6 * sum(abs(x) > 0) + x @ x", 3, {"lower": -0.125}, 1.6),
    "a guard": ("where(x1 < 0.1, 5 + x2, 1 / x1)", 2, {}, 1),
    "a guard on both sides": ("where(abs(x1) < 0.1, 5, 1 / x1)", 2, {"lower": -1}, -10),
    "a guarded root": ("where(x1 > 0.3, log(x1 - 0.2), 1)", 2, {}, np.log(0.1)),
    "a pole": ("1 / (x1 - 0.25)", 2, {"constraints": "0.001 <= 1 / (x1 - 0.25) <= 2"}, 4 / 3),
    "a jump at a cap": (
        lambda x: x[1] - np.where(x[0] >= 0.3, 1, 0),
        3,
        {"upper": [0.3, 1, 1], "local_search": False},
        -1,
    ),
    "an edge": ("x1", 3, {"constraints": "sqrt(x1 - 0.25) <= 1"}, 0.25),
    "a product on a grid": (
        "x1 + x2",
        2,
        {"total": (0, 1e6), "m": 10**6, "constraints": "x1 * x2 >= 6"},
        5,
    ),
    "a ratio with no limit": (
        "x1 + x2 + (x3 - 2)^2",
        3,
        FREE | {"upper": 1e7, "constraints": "x1 * x2 >= x3^2"},
        3,
    ),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_proven(name):
    f, variables, options, least = OPTIMA[name]
    size = {"n": variables} if isinstance(variables, int) else {"names": list(variables)}
    problem = dmdist.Formula(f, **size)
    result, scale = dmdist.minimize(problem, backend="serial", **options), max(1, abs(least))
    assert result.success and result.bound <= least + 1e-6 * scale
    assert result.fun == pytest.approx(least, abs=2e-5 * scale)
    assert result.fun == pytest.approx(problem(result.x), rel=1e-14) and result.violation <= 1e-9


def looks_up(w):
    return spread(w) - (w[0] in {0.925})


def mends_nan(w):
    return spread(w) + np.nan_to_num(5 + np.sqrt(np.sum((w[:2] - [0.6, 0.1]) ** 2) - 4e-4))


def skips_nan(w):
    return np.nansum(np.sqrt(w - 0.01))


@pytest.mark.parametrize("f", [looks_up, mends_nan, skips_nan])
def test_what_has_no_exact_trace_is_refused_with_its_line(f):
    with pytest.raises(dmdist.ProblemError, match=f"line {f.__code__.co_firstlineno + 1} of test_"):
        dmdist.minimize(dmdist.Formula(f, n=3), constraints="x2 + 2 * x3 <= 1.9")


@pytest.mark.parametrize(
    "f",
    [
        lambda w: np.nan_to_num(np.log(w), neginf=0).sum(),
        lambda w: np.nan_to_num(np.log(abs(w[0] - 0.3)), neginf=7) + w[1],
        lambda w: np.nan_to_num((t := abs(w[0] - 0.3)) * np.log(t), nan=7),
    ],
)
def test_a_value_for_log_0_is_refused_in_an_objective_and_in_a_constraint(f):
    with pytest.raises(dmdist.ProblemError, match=r"at line .* gives log\(0\) a value"):
        dmdist.maximize(dmdist.Formula(f, n=3))
    with pytest.raises(dmdist.DmdistError, match=r"gives log\(0\) a value"):
        dmdist.minimize(dmdist.Formula("x1", n=3), constraints=[lambda w: f(w) >= -1])


@pytest.mark.parametrize("mended", [lambda s: s.fillna(0), lambda s: s.dropna()])
@pytest.mark.parametrize("rows", [2, 500])
def test_a_constraint_that_holds_only_where_pandas_mends_a_value_is_refused(rows, mended):
    ones = pd.DataFrame(np.ones((rows, 3)))

    def rule(w):
        return mended(5 + np.sqrt(ones @ (w - [0.6, 0.1, 0.3]) ** 2 - 4e-4)).sum() <= 1

    with pytest.raises(dmdist.DmdistError, match="on values that may be undefined"):
        dmdist.minimize(dmdist.Formula("x1", n=3), constraints=[rule])


@pytest.mark.parametrize(
    "options", [{}, {"max_nonzero": 2}, {"m": 10}, {"total": None, "lower": [1, 0, 0], "upper": 2}]
)
def test_a_limit_that_is_only_a_rounding_error_counts_as_0(options):
    row = dmdist.Constraint([0, 1, 1], lower=0.1 + 0.2 - 0.3)
    result = dmdist.minimize(dmdist.Formula("x1 + 2 * x2 + 3 * x3"), constraints=row, **options)
    assert result.success and result.fun == pytest.approx(1)


def test_a_value_for_log_0_is_idle_in_an_entropy_and_away_from_0():
    entropy = dmdist.Formula(lambda w: w @ np.nan_to_num(np.log(w), neginf=0), n=4)
    assert dmdist.minimize(entropy).fun == pytest.approx(-np.log(4))
    logs = dmdist.Formula(lambda w: np.nan_to_num(np.log(w), neginf=0).sum(), n=4)
    assert dmdist.maximize(logs, lower=0.01).fun == pytest.approx(-4 * np.log(4))


def test_nan_to_num_is_traced_where_it_mends_only_0_log_0():
    entropy = dmdist.Formula(lambda w: np.nan_to_num(w * np.log(w)).sum(), n=4)
    assert dmdist.minimize(entropy).fun == pytest.approx(-np.log(4))
    with pytest.raises(dmdist.ProblemError, match="other values when traced"):
        dmdist.minimize(dmdist.Formula(lambda w: np.nan_to_num(1 + w * np.log(w)).sum(), n=4))


def secretly(extra):
    """A term that the code has on numbers, and not on symbols."""
    return lambda w: extra(w) if w.dtype == float else 0.0


@pytest.mark.parametrize(
    "extra",
    [
        lambda w: -1.0 * (w[2] > 0.99),
        lambda w: -1.0 * (0.6 < w[0] < 0.601),
        lambda w: -1.0 * (spread(w) < 1e-8),
        lambda w: 1.0 * (spread(w) < 1e-8),
    ],
    ids=["at a corner", "beside a jump", "lower at the answer", "higher at the answer"],
)
def test_a_trace_that_parts_from_the_code_is_an_error_that_says_so(extra):
    hidden = secretly(extra)
    problem = dmdist.Formula(lambda w: spread(w) + (w[0] > 0.6) + hidden(w), n=3)
    with pytest.raises(dmdist.ProblemError, match="other values when traced") as error:
        dmdist.minimize(problem)
    assert "precision" not in str(error.value)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("compared", [False, True])
def test_so_is_a_constraints_though_it_has_a_jump(sign, compared):
    hidden = secretly(lambda w: sign * 3.0 * (w[2] > 0.99))

    def count(w):
        return (w > 0.5).sum() + hidden(w)

    limit = 1.5 if sign > 0 else 0.5
    given = (lambda w: count(w) <= limit) if compared else dmdist.Constraint(count, upper=limit)
    with pytest.raises(dmdist.ProblemError, match="constraint 1 gives other values when traced"):
        dmdist.minimize(dmdist.Formula(spread, n=3), constraints=given)


def test_a_target_is_reported_only_if_it_is_reached():
    reached = 0
    for seed in seeds(6):
        Z = np.random.default_rng(seed).normal(size=(14, 14))
        problem = dmdist.Formula(lambda x, Q=Z + Z.T: np.exp(x @ Q @ x), n=14)
        for target in (0.2, 0.5):
            result = dmdist.minimize(problem, upper=0.25, target=target)
            assert result.success or (result.status == "target" and result.fun <= target), seed
            assert result.x.max() <= 0.25
            reached += result.status == "target"
    assert reached


@pytest.mark.parametrize("limit", [0.7, 1 / 3, 1e-3])
@pytest.mark.parametrize("form", ["upper", "text", "coefficients"])
def test_a_stated_limit_is_kept_to_the_last_place(limit, form):
    stated = {
        "upper": {"upper": [limit, 2, 2]},
        "text": {"constraints": f"x1 <= {limit!r}"},
        "coefficients": {"constraints": dmdist.Constraint([1, 0, 0], upper=limit)},
    }[form]
    problem = dmdist.Formula("(x1 - 3)^2 + x2^2 + x3^2")
    for lower in (0, -0.1, -0.37):
        assert dmdist.minimize(problem, lower=lower, **stated).x[0] == limit


@pytest.mark.parametrize("scale", [1e-290, 1e-170, 1e-100, 1e-20, 1e100])
def test_a_quadratic_of_any_scale_has_a_true_bound(scale):
    for seed in seeds(6):
        random = np.random.default_rng(seed)
        Z = random.normal(size=(5, 5))
        Q = Z @ Z.T if seed % 2 else Z + Z.T
        least = quadratic_minimum(Q, upper=0.6)
        result = dmdist.minimize(dmdist.Quadratic(scale * Q), upper=0.6)
        assert result.success and result.bound / scale <= least + 1e-12, seed
        assert result.fun / scale == pytest.approx(least, abs=1e-4), seed


def test_a_black_boxs_tolerance_does_not_grow_with_the_box():
    product = dmdist.DM(Opaque(lambda x: x[0] * x[1]), n=2)
    options = FREE | {"upper": 1e6, "tol": 0.01, "constraints": dmdist.Constraint(product, lower=1)}
    result = dmdist.minimize(dmdist.Formula("x1 + x2"), **options)
    assert result.success and result.x.prod() >= 1 - 1e-8 and result.bound <= 2
