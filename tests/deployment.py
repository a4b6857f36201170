"""What the tests of installs and of whole clusters share."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import dmdist
from benchmarks.instances import sample_covariance

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"


def opt_in(variable, *tools, root=False):
    """Skips a slow test unless it is asked for and can run."""
    able = all(map(shutil.which, tools)) and (os.geteuid() == 0 or not root)
    needs = ", ".join([f"{variable}=1", *["root"] * root, *tools])
    return pytest.mark.skipif(not (os.environ.get(variable) and able), reason=f"needs {needs}")


SLOW = opt_in("DMDIST_TEST_SLOW")


def run(*command, **keywords):
    """The command's output. It has to succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
    return done.stdout


def blocks(language, text):
    """A page's code blocks."""
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def without_this_clone():
    """The environment, less what would let a process import dmdist from here."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def write_portfolio(folder):
    """A job that takes a core some twenty seconds; and a check of its result."""
    risk, means = 1e4 * sample_covariance(300, 0), np.random.default_rng(0).uniform(0, 1, 300)
    options = {"max_nonzero": 10, "checkpoint_interval": 1}
    floor = {"coefficients": means.tolist(), "lower": 0.77}
    problem = {"kind": "quadratic", "matrix": "risk.npy"}
    folder.mkdir(exist_ok=True)
    np.save(folder / "risk.npy", risk)
    job = {"problem": problem, "options": options | {"constraints": [floor]}}
    (folder / "portfolio.json").write_text(json.dumps(job))

    def check(result):
        limits = {"max_nonzero": 10, "constraints": dmdist.Constraint(means, lower=0.77)}
        serial, x = dmdist.minimize(dmdist.Quadratic(risk), **limits, backend="serial"), result["x"]
        assert result["success"] and result["fun"] == pytest.approx(serial.fun, abs=serial.tol)
        assert np.count_nonzero(x) == 10 and means @ x == pytest.approx(0.77)

    return check


def download_wheels(folder, python_version):
    """All that it takes to build and install dmdist[cluster] with no network."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    target = "--only-binary=:all:", "--python-version", python_version, "--dest", folder
    download = sys.executable, "-m", "pip", "download", *target
    run(*download, *wanted, *settings["build-system"]["requires"], "editables")
