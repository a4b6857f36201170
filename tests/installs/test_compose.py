"""docker-compose.yml for real, on a base image made here and a network with no route out."""

import json
import os
import secrets
import shutil
import subprocess

import pytest
from clusters import wait_until
from deployment import ROOT, download_wheels, opt_in, run, write_recipe

import dmdist
from benchmarks.instances import split_by_sign

pytestmark = [
    opt_in("DMDIST_TEST_COMPOSE", "docker", "debootstrap", root=True),
    pytest.mark.timeout(2400),
]

NO_ROUTE_OUT = """
version: "3.8"
services: {head: {build: {context: ., network: none}}}
networks: {default: {internal: true}}
"""
Q = split_by_sign(5, 0)
OBJECTIVE = f"""
import pathlib, time
import numpy as np

Q = np.array({Q.tolist()})

def f1(x):
    pathlib.Path("/tmp/busy").touch()
    time.sleep(0.5)
    return float(x @ np.maximum(Q, 0) @ x)

def f2(x):
    return float(x @ np.maximum(-Q, 0) @ x)
"""
CONFIG = "problem: {kind: dm, f1: 'f.py:f1', f2: 'f.py:f2', n: 5}\noptions: {m: 25}\n"


@pytest.fixture
def base_image(tmp_path):
    name, tree = f"dmdist-base-{secrets.token_hex(4)}", tmp_path / "base"
    run("debootstrap", "--variant=minbase", "--include=python3-venv", "bookworm", tree)
    download_wheels(tree / "wheels", "3.11")
    run("tar", "-C", tree, "--exclude=var/cache/apt", "-cf", tmp_path / "base.tar", ".")
    offline = "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PATH=/usr/bin:/usr/sbin"
    run("docker", "import", "--change", offline, tmp_path / "base.tar", name)
    shutil.rmtree(tree)
    (tmp_path / "base.tar").unlink()
    yield name
    run("docker", "image", "rm", name)


@pytest.fixture
def compose(base_image, tmp_path):
    (tmp_path / "offline.yml").write_text(NO_ROUTE_OUT)
    name = base_image.replace("base", "test")
    program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    files = "-f", ROOT / "docker-compose.yml", "-f", tmp_path / "offline.yml"
    settings = {
        "DMDIST_BASE_IMAGE": base_image,
        "DMDIST_IMAGE": name,
        "DMDIST_PACKAGES": "scikit-learn",
    }
    environment = os.environ | settings | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}

    def call(*arguments):
        return run(*program, "-p", name, *files, *arguments, env=environment)

    call("build")
    yield call
    call("down", "--volumes", "--rmi", "all")


def inspect(container):
    return json.loads(run("docker", "inspect", container))[0]


def succeeds(container, *command):
    return not subprocess.run(
        ["docker", "exec", container, *command], capture_output=True
    ).returncode


def submit(head, name, config):
    solve = (
        f"dmdist solve {config} --checkpoint /checkpoints/{name} --output /checkpoints/{name}.json"
    )
    job = f"ray job submit --no-wait --submission-id {name} --working-dir /tmp/problem --"
    run("docker", "exec", head, *job.split(), *solve.split())


def result_of(head, name):
    """That of a job which has not ended yet."""
    assert not succeeds(head, "test", "-f", f"/checkpoints/{name}.json")
    log = run("docker", "exec", head, "ray", "job", "logs", "--follow", name)
    assert "Optimal" in log, log
    return json.loads(run("docker", "exec", head, "cat", f"/checkpoints/{name}.json"))


def test_jobs_outlive_a_killed_worker_and_one_that_is_cut_off(compose, tmp_path):
    compose("up", "--detach", "--scale", "worker=3")
    head, workers = compose("ps", "-q", "head").strip(), compose("ps", "-q", "worker").split()
    wait_until(
        lambda: {inspect(w)["State"]["Health"]["Status"] for w in workers} == {"healthy"}, 300
    )
    assert run("docker", "exec", head, "id", "-u").strip() == "1000"
    (port,) = inspect(head)["HostConfig"]["PortBindings"]["8265/tcp"]
    assert port["HostIp"] == "127.0.0.1"
    jobs = "ray", "job", "list", "--address", "http://127.0.0.1:8265"
    assert succeeds(head, *jobs) and not succeeds(head, "env", "RAY_AUTH_TOKEN=wrong", *jobs)

    check = write_recipe(tmp_path / "problem")
    (tmp_path / "problem" / "f.py").write_text(OBJECTIVE)
    (tmp_path / "problem" / "job.yaml").write_text(CONFIG)
    run("docker", "cp", tmp_path / "problem", f"{head}:/tmp/problem")

    submit(head, "recipe", "recipe.json")
    searching = "sh", "-c", "grep -qsa '^ray::dmdis[t]' /proc/[0-9]*/cmdline"
    wait_until(lambda: succeeds(head, "test", "-f", "/checkpoints/recipe"), 300)
    wait_until(lambda: succeeds(workers[-1], *searching), 300)
    run("docker", "kill", workers[-1])
    check(result_of(head, "recipe"))

    run("docker", "start", workers[-1])
    submit(head, "box", "job.yaml")
    wait_until(lambda: all(succeeds(w, "test", "-f", "/tmp/busy") for w in workers), 300)
    (network,) = inspect(head)["NetworkSettings"]["Networks"]
    run("docker", "kill", workers[0])
    run("docker", "network", "disconnect", network, workers[1])
    result = result_of(head, "box")
    for container in (head, workers[2]):  # The wheel has left them nothing to compile.
        assert not run("docker", "exec", container, "find", "/home/dmdist", "-name", "*.o")
    serial = dmdist.minimize(dmdist.Quadratic(Q), m=25, backend="serial")
    assert result["workers"] == 3 and result["counts"] == serial.counts.tolist()
