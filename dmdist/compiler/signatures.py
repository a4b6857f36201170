"""The types of a kernel's arguments, described without Numba."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

NUMBERS: dict[type, tuple[type, ...]] = {
    bool: (bool, np.bool_),
    int: (int, np.signedinteger),
    float: (float,),
}
"""The types of number that a kernel takes, and the classes that pass for each."""


class Array(NamedTuple):
    """An array's type. Its layout is "C", or "A" for any strides. A record has no dimensions."""

    dtype: np.dtype[Any]
    ndim: int
    layout: str
    writable: bool


class Struct(NamedTuple):
    """A tuple's class, and the types of its fields."""

    cls: Any
    fields: tuple[Any, ...]


def type_of(value: Any) -> Any:
    """A `Struct`, an `Array`, or one of `NUMBERS`."""
    if isinstance(value, tuple):
        return Struct(type(value), tuple(map(type_of, value)))
    if isinstance(value, np.ndarray | np.void):
        layout = "C" if value.flags.c_contiguous else "A"
        return Array(value.dtype, value.ndim, layout, value.flags.writeable)
    for number, classes in NUMBERS.items():
        if isinstance(value, classes):
            return number
    raise TypeError(f"A kernel cannot take {type(value).__name__}.")


def spelling(described: Any) -> str:
    """A type as text that is the same in every process and environment."""
    if isinstance(described, Struct):
        cls, fields = described.cls, ", ".join(map(spelling, described.fields))
        return f"{cls.__module__}.{cls.__name__}{getattr(cls, '_fields', '')}({fields})"
    if isinstance(described, Array):
        return repr((described.dtype.descr, *described[1:]))
    return str(described.__name__)


def symbol_for(function: Callable[..., Any], types: str) -> str:
    """The name of a function's machine code for the types so spelt, and of the file that has it."""
    digest = hashlib.sha256(types.encode()).hexdigest()[:16]
    return f"{function.__module__}.{function.__name__}.{digest}"
