"""Each column's range, cut into pieces on which the objective's term and every row's are linear.

A *link* joins a column to a row, or to the objective, in which it has a piecewise linear term. A
*line* is one link's slope on one piece, and its value at the column's centre. Pieces are *parted*
where a jump, a gap or a concave kink lies between them, so that the tree may have to branch there.
"""

import math
from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.separable import OBJECTIVE, Separable
from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.records import record_type
from dmdist.model.model import Model
from dmdist.model.piecewise_linear import PiecewiseLinear
from dmdist.polytope.cardinality import HAIR
from dmdist.polytope.domain import Box, Range

PIECE = record_type("line parted", "start end")
"""`line` is the place of its first link's line. `parted` is about the piece before it."""

Line = tuple[float, float]


class Pieces(NamedTuple):
    """The tables of all the columns. Those of column i start at `firsts[i]` and `links[i]`."""

    pieces: Any
    firsts: Any
    links: Any
    rows: Any
    """The row of each link. The objective's is -1."""
    lines: Floats
    centres: Floats
    """For each column, a value at which it is likely to rest: its 0, say, or its old holding."""
    sides: Floats
    """For each piecewise row: its least, its most and its margin."""

    @classmethod
    def of(cls, model: Model, form: Separable, box: Box) -> "Pieces":
        """The pieces of a model. A cardinality constraint's count is the last row."""
        sides = [
            (each.least - constant, each.most - constant, each.margin)
            for each, constant in zip(model.nonlinear, form.constants)
        ]
        (lo, hi), cardinality = (end.tolist() for end in box), model.cardinality
        zeros = [z if a <= z <= b else None for z, a, b in zip(cardinality.zero.tolist(), lo, hi)]
        places = cardinality.most - zeros.count(None)
        counted = places < len(zeros) - zeros.count(None)
        sides += [(-math.inf, places, 0.25)] * counted
        gaps = _gaps(model, counted)
        integer, known, columns = model.integer.tolist(), dict[Any, _Column](), list[_Column]()
        for i in range(len(lo)):
            functions = form.functions.get(i, {})
            zero = zeros[i] if counted and i < model.n else None
            if i >= model.n:
                least = _least_above_0(form.forms[i - model.n], columns, integer)
                gaps[i] += _gaps_at_jumps(functions, model.divisor, least)
            ends, whole = (lo[i], hi[i]), i < model.n and integer[i]
            key = i if functions else (ends, whole, zero, *gaps[i])
            if key not in known:
                column = _column(ends, whole, gaps[i], functions, sides, model.divisor)
                known[key] = _counting(column, zero, sides)
            columns.append(known[key])
        return _joined(columns, sides)


class _Column(NamedTuple):
    spans: list[Range]
    parted: list[bool]
    centre: float
    lines: dict[int, list[Line]]
    """By row, and then by piece."""


def _gaps(model: Model, counted: bool) -> dict[int, list[Range]]:
    gaps = defaultdict(list)
    for i, below, above, _ in model.indicators:
        gaps[i].append((below, above))
    for i, (zero, below, above) in enumerate(zip(*(a.tolist() for a in model.cardinality[:3]))):
        least_step = 1.0 if model.integer[i] else max(2.0 * HAIR * model.domain.mass, _blur(zero))
        gaps[i] += [(below, zero), (zero, above)] * (counted or above - zero > least_step)
    return gaps


def _least_above_0(form: Floats, columns: list[_Column], integer: list[bool]) -> float:
    """The least positive value of a form, as far as its variables' gaps show; else 0."""

    def least_of(i: int) -> float:
        return max(min((a for a, b in columns[i].spans if b > 0), default=0.0), 1.0 * integer[i])

    least = min(form[i] * least_of(i) for i in np.flatnonzero(form).tolist())
    return float(least * (1.0 - 4.0 * EPSILON)) if form.min() >= 0 else 0.0


def _gaps_at_jumps(functions: dict[int, PiecewiseLinear], unit: float, least: float) -> list[Range]:
    """The gaps of a form that is 0 or at least `least`. Any other is as narrow as can be."""
    gaps = []
    for x, reaching, leaving in (jump for f in functions.values() for jump in f.jumps()):
        level = x * unit
        hair = max(math.ulp(level), HAIR)
        above = max(level + hair, least if level == 0 else -math.inf)
        gaps += [(level - hair, level)] * reaching + [(level, above)] * leaving
    return gaps


def _column(
    ends: Range,
    integer: bool,
    gaps: list[Range],
    functions: dict[int, PiecewiseLinear],
    sides: list[Any],
    unit: float,
) -> _Column:
    knots = {x * unit for f in functions.values() for x in f.knots}
    kinks = [x for x in knots if not any(a - _blur(a) <= x <= b + _blur(b) for a, b in gaps)]
    cuts = [(math.floor(x) + 0.0, math.ceil(x) + 0.0) if integer else (x, x) for x in kinks]
    spans = _spans(ends, sorted({*gaps, *cuts}))
    points = [a for a, b in spans if a == b]
    centre = (points or [b for _, b in spans[:-1]] or [ends[0]])[-1 if points else 0]
    lines = {row: [_line(f, span, centre, unit) for span in spans] for row, f in functions.items()}
    parted = [False]
    for p, (before, after) in enumerate(pairwise(spans)):
        concave = False
        for row, own in lines.items():
            least, most = (-math.inf, 0.0) if row == OBJECTIVE else sides[row][:2]
            rise = own[p + 1][0] - own[p][0]
            concave |= (rise < 0 and most < math.inf) or (rise > 0 and least > -math.inf)
        parted.append(concave or any(before[1] <= a and b <= after[0] for a, b in gaps))
    return _Column(spans, parted, centre, lines)


def _blur(x: float) -> float:
    return 4.0 * EPSILON * abs(x)


def _spans(ends: Range, cuts: list[Range]) -> list[Range]:
    """What the cuts leave of a range. A cut has the end of one piece and the next one's start."""
    (start, last), spans = ends, []
    for end, following in cuts:
        if start <= end < last and start < following:
            spans.append((start, end))
        start = max(start, following) if end < last else start
    return spans + [(start, last)] * (start <= last)


def _line(f: PiecewiseLinear, span: Range, centre: float, unit: float) -> Line:
    middle = 0.5 * (span[0] + span[1]) / unit
    if span[0] == span[1]:
        return 0.0, f.at(middle)
    slope, offset = f.line_after(middle)
    return slope / unit, slope * (centre / unit) + offset


def _counting(column: _Column, zero: float | None, sides: list[Any]) -> _Column:
    if zero is None:
        return column
    counts = [(0.0, 1.0 * (span != (zero, zero))) for span in column.spans]
    return column._replace(lines=column.lines | {len(sides) - 1: counts})


def _joined(columns: list[_Column], sides: list[Any]) -> Pieces:
    pieces, rows, lines = [], list[int](), list[Line]()
    is_a_count = [True] * (len(sides) + 1)
    for column in columns:
        rows += column.lines
        for p, span in enumerate(column.spans):
            pieces.append((len(lines), column.parted[p], *span))
            for row, own in column.lines.items():
                lines.append(own[p])
                is_a_count[row] &= own[p][0] == 0 and own[p][1].is_integer()
    limits, whole = np.array(sides).reshape(-1, 3), np.array(is_a_count[:-1], dtype=bool)
    least, most, margins = limits[whole].T
    rounded = np.ceil(least - margins), np.floor(most + margins), np.full(len(least), 0.25)
    limits[whole] = np.transpose(rounded)
    return Pieces(
        np.array(pieces, dtype=PIECE),
        np.cumsum([0, *(len(column.spans) for column in columns)]),
        np.cumsum([0, *(len(column.lines) for column in columns)]),
        np.array(rows, dtype=np.int64),
        np.array(lines).reshape(-1, 2),
        np.array([column.centre for column in columns]),
        limits,
    )
