"""A tape's constraints: each is an interval that one entry has to keep."""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.atoms.table import LINEAR
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type
from dmdist.polytope.rows import Rows

LIMIT = record_type(
    "entry",
    # Nothing from `least` to `most` is pruned, and `margin` more is accepted. `spread` is about
    # how much the entry varies.
    "least most margin spread",
)


def linear_rows(tape: Any) -> Rows:
    """A tape's linear constraints, on x. They come after the others."""
    limits = tape.limits[tape.entries["kind"][tape.limits["entry"]] == LINEAR]
    matrix: Floats = tape.forms[tape.entries["a"][limits["entry"]]]
    return Rows(matrix, *(limits[name].copy() for name in ("least", "most", "margin")))


@inline
def excess(limit: Any, cells: Any) -> float:
    """By how much the cells' point is above a limit; negative if below; 0 if it is accepted."""
    at = cells[limit.entry].at
    beyond = at - limit.most if at > limit.most else at - limit.least if at < limit.least else 0.0
    return float(beyond if abs(beyond) > limit.margin else 0.0)


@inline
def within_limits(limits: Any, cells: Any) -> bool:
    """Whether the cells' point is accepted."""
    for c in range(len(limits)):
        if excess(limits[c], cells) != 0.0:
            return False
    return True


@inline
def may_bind(limit: Any, cells: Any, sign: float) -> bool:
    """Whether an entry's interval reaches the upper side of its limit, or for -1 the lower."""
    cell = cells[limit.entry]
    if sign > 0.0:
        return bool(cell.hi >= limit.most and limit.most < math.inf)
    return bool(cell.lo <= limit.least and limit.least > -math.inf)
