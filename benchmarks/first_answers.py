"""How soon a new process answers: from the wheel, from source, and on the embedded Ray."""

import compileall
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
from pathlib import Path
from typing import NamedTuple

from benchmarks.checkouts import checkout_of, unpacked_wheel
from benchmarks.report import DOCS, Settings, figure, require, table, targets
from dmdist.cpus import local_cpus
from dmdist.runtime.ray.embedded import loopback_settings, private_folder

_RELEASE, _SOURCE = "296e739", DOCS.parent
_README = re.findall(r"```python\n(.*?)```", (_SOURCE / "README.md").read_text(), re.DOTALL)[0]
_PORTFOLIO = """
import dmdist, numpy as np
random = np.random.default_rng(0)
returns = random.normal(size=(120, 20)) + random.normal(size=(120, 1))
print(round(dmdist.minimize(dmdist.Quadratic(np.cov(returns.T)), upper=0.1).fun, 9))
"""
_SUM_RATE = """
import dmdist
from benchmarks.instances import gains, minus_sum_rate
problem = dmdist.Formula(minus_sum_rate(gains({n}, 0)), n={n})
print(round(dmdist.minimize(problem, tol=1e-5, {where}).fun, 3), flush=True)
"""
_HARD = {f"sum rate, n={n}": _SUM_RATE.format(n=n, where="backend='serial'") for n in (12, 15)}
_HARD_ON_RAY = {"sum rate, n=15, on a new Ray": _SUM_RATE.format(n=15, where="workers=1")}
_COMPILE = "from dmdist.solving.precompiling import compile_all; print(len([*compile_all()]) > 0)"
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

Goal = tuple[str, str, bool]


class Answer(NamedTuple):
    """A process's line of output, and the seconds from its start until that."""

    line: str
    seconds: float


def _python(script: str, package: Path = _SOURCE, **environment: str) -> Answer:
    environment["PYTHONPATH"] = os.pathsep.join(map(str, (package, _SOURCE)))
    start, command = time.monotonic(), [sys.executable, "-P", "-u", "-c", script]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    # Ray's workers look for dmdist in the working folder first.
    with subprocess.Popen(command, cwd=package, env=os.environ | environment, **pipes) as process:
        answer = Answer(process.stdout.readline().strip(), time.monotonic() - start)
    require(answer.line and not process.returncode, "a script failed")
    return answer


def _first(script: str, package: Path = _SOURCE) -> Answer:
    with tempfile.TemporaryDirectory() as cache:
        return _python(script, package, DMDIST_CACHE_DIR=cache)


def _bare_ray() -> Answer:
    folder = private_folder()
    try:
        return _python(_BARE_RAY, **loopback_settings(folder))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _medians(rounds: int, *runs: Callable[[], Answer]) -> list[float]:
    """They take turns, so that the machine's drift falls on all alike."""
    answers = [[each() for each in runs] for _ in range(rounds)]
    require(len({each.line for turn in answers for each in turn}) == 1, "the answers disagree")
    return [statistics.median(each.seconds for each in own) for own in zip(*answers)]


def _small(rounds: int) -> tuple[list[list[object]], list[Goal]]:
    rows, goals = [], []
    for name, script in (("the README's example", _README), ("20 assets with `upper`", _PORTFOLIO)):
        first, later = _medians(rounds, partial(_first, script), partial(_python, script))
        rows.append([name, "source", first, later, "-"])
        goal = f"from source, {name}: at most twice a later answer"
        goals.append((goal, f"{first / later:.2f} times", first <= 2 * later))
    return rows, goals


def _from_the_wheel(rounds: int) -> tuple[list[list[object]], list[Goal]]:
    rows, goals = [], []
    with unpacked_wheel() as wheel:
        for name, script in (_HARD | _HARD_ON_RAY).items():
            first, later = _medians(
                rounds, partial(_first, script, wheel), partial(_python, script)
            )
            rows.append([name, "the wheel", first, later, "-"])
            goal = f"from the wheel, {name}: at most 1.3 times a later answer"
            goals.append((goal, f"{first / later:.2f} times", first <= 1.3 * later))
    return rows, goals


def _from_source() -> tuple[list[list[object]], list[Goal]]:
    rows, goals, release = [], [], checkout_of(_RELEASE)
    compileall.compile_dir(release, quiet=1)
    for name, script in (_HARD | {"`dmdist compile`": _COMPILE}).items():
        runs = partial(_first, script), partial(_python, script), partial(_first, script, release)
        first, later, before = _medians(2, *runs)
        rows.append([name, "source", first, later, before])
        most = 1.0 if script is _COMPILE else 0.5
        goal = f"from source, {name}: at most {most:g} of the time at {_RELEASE}"
        goals.append((goal, f"{first / before:.2f} of it", first <= most * before))
    return rows, goals


def run(settings: Settings) -> list[str]:
    """The section's paragraphs."""
    rounds = settings.pick(5, 1)
    if not settings.quick:
        _python(_COMPILE)
    parts = [_small(rounds), *([] if settings.quick else [_from_source(), _from_the_wheel(rounds)])]
    rows, goals = ([line for part in own for line in part] for own in zip(*parts))
    if not settings.quick:
        bare, ours = _medians(rounds, _bare_ray, partial(_python, _EMBEDDED_RAY))
        goal = "the embedded Ray's first result within 1.3 times a bare `ray.init` and one task"
        measured = f"{ours / bare:.2f} times: {figure(ours)} s against {figure(bare)} s"
        goals.append((goal, measured, ours <= 1.3 * bare))
    header = ["a new process", "from", "first, s", "later, s", f"first at {_RELEASE}, s"]
    return [table(header, rows), targets(goals)]
