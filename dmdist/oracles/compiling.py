"""Compiling a user's function, once a process for as long as all that it reads stays the same."""

import hashlib
from collections.abc import Hashable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from dmdist.compiler.clock import clock_running
from dmdist.compiler.variants import jit_is_off
from dmdist.oracles.user_functions import UserFunction, names_in
from dmdist.polytope.transform import Transform
from dmdist.silence import warnings_ignored

_MOST_KEPT = 64
_LARGEST_COPIED = 10**6  # Numba keeps the address of a larger array, or of one with gaps.

_compiled: dict[Hashable, tuple[Any, list[Any]]] = {}


def compiled_batch(user: UserFunction, width: int, continuous: bool) -> Any:
    """A function compiled to `BATCH`, giving NaN where Python should be asked; or None."""
    source = getattr(user.function, "py_func", user.function)
    if jit_is_off() or user.vectorized or not isinstance(source, FunctionType):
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
                from dmdist.oracles.batches import batch_of  # Numba is slow to import.

                kept = batch_of(source, user.arity, transform, continuous), held
        except Exception:  # Numba refuses in many ways, and Python will do.
            kept = None, held
    _compiled[key] = kept
    for old in list(_compiled)[:-_MOST_KEPT]:
        _compiled.pop(old, None)
    return kept[0]


def _frozen(function: FunctionType, held: list[Any]) -> Hashable:
    """A key for a function's code and all that Numba would freeze. `held` keeps its ids valid."""
    names = sorted(set(names_in(function.__code__)))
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
