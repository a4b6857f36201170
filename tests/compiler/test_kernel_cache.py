"""The cache, and the compiler that fills it in the background."""

import os
import shutil
import signal

import psutil
import pytest
from clusters import start_python, wait_until
from deployment import ROOT, SLOW

from dmdist.compiler.cache import cache_folder

HELPER = "from dmdist.compiler.kernels import inline\n@inline\ndef answer():\n    return {}\n"
KERNEL = """
from dmdist.compiler.kernels import kernel
from dmdist.tree.toy_helper import answer
@kernel
def toy(model):
    return answer()
"""
SCRIPT = "from dmdist.tree.toy import toy; print(toy((0,)))"


@pytest.fixture
def start(tmp_path):
    """Runs a copy of the package with a toy kernel, which compiles in a moment."""
    shutil.copytree(ROOT / "dmdist", tmp_path / "dmdist")
    (tmp_path / "dmdist/tree/toy.py").write_text(KERNEL)
    (tmp_path / "dmdist/tree/toy_helper.py").write_text(HELPER.format(1))
    environment = os.environ | {"DMDIST_CACHE_DIR": str(tmp_path / "cache")}
    return lambda: start_python("-c", SCRIPT, cwd=tmp_path, env=environment)


def test_a_kernel_compiles_once_a_machine_and_again_when_its_helper_changes(start, tmp_path):
    together = [process.communicate() for process in [start(), start(), start()]]
    assert [output for output, _ in together] == ["1\n"] * 3
    assert sum("compiling" in errors for _, errors in together) == 1
    (tmp_path / "dmdist/tree/toy_helper.py").write_text(HELPER.format(22))
    output, errors = start().communicate()
    assert output == "22\n" and "compiling" in errors


@pytest.mark.parametrize("spoilt", ["folder", "kernel's folder"])
def test_a_cache_that_cannot_be_written_costs_only_time(start, tmp_path, spoilt):
    if spoilt != "folder":
        start().communicate()
    (blocked,) = [tmp_path / "cache"] if spoilt == "folder" else tmp_path.glob("cache/*/*toy*")
    shutil.rmtree(blocked, ignore_errors=True)
    blocked.write_text("A file, since root may write in any folder.")
    assert start().communicate()[0] == "1\n"


SMALL = """
import dmdist, psutil
result = dmdist.minimize(dmdist.Formula("x @ log(x) + 3*x1*x2 + sin(6*x1) / 4", n=3), tol=1e-4)
print(result.success, psutil.Process().children())
"""
HARD = """
import dmdist, numpy as np
from benchmarks.instances import nowak
result = dmdist.minimize(dmdist.Quadratic(nowak({}, 0.9, 0)), backend="serial", time_limit=200)
print(result.status, round(result.fun, 9), result.bound <= result.fun)
"""


def with_empty_cache(script, folder):
    return start_python("-c", script, env=os.environ | {"DMDIST_CACHE_DIR": str(folder)})


def test_a_small_problem_compiles_nothing_and_leaves_no_process(tmp_path):
    assert with_empty_cache(SMALL, tmp_path).communicate() == ("True []\n", "")
    assert not list(tmp_path.rglob("ready"))


@SLOW
def test_a_hard_problem_changes_over_to_its_compiled_kernel(tmp_path):
    script = HARD.format(120)
    output, errors = with_empty_cache(script, tmp_path).communicate()
    assert "dmdist compile" in errors and len(list(tmp_path.rglob("ready"))) == 1
    assert with_empty_cache(script, tmp_path).communicate() == (output, "")


@pytest.mark.parametrize(
    ("n", "number"), [(120, signal.SIGINT), (400, signal.SIGINT), (120, signal.SIGKILL)]
)
def test_a_signal_during_the_compile_leaves_no_traceback_and_no_compiler(n, number, tmp_path):
    """The larger problem is compiled in its own process."""
    with with_empty_cache(HARD.format(n), tmp_path) as process:
        assert "compiling" in process.stderr.readline()
        children = psutil.Process(process.pid).children()
        process.send_signal(number)
        output, errors = process.communicate()
    if number == signal.SIGINT:
        assert output.startswith("interrupted") and output.endswith("True\n") and not errors
    assert len(children) == (n == 120)
    wait_until(lambda: not any(map(is_running, children)))
    assert not list(tmp_path.rglob("ready"))


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@SLOW
def test_the_compile_command_leaves_no_kernel_to_compile():
    assert start_python("-m", "dmdist", "compile").communicate()[0].count("Ready") > 5
    script = """
import sys
sys.path[:0] = sys.argv[1:]
from test_interpreter import solves
from dmdist.compiler.variants import Variant
Variant._interpret = Variant.announce = None
print(len(list(solves(0)) + list(solves(1))))
"""
    output, errors = start_python(
        "-c", script, ROOT / "tests", ROOT / "tests/compiler"
    ).communicate()
    assert int(output) > 20 and not errors and len(list(cache_folder().rglob("ready"))) >= 13
