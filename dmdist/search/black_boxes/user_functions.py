"""The one gate through which a user's function is called, from Python or from a kernel."""

import ctypes
import math
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import doubles_at
from dmdist.compiler.linking import helper_options
from dmdist.display.text import point_text
from dmdist.errors import ClusterError, ObjectiveError
from dmdist.search.black_boxes.callbacks import Callback
from dmdist.search.black_boxes.jumps import may_jump_differently
from dmdist.stopping import check_stop

_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_CALLEE = {"error_model": "numpy", "no_cfunc_wrapper": True, **helper_options()}
_AGREEMENT, _AGREEMENT_ELSEWHERE = 1e-12, 1e-9  # Another machine has other libraries.
_CHECKED_AT_ONCE, _CHECK_SECONDS = 8, 0.3
_NUDGE, _STRAIGHT = 2.0**-36, 2.0**-44


class UserFunction:
    """A function of `arity` vectors. A point holds its arguments end to end."""

    def __init__(
        self, function: Callable[..., Any], name: str, *, vectorized: bool = False, arity: int = 1
    ) -> None:
        self.function, self.name, self.vectorized, self.arity = function, name, vectorized, arity

    def __call__(self, point: Floats) -> float:
        return float(self.at(point[None, :])[0])

    def at(self, points: Floats) -> Floats:
        """The values at some points. The function gets copies, which it may change."""
        values = self.unchecked(points)
        if np.isnan(values).any():
            raise ObjectiveError(
                f"{self.name} returned NaN at {point_text(points[np.isnan(values)][0])}. "
                "Define it there, or keep the search away from there with lower= or upper=."
            )
        return values

    def unchecked(self, points: Floats) -> Floats:
        """The same, but NaN passes."""
        with np.errstate(all="ignore"):
            if self.vectorized:
                return self._batch(points)
            return np.array([self._number(point) for point in points], dtype=np.float64)

    def _invoke(self, points: Floats) -> Any:
        check_stop()
        try:
            if self.arity == 1:
                return self.function(points.copy())
            return self.function(*np.split(points.copy(), self.arity))
        except Exception as error:
            # The frames go in the message, as an exception's cause does not survive pickling.
            frames = error.__traceback__ and error.__traceback__.tb_next
            trace = "".join(traceback.format_exception(type(error), error, frames))
            raise ObjectiveError(
                f"{self.name} raised {type(error).__name__} at {point_text(points)}:\n"
                f"{trace.rstrip()}"
            ) from error

    def _number(self, point: Floats) -> float:
        value = self._invoke(point)
        if isinstance(value, float):
            return value
        return float(self._numbers(value, 1, "one real number")[0])

    def _batch(self, points: Floats) -> Floats:
        wanted = f"one real number for each row of its argument, of shape {points.shape}"
        return self._numbers(self._invoke(points), len(points), wanted)

    def _numbers(self, value: Any, count: int, wanted: str) -> Floats:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.size != count:
            got = f"an array of shape {array.shape}" if array.ndim else repr(value)[:60]
            raise ObjectiveError(f"{self.name} returned {got}. It must return {wanted}.")
        return array.astype(np.float64).reshape(count)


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
        """Which path runs."""
        if self.function.vectorized:
            return "vectorized"
        return "python" if self._compiled is None else "compiled"

    def oracle(self, capacity: int, sign: float = 1.0) -> Callback:
        """The oracle for a kernel. It lives as long as this object."""
        points, values = np.zeros((capacity + 1, self.checks.shape[1])), np.zeros(capacity)
        self._buffers = points, values
        self._trampoline = _PROTOTYPE(self._call_python)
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
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                compiled = _compile_batch(self.function, self.checks.shape[1], self.continuous)
        except Exception:  # Numba refuses in many ways, and Python will do.
            return None
        points, got = np.vstack([self.checks, self.checks[0]]), np.empty(len(self.checks))
        compiled.ctypes(points.ctypes.data, got.ctypes.data, len(got))
        answered = ~np.isnan(got)
        agreed = not _differences(got, self.values, _AGREEMENT)[answered].any()
        return compiled if agreed and 2 * answered.sum() > len(got) else None


def _arrive(
    function: UserFunction, checks: Floats, values: Floats, continuous: bool
) -> KernelFunction:
    """The same in a worker, once its function is seen to be the caller's."""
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


def _compile_batch(user: UserFunction, width: int, continuous: bool) -> Any:
    """Compiled code for many points, which gives NaN where Python should be asked."""
    source = getattr(user.function, "py_func", user.function)
    function = numba.njit(boundscheck=True, **_CALLEE)(source)
    half = width // user.arity
    unary = function
    if user.arity == 2:
        unary = numba.njit(**_CALLEE)(lambda x: function(x[:half], x[half:]))
    watchful = not continuous and may_jump_differently(source)

    @numba.njit(**_CALLEE)
    def nudged(point: Floats, x: Floats, step: float) -> float:
        for i in range(width):
            x[i] = point[i] * (1.0 + (step if i < half else -step))
        try:
            return 1.0 * unary(x)
        except Exception:
            return math.nan

    def batch(points_address: int, values_address: int, count: int) -> None:
        points = numba.carray(doubles_at(points_address), (count + 1, width))
        values = numba.carray(doubles_at(values_address), count)
        x = points[count]  # A spare row, for the copy that the function may change.
        for p in range(count):
            values[p] = at = nudged(points[p], x, 0.0)
            if watchful:
                # Uneven steps, or a jump whose middle is the point would look straight.
                below, above = nudged(points[p], x, -_NUDGE), nudged(points[p], x, 2.0 * _NUDGE)
                bend = abs((above - at) - 2.0 * (at - below))
                if not (below == above or bend <= _STRAIGHT * abs(at)):
                    values[p] = math.nan

    return numba.cfunc("void(int64, int64, int64)")(batch)
