"""On the embedded Ray."""

import importlib
import os
import re
import shutil
import subprocess
import sys
import threading

import families
import forcing
import networkx as nx
import numpy as np
import psutil
import pytest
import random_cardinality
import random_constraints
import random_decisions
import random_ensembles
import random_grey_boxes
import random_ratios
from clusters import can_make_namespaces, start_python, wait_until
from deployment import SLOW
from families import ENDLESS, PAPERS, Opaque, check_on_grid, endless
from oracles import grid_points, seeds

import dmdist
from benchmarks import costly
from benchmarks.instances import cutting_rows, dense_polynomial, nowak, sample_covariance
from dmdist.api.solve import solve
from dmdist.options import parse_options
from dmdist.runtime.coordinator import Controls
from dmdist.runtime.ray import launcher
from dmdist.runtime.ray.pickling import pack

ON_WORKERS = {"workers": 2, "split_depth": 1}


@pytest.fixture(scope="module", autouse=True)
def embedded_ray():
    yield
    dmdist.shutdown()


def on_workers_only(action):
    """A black box that is sum(x) in this process."""
    driver = os.getpid()
    return Opaque(lambda x: x.sum() if os.getpid() == driver else action(x))


@pytest.mark.parametrize("family", [f for f in PAPERS if f is not families.traced_dm])
def test_every_family_bound_and_branching_equals_enumeration(family):
    for bounding in ("u1", "u2", "u3", "auto"):
        for branching in ("unit", "bisect"):
            # These seeds make grids of some size, with no local search to end them early.
            result = check_on_grid(
                family, 4, bounding=bounding, branching=branching, workers=2, split_depth=0
            )
            assert result.backend == "ray" and result.workers == 2
            assert result.timeline and all(stint.worker != "local" for stint in result.timeline)


@pytest.mark.parametrize(
    "family", [random_ratios.ratio, random_ratios.moments, random_ratios.drawdown]
)
@SLOW
def test_ratios_at_a_level_have_the_serial_answers(family, force):
    force(first_look_work=())
    on_workers = 0
    for seed in seeds(8):
        problem = dmdist.Formula(family(np.random.default_rng(seed), 3), n=3)
        alone = dmdist.minimize(problem, backend="serial")
        result = dmdist.minimize(problem, local_search=False, **ON_WORKERS)
        assert result.success and result.bound <= alone.fun and alone.bound <= result.fun, seed
        on_workers += any(stint.worker != "local" for stint in result.timeline)
    assert on_workers


@SLOW
def test_blocks_counts_and_integers_equal_enumeration():
    on_workers = 0
    for seed in seeds(25):
        case = random_decisions.draw(seed)
        result = dmdist.minimize(case.problem, constraints=case.constraints, **ON_WORKERS)
        random_decisions.check(case, result)
        assert result.status in ("optimal", "infeasible")
        on_workers += any(stint.worker != "local" for stint in result.timeline)
    assert on_workers > 5


@pytest.mark.filterwarnings("ignore::UserWarning")
@SLOW
def test_fitted_models_equal_enumeration_and_workers_get_only_numbers():
    on_workers = 0
    for kind in random_ensembles.KINDS:
        case = random_ensembles.case(kind, 1)
        case.check(result := case.solve(backend="auto", **ON_WORKERS))
        on_workers += any(stint.worker != "local" for stint in result.timeline)
        problem = dmdist.Formula(lambda x, case=case: case.f(x[None, :])[0], n=3)
        assert not re.search(
            b"sklearn|xgboost|lightgbm", pack(forcing.first_plan_of(problem).search)
        )
    assert on_workers > 5


def test_every_search_gives_its_serial_answer():
    random = np.random.default_rng(0)
    A, B = random.normal(size=(30, 60)), random.normal(size=(30, 3))
    indefinite = dmdist.Quadratic(random.uniform(-1, 1, (60, 60)) + np.eye(60))
    cases = [
        (indefinite, {}),
        (indefinite, {"m": 7}),
        (indefinite, {"max_nonzero": 2}),
        (dmdist.Quadratic(1e4 * sample_covariance(60, 0)), {"max_nonzero": 5}),
        (dmdist.Quadratic(A @ A.T / 60 - 0.02 * B @ B.T), {}),
        (dmdist.Quadratic(-nx.to_numpy_array(nx.gnp_random_graph(150, 0.7, seed=0))), {}),
        (dmdist.Polynomial(dense_polynomial(6, 4, 0)), {"tol": 1e-8}),
        (dmdist.Formula("sum(sin(9 * x)) + x @ log(x)", n=5), {"tol": 1e-8}),
        (families.mixed(random, 3).problem, {"m": 30}),
    ]
    for problem, options in cases:
        on_ray = dmdist.minimize(problem, **options, **ON_WORKERS)
        assert on_ray.success and on_ray.timeline
        assert on_ray.fun == pytest.approx(
            dmdist.minimize(problem, backend="serial", **options).fun, abs=1e-8
        )


def test_solved_relaxations_give_their_serial_answers(force):
    A = np.random.default_rng(0).normal(size=(4, 24))
    wells = dmdist.Formula(lambda x: np.sin(3 * A @ x).sum() + x @ x, n=24)
    bowl = dmdist.Formula(lambda x: np.exp(A @ x).sum() + np.abs(x - 0.03).sum() ** 2, n=24)
    for problem, options, bounding in ((wells, {"tol": 1e-7}, "lp"), (bowl, {"m": 4}, "tangent")):
        (forcing.cutting_planes if bounding == "lp" else forcing.tangent_planes)(force)
        on_ray = dmdist.minimize(problem, **options, **ON_WORKERS)
        serial = dmdist.minimize(problem, backend="serial", **options)
        assert on_ray.success and on_ray.timeline and on_ray.bounding == bounding
        assert on_ray.fun == pytest.approx(serial.fun, abs=1e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", random_constraints.KINDS)
@SLOW
def test_constraints_give_enumerations_answer(kind):
    for seed, family in enumerate(random_constraints.OBJECTIVES):
        random_constraints.check_on_grid(family, kind, 2 * seed, workers=2, split_depth=0)
        random_constraints.check_on_grid(
            family, kind, seed, random_cardinality.drawn_problem, **ON_WORKERS
        )


def test_the_semidefinite_search_gives_its_serial_answer(force):
    force(qp_first_look_work=0)
    problem, (A, b) = dmdist.Quadratic(nowak(15, 0.5, 0)), cutting_rows(15, 3, 0)
    options = {"constraints": dmdist.Constraint(A, upper=b), "upper": 0.2}
    on_ray = dmdist.minimize(problem, **options, workers=2, split_depth=0)
    assert on_ray.success and on_ray.timeline and on_ray.bounding == "semidefinite"
    assert on_ray.fun == pytest.approx(dmdist.minimize(problem, **options).fun, abs=on_ray.tol)


def test_a_heaviest_clique_is_the_serial_one():
    graph, weights = nx.gnp_random_graph(150, 0.8, seed=0), np.random.default_rng(0).random(150)
    on_ray = dmdist.max_clique(graph, weight=weights, **ON_WORKERS)
    assert on_ray.success and on_ray.search.timeline
    assert on_ray.clique == dmdist.max_clique(graph, weight=weights, backend="serial").clique


def test_workers_write_one_proof_between_them(tmp_path):
    cubic = dmdist.Formula("sum(x^3) + 2*x1*x2*x3 - x4*x5", n=5)
    for problem in (dmdist.Quadratic(nowak(60, 0.8, 0)), cubic):
        options = {"proof": tmp_path / "a.proof", "checkpoint": tmp_path / f"{problem.n}.ckpt"}
        plain = dmdist.minimize(problem, backend="serial")
        first = dmdist.minimize(problem, **options, workers=2, node_limit=plain.nodes + 100)
        result = dmdist.minimize(problem, **options, workers=2, split_depth=5)
        assert not first.success and result.backend == "ray" and "exact" in result.bounding
        proven = dmdist.verify(options["proof"], problem)
        assert float(proven.upper) == result.fun == pytest.approx(plain.fun, abs=1e-6)


def test_a_trade_offs_levels_run_side_by_side():
    problem, levels = dmdist.Formula("sum(sin(9 * x))", n=3), [0.2, 0.5, 0.8, 0.9, 1.1]
    on_ray = dmdist.trade_off(problem, at_least="x1", levels=levels, workers=2)
    serial = dmdist.trade_off(problem, at_least="x1", levels=levels, backend="serial")
    assert {run.backend for run in on_ray} == {"ray"} and on_ray[-1].status == "infeasible"
    assert [run.fun for run in on_ray] == pytest.approx([run.fun for run in serial], abs=1e-5)


def test_the_split_alone_makes_the_subtrees(force):
    flat = Opaque(lambda x: x.sum())
    options = parse_options(
        {"m": 6, "bounding": "u1", "branching": "unit", "workers": 2, "split_depth": 3}
    )
    controls = Controls()
    force(hand_back=False)
    result = solve(dmdist.DM(flat, flat, n=5), "minimize", options, controls)
    assert (
        len(result.timeline) == 8
        and sum(stint.nodes for stint in result.timeline) == result.nodes - 7
    )


@pytest.mark.parametrize("share", [True, False])
def test_a_point_found_by_one_worker_prunes_anothers_subtree_in_mid_task(share, force):
    """The half x1 = 0 is flat and too large to finish, unless the other half's point is known."""
    m = 40

    def steps(x):
        if x.sum() > 8.9:  # The root's corner alone. Its weak bound keeps both halves open.
            return 40.0
        return 20.0 if x[0] > 4.5 / m else x[1:].sum()  # The root samples x1 = 4 / m.

    f1, f2 = Opaque(lambda x: x[1:].sum(), pause=0.002), Opaque(steps)
    options = {"m": m, "tol": 1.5, "bounding": "u1", "branching": "unit", "local_search": False}
    options |= {"x0": np.eye(9)[1], **ON_WORKERS}

    gave_up = []

    def give_up(result):
        known_since = [snapshot.seconds for snapshot in result.history if snapshot.fun < -19]
        if known_since and result.seconds > known_since[0] + (40 if share else 2):
            gave_up.append(True)
            raise StopIteration

    options["callback"] = give_up
    # One task a half, never handed back: only the actor can carry the news.
    controls = Controls()
    force(hand_back=False, share=share)
    result = solve(dmdist.DM(f1, f2, n=9), "minimize", parse_options(options), controls)
    assert result.fun < -19 and bool(gave_up) != share


def test_tasks_hand_back_a_lopsided_tree():
    result = dmdist.minimize(endless(), **ENDLESS, branching="unit", time_limit=3, **ON_WORKERS)
    nodes = {stint.worker: 0 for stint in result.timeline}
    for stint in result.timeline:
        nodes[stint.worker] += stint.nodes
    assert result.status == "time_limit" and len(result.timeline) > 2 and len(nodes) >= 2


def test_a_stopped_run_has_a_bound_like_a_serial_runs():
    problem = costly.costs_less_yields(np.random.default_rng(0), 6).problem
    for options in ({}, {"bounding": "u1"}):
        serial = dmdist.minimize(problem, m=200, node_limit=1000, backend="serial", **options)
        on_ray = dmdist.minimize(problem, m=200, node_limit=4000, workers=2, **options)
        assert on_ray.backend == "ray" and on_ray.bound >= serial.bound


def logged(function, path, seconds=0.003):
    """A slow black box that notes each call's process and point."""

    def call(*arguments):
        with open(path, "a") as log:
            log.write(f"{os.getpid()} {np.hstack(arguments).tobytes().hex()}\n")
        return function(*arguments)

    return Opaque(call, seconds)


@pytest.mark.parametrize("kind", ["whole", "in a formula"])
def test_a_slow_functions_calls_are_spread_and_none_is_repeated(kind, tmp_path):
    def problem(wrap):
        if kind == "whole":
            return dmdist.Lipschitz(wrap(lambda x: np.sin(5 * x).sum()), 10, n=4)
        g = dmdist.black_box(wrap(lambda w, t: np.tanh(9 * t - w)), increasing=[False, True])
        return dmdist.Formula(lambda x: -g(np.arange(8.0) / 3, x).sum(), n=8)

    dmdist.minimize(dmdist.Quadratic(np.eye(2)), workers=2)
    m, log = 20 if kind == "whole" else 200, tmp_path / "log"
    result = dmdist.minimize(problem(lambda f: logged(f, log, 0.01)), m=m, workers=2)
    processes, points = zip(*map(str.split, log.read_text().splitlines()))
    assert result.backend == "ray" and result.workers == 2 and len(set(processes)) >= 3
    assert result.nfev == len(points) == len(set(points)) + 1  # One shows that it is the same.
    assert processes.count(str(os.getpid())) < len(points) / 2
    assert result.fun == pytest.approx(dmdist.minimize(problem(Opaque), m=m, backend="serial").fun)


def test_a_slow_function_is_searched_here_while_ray_starts(monkeypatch, capsys):
    from dmdist.runtime.ray import connection

    connect, searched = connection.connect, threading.Event()
    monkeypatch.setattr(connection, "connect", lambda *a: searched.wait(100) and connect(*a))

    def watch(result):
        if result.nodes > 5 and "here while Ray starts" in result.message:
            searched.set()
        if result.backend == "ray":
            raise StopIteration

    flat = Opaque(np.sum, pause=0.002)
    problem = dmdist.DM(flat, Opaque(np.sum), n=5)
    result = dmdist.minimize(problem, m=1000, workers=2, callback=watch, progress=True)
    assert searched.is_set() and result.backend == "ray" and result.bound <= 0
    assert "Searching here while Ray starts" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda x: 2 * x.sum(), dmdist.ClusterError, r"f1 is .* on a worker"),
        (lambda x: 1 / 0, dmdist.ObjectiveError, "ZeroDivisionError"),
        pytest.param(lambda x: os._exit(1), dmdist.ObjectiveError, "crash", marks=SLOW),
    ],
)
def test_a_slow_function_that_fails_on_workers_says_so(action, error, message):
    problem = dmdist.DM(Opaque(on_workers_only(action), 0.002), Opaque(np.sum), n=5)
    with pytest.raises(error, match=message):
        dmdist.minimize(problem, m=1000, workers=2, time_limit=100)


@SLOW
def test_formulas_with_quick_black_boxes_give_enumerations_answer():
    for seed in range(8):
        result = random_grey_boxes.check_on_grid(seed, backend="ray", workers=2, split_depth=0)
        assert result.backend == "ray"


def test_a_node_limit_is_kept():
    result = dmdist.minimize(endless(), **ENDLESS, node_limit=12_345, **ON_WORKERS)
    assert (result.status, result.nodes) == ("node_limit", 12_345)


def test_a_workers_exception_reaches_the_user_with_its_traceback_and_no_retry(tmp_path):
    def misbehave(x):
        with open(tmp_path / "calls", "a") as calls:
            calls.write(".")
        return 1 / 0

    with pytest.raises(
        dmdist.ObjectiveError, match=r"(?s)f1 raised.*in misbehave.*ZeroDivisionError"
    ):
        dmdist.minimize(dmdist.DM(on_workers_only(misbehave), n=4), m=50, workers=1, split_depth=0)
    assert (tmp_path / "calls").read_text() == "."


@SLOW
def test_an_objective_that_always_crashes_ends_with_an_error_and_a_checkpoint(tmp_path):
    problem = dmdist.DM(on_workers_only(lambda x: os._exit(1)), n=3)
    with pytest.raises(dmdist.ObjectiveError, match=r"(?s)crash.*saved in the checkpoint") as crash:
        dmdist.minimize(problem, m=9, checkpoint=tmp_path / "c", workers=1, split_depth=1)
    assert crash.value.result.bound <= 1
    assert dmdist.minimize(problem, m=9, checkpoint=tmp_path / "c", backend="serial").success


def test_an_objective_that_cannot_be_pickled_is_named(monkeypatch, caplog, force):
    lock = threading.Lock()

    def locked(x):
        with lock:
            return float(x.sum())

    problem = dmdist.DM(Opaque(np.sum), locked, n=4)
    with pytest.raises(dmdist.ProblemError, match=r"f2 \(.*locked\) cannot be pickled"):
        dmdist.minimize(problem, m=9, workers=2)
    force(seconds_before_ray=0)
    monkeypatch.setattr(launcher, "local_cpus", lambda: 2)
    assert dmdist.minimize(problem, m=9).backend == "serial" and "stays on one core" in caplog.text


@SLOW
def test_a_users_own_module_travels_by_value(tmp_path, monkeypatch):
    (tmp_path / "helper_of_mine.py").write_text("def weigh(x):\n    return float(x @ [3, 1, 2])\n")
    (tmp_path / "mine.py").write_text(
        "import helper_of_mine\ndef f(x):\n    return helper_of_mine.weigh(x)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    f = importlib.import_module("mine").f
    shutil.rmtree(tmp_path)
    result = dmdist.minimize(dmdist.DM(f, n=3), m=20, **ON_WORKERS)
    assert result.counts.tolist() == [0, 20, 0] and result.timeline


LOCKED_MODULE = """
import threading
lock, log, weights = threading.Lock(), open(__file__), [3, 1, 2]
def f(x):
    with lock:
        return float(x @ weights) + log.closed
"""


@SLOW
def test_a_module_with_a_lock_and_a_file_travels_as_it_is_now(tmp_path, monkeypatch):
    (tmp_path / "locked_of_mine.py").write_text(LOCKED_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    dmdist.shutdown()  # Workers get the path that Ray is started with.
    module = importlib.import_module("locked_of_mine")
    module.weights = [3, 2, 1]
    with module.log:
        result = dmdist.minimize(dmdist.DM(module.f, n=3), m=20, local_search=False, **ON_WORKERS)
    assert result.counts.tolist() == [0, 0, 20] and result.timeline


def test_a_worker_with_another_function_refuses_to_search(monkeypatch, caplog, force):
    other = dmdist.DM(on_workers_only(lambda x: 2 * x.sum()), n=3)
    with pytest.raises(dmdist.ClusterError, match=r"f1 is .* on a worker, and .* in your process"):
        dmdist.minimize(other, m=9, **ON_WORKERS)
    force(seconds_before_ray=0)
    monkeypatch.setattr(launcher, "local_cpus", lambda: 2)

    def once_it_has_said_so(result):
        if "stays on one core" in caplog.text and result.timeline:
            raise StopIteration

    result = dmdist.minimize(other, m=10**6, callback=once_it_has_said_so, time_limit=100)
    assert result.status == "interrupted" and {s.worker for s in result.timeline} == {"local"}


def test_workers_see_the_users_home():
    home = os.environ["HOME"]
    problem = dmdist.DM(
        on_workers_only(lambda x: x.sum() if os.environ["HOME"] == home else 1 / 0), n=3
    )
    assert dmdist.minimize(problem, m=9, **ON_WORKERS).timeline


def test_auto_stays_in_process_for_a_short_search_and_moves_a_long_one(monkeypatch, force):
    assert dmdist.minimize(endless(n=3), m=5).backend == "serial"
    force(seconds_before_ray=0.2)
    monkeypatch.setattr(launcher, "local_cpus", lambda: 2)
    flat = Opaque(lambda x: x.sum(), pause=0.0005)
    case = families.dm(np.random.default_rng(0), 4)
    slow = dmdist.DM(
        lambda x: flat(x) + case.problem._parts[0](x),
        lambda x: flat(x) + case.problem._parts[1](x),
        n=4,
    )
    result = dmdist.minimize(slow, m=16)
    assert result.backend == "ray" and {stint.worker == "local" for stint in result.timeline} == {
        True,
        False,
    }
    assert result.fun == pytest.approx(case.values(grid_points(4, 16)).min())


@SLOW
def test_the_incumbent_actor_outlives_a_solve_and_keeps_nothing_of_it_for_the_next():
    import ray

    actors = []
    for shift in (-100, 0):
        problem = dmdist.Quadratic(endless(n=6).Q + shift)
        result = dmdist.minimize(problem, m=60, bounding="u1", local_search=False, **ON_WORKERS)
        assert result.fun == pytest.approx(dmdist.minimize(problem, m=60).fun)
        actors.append(
            {key for key, each in ray._private.state.actors().items() if each["State"] != "DEAD"}
        )
    assert len(actors[0]) == 1 and actors[0] == actors[1]


def test_two_solves_at_once_keep_their_incumbents_apart():
    low = dmdist.submit(dmdist.Quadratic(endless().Q - 100), **ENDLESS, workers=1)
    try:
        wait_until(lambda: low.progress() and low.progress().timeline)
        result = dmdist.minimize(endless(n=6), m=40, bounding="u1", workers=1)
    finally:
        low.cancel()
    assert result.fun == pytest.approx(dmdist.minimize(endless(n=6), m=40).fun)
    assert low.result().status == "interrupted"


SCRIPT = """
import os, signal, sys, numpy as np, psutil, dmdist
before = dict(os.environ), os.getpgrp(), signal.getsignal(signal.SIGTERM)
result = dmdist.minimize(dmdist.Quadratic(np.eye(5)), workers=2, split_depth=0)
assert result.timeline and (os.getpgrp(), signal.getsignal(signal.SIGTERM)) == before[1:]
assert all(os.environ.get(name) == before[0].get(name) for name in
           ("HOME", "RAY_AUTH_TOKEN", "RAY_AUTH_MODE", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"))
family = [psutil.Process(), *psutil.Process().children(recursive=True)]
hosts = {c.laddr.ip for p in family if p.is_running() for c in p.net_connections()}
assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}, hosts
assert sys.modules["ray"].nodes()[0]["DashboardAgentListenPort"] not in (0, 52365)  # A cluster's.
print(*(p.pid for p in family), flush=True)
sys.stdin.read()
"""


@SLOW
def test_the_embedded_ray_is_quiet_stays_on_loopback_and_dies_with_its_parent():
    bare = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    with start_python("-c", SCRIPT, env=bare, stdin=subprocess.PIPE) as script:
        pids = [int(pid) for pid in script.stdout.readline().split()]
        script.kill()
        assert script.stderr.read() == "" and len(pids) > 3

    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(alive, pids)))


@pytest.mark.skipif(
    not (can_make_namespaces() and shutil.which("strace")), reason="needs root and strace"
)
@SLOW
def test_the_embedded_ray_tries_no_other_address(tmp_path):
    """In a namespace with no route out, where any attempt fails but is seen."""
    bare = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-etrace=connect,sendto",
        "-s0",
        f"-o{tmp_path}/trace",
    ]
    guard = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    script = SCRIPT.replace("sys.stdin.read()", "import time; time.sleep(3)")
    subprocess.run(
        [*guard, *trace, sys.executable, "-c", script], env=bare, check=True, timeout=200
    )
    addresses = set(
        re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text())
    )
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
