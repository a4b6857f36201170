"""What the tests of installs and of whole clusters share."""

import os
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


def without_this_clone():
    """The environment, less what would let a process import dmdist from here."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def download_wheels(folder, python_version):
    """All that it takes to build and install dmdist[cluster] with no network."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    target = "--only-binary=:all:", "--python-version", python_version, "--dest", folder
    download = sys.executable, "-m", "pip", "download", *target
    run(*download, *wanted, *settings["build-system"]["requires"])
