"""The columns' side of the Lagrangian bound on trees: a staircase and a slope for each column.

Under a sum row they are least where the spare mass has gone to the flattest pieces of their lower
hulls. That only proposes the row's multiplier: given it, each column is minimised alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline, routine
from dmdist.compiler.records import record_type
from dmdist.relaxations.fitted.sums import Sums

STEP = record_type(
    "",
    "end start rise",  # From a threshold's lower side to its upper side, the staircase rises so.
    "pull_down pull_up",  # How much the trees want each side.
)
COLUMN = record_type(
    "first end vertex last_vertex",  # Its steps, and the part of its hull that is left to go.
    "lo hi slope next_slope",
    "at left right share",  # It is at this share of the way between two vertices of its hull.
)
VERTEX = record_type("", "x y")

_BITS = 16
# The first 18 powers of 2 leave distinct remainders by 19, so a remainder tells the power.
_LOWEST_BIT = np.array([0, *sorted(range(18), key=lambda power: 2**power % 19)])


class Staircases(NamedTuple):
    """The steps that have been added to at the forest's cuts, and then those in a list."""

    added: Any
    marks: Ints
    """A bit for each cut, as few of a forest's have a step."""
    columns: Any
    steps: Any
    hulls: Any

    @classmethod
    def of(cls, columns: int, cuts: int) -> "Staircases":
        """Allocates the workspace."""
        sizes = cuts, cuts // _BITS + 1, columns, cuts, cuts + 2 * columns
        return cls(*map(np.zeros, sizes, (STEP, np.int64, COLUMN, STEP, VERTEX)))


@inline
def step_at(stairs: Staircases, cut: int) -> Any:
    """The step at a cut, to be added to."""
    stairs.marks[cut // _BITS] |= 1 << (cut % _BITS)
    return stairs.added[cut]


@routine
def list_steps(stairs: Staircases, cuts: Any, lo: Floats, hi: Floats) -> None:
    """Moves the added steps to the list. An endless side ends at its column's last step."""
    columns, count = stairs.columns, 0
    for c in range(len(columns)):
        columns[c].end = 0
    for word in range(len(stairs.marks)):
        bits, stairs.marks[word] = stairs.marks[word], 0
        while bits:
            cut = _BITS * word + _LOWEST_BIT[(bits & -bits) % 19]
            step, own, bits = stairs.steps[count], stairs.added[cut], bits & (bits - 1)
            step.end, step.start, step.rise = cuts[cut].end, cuts[cut].start, own.rise
            step.pull_down, step.pull_up = own.pull_down, own.pull_up
            own.rise = own.pull_down = own.pull_up = 0.0
            count += 1
            columns[cuts[cut].column].end = count
    for c in range(len(columns)):
        column, first = columns[c], columns[c - 1].end if c else 0
        column.first, column.end, column.lo, column.hi = first, max(column.end, first), lo[c], hi[c]
        if lo[c] == -math.inf:
            column.lo = stairs.steps[first].end if column.end > first else min(hi[c], 0.0)
        if hi[c] == math.inf:
            column.hi = stairs.steps[column.end - 1].start if column.end > first else column.lo


@inline
def share_above(column: Any, end: float) -> float:
    """The share of a column's place on its hull that is past a threshold."""
    return 1.0 if column.left > end else float(column.share * (column.right > end))


@routine
def minimise(stairs: Staircases, sums: Sums) -> float:
    """Puts the columns where the hulls are least, and returns that value."""
    columns, free, value = stairs.columns, len(sums.rows) - 1, 0.0
    for c in range(len(columns)):
        _lay_hull(stairs, c)
        while sums.of_column[c] == free and _next_slope(columns[c], stairs.hulls) < 0.0:
            columns[c].vertex += 1
    for g in range(free):
        _share_out(stairs, sums, g)
    for c in range(len(columns)):
        value += _settle(stairs, c)
    return value


@inline
def _share_out(stairs: Staircases, sums: Sums, g: int) -> None:
    """Gives a sum's spare mass to the flattest pieces. The last one's slope is its multiplier."""
    columns, hulls, row = stairs.columns, stairs.hulls, sums.rows[g]
    spare, row.multiplier = row.total, 0.0
    for c in range(len(columns)):
        spare -= columns[c].lo if sums.of_column[c] == g else 0.0
    while spare > 0.0:
        best, flattest = -1, math.inf
        for c in range(len(columns)):
            if sums.of_column[c] == g and columns[c].next_slope < flattest:
                best, flattest = c, columns[c].next_slope
        if best < 0:
            return
        column, row.multiplier = columns[best], flattest
        width = hulls[column.vertex + 1].x - hulls[column.vertex].x
        if width > spare:
            column.share = spare / width
            return
        column.vertex, spare = column.vertex + 1, spare - width
        column.next_slope = _next_slope(column, hulls)


@inline
def _lay_hull(stairs: Staircases, c: int) -> None:
    column, hulls = stairs.columns[c], stairs.hulls
    column.vertex = top = column.first + 2 * c
    hulls[top].x, hulls[top].y, height = column.lo, 0.0, 0.0
    for k in range(column.first, column.end + 1):
        x, y = column.hi, height
        if k < column.end:  # Only the foot of a step can be on the hull.
            step = stairs.steps[k]
            height += step.rise
            x, y = (step.end, y) if step.rise > 0.0 else (step.start, height)
        if x > hulls[top].x:
            while top > column.vertex and _is_above_chord(hulls[top - 1], hulls[top], x, y):
                top -= 1
            top += 1
            hulls[top].x, hulls[top].y = x, y
    column.last_vertex, column.share = top, 0.0
    column.next_slope = _next_slope(column, hulls)


@inline
def _is_above_chord(first: Any, middle: Any, x: float, y: float) -> bool:
    return bool((middle.y - first.y) * (x - middle.x) >= (y - middle.y) * (middle.x - first.x))


@inline
def _next_slope(column: Any, hulls: Any) -> float:
    if column.vertex == column.last_vertex:
        return math.inf
    here, there = hulls[column.vertex], hulls[column.vertex + 1]
    return float(column.slope + (there.y - here.y) / (there.x - here.x))


@inline
def _settle(stairs: Staircases, c: int) -> float:
    """Puts a column at its place on its hull, and returns its value there."""
    column, share = stairs.columns[c], stairs.columns[c].share
    here, there = stairs.hulls[column.vertex], stairs.hulls[column.vertex + (share > 0.0)]
    column.at, column.left, column.right = here.x + share * (there.x - here.x), here.x, there.x
    return float(here.y + share * (there.y - here.y) + column.slope * column.at)


@routine
def least_of(stairs: Staircases, c: int) -> float:
    """The least of a column's staircase plus its slope times the column."""
    least, height, slope = math.inf, 0.0, stairs.columns[c].slope
    for k in range(stairs.columns[c].first, stairs.columns[c].end + 1):
        start, end, rise = _tread(stairs, c, k)
        least, height = min(least, height + min(slope * start, slope * end)), height + rise
    return least


@routine
def trim(stairs: Staircases, c: int, most: float, lo: Floats, hi: Floats) -> bool:
    """Cuts off the outer treads on which that sum is above `most`; True if it cut."""
    column, first, last, height = stairs.columns[c], -1, -1, 0.0
    for k in range(column.first, column.end + 1):
        start, end, rise = _tread(stairs, c, k)
        if height + min(column.slope * start, column.slope * end) <= most:
            first, last = k if first < 0 else first, k
        height += rise
    if first > column.first:
        lo[c] = stairs.steps[first - 1].start
    if 0 <= last < column.end:
        hi[c] = stairs.steps[last].end
    return bool(first > column.first or 0 <= last < column.end)


@inline
def _tread(stairs: Staircases, c: int, k: int) -> tuple[float, float, float]:
    """The level part before step k: its two ends, and the rise after it."""
    column = stairs.columns[c]
    start = stairs.steps[k - 1].start if k > column.first else column.lo
    if k == column.end:
        return start, column.hi, 0.0
    return start, stairs.steps[k].end, stairs.steps[k].rise


@routine
def most_disputed(stairs: Staircases, lo: Floats, hi: Floats) -> tuple[int, int]:
    """The column and the step in a box that trees pull hardest to both sides of; -1 if none."""
    best, where, most = -1, -1, -1.0
    for c in range(len(stairs.columns)):
        column, down, up = stairs.columns[c], 0.0, 0.0
        for k in range(column.first, column.end):
            up += stairs.steps[k].pull_up
        for k in range(column.first, column.end):
            step = stairs.steps[k]
            down += step.pull_down
            if lo[c] <= step.end and step.start <= hi[c] and down * max(up, 0.0) > most:
                best, where, most = c, k, down * max(up, 0.0)
            up -= step.pull_up
    return best, where
