"""On a cluster of real Ray nodes that the test started, against the serial answer."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from clusters import loopback_cluster, start_python, wait_until
from deployment import SLOW
from families import Opaque, rising_parts

import dmdist
from benchmarks.instances import nowak

OPTIONS = {"m": 30, "local_search": False, "bounding": "u1"}
F1, F2 = rising_parts(np.random.default_rng(7), 5)

pytestmark = SLOW


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def cluster():
    import ray

    with loopback_cluster(include_dashboard=True, dashboard_port=free_port()) as cluster:
        ray.init(address=cluster.address, log_to_driver=False)
        yield cluster


@pytest.fixture
def node(cluster):
    """The cluster has this one worker node, and none after the test."""
    yield cluster.add_node(num_cpus=1)
    for each in list(cluster.worker_nodes):
        cluster.remove_node(each)


class Run:
    """A solve whose workers crawl, and sign in, until it is let go."""

    def __init__(self, folder, **options):
        self.folder, driver = folder, os.getpid()

        def f1(x):
            if os.getpid() != driver and not (folder / "go").exists():
                (folder / f"{os.getpid()}.pid").touch()
                return Opaque(F1, pause=0.02)(x)
            return F1(x)

        self.problem = dmdist.DM(Opaque(f1), Opaque(F2), n=5)
        self.handle = dmdist.submit(self.problem, **OPTIONS, **options)

    def workers(self, count=1):
        def signed_in():
            pids = [int(path.stem) for path in self.folder.glob("*.pid")]
            return pids if len(pids) >= count else None

        return wait_until(signed_in)

    def finish(self):
        assert not self.handle.done()
        (self.folder / "go").touch()
        result, serial = (
            self.handle.result(120),
            dmdist.minimize(self.problem, **OPTIONS, backend="serial"),
        )
        assert result.success and result.backend == "ray" and result.gap == 0
        assert result.fun == pytest.approx(serial.fun, abs=1e-12)
        return result


def live_actors():
    import ray

    return [
        actor
        for actor in ray._private.state.actors().values()
        if actor["State"] == "ALIVE" and "IncumbentActor" in actor["ActorClassName"]
    ]


def test_a_worker_and_then_the_actor_are_killed_and_nothing_is_left_behind(node, tmp_path):
    import ray

    run = Run(tmp_path)
    os.kill(run.workers()[0], signal.SIGKILL)
    run.workers(2)
    (actor,) = wait_until(live_actors)
    os.kill(actor["Pid"], signal.SIGKILL)
    wait_until(lambda: [other for other in live_actors() if other["Pid"] != actor["Pid"]])
    run.finish()
    wait_until(lambda: not live_actors() and ray.available_resources().get("CPU") == 1)
    assert ray.is_initialized()


@pytest.mark.parametrize("fault", ["kill", "suspend"])
def test_a_slow_functions_calls_outlive_their_worker(node, tmp_path, fault, force):
    force(silence_seconds=0)
    problem = dmdist.DM(Opaque(F1, pause=0.003), Opaque(F2), n=5)
    handle = dmdist.submit(problem, m=30)

    def a_worker():
        stints = handle.progress().timeline if handle.progress() else ()
        return [int(s.worker.split(":")[1]) for s in stints if s.worker != "local"]

    worker = psutil.Process(wait_until(a_worker)[0])
    getattr(worker, fault)()
    try:
        assert not handle.done()
        serial = dmdist.minimize(dmdist.DM(F1, F2, n=5), m=30, backend="serial")
        assert handle.result(200).success and handle.result().fun == pytest.approx(serial.fun)
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.kill()


def test_a_proof_outlives_a_killed_worker(node, tmp_path):
    problem = dmdist.Quadratic(nowak(200, 0.7, 0))
    handle = dmdist.submit(problem, proof=tmp_path / "a.proof", backend="ray")

    def under_way():
        so_far = handle.progress()
        return so_far and "exact" in so_far.bounding and so_far.settled > 0.05 and so_far

    os.kill(int(wait_until(under_way).timeline[-1].worker.split(":")[1]), signal.SIGKILL)
    assert not handle.done()
    assert handle.result(200).fun == float(dmdist.verify(tmp_path / "a.proof", problem).lower)


def test_a_node_is_added_and_gets_work_and_another_is_removed(cluster, node, tmp_path):
    run = Run(tmp_path)
    (first,) = run.workers()
    cluster.add_node(num_cpus=1)
    wait_until(
        lambda: {s.worker.split(":")[1] for s in run.handle.progress().timeline} - {str(first)}
    )
    cluster.remove_node(node, allow_graceful=False)
    assert run.finish().workers == 2


@pytest.mark.parametrize("spare_cpus", [1, 0])
def test_a_frozen_workers_rows_are_dealt_again(cluster, node, tmp_path, spare_cpus, force):
    """It keeps its connection open and never answers, as one that is cut off does."""

    run = Run(tmp_path, workers=1)
    wait_until(lambda: run.handle.progress() and run.handle.progress().timeline)
    worker = psutil.Process(run.workers()[0])
    cluster.add_node(num_cpus=spare_cpus)
    worker.suspend()
    try:
        force(silence_seconds=3 if spare_cpus else 0)
        last = run.finish().timeline[-1].worker
        assert not last.endswith(f":{worker.pid}") and (spare_cpus or last == "local")
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.kill()


@pytest.mark.parametrize("holder", ["actor", "placement group", "task"])
def test_it_searches_in_process_where_the_caller_holds_the_last_cpu(node, holder):
    import ray
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

    def solve():
        problem = dmdist.Quadratic(np.diag([1.0, 2, 3]))
        runs = [dmdist.minimize(problem, m=11, **options) for options in ({}, {"workers": 2})]
        return [(run.counts.tolist(), run.backend) for run in runs]

    place = {"num_cpus": 1}
    if holder == "placement group":
        group = ray.util.placement_group([{"CPU": 1}])
        place["scheduling_strategy"] = PlacementGroupSchedulingStrategy(group, -1, True)
    if holder == "task":
        call = ray.remote(**place)(solve).remote()
    else:
        actor = ray.remote(**place)(type("Trial", (), {"solve": lambda _: solve()})).remote()
        call = actor.solve.remote()
    assert ray.get(call, timeout=120) == [([6, 3, 2], "serial")] * 2
    if holder == "actor":  # And in the driver, while its actor holds that CPU.
        assert solve()[0] == ([6, 3, 2], "serial")
    if holder == "placement group":
        ray.util.remove_placement_group(group)


def test_it_uses_the_spare_cpus_of_its_placement_group(cluster, node):
    import ray
    from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

    def solve(_):
        def once_on_ray(result):
            if any(stint.worker != "local" for stint in result.timeline):
                raise StopIteration

        problem = dmdist.Quadratic(np.eye(12) - 0.1 * np.tri(12))
        result = dmdist.minimize(problem, m=1000, bounding="u1", callback=once_on_ray)
        return result.backend, result.workers

    cluster.add_node(num_cpus=2)
    group = ray.util.placement_group([{"CPU": 1}] * 2)
    place = {"num_cpus": 1, "scheduling_strategy": PlacementGroupSchedulingStrategy(group, 0)}
    actor = ray.remote(**place)(type("Trial", (), {"solve": solve})).remote()
    assert ray.get(actor.solve.remote(), timeout=120) == ("ray", 1)
    ray.util.remove_placement_group(group)


def test_with_every_worker_gone_it_waits_says_so_and_shows_its_demand(
    cluster, node, tmp_path, caplog
):
    from ray.autoscaler.v2.sdk import get_cluster_status

    run = Run(tmp_path)
    run.workers()
    cluster.remove_node(node)
    wait_until(lambda: "waiting for workers" in caplog.text)
    wait_until(lambda: get_cluster_status(cluster.address).resource_demands.ray_task_actor_demand)
    limited = dmdist.minimize(run.problem, **OPTIONS, time_limit=1)
    cluster.add_node(num_cpus=1)
    assert limited.status == "time_limit" and limited.bound <= run.finish().fun <= limited.fun


def test_another_version_on_a_worker_is_named(node, monkeypatch):
    from dmdist.runtime.ray import executor

    monkeypatch.setattr(executor, "__version__", "99.0")
    with pytest.raises(
        dmdist.ClusterError, match=f"has dmdist {dmdist.__version__}, and this is 99.0"
    ):
        dmdist.minimize(dmdist.Quadratic(np.eye(5)), split_depth=0)


def test_another_address_while_connected_is_refused(cluster):
    with pytest.raises(dmdist.ClusterError, match=r"ray\.shutdown"):
        dmdist.minimize(dmdist.Quadratic(np.eye(5)), address=f"127.0.0.1:{free_port()}")


@pytest.mark.parametrize("token", [None, "0" * 64])
def test_a_missing_or_wrong_token_is_named(cluster, token):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("RAY_AUTH")
    }
    environment |= {"RAY_AUTH_TOKEN": token} if token else {}
    command = start_python(
        "-m", "dmdist", "solve", "example:genetics", "--address", cluster.address, env=environment
    )
    errors = command.communicate(timeout=60)[1]
    assert command.returncode == 2 and "RAY_AUTH_TOKEN" in errors and "Traceback" not in errors


def test_an_unreachable_address_is_named():
    address = f"127.0.0.1:{free_port()}"
    command = start_python("-m", "dmdist", "solve", "example:genetics", "--address", address)
    assert f"Cannot reach a Ray cluster at {address}" in command.communicate(timeout=60)[1]
    assert command.returncode == 2


JOB = """
import pathlib, sys, tempfile
import dmdist

# A module outside the working directory, which only this process can import.
private = pathlib.Path(tempfile.mkdtemp())
(private / "costs.py").write_text("def cost(x):\\n    return float(x @ [3, 1, 2])")
sys.path.append(str(private))
from costs import cost

result = dmdist.minimize(dmdist.DM(cost, n=3), m=20, split_depth=0)
print("answer:", result.backend, result.counts.tolist(), len(result.timeline) > 0)
"""


def test_ray_job_submit(cluster, node, tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    ray = Path(sys.executable).with_name("ray")
    places = "--address", f"http://{cluster.webui_url}", "--working-dir", tmp_path
    submit = ray, "job", "submit", *places, "--", sys.executable, "job.py"
    job = subprocess.run(submit, capture_output=True, text=True, timeout=200)
    assert "answer: ray [0, 20, 0] True" in job.stdout, job.stdout + job.stderr
    assert job.returncode == 0
