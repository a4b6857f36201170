"""Running a solver with another checkout's dmdist, in a process of its own."""

import compileall
import io
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

import benchmarks
import dmdist
from benchmarks.report import DOCS

_SERVER = """
import pickle, sys, time
while sys.stdin.buffer.peek(1):
    solve = pickle.load(sys.stdin.buffer)
    start = time.perf_counter()
    r = solve()
    seconds, sign = time.perf_counter() - start, 1 if r.sense == "minimize" else -1
    facts = r.bounding, r.branching, r.status, r.nodes, seconds, sign * r.fun, sign * r.bound
    pickle.dump((*facts, r.nfev), sys.stdout.buffer)
    sys.stdout.flush()
"""

Solver = Callable[[], dmdist.Result]


class Run(NamedTuple):
    """One solve. Its value and its bound are those of a minimum."""

    bounding: str
    branching: str
    status: str
    nodes: int
    seconds: float
    value: float
    bound: float
    nfev: int


class _ByPublicName(cloudpickle.Pickler):
    """The other checkout may keep a class in another module."""

    def reducer_override(self, value: Any) -> Any:
        name = getattr(value, "__name__", None)
        if isinstance(name, str) and name in dmdist.__all__ and getattr(dmdist, name) is value:
            return getattr, (dmdist, name)
        return super().reducer_override(value)


@contextmanager
def serving(checkout: Path, **environment: str) -> Iterator[Callable[[Solver], Run]]:
    """A function that runs a solver with that checkout's dmdist."""
    command, environment["PYTHONPATH"] = [sys.executable, "-P", "-c", _SERVER], str(checkout)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as server:

        def run(solver: Solver) -> Run:
            cloudpickle.register_pickle_by_value(benchmarks)
            _ByPublicName(message := io.BytesIO()).dump(solver)
            cloudpickle.unregister_pickle_by_value(benchmarks)
            server.stdin.write(message.getvalue())
            server.stdin.flush()
            return Run(*pickle.load(server.stdout))

        yield run


def checkout_of(commit: str) -> Path:
    """A folder with that commit's package. Its name stays the same, and so do its kernels."""
    folder = Path(tempfile.gettempdir(), f"dmdist-{commit}-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit, "dmdist"], cwd=DOCS.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@contextmanager
def unpacked_wheel() -> Iterator[Path]:
    """A folder with the package from a new run of `scripts/build`, as pip would install it."""
    subprocess.run([DOCS.parent / "scripts" / "build"], check=True, capture_output=True)
    (wheel,) = DOCS.parent.glob("dist/dmdist-*.whl")
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(wheel, folder, "zip")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)
