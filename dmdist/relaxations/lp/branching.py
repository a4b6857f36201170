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
from dmdist.polytope.domain import Domain, resolution
from dmdist.relaxations.lp.tableau import NodeLP
from dmdist.tape.order_statistics import AT, kth_largest
from dmdist.tape.propagation import is_step
from dmdist.tree.pseudocosts import Pseudocosts, branching_score

_TOWARDS_THE_MIDDLE, _UNDER_CONSTRAINTS, _TOWARDS_THE_VERTEX = 0.25, 0.35, 0.1
_THINNEST = 1e-13  # As a share of an entry's size.


@routine
def pass_scores_down(lp: NodeLP, n: int) -> None:
    """Passes each function's score to the variables, sums and steps that it is taken of."""
    tape, cells, notes = lp.tape, lp.cells, lp.notes
    for k in range(len(cells)):
        notes[k].kink = math.nan
    for k in range(len(cells) - 1, n - 1, -1):
        entry, score = tape.entries[k], cells[k].score
        if score == 0.0 or is_step(entry) or notes[k].kink == notes[k].kink:
            continue
        cells[k].score = 0.0
        if entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
            _score_operands(lp, entry, score)
        elif entry.kind == QUANTILE:
            _score_rivals(lp, entry, cells[k], score)
        elif entry.kind == SUM and entry.b == entry.a + 1:
            cells[tape.addends[entry.a].entry].score += score
        else:
            cells[k].score = score


@inline
def _score_operands(lp: NodeLP, entry: Any, score: float) -> None:
    cells, notes, share = lp.cells, lp.notes, 1.0
    a = cells[entry.a]
    if FIRST_BIVARIATE <= entry.kind < FIRST_CURVE:
        of_a, of_b = _share_left(a, notes[entry.a]), _share_left(cells[entry.b], notes[entry.b])
        share = of_a / (of_a + of_b + 1e-300)
        cells[entry.b].score += (1.0 - share) * score
    a.score += share * score
    if entry.kind == ABSOLUTE or (entry.kind == MAXIMUM and share > 0.999):
        kink = 0.0 if entry.kind == ABSOLUTE else cells[entry.b].at
        if min(kink - a.lo, a.hi - kink) > 1e-9 * (a.hi - a.lo):
            notes[entry.a].kink = kink


@inline
def _share_left(cell: Any, note: Any) -> float:
    width = cell.hi - cell.lo
    if not width > _THINNEST * size_of(cell):
        return 0.0
    return float(width / note.first_width if width < note.first_width < math.inf else 1.0)


@inline
def _score_rivals(lp: NodeLP, entry: Any, cell: Any, score: float) -> None:
    """Scores the addend of a quantile that may cross its level and is furthest from it."""
    cells, addends = lp.cells, lp.tape.addends
    true, rival, most = kth_largest(addends, entry, cells, AT), -1, -math.inf
    level = min(max(true + _TOWARDS_THE_VERTEX * (cell.at - true), cell.lo), cell.hi)
    for s in range(entry.a, entry.b):
        addend = cells[addends[s].entry]
        astray = (addend.at - level) * np.sign(true - cell.at)
        if addend.lo < level < addend.hi and astray > most:
            rival, most = addends[s].entry, astray
    if rival >= 0:
        cells[rival].score += score
        lp.notes[rival].kink = level


@inline
def weigh_by_gains(cells: Any, costs: Pseudocosts, discrete: Any) -> None:
    """Scales each continuous entry's score by how much cutting it has gained before."""
    for k in range(len(cells)):
        if cells[k].score > 0.0 and not discrete[k]:
            cells[k].score *= math.sqrt(branching_score(costs, k, 1.0, 1.0))


@routine
def highest_score(lp: NodeLP, lo: Floats, hi: Floats, domain: Domain) -> tuple[int, float]:
    """An entry and a cut, in the node's units; -1 if none with a score is wide enough."""
    n, best, most = len(domain.lo), -1, 0.0
    for k in range(len(lo)):
        thinnest = resolution(domain) if k < n else _THINNEST * max(-lo[k], hi[k])
        if lp.cells[k].score > most and hi[k] - lo[k] > thinnest:
            best, most = k, lp.cells[k].score
    if best < 0:
        return -1, 0.0
    unit, middle = domain.divisor if best < n else 1.0, 0.5 * (lo[best] + hi[best])
    if is_step(lp.tape.entries[best]):
        return best, 0.5
    if lo[best] < lp.notes[best].kink * unit < hi[best]:
        return best, lp.notes[best].kink * unit
    at = min(max(lp.cells[best].at * unit, lo[best]), hi[best])
    pull = _UNDER_CONSTRAINTS if len(lp.tape.limits) else _TOWARDS_THE_MIDDLE
    return best, at + pull * (middle - at)


@inline
def is_cheaper_to_list(lo: Floats, hi: Floats, share: float) -> bool:
    """Whether a node is deeper than a tree of its box's grid points. It may hold none of them."""
    points, widest_side = share, 1.0
    for i in range(len(lo)):
        points, widest_side = points * (hi[i] - lo[i] + 1.0), max(widest_side, hi[i] - lo[i] + 1.0)
    return points < widest_side
