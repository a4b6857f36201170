"""The passes over a tape with leaves: entries whose values and intervals come from outside.

A leaf is laid out as a sum of nothing, so every other pass leaves its weight in its cell.
"""

import math
from typing import Any

from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import ALLOWANCE
from dmdist.atoms.table import FIRST_BIVARIATE, LINEAR
from dmdist.compiler.kernels import kernel, routine
from dmdist.polytope.domain import Box, Domain
from dmdist.tape.entries import Tape, enclose_entry, enclose_variables, value_of


@kernel
def evaluate_with_leaves(
    tape: Tape, cells: Any, places: Ints, points: Floats, wanted: Ints, values: Floats
) -> None:
    """Finds some entries' values. A point has x and then the leaves, which `places` numbers."""
    for p in range(len(points)):
        fill_values(tape, cells, places, points[p])
        for w in range(len(wanted)):
            values[p, w] = cells[wanted[w]].at


@routine
def fill_values(tape: Tape, cells: Any, places: Ints, point: Floats) -> bool:
    """Gives each cell its value, NaN if any operand has none. True if all have one."""
    defined = True
    for k in range(len(cells)):
        entry, undefined = tape.entries[k], False
        if places[k] >= 0:
            cells[k].at = point[places[k]]
        else:
            if entry.kind >= FIRST_BIVARIATE:
                undefined = math.isnan(cells[entry.a].at) or math.isnan(cells[entry.b].at)
            elif entry.kind != LINEAR:
                for s in range(entry.a, entry.b):
                    undefined |= math.isnan(cells[tape.addends[s].entry].at)
            n = tape.forms.shape[1]
            cells[k].at = math.nan if undefined else value_of(tape, cells, n, entry)
        defined &= not math.isnan(cells[k].at)
    return defined


@kernel
def enclose_with_leaves(tape: Tape, cells: Any, places: Ints, box: Box, domain: Domain) -> None:
    """Finds each entry's interval over a box. The leaves' cells have theirs already."""
    lo, hi = box
    spare = enclose_variables(cells, lo, hi, domain)
    for k in range(len(lo), len(cells)):
        if places[k] < 0:
            enclose_entry(tape, cells, k, lo, hi, spare, domain)


@routine
def read_plane(cells: Any, places: Ints, n: int, slopes: Floats, scores: Floats) -> float:
    """Copies an underestimator's weights and scores. Returns the leaves' rounding allowance."""
    size = 0.0
    for k in range(len(cells)):
        if places[k] >= 0:
            cell = cells[k]
            slopes[places[k]], scores[places[k]] = cell.weight, cell.score
            for end in (cell.lo, cell.hi):
                size += cell.gross_weight * abs(end) if k >= n and math.isfinite(end) else 0.0
    return ALLOWANCE * size
