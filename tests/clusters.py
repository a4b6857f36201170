"""Real Ray processes on loopback, started and ended by the tests themselves."""

import contextlib
import os
import shutil
import subprocess
import sys
import time

import pytest

import dmdist
from dmdist.compiler.cache import cache_folder
from dmdist.runtime.ray.embedded import loopback_settings, private_folder


@contextlib.contextmanager
def loopback_cluster(**head):
    """A head with no CPUs. Nodes added while this lasts get the same private settings."""
    import ray
    from ray._raylet import AuthenticationTokenLoader
    from ray.cluster_utils import Cluster

    dmdist.shutdown()
    folder = private_folder()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DMDIST_CACHE_DIR", str(cache_folder().parent))
        patch.setenv("RAY_TMPDIR", str(folder))
        for name, value in loopback_settings(folder).items():
            patch.setenv(name, value)
        AuthenticationTokenLoader.instance().reset_cache()
        arguments = {"num_cpus": 0, "include_dashboard": False, "dashboard_agent_listen_port": 0}
        cluster = Cluster(initialize_head=True, head_node_args=arguments | head)
        try:
            yield cluster
        finally:
            dmdist.shutdown()
            ray.shutdown()
            cluster.shutdown()
            shutil.rmtree(folder, ignore_errors=True)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the awaited condition never came"
        time.sleep(0.05)
    return outcome


def start_python(*arguments, **keywords):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], **pipes, **keywords)


def can_make_namespaces():
    tools = all(map(shutil.which, ["unshare", "ip"]))
    return tools and os.geteuid() == 0 and subprocess.run(["unshare", "-n", "true"]).returncode == 0
