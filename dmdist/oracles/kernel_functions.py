"""A user's function as kernels call it."""

import ctypes
import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import BATCH
from dmdist.oracles.callbacks import Callback
from dmdist.oracles.calls import ask, current_calls
from dmdist.oracles.compiling import compiled_batch
from dmdist.oracles.known_values import differences
from dmdist.oracles.user_functions import UserFunction

_AGREEMENT = 1e-12


class KernelFunction:
    """A user's function behind a C address: compiled if that is wanted and agrees, else Python.

    `values` are the caller's own at the points `checks`.
    """

    def __init__(
        self, function: UserFunction, checks: Floats, values: Floats, continuous: bool, jit: bool
    ) -> None:
        self.function, self.checks, self.values = function, checks, values
        self.continuous = continuous
        self._compiled = self._compile() if jit else None
        self._error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        jit = self._compiled is not None
        return KernelFunction, (self.function, self.checks, self.values, self.continuous, jit)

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
            if self.evaluation == "python":
                values[wanted] = ask(self.function, points[wanted])
            else:  # A look-up would take longer than such a call.
                values[wanted] = self.function.at(points[wanted])
                current_calls().uncounted += len(values[wanted])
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
        agreed = not differences(got, self.values, _AGREEMENT)[answered].any()
        return compiled if agreed and 2 * answered.sum() > len(got) else None


def zero_oracle(capacity: int, n: int) -> Callback:
    """The function that is 0 everywhere."""
    return Callback(0, 0, 1.0, np.zeros((capacity, n)), np.zeros(capacity))
