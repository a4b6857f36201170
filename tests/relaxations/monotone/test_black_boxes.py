"""The gate to users' functions, and their promises."""

import math

import numba
import numpy as np
import pytest
import scipy.special
from families import Opaque
from oracles import grid_points, seeds

import dmdist
from dmdist.oracles import batches
from dmdist.oracles.jumps import may_jump_differently

WEIGHTS = np.array([3.0, 1.0, 2.0])


def kinked(x):
    return max(x[0], 0.2) + np.sum(WEIGHTS * x**2)


def vandal(x):
    value = kinked_compiled(x)
    x[:] = -1.0
    return value


kinked_compiled = numba.njit(kinked)


@pytest.mark.parametrize(
    ("f1", "vectorized", "path"),
    [
        (kinked, False, "compiled"),
        (vandal, False, "compiled"),
        (Opaque(vandal), False, "python"),
        (lambda x: kinked(x) + 0 * scipy.special.logsumexp(x), False, "python"),
        (lambda x: np.array([kinked(x)]), False, "python"),
        (lambda X: np.array([vandal(x) for x in X]), True, "vectorized"),
    ],
)
def test_any_callable_works_and_the_result_says_which_path_ran(f1, vectorized, path):
    result = dmdist.minimize(dmdist.DM(f1, n=3, vectorized=vectorized), m=20)
    assert result.evaluation == path and result.nfev > 0
    assert result.fun == pytest.approx(min(map(kinked, grid_points(3, 20)))) == kinked(result.x)


def test_a_vectorized_function_gets_batches():
    sizes = []

    def f(X):
        sizes.append(len(X))
        return np.floor(1e6 * X).sum(axis=1)

    dmdist.minimize(dmdist.DM(f, f, n=4, vectorized=True), m=25)
    assert max(sizes) >= 256


def test_a_function_that_numba_would_compile_wrongly_stays_in_python():
    def f(x):
        return float(x[0]) * (2 ** len(x) ** 4 / 2.0**81)  # The integer overflows when compiled.

    result = dmdist.maximize(dmdist.DM(f, n=3), m=4)
    assert (result.evaluation, result.fun) == ("python", 1.0)


def test_a_last_place_that_numba_rounds_otherwise_does_not_move_a_jump():
    def threshold(x):
        return 26.5 if x[0] >= 0.6 else 0.0

    result = dmdist.minimize(dmdist.DM(lambda x: np.floor(125 * x[0] ** 3), threshold, n=2), m=10)
    assert (result.fun, result.gap, result.evaluation) == (-0.5, 0, "compiled")


def test_compiled_steps_of_rounded_values_equal_enumeration_in_python():
    for seed in seeds(3):
        random = np.random.default_rng(seed)
        n, m, power = 9 - 3 * (seed % 3), [5, 10, 20][seed % 3], int(random.integers(3, 6))
        scale, w = float(m**power), random.integers(1, 4, n) * 1.0

        def steps(x, scale=scale, power=power, w=w, m=m):
            return np.floor(scale * x**power).sum() + np.ceil(m * np.sum(w * x))

        def smooth(x, scale=scale, power=power, w=w, m=m):
            return (scale * x**power).sum() + m * np.sum(w * x)

        values = [steps(x) - smooth(x) for x in grid_points(n, m)]
        result = dmdist.minimize(dmdist.DM(steps, smooth, n=n), m=m, backend="serial")
        assert result.evaluation == "compiled" and result.fun == pytest.approx(
            min(values), abs=1e-8
        )


def through_a_view(x):
    y = np.zeros(3)
    view = y[:2]
    y += np.exp(x)
    return np.floor(view[0])


def rounded_after_its_jump(x):
    total = 0.0
    for i in range(len(x)):
        if x[i] > 0.2:
            total += np.floor(10 * x[i]) ** 1.5
    return total


@pytest.mark.parametrize(
    ("function", "watched"),
    [
        (kinked, False),
        (rounded_after_its_jump, False),
        (lambda x: np.floor(10 * x).sum(), False),
        (through_a_view, True),
        (lambda x: math.floor(x @ WEIGHTS), True),
        (lambda x: 1.0 if x[0] ** 3 - 0.216 else 0.0, True),
        (lambda x: 1.0 * (x.sum() > 0.5), True),
        (lambda x: np.round(x[0], 2), True),
    ],
)
def test_only_a_rounded_value_that_may_reach_a_jump_is_watched(function, watched):
    assert may_jump_differently(function) == watched


def test_a_function_is_compiled_once_until_something_that_it_reads_changes(monkeypatch):
    compiles, weights, compile_it = [], np.array([3.0, 1.0, 2.0]), batches.batch_of
    monkeypatch.setattr(batches, "batch_of", lambda *each: compiles.append(1) or compile_it(*each))

    def f(x):
        return max(x[0], 0.01) + np.sum(weights * x) + (x[2] > 0.9995) * np.pi

    problem = dmdist.DM(f, n=3)
    assert [run.fun for run in dmdist.sweep(problem, m=[5, 10, 20])] == [1.01] * 3
    assert dmdist.maximize(dmdist.DM(f, n=3), m=5).evaluation == "compiled" and len(compiles) == 1
    weights[1] = 9.0
    assert dmdist.minimize(problem, m=5).counts[1] == 0 and len(compiles) == 2
    monkeypatch.setattr(np, "pi", 3.0)
    assert dmdist.minimize(problem, m=5).evaluation == "compiled" and len(compiles) == 3


def test_a_redefined_global_is_seen(monkeypatch):
    problem = dmdist.DM(kinked, n=3)
    before = dmdist.minimize(problem, m=20)
    monkeypatch.setitem(globals(), "WEIGHTS", np.array([3.0, 9.0, 2.0]))
    assert dmdist.minimize(problem, m=20).counts[1] < before.counts[1]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (dmdist.DM(lambda x: x[0] - x[1], n=2), r"f1 falls: it is .* at \[.*\] and .* at \[.*\]"),
        (dmdist.DM(np.sum, lambda x: np.sin(9 * x[2]), n=3), "f2 falls"),
        (dmdist.Lipschitz(lambda x: 5 * x[0], 1, n=2), r"L=1 allows.*at least 3\.5"),
        (dmdist.MixedMonotone(lambda x, y: x[0] + 2 * y[0], n=2), "fall in its second"),
    ],
)
@pytest.mark.parametrize("solve", [dmdist.minimize, dmdist.maximize])
def test_a_broken_promise_is_seen_by_the_probe(solve, problem, message):
    with pytest.raises(dmdist.ProblemError, match=message):
        solve(problem, m=10)


def test_a_broken_promise_that_the_probe_misses_is_seen_by_the_search():
    def dented(x):
        return x.sum() - 5.0 * np.allclose(x, [0.3, 0.3, 0.4])

    with pytest.raises(dmdist.ProblemError, match=r"\[0.3, 0.3, 0.4\] passes the bound"):
        dmdist.minimize(dmdist.DM(Opaque(dented), Opaque(np.sum), n=3), m=10, local_search=False)


def nan_at_one_point(x):
    return math.nan if x[0] == 0.3 and x[1] == 0.3 and x[2] == 0.4 else x.sum()


def raises_at_one_point(x):
    if x[0] == 0.3 and x[1] == 0.3 and x[2] == 0.4:
        raise ValueError("no data here")
    return x.sum()


@pytest.mark.parametrize("wrap", [Opaque, lambda f: f])
@pytest.mark.parametrize(
    ("f2", "message"),
    [
        (nan_at_one_point, r"f2 returned NaN at \[0.3, 0.3, 0.4\]"),
        (
            raises_at_one_point,
            r"(?s)f2 raised ValueError at \[0.3, 0.3, 0.4\].*line \d+, in raises_at.*no data here",
        ),
    ],
)
def test_a_failure_in_mid_search_names_the_function_and_the_point(wrap, f2, message):
    with pytest.raises(dmdist.ObjectiveError, match=message):
        dmdist.minimize(dmdist.DM(Opaque(np.sum), wrap(f2), n=3), m=10)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (dmdist.DM(lambda x: x, n=2), "shape"),
        (dmdist.DM(lambda x: None, n=2), "returned None"),
        (dmdist.DM(lambda x: 1j, n=2), "real number"),
        (dmdist.DM(np.sum, n=2, vectorized=True), "for each row"),
        (dmdist.DM(lambda x: x[5], n=2), "IndexError"),
        (dmdist.Formula(lambda x: x[5], n=2), "IndexError"),
        (dmdist.DM(Opaque(lambda x: np.log(x[0])), n=2), "-inf"),
        (dmdist.DM(Opaque(lambda x: math.inf), n=2), "inf"),
    ],
)
def test_what_is_not_a_finite_number_is_never_optimal(problem, message):
    with pytest.raises(dmdist.ObjectiveError, match=message):
        dmdist.minimize(problem, m=4)


def test_a_barrier_of_infinity_is_allowed():
    problem = dmdist.DM(
        Opaque(lambda x: math.inf if x[0] > 0.25 else 0.0), Opaque(lambda x: x[0]), n=2
    )
    assert dmdist.minimize(problem, m=20).counts.tolist() == [5, 15]
