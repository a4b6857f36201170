"""Compiling a user's function, once a process for as long as all that it reads stays the same."""

import hashlib
import math
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import clock_running
from dmdist.compiler.intrinsics import doubles_at
from dmdist.compiler.linking import helper_options
from dmdist.oracles.jumps import may_jump_differently
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.transform import Transform, outer_value
from dmdist.silence import warnings_ignored

_CALLEE = {"error_model": "numpy", "no_cfunc_wrapper": True, **helper_options()}
_NUDGE, _STRAIGHT = 2.0**-36, 2.0**-44
_MOST_KEPT = 64
_LARGEST_COPIED = 10**6  # Numba keeps the address of a larger array, or of one with gaps.

_compiled: dict[Hashable, tuple[Any, list[Any]]] = {}


def compiled_batch(user: UserFunction, width: int, continuous: bool) -> Any:
    """A function compiled to `BATCH`, giving NaN where Python should be asked; or None."""
    source = getattr(user.function, "py_func", user.function)
    if numba.config.DISABLE_JIT or user.vectorized or not isinstance(source, FunctionType):
        return None
    held: list[Any] = []
    transform = user.transform or Transform.plain(width // user.arity)
    if np.ndim(transform.divisor):
        return None
    key = (
        _frozen(source, held),
        user.arity,
        continuous,
        transform.shift.tobytes(),
        transform.slack,
        transform.divisor,
    )
    if (kept := _compiled.pop(key, None)) is None:
        try:
            with warnings_ignored(), clock_running(False):
                kept = _compile(source, user.arity, transform, continuous), held
        except Exception:  # Numba refuses in many ways, and Python will do.
            kept = None, held
    _compiled[key] = kept
    for old in list(_compiled)[:-_MOST_KEPT]:
        _compiled.pop(old, None)
    return kept[0]


def _frozen(function: FunctionType, held: list[Any]) -> Hashable:
    """A key for a function's code and all that Numba would freeze. `held` keeps its ids valid."""
    names = sorted(set(_names_in(function.__code__)))
    modules: set[ModuleType] = set()

    def freeze(value: Any) -> Any:
        if isinstance(value, ModuleType) and value not in modules:
            modules.add(value)
            return value, members(vars(value))
        if isinstance(value, tuple):
            return type(value), *map(freeze, value)
        if isinstance(value, int | float | complex | str | bytes | np.generic | None):
            return type(value), repr(value)
        if isinstance(value, np.ndarray):
            copied = value.nbytes <= _LARGEST_COPIED and (
                value.flags.c_contiguous or value.flags.f_contiguous
            )
            held.append(value)
            content = hashlib.sha256(value.tobytes()).digest()
            return value.dtype, value.shape, content, copied or id(value)
        held.append(value)
        return id(value)

    def members(scope: dict[str, Any]) -> Hashable:
        return tuple((name, freeze(scope[name])) for name in names if name in scope)

    own = tuple(map(_content, function.__closure__ or ())), function.__defaults__
    return function.__code__, members(function.__globals__), freeze(own)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Its variable has not been assigned.
        return None


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _compile(source: FunctionType, arity: int, transform: Transform, continuous: bool) -> Any:
    function = numba.njit(boundscheck=True, **_CALLEE)(source)
    shift, divisor, plain = transform.shift.copy(), transform.divisor, transform.is_plain
    half, stride, width = len(shift), transform.width, arity * transform.width
    unary = function
    if arity == 2:
        unary = numba.njit(**_CALLEE)(lambda x: function(x[:half], x[half:]))
    watchful = not continuous and may_jump_differently(source)

    @numba.njit(**_CALLEE)
    def nudged(point: Floats, x: Floats, step: float) -> float:
        for i in range(arity * half):
            at = (
                point[i]
                if plain
                else outer_value(point[i // half * stride + i % half], shift[i % half], divisor)
            )
            x[i] = at * (1.0 + (step if i < half else -step))
        try:
            return 1.0 * unary(x)
        except Exception:
            return math.nan

    def batch(points_address: int, values_address: int, count: int) -> None:
        points = numba.carray(doubles_at(points_address), (count + 1, width))
        values = numba.carray(doubles_at(values_address), count)
        x = points[count, : arity * half]  # A spare row, for the copy that the function may change.
        for p in range(count):
            values[p] = at = nudged(points[p], x, 0.0)
            if watchful:
                # Uneven steps, or a jump whose middle is the point would look straight.
                below, above = nudged(points[p], x, -_NUDGE), nudged(points[p], x, 2.0 * _NUDGE)
                bend = abs((above - at) - 2.0 * (at - below))
                if not (below == above or bend <= _STRAIGHT * abs(at)):
                    values[p] = math.nan

    return numba.cfunc("void(int64, int64, int64)")(batch)
