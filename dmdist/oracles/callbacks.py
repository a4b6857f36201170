"""Functions that a kernel can evaluate in batches.

An oracle has buffers `points` and `values`, and `call(count, run)` fills one from the other.
"""

import math
from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import call_address
from dmdist.compiler.kernels import compiled_methods


@compiled_methods
class Callback(NamedTuple):
    """`sign` times a user's function, behind a C address. Address 0 is the zero function.

    If it is compiled, the function at `arbiter` has the last word wherever it gives NaN. If not,
    there is no arbiter, and Python counts the calls.
    """

    address: int
    arbiter: int
    sign: float
    points: Floats
    values: Floats

    def call(self, count: int, run: Any) -> None:
        if self.address == 0 or count == 0 or run.tally.fault:
            return
        points, values = self.points.ctypes.data, self.values.ctypes.data
        call_address(self.address, points, values, count)
        run.tally.evaluations += count if self.arbiter != 0 else 0
        for p in range(count):
            if math.isnan(self.values[p]) and self.arbiter != 0 and not run.tally.fault:
                call_address(self.arbiter, points, values, p)
            self.values[p] *= self.sign
            if math.isnan(self.values[p]):
                run.tally.fault = 1
