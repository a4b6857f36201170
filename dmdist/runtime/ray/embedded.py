"""A private Ray on loopback, kept by a child process.

Left to its defaults Ray listens on the LAN and asks cloud metadata servers where it is. The
settings that stop both belong in the daemons' environment and not in the caller's, hence the
child. It has a session of its own, which Ctrl-C does not reach, and it ends when its parent does.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import weakref
from functools import partialmethod
from pathlib import Path

from dmdist.errors import ClusterError

_USERS_HOME = "DMDIST_USERS_HOME"
_LONGEST_FOLDER = 24  # Ray's socket paths below it must fit in 107 bytes.
_OBJECT_STORE_BYTES = 500_000_000
# Nobody reads a private Ray's statistics, and gathering them takes CPU from the search.
_NO_STATISTICS = {
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_raylet_report_resources_period_milliseconds": "1000",
    "REPORTER_UPDATE_INTERVAL_MS": "600000",
}
# Ray would end the workers beyond its CPUs after an idle second, and each takes seconds to start.
_PATIENT = {"RAY_idle_worker_killing_time_threshold_ms": "300000"}

started: "weakref.WeakSet[EmbeddedRay]" = weakref.WeakSet()
"""The Rays of this process. Each lasts until every copy of its pipe is closed, a forked one too."""


def private_folder() -> Path:
    """A fresh home for Ray's daemons, with a token, and the file that skips metadata requests."""
    base = tempfile.gettempdir()
    base = base if len(base) <= _LONGEST_FOLDER else "/tmp"
    folder = Path(tempfile.mkdtemp(prefix="dm", dir=base))
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    (folder / "token").write_text(secrets.token_hex(32))
    return folder


def loopback_settings(folder: Path) -> dict[str, str]:
    """The environment in which Ray's daemons contact nothing but each other."""
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(folder / "token"),
        "HOME": str(folder),
        _USERS_HOME: os.path.expanduser("~"),
    }


def restore_home() -> None:
    """Gives a worker the user's own home back, for the objective and the kernel cache."""
    if home := os.environ.get(_USERS_HOME):
        os.environ["HOME"] = home


class EmbeddedRay:
    """The parent's handle."""

    _keeper: subprocess.Popen[str] | None = None

    def __init__(self, cpus: int) -> None:
        self.folder = private_folder()
        started.add(self)
        inherited = {
            k: v for k, v in os.environ.items() if k not in ("RAY_ADDRESS", "RAY_AUTH_TOKEN")
        }
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with (self.folder / "keeper.log").open("w+") as log:
            self._keeper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(self.folder), str(cpus)],
                env=inherited | path | _NO_STATISTICS | _PATIENT | loopback_settings(self.folder),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                start_new_session=True,
            )
            assert self._keeper.stdout is not None
            with self._keeper.stdout as output:
                self.address = output.readline().strip()
            if not self.address:
                self.stop(wait=True)
                log.seek(0)
                raise ClusterError(
                    f"Ray did not start (backend='serial' needs none):\n{log.read()[-1500:]}"
                )

    def stop(self, *, wait: bool) -> None:
        """Tells the child to end Ray and to remove its folder."""
        started.discard(self)
        if not (self._keeper and self._keeper.stdin):
            return
        self._keeper.stdin.close()
        if wait:
            self._keeper.wait()


def _keep(folder: str, cpus: int) -> None:
    # Only the address goes to the parent, whatever Ray and its daemons print.
    with os.fdopen(os.dup(1), "w") as parent:
        os.dup2(2, 1)
        import ray
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        # ray.init would take the job agent's fixed port from a cluster started here later.
        # The log monitor, the autoscaler and the API server would have no one to serve, and
        # starting them takes a third of Ray's time.
        unwanted = {"include_log_monitor": False, "no_monitor": True}
        RayParams.__init__ = partialmethod(
            RayParams.__init__, dashboard_agent_listen_port=0, **unwanted
        )
        Node.start_api_server = lambda node, **_: setattr(node, "_webui_url", "")
        context = ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            include_dashboard=False,
            log_to_driver=False,
            object_store_memory=_OBJECT_STORE_BYTES,
            _temp_dir=folder,
        )
        print(context.address_info["gcs_address"], file=parent)
    sys.stdin.read()


if __name__ == "__main__":
    try:
        _keep(sys.argv[1], int(sys.argv[2]))
    finally:
        if "ray" in sys.modules:
            sys.modules["ray"].shutdown(wait_for_processes=True)
        shutil.rmtree(sys.argv[1], ignore_errors=True)
