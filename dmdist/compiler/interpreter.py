"""Running a kernel as plain Python, with the arithmetic of compiled code.

Python raises where a machine gives an infinity or a NaN, and its integers never wrap. So each
function runs as a copy whose numbers are all NumPy's, and whose `math` never raises.
"""

import builtins
import dis
import functools
import math
from collections.abc import Callable
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

helpers: dict[Callable[..., Any], str] = {}
"""The functions that kernels call, each with its mark: "inline", "routine" or "shared"."""

_Records = list[tuple[Any, list[SimpleNamespace]]]


def interpret(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a kernel or a helper. It changes the arguments' arrays as it would if compiled."""
    records: _Records = []
    converted = [_converted(argument, records) for argument in arguments]
    try:
        with np.errstate(all="ignore"):
            return _copy_of(function)(*converted)
    finally:
        for array, objects in records:
            for name in array.dtype.names:
                array[name] = np.reshape([getattr(each, name) for each in objects], array.shape)


def _converted(value: Any, records: _Records) -> Any:
    if isinstance(value, np.ndarray | np.void) and (names := value.dtype.names):
        # An object's attributes are a hundred times quicker to reach than a record's fields.
        columns = (np.ravel(value[name]) for name in names)
        objects = [SimpleNamespace(**dict(zip(names, row))) for row in zip(*columns)]
        if value.flags.writeable:
            records.append((value, objects))
        if value.ndim > 1:
            return np.array(objects, dtype=object).reshape(value.shape)
        return objects if value.ndim else objects[0]
    if isinstance(value, tuple):
        items = [_converted(item, records) for item in value]
        return tuple.__new__(_class_like(type(value)), items)
    return _number(value)


def _number(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_number, value))
    return {float: np.float64, int: np.int64}.get(type(value), lambda same: same)(value)


@functools.cache
def _class_like(cls: type) -> Any:
    methods = {name: _copy_of(f) for name, f in vars(cls).items() if _is_helper(f)}
    return type(cls.__name__, (cls,), methods) if methods else cls


def _is_helper(value: Any) -> bool:
    return isinstance(value, FunctionType) and value in helpers


@functools.cache
def _copy_of(function: Any) -> Callable[..., Any]:
    code = function.__code__
    scope: dict[str, Any] = {"__builtins__": _BUILTINS}
    for name in function.__globals__.keys() & code.co_names:
        value = function.__globals__[name]
        scope[name] = (
            _copy_of(value) if _is_helper(value) else _MATH if value is math else _number(value)
        )
    return FunctionType(_with_numpys_constants(code), scope)


def _with_numpys_constants(code: CodeType) -> CodeType:
    """From Python 3.14 a small integer lies in its instruction, so it is made a constant first."""
    steps, constants, places = bytearray(code.co_code), list(code.co_consts), dict[int, int]()
    for at in range(0, len(steps), 2):
        if dis.opname[steps[at]] == "LOAD_SMALL_INT":
            if (number := steps[at + 1]) not in places:
                places[number] = len(constants)
                constants.append(number)
            steps[at : at + 2] = dis.opmap["LOAD_CONST"], places[number]
    return code.replace(co_code=bytes(steps), co_consts=_number(tuple(constants)))


def _never_raising(name: str) -> Callable[..., Any]:
    function = getattr(math, name)

    def call(*arguments: float) -> Any:
        try:
            return _number(function(*arguments))
        except (ValueError, OverflowError):
            return getattr(np, _NUMPYS_NAMES.get(name, name))(*arguments)

    return call


_NUMPYS_NAMES = {"pow": "power"} | {f"a{f}": f"arc{f}" for f in ("sin", "cos", "cosh", "tanh")}
_BUILTINS = vars(builtins) | {"float": np.float64, "int": np.int64}
_MATH = SimpleNamespace(
    **{
        name: value
        if name.startswith("is")
        else _never_raising(name)
        if callable(value)
        else _number(value)
        for name, value in vars(math).items()
        if not name.startswith("_")
    }
)
