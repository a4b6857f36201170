"""How soon a new process answers: with an empty kernel cache, and on the embedded Ray."""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

from benchmarks.report import DOCS, Settings, require, table, targets
from dmdist.cpus import local_cpus
from dmdist.runtime.ray.embedded import loopback_settings, private_folder

_README = re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[0]
_PORTFOLIO = """
import dmdist, numpy as np
random = np.random.default_rng(0)
returns = random.normal(size=(120, 20)) + random.normal(size=(120, 1))
print(dmdist.minimize(dmdist.Quadratic(np.cov(returns.T)), upper=0.1).fun)
"""
_HARD = """
import dmdist
from benchmarks.instances import gains, minus_sum_rate
problem = dmdist.Formula(minus_sum_rate(gains(15, 0)), n=15)
print(round(dmdist.minimize(problem, tol=1e-5, backend="serial").fun, 3))
"""
_COMPILE = """
import time
from dmdist.solving.precompiling import set_up
start = time.monotonic()
set_up("small formulas")
set_up("nonconvex formulas")
print(time.monotonic() - start)
"""
_BARE_RAY = f"""
import os, ray
home = os.environ["HOME"]
ray.init(address="local", num_cpus={local_cpus()}, include_dashboard=False, _temp_dir=home)
print(ray.get(ray.remote(lambda: True).remote()), flush=True)
"""
_EMBEDDED_RAY = """
import dmdist
result = dmdist.minimize(dmdist.Quadratic([[1, 0], [0, 2]]), workers=1, split_depth=0)
print(result.success and result.timeline[0].worker != "local", flush=True)
"""


def _python(script: str, **environment: str) -> tuple[str, float, float]:
    """Its line of output, and the seconds until that and until the process has ended."""
    start, command = time.monotonic(), [sys.executable, "-c", script]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:
        line, answered = process.stdout.readline().strip(), time.monotonic()
    require(line and not process.returncode, "a script failed")
    return line, answered - start, time.monotonic() - start


def _with_empty_cache(script: str) -> tuple[str, float, float]:
    with tempfile.TemporaryDirectory() as cache:
        return _python(script, DMDIST_CACHE_DIR=cache)


def _bare_ray() -> tuple[str, float, float]:
    folder = private_folder()
    try:
        return _python(_BARE_RAY, **loopback_settings(folder))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _medians(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """They take turns, so that the machine's drift falls on all alike."""
    return [*map(statistics.median, zip(*([each() for each in measures] for _ in range(rounds))))]


def _cold_and_warm(script: str, rounds: int) -> list[float]:
    answers = set()

    def seconds(run: Callable[[str], tuple[str, float, float]]) -> float:
        answer, _, whole = run(script)
        answers.add(answer)
        return whole

    times = _medians(rounds, partial(seconds, _with_empty_cache), partial(seconds, _python))
    require(len(answers) == 1, "compiled and uncompiled kernels disagree")
    return times


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    rounds, rows, goals = settings.pick(5, 1), [], []
    if not settings.quick:
        subprocess.run([sys.executable, "-m", "dmdist", "compile"], check=True, capture_output=True)
    for name, script in (("the README's example", _README), ("20 assets with `upper`", _PORTFOLIO)):
        cold, warm = _cold_and_warm(script, rounds)
        rows.append([name, cold, warm])
        goal = f"{name}: an empty cache at most doubles the time"
        goals.append((goal, f"{cold / warm:.2f} times", cold <= 2 * warm))
    if not settings.quick:
        cold, warm, compiling = _medians(
            1,
            lambda: _with_empty_cache(_HARD)[2],
            lambda: _python(_HARD)[2],
            lambda: float(_with_empty_cache(_COMPILE)[0]) - float(_python(_COMPILE)[0]),
        )
        rows.append([f"sum rate, n=15, whose kernels compile in {compiling:.1f} s", cold, warm])
        ratio = cold / (compiling + warm)
        goal = "a hard problem: at most 1.2 times its compile plus its search"
        goals.append((goal, f"{ratio:.2f} times", ratio <= 1.2))
        bare, ours = _medians(rounds, lambda: _bare_ray()[1], lambda: _python(_EMBEDDED_RAY)[1])
        goal = "the embedded Ray's first result within 1.3 times a bare `ray.init` and one task"
        goals.append(
            (
                goal,
                f"{ours / bare:.2f} times: {ours:.1f} s against {bare:.1f} s",
                ours <= 1.3 * bare,
            )
        )
    return [table(["whole process", "empty cache, s", "full cache, s"], rows), targets(goals)]
