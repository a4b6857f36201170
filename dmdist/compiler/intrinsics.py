"""The few machine operations that kernels need and Numba does not offer, each also in Python."""

import ctypes
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, type_callable

from dmdist.compiler.clock import clock_running, now

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
BATCH = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
"""void f(int64 points, int64 values, int64 count)"""
FOR_EVER = 1e8
"""Seconds that no kernel lasts. A deadline this far off still ends one that is cut short."""

_LEAP_SECONDS = 1e9


class Watch:
    """Looks on while a kernel runs as Python, and moves its clock past any deadline if need be."""

    def __init__(self, condition: Callable[[float], bool]) -> None:
        self._condition, self.leap, self.called_user = condition, 0.0, False
        self._looked = time.monotonic() - now()

    def look(self) -> float:
        before, self._looked = self._looked, time.monotonic() - now()
        self.leap += _LEAP_SECONDS * self._condition(self._looked - before)
        return self.leap


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def cut_short_when(condition: Callable[[float], bool]) -> Iterator[Watch]:
    """Has an uncompiled kernel run out of time. The condition is given its seconds since last."""
    token = _watch.set(watch := Watch(condition))
    try:
        yield watch
    finally:
        _watch.reset(token)
        watch.look()


def _compiled_as(signature: Any, emit: Callable[..., Any]) -> Callable[[Any], Any]:
    """Makes kernels do what `emit` builds, in place of calling the function."""

    def register(function: Any) -> Any:
        type_callable(function)(lambda _: functools.wraps(function)(lambda *_: signature))
        lower_builtin(function, *signature.args)(emit)
        return function

    return register


def _emit_clock(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    timespec = cgutils.alloca_once(builder, ir.LiteralStructType([_INT64, _INT64]))
    prototype = ir.FunctionType(_INT32, [_INT32, timespec.type])
    gettime = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
    builder.call(gettime, [_INT32(time.CLOCK_MONOTONIC), timespec])
    reading = builder.load(timespec)
    whole, nano = (builder.sitofp(builder.extract_value(reading, i), _DOUBLE) for i in (0, 1))
    return builder.fadd(whole, builder.fmul(nano, _DOUBLE(1e-9)))


@_compiled_as(types.float64(), _emit_clock)
def clock() -> float:
    """Seconds from an arbitrary start."""
    return now() + (watch.look() if (watch := _watch.get()) else 0.0)


def _emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    prototype = ir.FunctionType(ir.VoidType(), [_INT64] * 3)
    builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), arguments[1:])
    return context.get_dummy_value()


@_compiled_as(types.void(*[types.int64] * 4), _emit_call)
def call_address(address: int, points: int, values: int, count: int) -> None:
    """Calls the `BATCH` function at an address."""
    if watch := _watch.get():
        watch.called_user = True
    with clock_running(True):  # The user's function is no slower for being called from Python.
        BATCH(int(address))(points, values, count)


def _emit_lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], cgutils.true_bit)


@_compiled_as(types.int64(types.uint64), _emit_lowest_bit)
def lowest_bit(word: int) -> int:
    """The position of the lowest set bit of a word that is not zero."""
    return (int(word) & -int(word)).bit_length() - 1


def _doubles_at(typing: Any, address: Any) -> Any:
    """An address, as a pointer to doubles. It is for compiled users' functions alone."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


doubles_at: Any = intrinsic(_doubles_at)
