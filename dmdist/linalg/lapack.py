"""Dense factorisations for the set-up, by LAPACK."""

import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.stopping import can_stop, check_stop

_LARGEST_QUICK_MATRIX = 1200  # Its eigenvectors take a fraction of a second.
_POLL_SECONDS = 0.05
_FACTORISE = """
import sys, numpy
answer = getattr(numpy.linalg, sys.argv[1])(numpy.load(sys.argv[2]))
numpy.savez(sys.argv[3], *(answer if isinstance(answer, tuple) else [answer]))
"""


def cholesky(matrix: Floats) -> Floats | None:
    """The lower Cholesky factor; None unless the matrix is positive definite."""
    try:
        check_stop()
        return np.asarray(np.linalg.cholesky(matrix), dtype=np.float64)
    except np.linalg.LinAlgError:
        return None


def is_definite(matrix: Floats) -> bool:
    """Whether a symmetric matrix has a Cholesky factor."""
    return cholesky(matrix) is not None


def along_sum_row(matrix: Floats) -> Floats:
    """A symmetric matrix projected on the directions that keep the sum of the variables."""
    centred = matrix - matrix.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    return np.asarray(centred)


def linalg(name: str, matrix: Floats) -> Any:
    """numpy.linalg.<name>(matrix). LAPACK cannot be interrupted, so a long call gets a process."""
    check_stop()
    if len(matrix) > _LARGEST_QUICK_MATRIX and can_stop():
        with suppress(OSError):  # Whatever kept the child from an answer, this process can try.
            return in_child(name, matrix)
    return getattr(np.linalg, name)(matrix)


def in_child(name: str, matrix: Floats) -> Any:
    """numpy.linalg.<name>(matrix) in a child process, which a stop ends."""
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
