"""A user's function, compiled by Numba into a loop over a batch of points."""

import math
from types import FunctionType
from typing import Any

import numba

from dmdist.arrays import Floats
from dmdist.compiler.codegen.intrinsics import doubles_at
from dmdist.compiler.codegen.pipeline import callee_options
from dmdist.oracles.jumps import may_jump_differently
from dmdist.polytope.transform import Transform, outer_value

_CALLEE = callee_options()
_NUDGE, _STRAIGHT = 2.0**-36, 2.0**-44
_outer_value = numba.njit(**_CALLEE)(outer_value)


def batch_of(source: FunctionType, arity: int, transform: Transform, continuous: bool) -> Any:
    """A C function of type `BATCH`. Numba raises if it cannot take the source."""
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
                else _outer_value(point[i // half * stride + i % half], shift[i % half], divisor)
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
