"""What the tests of installs and of whole clusters share."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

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


BAKERY = """
import numpy as np
from sklearn.ensemble import GradientBoostingRegressor

random = np.random.default_rng(0)
mixes, ovens = random.dirichlet(np.ones(20), 500), random.integers(0, 2, 500)
tastes = mixes @ random.uniform(1, 5, 20) + np.sin(20 * mixes[:, 0]) + random.normal(0, 0.1, 500)
for _ in range(20):
    tastes += random.normal(0, 40) * mixes[:, random.choice(20, 2, replace=False)].prod(axis=1)
model = GradientBoostingRegressor(n_estimators=300, max_depth=5, random_state=0)
model.fit(np.c_[mixes, ovens], tastes + ovens * (mixes[:, 1] - 0.05))


def taste(v):
    return model.predict([[*v["mix"], ["gas", "fan"].index(v["oven"])]])[0]
"""


def write_recipe(folder):
    """A long job with a choice and a fitted model; and a check of its result."""
    variables = {"mix": {"simplex": 20}, "oven": {"choice": ["gas", "fan"]}}
    problem = {"kind": "formula", "formula": "bakery.py:taste", "variables": variables}
    options = {"constraints": ["mix[0] + mix[1] <= 0.5"], "tol": 1e-6, "checkpoint_interval": 1}
    job = {"problem": problem, "sense": "maximize", "options": options}
    folder.mkdir(exist_ok=True)
    (folder / "bakery.py").write_text(BAKERY)
    (folder / "recipe.json").write_text(json.dumps(job))

    def check(result):
        solve = sys.executable, "-m", "dmdist", "solve", folder / "recipe.json"
        serial = json.loads(run(*solve, "--backend", "serial", "--json"))
        *mix, oven = result["x"]
        own = runpy.run_path(folder / "bakery.py")["model"].predict([result["x"]])[0]
        assert result["success"] and result["backend"] == "ray" and result["fun"] == own
        assert own == pytest.approx(serial["fun"], abs=1e-6) and oven == serial["x"][-1]
        assert sum(mix) == pytest.approx(1) and mix[0] + mix[1] <= 0.5 + 1e-9

    return check


def download_wheels(folder, python_version):
    """All that it takes to build and install dmdist[cluster] and scikit-learn with no network."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    target = "--only-binary=:all:", "--python-version", python_version, "--dest", folder
    download = sys.executable, "-m", "pip", "download", *target
    run(*download, *wanted, *settings["build-system"]["requires"], "editables", "scikit-learn")
