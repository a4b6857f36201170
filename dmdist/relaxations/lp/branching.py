"""Which entry's interval to cut, and where. Nothing is cut for the sake of a convex part."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import size_of
from dmdist.atoms.table import (
    ABSOLUTE,
    COMPOSITE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    MAXIMUM,
    QUANTILE,
    SUM,
)
from dmdist.compiler.kernels import inline, routine
from dmdist.polytope.domain import Domain, resolution, widest
from dmdist.relaxations.lp.tableau import Programme
from dmdist.tape.order_statistics import AT, kth_largest
from dmdist.tape.propagation import is_step

_TOWARDS_THE_MIDDLE, _TOWARDS_THE_VERTEX = 0.25, 0.1
_THINNEST = 1e-13  # As a share of an entry's size.


@routine
def pass_blame(programme: Programme, n: int) -> None:
    """Down from each function, to the variables, the sums and the steps that it is taken of."""
    tape, cells, marks = programme.tape, programme.cells, programme.marks
    for k in range(len(cells)):
        marks[k].kink = math.nan
    for k in range(len(cells) - 1, n - 1, -1):
        entry, blame = tape.entries[k], cells[k].blame
        if blame == 0.0 or is_step(entry) or marks[k].kink == marks[k].kink:
            continue
        cells[k].blame = 0.0
        if entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
            _blame_operands(programme, entry, blame)
        elif entry.kind == QUANTILE:
            _blame_rivals(programme, entry, cells[k], blame)
        elif entry.kind == SUM and entry.b == entry.a + 1:
            cells[tape.addends[entry.a].entry].blame += blame
        else:
            cells[k].blame = blame


@inline
def _blame_operands(programme: Programme, entry: Any, blame: float) -> None:
    cells, marks, share = programme.cells, programme.marks, 1.0
    a = cells[entry.a]
    if FIRST_BIVARIATE <= entry.kind < FIRST_CURVE:
        of_a, of_b = _share_left(a, marks[entry.a]), _share_left(cells[entry.b], marks[entry.b])
        share = of_a / (of_a + of_b + 1e-300)
        cells[entry.b].blame += (1.0 - share) * blame
    a.blame += share * blame
    if entry.kind == ABSOLUTE or (entry.kind == MAXIMUM and share > 0.999):
        kink = 0.0 if entry.kind == ABSOLUTE else cells[entry.b].at
        if min(kink - a.lo, a.hi - kink) > 1e-9 * (a.hi - a.lo):
            marks[entry.a].kink = kink


@inline
def _share_left(cell: Any, mark: Any) -> float:
    width = cell.hi - cell.lo
    if not width > _THINNEST * size_of(cell):
        return 0.0
    return float(width / mark.first_width if width < mark.first_width < math.inf else 1.0)


@inline
def _blame_rivals(programme: Programme, entry: Any, cell: Any, blame: float) -> None:
    """Of the addends that might lie on either side of a level near it, the furthest astray."""
    cells, addends = programme.cells, programme.tape.addends
    true, rival, most = kth_largest(addends, entry, cells, AT), -1, -math.inf
    level = min(max(true + _TOWARDS_THE_VERTEX * (cell.at - true), cell.lo), cell.hi)
    for s in range(entry.a, entry.b):
        addend = cells[addends[s].entry]
        astray = (addend.at - level) * np.sign(true - cell.at)
        if addend.lo < level < addend.hi and astray > most:
            rival, most = addends[s].entry, astray
    if rival >= 0:
        cells[rival].blame += blame
        programme.marks[rival].kink = level


@routine
def most_to_blame(
    programme: Programme, lo: Floats, hi: Floats, domain: Domain
) -> tuple[int, float]:
    """An entry and a cut, in the row's units; -1 if none that is to blame is wide enough."""
    n, best, most = len(domain.lo), -1, 0.0
    for k in range(len(lo)):
        thinnest = resolution(domain) if k < n else _THINNEST * max(-lo[k], hi[k])
        if programme.cells[k].blame > most and hi[k] - lo[k] > thinnest:
            best, most = k, programme.cells[k].blame
    if best < 0:
        return -1, 0.0
    unit, middle = domain.divisor if best < n else 1.0, 0.5 * (lo[best] + hi[best])
    if is_step(programme.tape.entries[best]):
        return best, 0.5
    if lo[best] < programme.marks[best].kink * unit < hi[best]:
        return best, programme.marks[best].kink * unit
    at = min(max(programme.cells[best].at * unit, lo[best]), hi[best])
    return best, at + _TOWARDS_THE_MIDDLE * (middle - at)


@routine
def least_whole(cells: Any, lo: Floats, hi: Floats, domain: Domain) -> tuple[int, float]:
    """The count at the vertex that is furthest from a whole one; -1 if all are."""
    best, most = -1, 1e-6
    for i in range(len(domain.lo) * domain.integral):
        count = cells[i].at * domain.divisor
        if abs(count - np.rint(count)) > most and lo[i] < count < hi[i]:
            best, most = i, abs(count - np.rint(count))
    return best, cells[best].at * domain.divisor if best >= 0 else 0.0


@inline
def is_cheaper_to_list(lo: Floats, hi: Floats, share: float) -> bool:
    """Whether a node is deeper than a tree of its box's grid points. It may hold none of them."""
    points, widest_side = share, 1.0
    for i in range(len(lo)):
        points, widest_side = points * (hi[i] - lo[i] + 1.0), max(widest_side, hi[i] - lo[i] + 1.0)
    return points < widest_side


@inline
def halving(lo: Floats, hi: Floats, n: int) -> tuple[int, float]:
    """The widest variable, and its middle."""
    side = widest(lo[:n], hi[:n])
    return side, 0.5 * (lo[side] + hi[side])
