"""`ray up` and `ray submit` for real, through an sshd in namespaces with no route out.

Every process ends with the PID namespace, so nothing has to stop Ray.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from deployment import ROOT, download_wheels, opt_in, run

import dmdist
from dmdist.files.configs import read_job

pytestmark = [
    opt_in("DMDIST_TEST_LAUNCHER", "sshd", "ssh", "rsync", "unshare", "ip", root=True),
    pytest.mark.timeout(1200),
]

NAMESPACES = "unshare", "--net", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"
SCRIPT = """
set -e
ip link set lo up
ip address add {head} dev lo
hostname head
mount --bind ~/hosts /etc/hosts
mount --bind ~/passwd /etc/passwd
mount -t tmpfs none /run
mkdir /run/sshd
$(command -v sshd) -f ~/sshd_config
ray get-auth-token --generate > /dev/null
ray up --yes --no-config-cache --disable-usage-stats ~/cluster.yaml
ray submit ~/cluster.yaml scripts/submit.py -- problem/blend.yaml --output result.json
"""


@pytest.fixture
def home():
    """With a short path, for Ray's sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


def test_ray_submit(home):
    config = yaml.safe_load((ROOT / "configs" / "cluster.yaml").read_text())
    head = config["provider"]["head_ip"]
    config["provider"]["worker_ips"] = []
    config["auth"] = {"ssh_user": "root", "ssh_private_key": str(home / "key")}
    config["head_start_ray_commands"][-1] += f" --node-ip-address={head}"
    (home / "cluster.yaml").write_text(yaml.dump(config | {"min_workers": 0, "max_workers": 0}))

    quiet = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_TMPDIR": str(home),
    }
    remote = quiet | {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": home / "wheels"}
    download_wheels(home / "wheels", "{}.{}".format(*sys.version_info))
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / "key")
    (home / "sshd_config").write_text(
        f"ListenAddress {head}\nHostKey {home}/key\nAuthorizedKeysFile {home}/key.pub\n"
        f"StrictModes no\nPidFile none\nSetEnv {' '.join(f'{k}={v}' for k, v in remote.items())}\n"
    )
    (home / "hosts").write_text(f"127.0.0.1 localhost\n{head} head\n")
    (home / "passwd").write_text(
        f"root:x:0:0::{home}:/bin/bash\nsshd:x:101:65534::/run/sshd:/usr/sbin/nologin\n"
    )
    (home / ".profile").write_text(f"PATH={sys.base_prefix}/bin:$PATH\n")

    path = f"{Path(sys.executable).parent}:{Path(shutil.which('sshd')).parent}:/usr/bin:/bin"
    local = quiet | {"HOME": str(home), "PATH": path}
    output = run(*NAMESPACES, "bash", "-c", SCRIPT.format(head=head), env=local, cwd=ROOT)

    assert "Optimal on the grid" in output
    result, job = (
        json.loads((home / "result.json").read_text()),
        read_job(home / "problem/blend.yaml"),
    )
    assert result["backend"] == "ray" and result["timeline"][0]["worker"].startswith("head:")
    assert result["counts"] == dmdist.minimize(job.problem, **job.options).counts.tolist()
