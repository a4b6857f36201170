"""The machine code of the operations in `compiler/intrinsics.py`."""

import functools
import time
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, type_callable

from dmdist.compiler.intrinsics import call_address, clock, lowest_bit

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()


def _in_place_of(function: Callable[..., Any], signature: Any) -> Callable[[Any], Any]:
    """Makes kernels do what the decorated function builds, where they call this one."""
    type_callable(function)(lambda _: functools.wraps(function)(lambda *_: signature))
    return lower_builtin(function, *signature.args)  # type: ignore[no-any-return]


@_in_place_of(clock, types.float64())
def _emit_clock(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    timespec = cgutils.alloca_once(builder, ir.LiteralStructType([_INT64, _INT64]))
    prototype = ir.FunctionType(_INT32, [_INT32, timespec.type])
    gettime = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
    builder.call(gettime, [_INT32(time.CLOCK_MONOTONIC), timespec])
    reading = builder.load(timespec)
    whole, nano = (builder.sitofp(builder.extract_value(reading, i), _DOUBLE) for i in (0, 1))
    return builder.fadd(whole, builder.fmul(nano, _DOUBLE(1e-9)))


@_in_place_of(call_address, types.void(*[types.int64] * 4))
def _emit_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    prototype = ir.FunctionType(ir.VoidType(), [_INT64] * 3)
    builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), arguments[1:])
    return context.get_dummy_value()


@_in_place_of(lowest_bit, types.int64(types.uint64))
def _emit_lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], cgutils.true_bit)


def _doubles_at(typing: Any, address: Any) -> Any:
    """An address, as a pointer to doubles. It is for compiled users' functions alone."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


doubles_at: Any = intrinsic(_doubles_at)
