"""Finding where a composite bends which way, by intervals on its first two derivatives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.base import Arc
from dmdist.atoms.cells import extended_product
from dmdist.atoms.table import FIRST_CURVE, MAXIMUM, SUM, curve_span, curve_value
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.stopping import check_stop
from dmdist.tape.composites import BODY, JET, PIECE, Composites
from dmdist.tape.entries import ADDEND, ENTRY, Tape
from dmdist.tape.envelopes import bends, slopes

Interval = tuple[float, float]

_MOST_PIECES = 48
_NEGLIGIBLE = 1e-13  # As a share of the values, an error that needs no finer piece.
_TRIES_A_DIGIT = 1500  # After so many, ten times that error will do.
_OUTWARD = 8.0 * EPSILON
_AT, _SLOPE, _BEND = 0, 2, 4


def cut_into_pieces(bodies: Sequence[Tape], ranges: Sequence[Interval]) -> Composites:
    """The composites of these tapes in one variable, each over its range."""
    table, first, addend = np.zeros(len(bodies), dtype=BODY), 0, 0
    entries, addends = [np.zeros(0, dtype=ENTRY)], [np.zeros(0, dtype=ADDEND)]
    for b, body in enumerate(bodies):
        entries.append(body.entries.copy())
        addends.append(body.addends.copy())
        shifts = np.where(body.entries["kind"] == SUM, addend, first)
        entries[-1]["a"] += shifts
        entries[-1]["b"] += shifts
        addends[-1]["entry"] += first
        table[b] = first, first + len(body.entries), 0
        first, addend = first + len(body.entries), addend + len(body.addends)
    pieces, jets = np.zeros((len(bodies), _MOST_PIECES), dtype=PIECE), np.zeros(first, dtype=JET)
    joined = np.concatenate(entries, dtype=ENTRY), np.concatenate(addends, dtype=ADDEND)
    composites = Composites(table, *joined, pieces, jets)
    if bodies:
        check_stop()
        _find_pieces(composites, np.array(ranges, dtype=np.float64), np.zeros((first, 6)))
    return composites


@kernel
def _find_pieces(composites: Composites, ranges: Floats, jets: Floats) -> None:
    for b in range(len(ranges)):
        body, t, end = composites.bodies[b], ranges[b, 0], ranges[b, 1]
        step, tries, negligible = end - t, 0, _NEGLIGIBLE
        while t < end or body.pieces == 0:
            hi, tries = min(t + step, end), tries + 1
            negligible *= 10.0 if tries % _TRIES_A_DIGIT == 0 else 1.0
            least, most, sag, bulge = _enclose_jet(composites, body, t, hi, jets)
            thinnest = max(4.0 * EPSILON * abs(t), 1e-60 * (end - ranges[b, 0]))
            error = min(max(-sag, bulge) * step * step / 8.0, most - least)
            exact = error <= negligible * min(max(-least, most), 1e300)
            if sag >= 0.0 or bulge <= 0.0 or exact or step <= thinnest or negligible > 1e-3:
                _add_piece(composites.pieces[b], body, (t, hi, least, most, sag, bulge), negligible)
                t, step = hi, 2.0 * step
            else:
                step *= 0.5


@routine
def _add_piece(pieces: Any, body: Any, new: Any, negligible: float) -> None:
    """Joins it to the last, if they bend the same way, or hardly at all, or room has run out."""
    _, hi, least, most, sag, bulge = new
    if body.pieces:
        last = pieces[body.pieces - 1]
        joined = (
            min(last.least, least),
            max(last.most, most),
            min(last.sag, sag),
            max(last.bulge, bulge),
        )
        error = min(max(-joined[2], joined[3]) * (hi - last.lo) ** 2 / 8.0, joined[1] - joined[0])
        exact = error <= 4.0 * negligible * min(max(-joined[0], joined[1]), 1e300)
        if joined[2] >= 0.0 or joined[3] <= 0.0 or exact or body.pieces == len(pieces):
            last.hi, (last.least, last.most, last.sag, last.bulge) = hi, joined
            return
    piece = pieces[body.pieces]
    piece.lo, piece.hi, piece.least, piece.most, piece.sag, piece.bulge = new
    body.pieces += 1


@routine
def _enclose_jet(
    composites: Composites, body: Any, lo: float, hi: float, jets: Floats
) -> tuple[float, float, float, float]:
    """Bounds on the value and on the second derivative. A kink makes one of the latter infinite."""
    _put(jets[body.first], (lo, hi), (1.0, 1.0), (0.0, 0.0))
    for k in range(body.first + 1, body.end):
        entry = composites.entries[k]
        if entry.kind == SUM:
            at, slope, bend = (entry.number, entry.number), (0.0, 0.0), (0.0, 0.0)
            for s in range(entry.a, entry.b):
                addend = composites.addends[s]
                factor, a = (addend.factor, addend.factor), jets[addend.entry]
                at = _plus(at, _times(factor, _part(a, _AT)))
                slope = _plus(slope, _times(factor, _part(a, _SLOPE)))
                bend = _plus(bend, _times(factor, _part(a, _BEND)))
            _put(jets[k], at, slope, bend)
        elif entry.kind >= FIRST_CURVE:
            _curve(entry, jets[entry.a], jets[k])
        elif entry.kind == MAXIMUM:
            _maximum(jets[entry.a], jets[entry.b], jets[k])
        else:
            _product(jets[entry.a], jets[entry.b], jets[k])
    return _part(jets[body.end - 1], _AT) + _part(jets[body.end - 1], _BEND)


@routine
def _curve(entry: Any, a: Floats, out: Floats) -> None:
    lo, hi, p = max(a[_AT], entry.start), max(a[_AT + 1], entry.start), entry.number
    arc = Arc(p, lo, hi, curve_value(entry.kind, lo, p), curve_value(entry.kind, hi, p))
    first = _known(slopes(entry.kind, arc))
    second = _known(bends(entry.kind, arc))
    inner = _part(a, _SLOPE)
    if entry.has_pole and lo < 0.0 <= hi:
        first = second = -math.inf, math.inf
    squared = _times(inner, inner)
    bend = _plus(_times(second, (max(squared[0], 0.0), squared[1])), _times(first, _part(a, _BEND)))
    _put(out, _times((1.0, 1.0), _known(curve_span(entry.kind, arc))), _times(first, inner), bend)


@routine
def _maximum(a: Floats, b: Floats, out: Floats) -> None:
    at = max(a[_AT], b[_AT]), max(a[_AT + 1], b[_AT + 1])
    if a[_AT] > b[_AT + 1] or b[_AT] > a[_AT + 1]:
        larger = a if a[_AT] > b[_AT + 1] else b
        _put(out, at, _part(larger, _SLOPE), _part(larger, _BEND))
    else:
        slope = min(a[_SLOPE], b[_SLOPE]), max(a[_SLOPE + 1], b[_SLOPE + 1])
        _put(out, at, slope, (min(a[_BEND], b[_BEND]), math.inf))


@routine
def _product(a: Floats, b: Floats, out: Floats) -> None:
    a_at, b_at, across = _part(a, _AT), _part(b, _AT), _times(_part(a, _SLOPE), _part(b, _SLOPE))
    slope = _plus(_times(a_at, _part(b, _SLOPE)), _times(b_at, _part(a, _SLOPE)))
    bend = _plus(_times(a_at, _part(b, _BEND)), _times(b_at, _part(a, _BEND)))
    _put(out, _times(a_at, b_at), slope, _plus(bend, _plus(across, across)))


@inline
def _part(jet: Floats, place: int) -> Interval:
    return jet[place], jet[place + 1]


@inline
def _put(jet: Floats, at: Interval, slope: Interval, bend: Interval) -> None:
    jet[0], jet[1], jet[2], jet[3], jet[4], jet[5] = at + slope + bend


@inline
def _known(a: Interval) -> Interval:
    """An interval with an infinite end in place of any NaN."""
    return a[0] if a[0] == a[0] else -math.inf, a[1] if a[1] == a[1] else math.inf


@routine
def _plus(a: Interval, b: Interval) -> Interval:
    lo, hi = _known((a[0] + b[0], a[1] + b[1]))
    return _outward(lo, hi)


@routine
def _times(a: Interval, b: Interval) -> Interval:
    p, q = extended_product(a[0], b[0]), extended_product(a[0], b[1])
    r, s = extended_product(a[1], b[0]), extended_product(a[1], b[1])
    return _outward(min(min(p, q), min(r, s)), max(max(p, q), max(r, s)))


@inline
def _outward(lo: float, hi: float) -> Interval:
    return lo * (1.0 - math.copysign(_OUTWARD, lo)), hi * (1.0 + math.copysign(_OUTWARD, hi))
