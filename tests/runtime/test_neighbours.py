"""dmdist inside other people's programs."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
import yaml
from clusters import start_python
from deployment import ROOT, SLOW

import dmdist
from dmdist.cpus import local_cpus


class Sensor(NamedTuple):
    noise: float
    evaluate: np.ndarray
    call: int


def test_a_users_named_tuples_keep_their_fields_in_numba():
    dmdist.minimize(dmdist.Formula("exp(x1) + x2"))
    read = numba.njit(lambda sensor: sensor.noise + sensor.evaluate[0] + sensor.call)
    assert read(Sensor(1.0, np.ones(1), 1)) == 3


ENDLESS = """
import multiprocessing, os, signal, sys, time, numpy as np, dmdist
def solve(**options):
    problem = dmdist.Quadratic(np.random.default_rng(0).uniform(-1, 1, (12, 12)) + 2 * np.eye(12))
    return dmdist.minimize(problem, m=1000, bounding="u1", backend="serial", **options)
def terminate(result):
    os.kill(os.getpid(), signal.SIGTERM)
"""


def run(script, **keywords):
    with start_python("-c", script, **keywords) as process:
        try:
            output, errors = process.communicate(timeout=200)
        finally:
            process.kill()
    return process.returncode, output, errors


@pytest.mark.parametrize("then", ["time.sleep(1000)", "while True: solve()"])
def test_sigterm_ends_the_program_once_the_call_has_returned(then, tmp_path):
    script = f"print(solve(callback=terminate, checkpoint='c').status, flush=True)\n{then}"
    assert run(ENDLESS + script, cwd=tmp_path)[:2] == (-signal.SIGTERM, "interrupted\n")
    assert (tmp_path / "c").exists()


@pytest.mark.parametrize(
    ("handler", "output"),
    [("lambda *_: print('mine')", "interrupted\nmine\n"), ("signal.SIG_IGN", "node_limit\n")],
)
def test_a_programs_own_handling_of_sigterm_stands(handler, output):
    script = f"signal.signal(signal.SIGTERM, {handler})\n"
    script += "print(solve(callback=terminate, node_limit=9999).status)"
    assert run(ENDLESS + script)[:2] == (0, output)


def test_a_pool_can_be_terminated():
    script = """
def work(_):
    solve(callback=lambda result: started.set())
started = multiprocessing.get_context("fork").Event()
pool = multiprocessing.get_context("fork").Pool(1)
pool.map_async(work, range(1000), 1)
started.wait()
pool.terminate()
pool.join()
"""
    assert run(ENDLESS + script)[0] == 0


FORK = """
import multiprocessing, os, sys, numpy as np, dmdist
def solve(workers):
    result = dmdist.minimize(dmdist.Quadratic(np.eye(5)), workers=workers, split_depth=0)
    return result.success, result.backend
assert solve(2) == (True, "ray")
import ray
assert not ray.get_runtime_context().runtime_env, "the working folder was uploaded"
if not (child := os.fork()):
    sys.exit(solve(2) != (True, "serial"))
assert os.waitpid(child, 0)[1] == 0
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map(solve, [None, 2]) == [(True, "serial")] * 2
    assert solve(2) == (True, "ray")
    try:
        ray.init()
    except RuntimeError as error:
        print(error)
    dmdist.shutdown()  # The pool's processes must not keep Ray alive.
assert ray.init is ray._private.worker.init
"""


@SLOW
def test_forks_and_a_later_ray_init_and_uv_run(tmp_path):
    """Ray knows `uv run` by its parent's command line."""
    (tmp_path / "job.py").write_text(FORK)
    (tmp_path / "run").write_text(f"{sys.executable} job.py; exit $?")
    shutil.copy(shutil.which("bash"), tmp_path / "uv")
    job = subprocess.run(
        [tmp_path / "uv", "run"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert job.returncode == 0 and "dmdist.shutdown()" in job.stdout, job.stderr
    assert "forked" in job.stderr


@pytest.mark.parametrize(
    ("groups", "files", "cpus"),
    [
        ("0::/", {"cpu.max": "350000 100000"}, 3),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        (
            "1:cpu,cpuacct:/docker/1",
            {"cpu/cpu.cfs_quota_us": "200", "cpu/cpu.cfs_period_us": "100"},
            2,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 8),
    ],
)
def test_a_containers_cpu_quota_counts(groups, files, cpus, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert local_cpus(tmp_path) == cpus


def test_ray_client_and_a_driver_off_the_cluster_get_the_remedy(monkeypatch):
    from ray._private import services

    dmdist.shutdown()
    monkeypatch.setattr(services, "find_node_ids", set)
    with socket.create_server(("127.0.0.1", 0)) as head:
        address = f"127.0.0.1:{head.getsockname()[1]}"
        for given, cause in ((f"ray://{address}", "Ray Client"), (address, "no node of")):
            with pytest.raises(dmdist.ClusterError, match=f"{cause}.*ray job submit"):
                dmdist.minimize(dmdist.Quadratic(np.eye(5)), address=given)


def test_the_launcher_starts_a_worker_only_where_none_runs():
    config = yaml.safe_load((ROOT / "configs/cluster.yaml").read_text())
    command = re.sub(r"ray start .*", "echo started", config["worker_start_ray_commands"][0])

    def outcome(head):
        return subprocess.check_output(
            ["sh", "-c", command], env=os.environ | {"RAY_HEAD_IP": head}
        )

    raylet = "import sys; print(flush=True); sys.stdin.read()", "--gcs-address=127.0.0.77:6379"
    with start_python("-c", *raylet, stdin=subprocess.PIPE) as process:
        process.stdout.readline()
        assert (outcome("127.0.0.77"), outcome("127.0.0.78")) == (b"", b"started\n")


WITHOUT_RAY = """
import sys, numpy as np, dmdist
sys.modules["ray"] = None
import dmdist.runtime.ray.launcher as launcher
from dmdist.tuning import tuned
launcher.local_cpus = lambda: 2
problem = dmdist.Quadratic(np.random.default_rng(0).uniform(-1, 1, (12, 12)) + 2 * np.eye(12))
options = {"m": 1000, "bounding": "u1", "time_limit": 1}
with tuned(seconds_before_ray=0.0):
    print(dmdist.minimize(problem, **options).backend)
try:
    dmdist.minimize(problem, **options, workers=2)
except dmdist.ClusterError as error:
    print(error)
"""


def test_a_solve_that_did_not_ask_for_ray_does_without_it():
    code, output, errors = run(WITHOUT_RAY)
    assert code == 0 and output.startswith("serial\nRay cannot be used"), errors
    assert "stays on one core" in errors


def test_on_windows_the_import_says_that_wsl_is_needed():
    code, _, errors = run("import sys; sys.platform = 'win32'; import dmdist")
    assert code and "ImportError: On Windows, dmdist needs WSL" in errors
