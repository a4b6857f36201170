"""Solves a config on the cluster that this runs on. The arguments are those of `dmdist solve`.

    ray submit configs/cluster.yaml scripts/submit.py -- problem/blend.yaml --checkpoint blend.ckpt

`ray submit` copies this one file to the head, and sets no RAY_ADDRESS there.
"""

import sys

from dmdist.cli import main

if __name__ == "__main__":
    main(["solve", "--address", "auto", "--progress", *sys.argv[1:]])
