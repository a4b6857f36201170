# For Ray's cluster launcher, on machines of your own that you can reach by SSH.
# Fill in the addresses and the user, and run `ray up` from the top of the clone: docs/cluster.md.
cluster_name: dmdist

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: ubuntu
  # ssh_private_key: ~/.ssh/id_ed25519

# Both are the number of worker_ips.
min_workers: 2
max_workers: 2

file_mounts:
  ~/dmdist: .
  # The folder of your config and of the files that it names.
  ~/problem: configs

rsync_exclude: [".git", ".venv", "__pycache__", ".*_cache"]

# Every machine needs the same python3, 3.11 or later, and rsync.
setup_commands:
  - test -x ~/dmdist-venv/bin/pip || python3 -m venv ~/dmdist-venv
  # Run scripts/build before `ray up`, or each machine builds the wheel for itself.
  - ls ~/dmdist/dist/*linux_$(uname -m).whl || ~/dmdist/scripts/build
  - ~/dmdist-venv/bin/pip install --quiet "$(ls ~/dmdist/dist/*linux_$(uname -m).whl)[cluster]"
  # pip would keep an earlier build of the same version.
  - ~/dmdist-venv/bin/pip install --quiet --force-reinstall --no-deps ~/dmdist/dist/*linux_$(uname -m).whl
  # `ray submit` runs `python` in a login shell.
  - grep -qs dmdist-venv ~/.profile || echo 'PATH=~/dmdist-venv/bin:$PATH' >> ~/.profile

# These start Ray only where it is not running, so they leave any other Ray on a machine alone.
# Ray's newer autoscaler never starts a worker under the local provider, hence the older one.
head_start_ray_commands:
  - ray health-check --address=127.0.0.1:6379 2>/dev/null ||
    RAY_enable_autoscaler_v2=0 ray start --head --port=6379 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - grep -qsa -- "--gcs-address=$RAY_HEAD_IP:637[9]" /proc/[0-9]*/cmdline ||
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
