"""A stranger's install: a clean, read-only venv outside the clone, and a user who is not root."""

import json
import os
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from deployment import ROOT, blocks, opt_in, run, without_this_clone

import dmdist

pytestmark = [opt_in("DMDIST_TEST_INSTALL"), pytest.mark.timeout(900)]

PYTHONS = os.environ.get("DMDIST_TEST_PYTHONS", "").split()
CASES = [(python, source) for python in PYTHONS for source in ("wheel", "git")]
CASES += [(PYTHONS[0], "wheel, with the lowest versions")] if PYTHONS else []
NOBODY = 65534
HARD = """
import logging.handlers, dmdist
logging.getLogger("dmdist").addHandler(notices := logging.handlers.BufferingHandler(9))
waves = dmdist.Formula("sum(sin(25*x) * cos(13*cumsum(x)))", n=6)
result = dmdist.minimize(waves, backend="serial")
print(result.success and round(result.fun, 2), "compiling" in str(notices.buffer))
"""


@pytest.fixture
def folder():
    """Unlike pytest's own, open to other users."""
    path = Path(tempfile.mkdtemp())
    path.chmod(0o755)
    yield path
    run("chmod", "-R", "u+w", path)
    shutil.rmtree(path)


@pytest.fixture(scope="module")
def wheel():
    """One wheel serves every Python."""
    return ROOT / run(ROOT / "scripts" / "build").splitlines()[-1]


def lowest_versions():
    """Each requirement of the package and of its plots, at the least version that it admits."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["plot"]
    return [requirement.replace(">=", "==") for requirement in required]


def without_privileges(python, home):
    """The start of a command. Root's own Python may be closed to others, but not to a namespace."""
    if os.geteuid() != 0:
        return []
    if all(place.stat().st_mode & 0o001 for place in python.resolve().parents):
        os.chown(home, NOBODY, NOBODY)
        return ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    return ["unshare", "--user", f"--map-user={NOBODY}"]


@pytest.mark.parametrize(("python", "source"), CASES or [(sys.executable, "wheel")])
def test_it_solves_serially_and_on_ray(python, source, folder, request):
    venv, home, environment = folder / "venv", folder / "home", without_this_clone()
    package = f"git+{ROOT.as_uri()}" if source == "git" else request.getfixturevalue("wheel")
    pins = lowest_versions() if "lowest" in source else []
    run(python, "-m", "venv", venv)
    run(venv / "bin/pip", "install", package, *pins, env=environment)
    run("chmod", "-R", "a-w", venv)
    home.mkdir()
    user = without_privileges(venv / "bin/python", home)
    place = {"cwd": home, "env": {"HOME": str(home), "PATH": os.defpath}}

    def command(*arguments):
        return run(*user, venv / "bin/dmdist", *arguments, **place)

    (installed,) = venv.glob("lib/*/site-packages/dmdist")
    run(*user, "test", "!", "-w", installed, **place)
    assert (installed / "py.typed").is_file() and list(venv.rglob("dmdist-*/licenses/LICENSE"))
    assert command("--version") == f"dmdist {dmdist.__version__}\n"
    assert "indefinite" in command("examples")
    serial, on_ray = (
        json.loads(command("solve", "example:indefinite", "--json", "--backend", backend))
        for backend in ("serial", "ray")
    )
    assert on_ray["timeline"][0]["worker"] != "local" and serial["backend"] == "serial"
    assert on_ray["success"] and on_ray["fun"] == pytest.approx(serial["fun"])
    readme = (ROOT / "README.md").read_text()
    code, shown = ("".join(blocks(language, readme)) for language in ("python", "text"))
    assert run(*user, venv / "bin/python", "-c", code, **place) == shown
    assert run(*user, venv / "bin/python", "-c", HARD, **place) == f"-4.3 {source == 'git'}\n"
    if source != "git":
        command("compile")
        assert not list(home.rglob("*.o"))
    if pins:
        command("solve", "example:phase", "--backend", "serial", "--plot", "phase.png")
