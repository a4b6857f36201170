"""`ray up` and `ray submit` for real, on two machines that are namespaces with no route out.

Every process ends with the PID namespace, so nothing has to stop Ray.
"""

import json
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from deployment import ROOT, download_wheels, opt_in, run, write_recipe

pytestmark = [
    opt_in("DMDIST_TEST_LAUNCHER", "sshd", "ssh", "rsync", "unshare", "nsenter", "ip", root=True),
    pytest.mark.timeout(1500),
]

QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/"}
NAMESPACES = "unshare", "--net", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"
BOOT = """
set -e
hostname {name}
ip address add {address}/24 dev {name}
ip link set {name} up
ip link set lo up
mount --bind {home}/../hosts /etc/hosts
mount --bind {home}/passwd /etc/passwd
mount -t tmpfs none /run
mkdir /run/sshd
$(command -v sshd) -f {home}/sshd_config
"""
SCRIPT = """
set -e
unshare --net --mount --uts --pid --mount-proc --fork sh -c 'touch ~/ready; exec sleep infinity' &
until [ -e ~/ready ]; do sleep 0.1; done
ip link add head type veth peer name worker netns $!
nsenter --target $! --net --mount --uts --pid=/proc/$!/ns/pid_for_children sh ~/worker/boot
sh ~/head/boot
ray get-auth-token --generate > /dev/null
ray up --yes --no-config-cache --disable-usage-stats ~/cluster.yaml
(until [ -e ~/head/c ]; do sleep 1; done; sleep 330; touch ~/late) &  # Over 40% of the limit.
ray submit ~/cluster.yaml scripts/submit.py -- problem/recipe.json --output r.json \\
    --checkpoint c --time-limit 800 &
busy() { grep -lsa '^ray::dmdis[t]' /proc/[0-9]*/cmdline | cut -d/ -f3 | grep -m1 .; }
until busy; do kill -0 $!; sleep 0.5; done
sleep 4
until victim=$(busy); do kill -0 $!; done
kill -KILL $victim
test ! -e ~/head/r.json
wait $!
ray rsync-down ~/cluster.yaml r.json ~
"""


@pytest.fixture
def folder():
    """With a short path, for Ray's sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp") as path:
        yield Path(path)


def prepare_machine(folder, name, address):
    """Root's home there, and a script that starts its sshd."""
    home = folder / name
    home.mkdir()
    settings = QUIET | {"RAY_TMPDIR": home, "PIP_NO_INDEX": 1, "PIP_FIND_LINKS": folder / "wheels"}
    (home / "sshd_config").write_text(
        f"HostKey {folder}/key\nAuthorizedKeysFile {folder}/key.pub\nStrictModes no\n"
        f"PidFile none\nSetEnv {' '.join(f'{key}={value}' for key, value in settings.items())}\n"
    )
    (home / "passwd").write_text(
        f"root:x:0:0::{home}:/bin/bash\nsshd:x:101:65534::/run/sshd:/usr/sbin/nologin\n"
    )
    (home / ".profile").write_text(f"PATH={sys.base_prefix}/bin:$PATH\n")
    (home / "boot").write_text(BOOT.format(name=name, address=address, home=home))
    if name == "worker":  # Only a head gets this file, which keeps Ray from metadata servers.
        (home / "ray_bootstrap_config.yaml").write_text("{}")


def test_ray_submit_outlives_a_late_worker_and_a_killed_one(folder):
    config = yaml.safe_load((ROOT / "configs" / "cluster.yaml").read_text())
    head, worker = config["provider"]["head_ip"], config["provider"]["worker_ips"][0]
    config["provider"]["worker_ips"] = [worker]
    check = write_recipe(folder / "recipe")
    config["file_mounts"]["~/problem"] = str(folder / "recipe")
    config["head_setup_commands"] = ["~/dmdist-venv/bin/pip install --quiet scikit-learn"]
    config["auth"] = {"ssh_user": "root", "ssh_private_key": str(folder / "key")}
    config["head_start_ray_commands"][-1] += f" --node-ip-address={head} --num-cpus=0"
    config["worker_start_ray_commands"][-1] += f" --node-ip-address={worker}"
    config["worker_start_ray_commands"].insert(0, f"until [ -e {folder}/late ]; do sleep 1; done")
    (folder / "cluster.yaml").write_text(yaml.dump(config | {"min_workers": 1, "max_workers": 1}))
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{head} head\n{worker} worker\n")
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
    download_wheels(folder / "wheels", "{}.{}".format(*sys.version_info))
    prepare_machine(folder, "head", head)
    prepare_machine(folder, "worker", worker)

    run(ROOT / "scripts" / "build")

    path = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/bin"
    environment = QUIET | {"HOME": str(folder), "RAY_TMPDIR": str(folder), "PATH": path}
    run(*NAMESPACES, "bash", "-c", SCRIPT, env=environment, cwd=ROOT)

    check(result := json.loads((folder / "r.json").read_text()))
    assert result["timeline"][-1]["worker"].startswith("worker:")
    assert not [*folder.glob("*/.cache/dmdist/*/*.o")]  # The wheel has left nothing to compile.
