"""A user's function as kernels call it, and as it travels to workers."""

import ctypes
import math
import time
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import BATCH
from dmdist.display.text import point_text
from dmdist.errors import ClusterError
from dmdist.oracles.callbacks import Callback
from dmdist.oracles.compiling import compiled_batch
from dmdist.oracles.user_functions import UserFunction

_AGREEMENT, _AGREEMENT_ELSEWHERE = 1e-12, 1e-9  # Another machine has other libraries.
_CHECKED_AT_ONCE, _CHECK_SECONDS = 8, 0.3


class KernelFunction:
    """A user's function behind a C address: compiled if Numba can and agrees, else Python.

    `values` are the caller's own at the points `checks`.
    """

    def __init__(
        self, function: UserFunction, checks: Floats, values: Floats, *, continuous: bool = False
    ) -> None:
        self.function, self.checks, self.values = function, checks, values
        self.continuous = continuous
        self._compiled = None if function.vectorized else self._compile()
        self._error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.function, self.checks, self.values, self.continuous)

    @property
    def evaluation(self) -> str:
        """How the function is called, in the words that a result uses."""
        if self.function.vectorized:
            return "vectorized"
        return "python" if self._compiled is None else "compiled"

    def oracle(self, capacity: int, sign: float = 1.0) -> Callback:
        """The oracle for a kernel. It lives as long as this object."""
        points, values = np.zeros((capacity + 1, self.checks.shape[1])), np.zeros(capacity)
        self._buffers = points, values
        self._trampoline = BATCH(self._call_python)
        python = ctypes.cast(self._trampoline, ctypes.c_void_p).value or 0
        if self._compiled is None:
            return Callback(python, 0, sign, points, values)
        return Callback(self._compiled.address, python, sign, points, values)

    def raise_failure(self) -> None:
        """Raises what went wrong in the last call from a kernel, if anything did."""
        if self._error is not None:
            raise self._error

    def _call_python(self, _points: int, _values: int, number: int) -> None:
        """Evaluates that many points; or, as the arbiter of compiled code, that one."""
        points, values = self._buffers
        wanted = slice(number) if self._compiled is None else slice(number, number + 1)
        try:
            values[wanted] = self.function.at(points[wanted])
        except BaseException as error:  # Nothing can be raised through a kernel.
            self._error = error
            values[wanted] = math.nan

    def _compile(self) -> Any:
        compiled = compiled_batch(self.function, self.checks.shape[1], self.continuous)
        if compiled is None:
            return None
        points, got = np.vstack([self.checks, self.checks[0]]), np.empty(len(self.checks))
        compiled.ctypes(points.ctypes.data, got.ctypes.data, len(got))
        answered = ~np.isnan(got)
        agreed = not _differences(got, self.values, _AGREEMENT)[answered].any()
        return compiled if agreed and 2 * answered.sum() > len(got) else None


def _arrive(
    function: UserFunction, checks: Floats, values: Floats, continuous: bool
) -> KernelFunction:
    """Rebuilds the function in a worker, once it is seen to have the caller's values."""
    deadline, here = time.monotonic() + _CHECK_SECONDS, values.copy()
    for first in range(0, len(checks), _CHECKED_AT_ONCE):
        some = slice(first, first + _CHECKED_AT_ONCE)
        here[some] = function.at(checks[some])
        if time.monotonic() > deadline:
            break
    if len(wrong := np.flatnonzero(_differences(here, values, _AGREEMENT_ELSEWHERE))):
        k = wrong[0]
        raise ClusterError(
            f"{function.name} is {here[k]:.10g} at {point_text(checks[k])} on a worker, and "
            f"{values[k]:.10g} in your process. It depends on something that does not travel with "
            "it, such as a file, the environment or a package's state. Keep that in the "
            "function's own variables, or use backend='serial'."
        )
    return KernelFunction(function, checks, values, continuous=continuous)


def _differences(got: Floats, wanted: Floats, share: float) -> np.ndarray:
    """Where values disagree. The scale is a typical value's, so that no penalty hides an error."""
    sizes = np.abs(wanted[np.isfinite(wanted) & (wanted != 0)])
    typical = np.sort(sizes)[len(sizes) // 4] if len(sizes) else 0.0
    return ~np.isclose(got, wanted, rtol=share, atol=share * typical)


def zero_oracle(capacity: int, n: int) -> Callback:
    """The function that is 0 everywhere."""
    return Callback(0, 0, 1.0, np.zeros((capacity, n)), np.zeros(capacity))
