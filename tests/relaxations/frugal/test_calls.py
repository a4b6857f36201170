"""How many calls a black box gets, and that saving them changes no answer."""

import time

import numpy as np
import pytest
from families import Opaque
from oracles import grid_points, seeds

import dmdist
from benchmarks import costly
from dmdist.oracles import batches, surrogates
from dmdist.oracles.calls import Calls
from dmdist.oracles.user_functions import UserFunction


def least(case, n, m):
    points = grid_points(n, m)
    for limit in case.constraints:
        points = points[limit.g.values(points) <= limit.upper]
    return case.problem.values(points).min(initial=np.inf)


@pytest.mark.parametrize("family", costly.FAMILIES)
def test_no_point_is_asked_twice_and_every_call_is_counted(family):
    for seed in seeds(6):
        n, m = [(2, 40), (3, 4), (3, 25), (4, 10), (5, 7), (6, 4)][seed % 6]
        case = family(np.random.default_rng(seed), n)
        result = dmdist.minimize(case.problem, m=m, constraints=case.constraints, backend="serial")
        assert result.nfev == case.calls == sum(len(set(f.points)) for f in case.functions)
        assert case.calls <= len(case.functions) * (1.5 * len(grid_points(n, m)) + 20)
        assert result.fun == pytest.approx(least(case, n, m), abs=1e-12)


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_steps_ties_and_scales_give_enumerations_answer(sense):
    for seed in seeds(18):
        random = np.random.default_rng(seed)
        n, m, scale = random.integers(2, 5), random.integers(3, 12), 10.0 ** random.integers(-8, 9)
        A, B = random.integers(0, 4, (2, 3, n))

        def up(x, A=A, scale=scale):
            return scale * np.floor(A @ x * 2).sum()

        def down(x, B=B, scale=scale):
            return scale * np.minimum(B @ x, 1).prod()

        slope = scale * np.abs(A - B).max(axis=1).sum() + 1e-300
        problem = [
            dmdist.DM(Opaque(up), Opaque(down), n=n),
            dmdist.MixedMonotone(Opaque(lambda x, y: up(x) - down(y)), n=n),
            dmdist.Lipschitz(
                Opaque(lambda x, C=A - B, s=scale: s * np.abs(C @ x).sum()), slope, n=n, norm=1
            ),
        ][seed % 3]
        result = getattr(dmdist, sense)(problem, m=m, backend="serial")
        values = problem.values(grid_points(n, m))
        assert result.fun == pytest.approx(getattr(values, sense[:3])(), abs=1e-12 * scale)


def test_a_search_that_can_prune_nothing_asks_little_more_than_the_grid():
    f1, f2 = costly.Costly(np.sum), costly.Costly(np.sum)
    result = dmdist.minimize(dmdist.DM(f1, f2, n=4), m=10, backend="serial")
    assert result.success and result.nfev <= 1.5 * 2 * len(grid_points(4, 10))


def test_its_memory_is_bounded_and_the_answer_stays(force):
    force(known_megabytes=0.01)
    calls, function = Calls(), UserFunction(np.sum, "f")
    points = np.random.default_rng(0).random((500, 3))
    assert calls.answer([(function, points)])[0] == pytest.approx(points.sum(axis=1))
    assert len(calls.known(function, 3).by_key) < 100
    case = costly.sum_rate(np.random.default_rng(0), 4)
    assert dmdist.minimize(case.problem, m=12).fun == pytest.approx(least(case, 4, 12))


def test_the_method_as_printed_keeps_its_nodes():
    def f1(x):
        return np.floor(1e6 * x) @ np.array([1.0, 2.0, 3.0])

    def f2(x):
        return 4e6 * np.sqrt(x).sum()

    for options in ({"bounding": "u1"}, {"bounding": "u2"}, {"branching": "unit"}):
        python, compiled = (
            dmdist.minimize(dmdist.DM(wrap(f1), wrap(f2), n=3), m=15, **options)
            for wrap in (Opaque, lambda f: f)
        )
        assert compiled.evaluation == "compiled" and python.nodes == compiled.nodes


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_sweep_reuses_its_values_unless_told_not_to(warm_start):
    case = costly.sum_rate(np.random.default_rng(0), 3)
    table = dmdist.sweep(case.problem, m=[10, 20, 40], warm_start=warm_start, backend="serial")
    distinct = sum(len(set(f.points)) for f in case.functions)
    assert sum(run.nfev for run in table) == case.calls and (distinct == case.calls) == warm_start
    assert (table[2].nfev == dmdist.minimize(case.problem, m=40).nfev) != warm_start


def test_compiling_a_users_function_is_off_the_clock(monkeypatch):
    compile_it, monotonic, skipped = batches.batch_of, time.monotonic, []

    def slowly(*arguments):
        skipped.append(1000.0)
        return compile_it(*arguments)

    monkeypatch.setattr(batches, "batch_of", slowly)
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(skipped))
    (row,) = dmdist.sweep(dmdist.DM(lambda x: np.floor(77 * x).sum(), n=2), m=[5])
    assert skipped and row.evaluation == "compiled" and row.seconds < 1000


def test_a_resumed_run_has_the_values_of_the_first_and_counts_them_once(tmp_path):
    options = {"m": 20, "checkpoint": tmp_path / "c", "backend": "serial"}
    case = costly.sum_rate(np.random.default_rng(0), 4)
    first = dmdist.minimize(case.problem, node_limit=1000, **options)
    result = dmdist.minimize(case.problem, **options)
    assert first.nfev > 200 and result.nfev == case.calls
    assert case.calls - sum(len(set(f.points)) for f in case.functions) < 60  # Probes and checks.
    assert result.effort.startswith(f"{result.nodes - 1000:,} nodes") and "1,000" in result.effort
    assert result.fun == pytest.approx(least(case, 4, 20))


@pytest.mark.parametrize("limited", [False, True])
def test_a_long_search_of_vectorized_functions_goes_on_for_speed(force, tmp_path, limited):
    force(frugal_vectorized_nodes=40)
    box = dmdist.DM(
        Opaque(lambda X: X**2 @ [1, 2, 3, 4]),
        lambda X: np.sqrt(X).sum(axis=1),
        n=4,
        vectorized=True,
    )
    points, options = grid_points(4, 20), {"m": 20, "checkpoint": tmp_path / "c"}
    problem, values = box, box.values(points)
    if limited:
        problem, values = dmdist.Formula("x1 - x2 * x3 + x4"), values <= -1.3
        options["constraints"] = dmdist.Constraint(box, upper=-1.3)
        values = problem.values(points[values])
    assert not dmdist.minimize(problem, node_limit=20, **options).success
    assert not dmdist.minimize(problem, node_limit=40, **options).success
    result = dmdist.minimize(problem, **options)
    assert result.success and result.fun == pytest.approx(values.min(), abs=1e-12)
    assert len(result.plan) == 2 and "quicker to call" in result.plan[1].reason


def test_it_ends_though_the_surrogates_hold_only_some_of_the_known_values(monkeypatch):
    monkeypatch.setattr(surrogates, "_MOST_INDEXED_NUMBERS", 0)
    monkeypatch.setattr(surrogates, "_FEWEST_RECENT", 32)
    case = costly.sum_rate(np.random.default_rng(0), 4)
    result = dmdist.minimize(case.problem, m=24, node_limit=30_000, backend="serial")
    assert result.success and result.fun == pytest.approx(least(case, 4, 24), abs=1e-12)
