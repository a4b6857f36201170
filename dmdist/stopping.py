"""Limits and Ctrl-C during set-up, when there is no search yet to stop between slices."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.arrays import Floats

_LARGEST_QUICK_MATRIX = 1200  # Its eigenvectors take a fraction of a second.
_POLL_SECONDS = 0.05
_FACTORISE = """
import sys, numpy
answer = getattr(numpy.linalg, sys.argv[1])(numpy.load(sys.argv[2]))
numpy.savez(sys.argv[3], *(answer if isinstance(answer, tuple) else [answer]))
"""

_should_stop: ContextVar[Callable[[], bool] | None] = ContextVar("should_stop", default=None)


class Stopped(BaseException):
    """Set-up was cut short. It is no Exception, so that it passes through a user's own code."""


@contextmanager
def stopping_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Within this, `check_stop` raises once the condition holds."""
    token = _should_stop.set(condition)
    try:
        yield
    finally:
        _should_stop.reset(token)


def check_stop() -> None:
    """To be called often by any step of set-up that may take long."""
    if (condition := _should_stop.get()) and condition():
        raise Stopped


def linalg(name: str, matrix: Floats) -> Any:
    """numpy.linalg.<name>(matrix). LAPACK cannot be interrupted, so a long call gets a process."""
    check_stop()
    if len(matrix) > _LARGEST_QUICK_MATRIX and _should_stop.get():
        with suppress(OSError):  # Whatever kept the child from an answer, this process can try.
            return _in_child(name, matrix)
    return getattr(np.linalg, name)(matrix)


def _in_child(name: str, matrix: Floats) -> Any:
    with tempfile.TemporaryDirectory(prefix="dmdist-") as folder:
        question, answer = Path(folder, "matrix.npy"), Path(folder, "answer.npz")
        np.save(question, matrix)
        command = [sys.executable, "-P", "-c", _FACTORISE, name, str(question), str(answer)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as child:
            try:
                while child.poll() is None:
                    check_stop()
                    with suppress(subprocess.TimeoutExpired):
                        child.wait(_POLL_SECONDS)
            finally:
                child.kill()
        if child.returncode:
            raise ChildProcessError
        with np.load(answer) as arrays:
            parts = tuple(arrays[key] for key in arrays.files)
    return parts if len(parts) > 1 else parts[0]
