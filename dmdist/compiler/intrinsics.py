"""The few machine operations that kernels need and Numba does not offer."""

import time
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()


def _clock(typing: Any) -> Any:
    """Seconds on this machine's monotonic clock, from an arbitrary start."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.LiteralStructType([_INT64, _INT64]))
        prototype = ir.FunctionType(_INT32, [_INT32, timespec.type])
        gettime = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
        builder.call(gettime, [_INT32(time.CLOCK_MONOTONIC), timespec])
        now = builder.load(timespec)
        whole, nano = (builder.sitofp(builder.extract_value(now, i), _DOUBLE) for i in (0, 1))
        return builder.fadd(whole, builder.fmul(nano, _DOUBLE(1e-9)))

    return types.float64(), emit


def _call_address(typing: Any, address: Any, points: Any, values: Any, count: Any) -> Any:
    """Calls the C function `void f(int64 points, int64 values, int64 count)` at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [_INT64] * 3)
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, types.int64), emit


def _doubles_at(typing: Any, address: Any) -> Any:
    """An address, as a pointer to doubles."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


def _lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.uint64), emit


clock: Any = intrinsic(_clock)
call_address: Any = intrinsic(_call_address)
doubles_at: Any = intrinsic(_doubles_at)
lowest_bit: Any = intrinsic(_lowest_bit)
