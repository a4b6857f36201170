"""The cache, and the compiler that fills it in the background."""

import ast
import gc
import hashlib
import importlib
import inspect
import os
import pkgutil
import shutil
import signal
import sys
import time

import psutil
import pytest
from clusters import start_python, wait_until
from deployment import ROOT, SLOW

import dmdist
from dmdist.compiler.cache import KERNEL_SOURCES, cache_folder
from dmdist.compiler.interpreter import helpers
from dmdist.compiler.kernels import Kernel
from dmdist.oracles.user_functions import names_in

HELPER = """
from dmdist.compiler.kernels import shared
@shared
def answer() -> int:
    return {}
"""
KERNEL = """
from dmdist.compiler.kernels import kernel
from dmdist.tree.toy_helper import answer
@kernel
def toy():
    return answer()
"""
SCRIPT = "import sys; from dmdist.tree.toy import toy; print(toy(), 'numba' in sys.modules)"
COMPILED, LOADED = "1 True\n", "1 False\n"


@pytest.fixture
def start(tmp_path):
    """Runs a copy of the package with a toy kernel, which compiles in a moment."""
    shutil.copytree(ROOT / "dmdist", tmp_path / "dmdist")
    (tmp_path / "dmdist/tree/toy.py").write_text(KERNEL)
    (tmp_path / "dmdist/tree/toy_helper.py").write_text(HELPER.format(1))

    def started(folder=tmp_path, script=SCRIPT, **more):
        environment = os.environ | {"DMDIST_CACHE_DIR": str(tmp_path / "cache")} | more
        return start_python("-c", script, cwd=folder, env=environment)

    return started


def test_a_kernel_compiles_once_for_all_environments_and_again_if_a_helper_changes(start, tmp_path):
    together = [process.communicate() for process in [start(), start(), start()]]
    assert sorted(output for output, _ in together) == [LOADED, LOADED, COMPILED]
    assert sum("compiling" in errors for _, errors in together) == 1
    shutil.copytree(tmp_path / "dmdist", tmp_path / "elsewhere/dmdist")
    assert start(tmp_path / "elsewhere").communicate() == (LOADED, "")
    (tmp_path / "dmdist/tree/toy_helper.py").write_text(HELPER.format(22))
    output, errors = start().communicate()
    assert output == "22 True\n" and "compiling" in errors


def test_a_wheels_kernels_serve_their_own_code_and_cpu_alone(start, tmp_path):
    start().communicate()
    (tmp_path / "cache").rename(tmp_path / "dmdist/compiler/precompiled")
    assert start().communicate() == (LOADED, "") and not (tmp_path / "cache").exists()
    assert start(NUMBA_CPU_NAME="generic").communicate()[0] == COMPILED
    (tmp_path / "dmdist/tree/toy_helper.py").write_text(HELPER.format(22))
    assert start().communicate()[0] == "22 True\n"


def flipped(content):
    return content[:-300] + bytes([content[-300] ^ 1]) + content[-299:]


def resealed(content):
    """A whole file, of which no linker can make anything."""
    rest = b"[[], []]\nThis is no object code."
    return hashlib.sha256(rest).hexdigest().encode() + b"\n" + rest


@pytest.mark.parametrize(
    ("name", "spoil"),
    [("toy", flipped), ("answer", lambda whole: whole[:500]), ("answer", resealed)],
)
def test_a_file_that_cannot_be_used_is_compiled_again(start, tmp_path, name, spoil):
    start().communicate()
    (file,) = tmp_path.glob(f"cache/*/*.{name}.????????????????.o")
    file.write_bytes(spoil(file.read_bytes()))
    assert [start().communicate()[0] for _ in range(2)] == [COMPILED, LOADED]


def test_a_cache_that_cannot_be_written_costs_only_time(start, tmp_path):
    (tmp_path / "cache").write_text("A file, since root may write in any folder.")
    assert start(TMPDIR=str(tmp_path)).communicate()[0] == COMPILED
    for file in tmp_path.glob("dmdist-cache-*/*/*.o"):
        file.unlink()
        file.mkdir()
    assert start(TMPDIR=str(tmp_path)).communicate()[0] == COMPILED


def test_folders_that_are_long_unused_or_too_many_are_cleared_and_nothing_else(start, tmp_path):
    def folder(name, days, file="dmdist.tree.loop.o"):
        (path := tmp_path / "cache" / name).mkdir(parents=True)
        (path / file).touch()
        os.utime(path, (time.time() - days * 86400,) * 2)
        return path

    script = "from dmdist.compiler.cache import cache_folder; cache_folder()"
    kept = [folder("a" * 16, 29), folder("notes", 99), folder("b" * 16, 99, "thesis.tex")]
    old = folder("c" * 16, 31)
    start(script=script).communicate()
    assert all(path.exists() for path in kept) and not old.exists()
    recent = [folder(f"{k:016}", k) for k in range(1, 10)]
    start(script=script).communicate()
    assert [path.exists() for path in recent] == [True] * 7 + [False] * 2


def test_an_untested_release_of_numba_compiles_without_the_shortcuts(start):
    script = """
import numba
numba.version_info = (0, 99)
import dmdist
from dmdist.compiler.codegen.pipeline import IS_TESTED_RELEASE
from dmdist.solving.precompiling import set_up
from dmdist.tree.toy import toy
set_up("indefinite quadratics")
print(IS_TESTED_RELEASE, toy(), dmdist.minimize(dmdist.Quadratic([[1, 3], [3, 2]])).fun)
"""
    assert start(script=script).communicate()[0] == "False 1 1.0\n"


def test_all_that_machine_code_is_made_from_counts_towards_the_folders_name():
    """That is each helper, and each constant or class that a helper's module imports for it."""
    for module in pkgutil.walk_packages(dmdist.__path__, "dmdist."):
        if not module.name.startswith(("dmdist.__main__", "dmdist.runtime.ray")):
            importlib.import_module(module.name)
    kernels = [each._function for each in gc.get_objects() if type(each) is Kernel]
    ours = [each for each in (*helpers, *kernels) if each.__module__.startswith("dmdist.")]
    sources = {function.__module__ for function in ours}
    for name in sources.copy():
        used = {
            used for each in ours if each.__module__ == name for used in names_in(each.__code__)
        }
        imports = ast.walk(ast.parse(inspect.getsource(sys.modules[name])))
        for line in (each for each in imports if isinstance(each, ast.ImportFrom)):
            if line.module.startswith("dmdist.") and used & {each.name for each in line.names}:
                sources.add(line.module)
    files = {name.removeprefix("dmdist.").replace(".", "/") + ".py" for name in sources}
    assert len(files) > 50 and not {file for file in files if not file.startswith(KERNEL_SOURCES)}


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
    assert not list(tmp_path.rglob("*.o"))


@SLOW
def test_a_hard_problem_changes_over_to_its_compiled_kernel(tmp_path):
    script = HARD.format(120)
    output, errors = with_empty_cache(script, tmp_path).communicate()
    assert "dmdist compile" in errors and len(list(tmp_path.rglob("*.o"))) == 1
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
    assert not list(tmp_path.rglob("*.o"))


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
    assert int(output) > 20 and not errors and len(list(cache_folder().glob("*.o"))) >= 13
