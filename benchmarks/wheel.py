"""What the wheel's kernels lose to ones that are compiled for this very CPU."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack

from llvmlite import binding

from benchmarks import sizes
from benchmarks.checkouts import serving, unpacked_wheel
from benchmarks.report import DOCS, Settings, geometric_mean, note, require, table, targets

_TURNS = 5


def run(settings: Settings) -> list[str]:
    """The section's paragraphs. A quick run compiles nothing, and so sets like against like."""
    ratios: dict[str, list[float]] = {}
    with ExitStack() as stack:
        package, native = DOCS.parent, {}
        if not settings.quick:
            package = stack.enter_context(unpacked_wheel())
            native = {
                "NUMBA_CPU_NAME": binding.get_host_cpu_name(),
                "NUMBA_CPU_FEATURES": binding.get_host_cpu_features().flatten(),
                "DMDIST_CACHE_DIR": stack.enter_context(tempfile.TemporaryDirectory()),
            }
            command = [sys.executable, "-m", "dmdist", "compile"]
            subprocess.run(command, env=os.environ | native, check=True, capture_output=True)
        servers = [serving(package), serving(DOCS.parent, **native)]
        servers = list(map(stack.enter_context, servers))
        for name, solver in sizes.solvers(settings):
            turns = [[each(solver) for each in servers] for _ in range(settings.pick(_TURNS, 1))]
            ours, theirs = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns))
            require((ours.nodes, ours.value) == (theirs.nodes, theirs.value), f"{name} differs")
            ratios.setdefault(ours.bounding, []).append(ours.seconds / theirs.seconds)
            note(name, ours.seconds, theirs.seconds)
    means = {bounding: geometric_mean(own) for bounding, own in ratios.items()}
    worst = max(means.values())
    goal = "no search is slower from the wheel by over 10%", f"{worst:.2f} at worst", worst <= 1.1
    row = ["time from the wheel", *(f"{mean:.2f}" for mean in means.values())]
    return [table(["`bounding`", *means], [row]), targets([goal])]
