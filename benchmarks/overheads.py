"""The fixed costs: those of a call, of a process with its memory, and of a fresh install."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult, minimize

import dmdist
from benchmarks import families
from benchmarks.report import DOCS, Settings, figure, geometric_mean, require, targets, timed
from dmdist.solving.precompiling import set_up

_ONE_CACHED_KERNEL = """
import numba, numpy
@numba.njit(cache=True)
def total(x):
    return x.sum()
total(numpy.ones(3))
"""
_PEAK_MEMORY = """
import re, sys, dmdist
from benchmarks.instances import split_by_sign
problem = dmdist.Quadratic(split_by_sign(12, 0))
dmdist.minimize(problem, m=1000, bounding="u1", backend="serial", node_limit=sys.argv[1])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
_SOLVE = ["-m", "dmdist", "solve", "--backend", "serial"]


def _python(*arguments: str, **environment: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    set_up("indefinite quadratics")  # The cache is to be full.
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "one_kernel.py")
        script.write_text(_ONE_CACHED_KERNEL)
        commands = [str(script)], [*_SOLVE, "example:genetics"]
        rounds = [
            [timed(partial(_python, *c))[1] for c in commands] for _ in range(settings.pick(8, 2))
        ]
        floor, ours = map(statistics.median, zip(*rounds[1:]))
    nodes = settings.pick(10**7, 10**4)
    short, long = (int(_python("-c", _PEAK_MEMORY, str(k * nodes)).stdout) / 1024 for k in (1, 10))
    goals = [
        _beside_slsqp(settings),
        (
            "a small `dmdist solve` in under twice the time of one cached Numba call",
            f"{ours:.2f} s against {floor:.2f} s",
            ours < 2 * floor,
        ),
        (
            "memory stays flat (within 10%) over ten times the nodes",
            f"{figure(short)} MB, then {figure(long)} MB",
            long < 1.1 * short,
        ),
    ]
    return ["" if settings.quick else _fresh_clone(), targets(goals)]


def _sharpe_ratio(seed: int) -> Callable[..., OptimizeResult]:
    """A backtest's call: ten assets, caps, and a floor on a sector."""
    _, mean, covariance = families.market(10, seed)
    rules = [
        {"type": "eq", "fun": lambda w: np.sum(w) - 1},
        {"type": "ineq", "fun": lambda w: w[:3].sum() - 0.3},
    ]
    return partial(
        minimize,
        lambda w: -(mean @ w) / np.sqrt(w @ covariance @ w),
        np.full(10, 0.1),
        bounds=[(0, 0.4)] * 10,
        constraints=rules,
    )


def _beside_slsqp(settings: Settings) -> tuple[str, str, bool]:
    times = []
    for call in map(_sharpe_ratio, range(settings.pick(10, 1))):
        calls = [partial(call, method=method) for method in (dmdist.scipy_method, "SLSQP")]
        turns = [[timed(each) for each in calls] for _ in range(settings.pick(51, 1))]
        (proven, _), (local, _) = turns[0]
        require(proven.success and proven.bound <= local.fun + 1e-7, "SLSQP is past our bound")
        times.append([statistics.median(seconds for _, seconds in own) for own in zip(*turns)])
    ours, theirs = (1000 * geometric_mean(own) for own in zip(*times))
    measured = f"{ours / theirs:.2f} times: {figure(ours)} ms against {figure(theirs)} ms"
    return "a ten-asset Sharpe ratio in twice SLSQP's time", measured, ours <= 2 * theirs


def _fresh_clone() -> str:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", DOCS.parent, folder], check=True)
        environment = os.environ | {"DMDIST_CACHE_DIR": f"{folder}/.cache", "PYTHONPATH": ""}
        run = partial(subprocess.check_output, cwd=folder, env=environment)
        solve = ["scripts/run", "solve", "configs/indefinite.yaml"]
        install, first, later = (timed(partial(run, c))[1] for c in ("scripts/setup", solve, solve))
    return (
        f"From a fresh clone, the README's first command took {figure(install + first)} s: "
        f"{figure(install)} s for pip, and {figure(first)} s to compile, start Ray and solve. "
        f"Run again, it took {figure(later)} s."
    )
