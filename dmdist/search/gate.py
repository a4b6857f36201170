"""The one gate through which a user's function is called, from Python or from a kernel."""

import ctypes
import math
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ObjectiveError
from dmdist.search.linking import helper_options
from dmdist.search.native import doubles_at
from dmdist.search.oracles import Callback
from dmdist.text import point_text

_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_CALLEE = {"error_model": "numpy", "no_cfunc_wrapper": True, **helper_options()}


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


class Bridge:
    """A user's function behind a C address: compiled if Numba can and agrees, else Python."""

    def __init__(self, function: UserFunction, checks: Floats, values: Floats) -> None:
        self.function, self.checks, self.values = function, checks, values
        self._compiled = None if function.vectorized else self._compile()
        self._error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Bridge, (self.function, self.checks, self.values)

    @property
    def evaluation(self) -> str:
        """Which path runs."""
        if self.function.vectorized:
            return "vectorized"
        return "python" if self._compiled is None else "compiled"

    def oracle(self, capacity: int, sign: float = 1.0) -> Callback:
        """The oracle for a kernel. It lives as long as this bridge."""
        points, values = np.zeros((capacity + 1, self.checks.shape[1])), np.zeros(capacity)
        self._buffers = points, values
        if self._compiled is not None:
            return Callback(self._compiled.address, sign, points, values)
        self._trampoline = _PROTOTYPE(self._call_python)
        address = ctypes.cast(self._trampoline, ctypes.c_void_p).value or 0
        return Callback(address, sign, points, values)

    def raise_failure(self) -> None:
        """Raises what went wrong in the last call from a kernel, if anything did."""
        if self._error is not None:
            raise self._error
        points, values = self._buffers
        if np.isnan(values).any():
            point = points[np.isnan(values).argmax()]
            self.function(point)  # Python says more than compiled code can.
            raise ObjectiveError(
                f"{self.function.name} failed at {point_text(point)} when compiled, but not in "
                "Python. Make it depend on its argument alone."
            )

    def _call_python(self, _points: int, _values: int, count: int) -> None:
        points, values = self._buffers
        try:
            values[:count] = self.function.at(points[:count])
        except BaseException as error:  # Nothing can be raised through a kernel.
            self._error = error
            values[:count] = math.nan

    def _compile(self) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                compiled = _compile_batch(self.function, self.checks.shape[1])
        except Exception:  # Numba refuses in many ways, and Python will do.
            return None
        points, got = np.vstack([self.checks, self.checks[0]]), np.empty(len(self.checks))
        compiled.ctypes(points.ctypes.data, got.ctypes.data, len(got))
        scale = np.abs(self.values[np.isfinite(self.values)]).max(initial=0.0)
        return compiled if np.allclose(got, self.values, rtol=0, atol=1e-12 * scale) else None


def zero_oracle(capacity: int, n: int) -> Callback:
    """The function that is 0 everywhere."""
    return Callback(0, 1.0, np.zeros((capacity, n)), np.zeros(capacity))


def _compile_batch(user: UserFunction, width: int) -> Any:
    source = getattr(user.function, "py_func", user.function)
    function = numba.njit(boundscheck=True, **_CALLEE)(source)
    half = width // 2
    unary = function
    if user.arity == 2:
        unary = numba.njit(**_CALLEE)(lambda x: function(x[:half], x[half:]))

    def batch(points_address: int, values_address: int, count: int) -> None:
        points = numba.carray(doubles_at(points_address), (count + 1, width))
        values = numba.carray(doubles_at(values_address), count)
        x = points[count]  # A spare row, for the copy that the function may change.
        for p in range(count):
            for i in range(width):
                x[i] = points[p, i]
            try:
                values[p] = unary(x)
            except Exception:
                values[p] = math.nan

    return numba.cfunc("void(int64, int64, int64)")(batch)
