import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from clusters import wait_until
from families import ENDLESS, Opaque, endless

import dmdist
from dmdist import stopping
from dmdist.compiler.clock import ending_at, now
from dmdist.linalg.lapack import in_child, linalg
from dmdist.polytope.domain import Domain
from dmdist.polytope.dual_simplex import least_over
from dmdist.polytope.rows import Rows

SERIAL = ENDLESS | {"backend": "serial"}


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"time_limit": 0.1}, "time_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"node_limit": 500}, "node_limit"),
        ({"target": 0.5}, "target"),
    ],
)
def test_a_limit_returns_the_best_point_and_a_valid_bound(limit, status):
    result = dmdist.minimize(endless(), **SERIAL, **limit)
    assert (result.status, result.success) == (status, False) and result.counts.sum() == 1000
    assert (
        result.bound <= dmdist.minimize(endless(), m=1000).fun <= result.fun == endless()(result.x)
    )
    assert 0 <= result.settled < 1 and result.nodes == limit.get("node_limit", result.nodes)


def test_maximizing_turns_the_target_the_bound_and_the_history_round():
    result = dmdist.maximize(endless(), **SERIAL, target=1.0)
    assert result.status == "target" and result.bound > result.fun >= 1.0
    assert (
        result.history[-1].fun == pytest.approx(result.fun)
        and result.history[-1].bound > result.fun
    )


def test_a_callback_sees_results_improve_and_can_stop_the_search():
    seen = []

    def callback(result):
        seen.append(result)
        if len(seen) == 3:
            raise StopIteration

    result = dmdist.minimize(endless(), **SERIAL, callback=callback)
    assert result.status == "interrupted" and [each.status for each in seen] == ["running"] * 3
    assert (
        seen[0].nodes < seen[2].nodes
        and seen[0].fun >= seen[2].fun
        and seen[0].bound <= seen[2].bound
    )


def test_a_callbacks_own_error_is_raised_after_a_checkpoint(tmp_path):
    with pytest.raises(ZeroDivisionError):
        dmdist.minimize(
            endless(), **SERIAL, checkpoint=tmp_path / "c", callback=lambda r: r.nodes and 1 / 0
        )
    assert dmdist.minimize(endless(), **SERIAL, checkpoint=tmp_path / "c", node_limit=0).nodes > 0


def test_ctrl_c_returns_a_result_and_puts_the_handler_back():
    before = signal.getsignal(signal.SIGINT)
    result = dmdist.minimize(
        endless(), **SERIAL, callback=lambda _: os.kill(os.getpid(), signal.SIGINT)
    )
    assert result.status == "interrupted" and signal.getsignal(signal.SIGINT) is before


def test_a_shared_subexpression_is_never_expanded():
    def iterated(x):
        y = np.log(1 + x[0])
        for _ in range(60):  # Expanded, this would have 2^60 terms.
            y = 2.5 * y * (1 - y)
        return y

    assert dmdist.minimize(dmdist.Formula(iterated, n=2), m=4, lower=0.25).fun == pytest.approx(0.6)


def without_end(x):
    """Quick on numbers, and endless on symbols."""
    while x.dtype == object:
        with contextlib.suppress(Exception):
            x = x + 0
    return x[0]


@pytest.mark.parametrize("how", ["time_limit", "interrupted"])
def test_limits_and_ctrl_c_cover_tracing(how, tmp_path):
    def f(x):
        if how == "interrupted" and x.dtype == object:
            os.kill(os.getpid(), signal.SIGINT)
        return without_end(x)

    limit = 0.1 if how == "time_limit" else None
    result = dmdist.maximize(
        dmdist.Formula(f, n=4), m=8, time_limit=limit, checkpoint=tmp_path / "c"
    )
    assert (result.status, result.fun, result.bound) == (how, 0.25, np.inf)
    assert result.counts.tolist() == [2] * 4 and not list(tmp_path.iterdir())


def test_a_long_factorisation_runs_in_a_process_that_a_stop_ends():
    matrix, children = np.diag([3.0, 1.0, 2.0]), set(psutil.Process().children())
    with stopping.stopping_when(lambda: False):
        values, vectors = in_child("eigh", matrix)
        assert values.tolist() == [1, 2, 3] and vectors[1, 0] == 1
        with pytest.raises(np.linalg.LinAlgError):  # The child fails, and this process says why.
            linalg("inv", np.zeros((1300, 1300)))
    with (
        stopping.stopping_when(lambda: bool(set(psutil.Process().children()) - children)),
        pytest.raises(stopping.Stopped),
    ):
        in_child("eigh", matrix)
    assert set(psutil.Process().children()) <= children


def test_solves_run_side_by_side_in_threads():
    problems = [endless(seed, n=5) for seed in range(4)] * 2
    with ThreadPoolExecutor(4) as pool:
        results = list(
            pool.map(lambda problem: dmdist.minimize(problem, m=40, bounding="u1"), problems)
        )
    assert [result.fun for result in results] == pytest.approx(
        [dmdist.minimize(p, m=40).fun for p in problems]
    )


def test_x0_is_the_first_incumbent():
    x0 = np.random.default_rng(0).dirichlet(np.ones(12))
    for options in ({}, {"m": 10**6}, {"m": 10**6, "bounding": "u1"}):
        result = dmdist.minimize(
            endless(), x0=x0, node_limit=0, local_search=False, lower=1e-5, **options
        )
        assert result.x == pytest.approx(x0, abs=1e-6)


def test_submit_returns_at_once_with_progress_cancel_and_result():
    handle = dmdist.submit(endless(), **SERIAL)
    assert wait_until(handle.progress).status == "running" and not handle.done()
    with pytest.raises(TimeoutError):
        handle.result(timeout=0.01)
    handle.cancel()
    assert (
        handle.result().status == "interrupted" and handle.done() and "interrupted" in repr(handle)
    )


def test_submit_raises_misuse_at_once_and_other_errors_from_result():
    with pytest.raises(dmdist.OptionError):
        dmdist.submit(endless(), lower=0.5)
    with pytest.raises(dmdist.ProblemError, match="undefined"):
        dmdist.submit(dmdist.Formula("x2 - log(x1)"), sense="maximize").result()


def test_importing_dmdist_loads_neither_ray_nor_numba_and_a_serial_solve_no_ray():
    script = (
        "import sys, dmdist; assert not {'ray', 'numba'} & set(sys.modules);"
        "dmdist.minimize(dmdist.Quadratic([[1, 0], [0, 1]])); print('ray' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_every_public_name_loads():
    assert all(getattr(dmdist, name).__name__ == name for name in dmdist.__all__)


def test_a_time_limit_ends_the_simplex_method_on_many_rows():
    """Untimed, its first LP takes thousands of pivots."""
    random = np.random.default_rng(0)
    A = random.normal(size=(1500, 300))
    rows = Rows(A, np.full(1500, -np.inf), A @ random.dirichlet(np.ones(300)), np.full(1500, 1e-9))
    simplex, costs = Domain(np.zeros(300), np.full(300, np.inf), 1.0, 1.0, False), A[0] + 1
    with ending_at(now() - 1):
        bound, solver = least_over(rows, costs, simplex)
    assert np.isnan(solver.vertex).all() and bound <= costs.min() + 1e-12


@pytest.mark.parametrize("product", [np.tensordot, lambda w, A, _: np.einsum("i,ijk", w, A)])
def test_a_time_limit_ends_a_trace_of_a_large_product(product):
    data = np.random.default_rng(0).uniform(0.1, 1, (5, 2000, 1000))
    problem = dmdist.Formula(lambda w: -np.log(product(w, data, 1)).mean(), n=5)
    with contextlib.suppress(dmdist.ProblemError):  # A quick machine gets as far as the size limit.
        assert dmdist.minimize(problem, time_limit=0).status == "time_limit"


def test_a_limit_on_a_drawdown_is_a_constraint_like_any_other():
    R = np.random.default_rng(0).normal(0.001, 0.01, (250, 4))

    def drawdown(w):
        wealth = np.cumsum(R @ w)
        return np.max(np.maximum.accumulate(wealth) - wealth)

    most = drawdown(np.full(4, 0.25))
    problem = dmdist.Formula(lambda w: (R @ w).mean(), n=4)
    result = dmdist.maximize(problem, constraints=lambda w: drawdown(w) <= most)
    assert result.success and drawdown(result.x) == pytest.approx(most, rel=1e-4)


def test_a_stop_does_not_wait_for_a_batch_of_slow_calls():
    slow_calls, searching = [], []

    def g(x):
        if searching and searching[-1].nodes > 2000:
            if not slow_calls:
                os.kill(os.getpid(), signal.SIGINT)
            slow_calls.append(x)
            time.sleep(0.3)
        return x @ x

    cap = dmdist.Constraint(dmdist.DM(Opaque(g), n=12), upper=0.1)
    options = {"m": 1000, "callback": searching.append, "backend": "serial"}
    result = dmdist.minimize(endless(), constraints=cap, **options)
    assert result.status == "interrupted" and len(slow_calls) < 10
    assert result.nodes > 2000 and -np.inf < result.bound < result.fun
