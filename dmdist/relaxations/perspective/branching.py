"""Where the perspective relaxation branches: between two pieces, or between two whole numbers."""

from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, shared
from dmdist.relaxations.perspective.points import LEAST_FRACTION
from dmdist.relaxations.perspective.workspace import Perspective
from dmdist.tree.pseudocosts import branching_score


class Split(NamedTuple):
    """A column, where its children end and start, and a value in the first of them."""

    column: int
    end: float
    start: float
    toward: float
    distances: tuple[float, float]
    is_needed: bool
    """Whether the relaxed point is infeasible, or its value too low."""


@shared
def choose_split(model: Perspective, lo: Floats, hi: Floats, u: Floats) -> Split:
    """Pieces come before integers. The column is -1 only if nothing is left to decide."""
    pieces, integers = _between_pieces(model, u), _between_integers(model, lo, hi, u)
    if pieces.is_needed or (pieces.column >= 0 and not integers.is_needed):
        return pieces
    return integers


@inline
def _between_pieces(model: Perspective, u: Floats) -> Split:
    """The undecided column that is furthest from the parting on its way back to rest."""
    best, parting, most, is_needed = -1, 0, -1.0, False
    for i in range(len(u)):
        column, pieces = model.hulls.columns[i], model.hulls.pieces
        if not column.undecided:
            continue
        first, last = column.first_live + 1, column.end_live - 1
        if column.chord >= 0 and u[i] > model.hulls.arcs[column.chord - 1].end:
            a = model.hulls.arcs[column.chord - 1].piece + 1
            b = model.hulls.arcs[column.chord].piece
            for p in range(a, b + 1):
                if pieces[p].parted:
                    first, last, is_needed = a, b, True
        nearest, least = first, np.inf
        for p in range(first, last + 1):
            distance = max(pieces[p - 1].end - u[i], u[i] - pieces[p].start, 0.0)
            if pieces[p].parted and distance < least:
                nearest, least = p, distance
        above = pieces[nearest].start > column.centre
        move = u[i] - pieces[nearest - 1].end if above else pieces[nearest].start - u[i]
        score = max(column.d, 1e-6 * column.bend) * move * move if move > 0.0 else 0.0
        if score > most:
            best, parting, most = i, nearest, score
    if best < 0:
        return Split(-1, 0.0, 0.0, 0.0, (0.0, 0.0), False)
    end, start = model.hulls.pieces[parting - 1].end, model.hulls.pieces[parting].start
    toward = (
        np.inf if start > model.hulls.columns[best].centre else -np.inf
    )  # Such a dive soon ends.
    return Split(best, end, start, toward, (1.0, 1.0), is_needed)


@inline
def _between_integers(model: Perspective, lo: Floats, hi: Floats, u: Floats) -> Split:
    """The fractional integer with the best pseudocosts; else the one that has most left to gain."""
    best, most, is_needed = -1, -1.0, False
    for i in range(len(u)):
        column, down = model.hulls.columns[i], u[i] - np.floor(u[i])
        if not column.integer or lo[i] == hi[i]:
            continue
        is_fractional = LEAST_FRACTION < down < 1.0 - LEAST_FRACTION
        score = column.mismatch + 1e-30 * model.unit * (hi[i] - lo[i])
        if is_fractional:
            score = branching_score(
                model.pseudocosts, i, down * column.bend, (1.0 - down) * column.bend
            )
        if (is_fractional and not is_needed) or (is_fractional == is_needed and score > most):
            best, most, is_needed = i, score, is_fractional
    if best < 0:
        return Split(-1, 0.0, 0.0, 0.0, (0.0, 0.0), False)
    end = min(np.floor(u[best] + LEAST_FRACTION), hi[best] - 1.0)
    bend = model.hulls.columns[best].bend / model.unit
    distances = (u[best] - end) * bend, (end + 1.0 - u[best]) * bend
    return Split(best, end, end + 1.0, u[best], distances, is_needed)
