"""A formula as data, and the forward passes over it. One kernel serves every formula.

The first n entries are the variables and the last is the objective. An entry's operands, a and b,
come before it. For LINEAR, a is a row of `forms`; for SUM, a:b is a slice of `addends`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.search import curves
from dmdist.search.curves import LINEAR, MAX, PRODUCT, RATE, SUM, Arc
from dmdist.search.domain import Domain, resolution, sum_of
from dmdist.search.jit import inline, routine
from dmdist.search.rates import rate

ENTRY = np.dtype(
    [(name, np.int64) for name in ("kind", "a", "b")]
    # `number` is a constant term or a power. An argument may fall `grace` below 0 by rounding.
    + [(name, np.float64) for name in ("number", "grace")]
)
ADDEND = np.dtype([("entry", np.int64), ("factor", np.float64)])
CELL = np.dtype(
    [(name, np.float64) for name in ("at", "lo", "hi", "at_lo", "at_hi")]
    + [(name, np.float64) for name in ("weight", "blame", "stiffness", "least_slope", "most_slope")]
)

_OUTWARD = 4.0 * EPSILON


class Tape(NamedTuple):
    """The entries. `ranks[r]` lists the variables by their coefficients in `forms[r]`."""

    entries: Any
    addends: Any
    forms: Floats
    ranks: Ints


@routine
def evaluate_at(tape: Tape, cells: Any, u: Floats, divisor: float) -> float:
    """The objective at a point, or NaN. Leaves each entry's value in its cell."""
    n = len(u)
    for i in range(n):
        cells[i].at = u[i] / divisor
    for k in range(n, len(cells)):
        entry = tape.entries[k]
        at = entry.number
        if entry.kind == LINEAR:
            for i in range(n):
                at += tape.forms[entry.a, i] * cells[i].at
        elif entry.kind == SUM:
            for s in range(entry.a, entry.b):
                at += tape.addends[s].factor * cells[tape.addends[s].entry].at
        elif entry.kind == PRODUCT:
            at = cells[entry.a].at * cells[entry.b].at
        elif entry.kind == MAX:
            at = max(cells[entry.a].at, cells[entry.b].at)
        elif entry.kind == RATE:
            at = rate(cells[entry.a].at, cells[entry.b].at)
        else:
            at = curves.value(entry.kind, entry.number, forgiven(cells[entry.a].at, entry))
        if not math.isfinite(at):
            return math.nan
        cells[k].at = at
    return float(cells[len(cells) - 1].at)


@inline
def forgiven(t: float, entry: Any) -> float:
    """The argument, or 0 if only rounding has put it below."""
    return 0.0 if -entry.grace <= t < 0.0 else t


@inline
def arc_of(entry: Any, cell: Any, argument: Any) -> Arc:
    """A one-argument entry over its argument's interval, after `enclose`."""
    lo, hi = forgiven(argument.lo, entry), forgiven(argument.hi, entry)
    return Arc(entry.kind, entry.number, lo, hi, cell.at_lo, cell.at_hi)


@routine
def enclose(tape: Tape, cells: Any, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Finds an interval for each entry over the box. False if one may be undefined there."""
    n = len(lo)
    spare = max(domain.mass - sum_of(lo), 0.0)
    for i in range(n):
        cells[i].lo, cells[i].hi = lo[i] / domain.divisor, hi[i] / domain.divisor
    for k in range(n, len(cells)):
        entry, cell = tape.entries[k], cells[k]
        if entry.kind == LINEAR:
            least, most = _form_range(tape, entry, lo, hi, spare, domain)
        elif entry.kind == SUM:
            least, most = _sum_range(tape, entry, cells)
        elif entry.kind == PRODUCT:
            a, b = cells[entry.a], cells[entry.b]
            least, most = times(a.lo, a.hi, b.lo, b.hi)
        elif entry.kind == MAX:
            a, b = cells[entry.a], cells[entry.b]
            least, most = max(a.lo, b.lo), max(a.hi, b.hi)
        elif entry.kind == RATE:
            a, b = cells[entry.a], cells[entry.b]
            least, most = rate(a.lo, b.hi), rate(a.hi, b.lo) if b.lo > 0.0 else math.inf
        else:
            a = cells[entry.a]
            cell.at_lo = curves.value(entry.kind, entry.number, forgiven(a.lo, entry))
            cell.at_hi = curves.value(entry.kind, entry.number, forgiven(a.hi, entry))
            arc = arc_of(entry, cell, a)
            if not curves.defined(arc):
                return False
            least, most = curves.span(arc)
        if not math.isfinite(most - least):
            return False
        cell.lo, cell.hi = least - _OUTWARD * abs(least), most + _OUTWARD * abs(most)
    return True


@inline
def times(a_lo: float, a_hi: float, b_lo: float, b_hi: float) -> tuple[float, float]:
    """The product of two intervals; everything, if 0 meets infinity."""
    p, q, r, s = a_lo * b_lo, a_lo * b_hi, a_hi * b_lo, a_hi * b_hi
    if math.isnan(abs(p) + abs(q) + abs(r) + abs(s)):
        return -math.inf, math.inf
    return min(min(p, q), min(r, s)), max(max(p, q), max(r, s))


@inline
def _sum_range(tape: Tape, entry: Any, cells: Any) -> tuple[float, float]:
    least = most = entry.number
    size_below = size_above = abs(entry.number)
    for s in range(entry.a, entry.b):
        factor, cell = tape.addends[s].factor, cells[tape.addends[s].entry]
        low, high = min(factor * cell.lo, factor * cell.hi), max(factor * cell.lo, factor * cell.hi)
        least, size_below = least + low, size_below + abs(low)
        most, size_above = most + high, size_above + abs(high)
    return least - _OUTWARD * size_below, most + _OUTWARD * size_above


@inline
def _form_range(
    tape: Tape, entry: Any, lo: Floats, hi: Floats, spare: float, domain: Domain
) -> tuple[float, float]:
    """The exact range over box and plane: the spare mass goes to the cheapest, or the dearest."""
    n, row = len(lo), entry.a
    least = most = size_below = size_above = 0.0
    left_below = left_above = spare
    for r in range(n):
        i, j = tape.ranks[row, r], tape.ranks[row, n - 1 - r]
        below, above = min(hi[i] - lo[i], left_below), min(hi[j] - lo[j], left_above)
        left_below, left_above = left_below - below, left_above - above
        low, high = tape.forms[row, i] * (lo[i] + below), tape.forms[row, j] * (lo[j] + above)
        least, size_below = least + low, size_below + abs(low)
        most, size_above = most + high, size_above + abs(high)
    cheapest, dearest = tape.forms[row, tape.ranks[row, 0]], tape.forms[row, tape.ranks[row, n - 1]]
    # The spare mass is itself rounded. A form of one sign keeps that sign all the same.
    drift = max(-cheapest, dearest) * resolution(domain) / 8.0
    least -= _OUTWARD * size_below + drift
    most += _OUTWARD * size_above + drift
    least = max(least, 0.0) if cheapest >= 0.0 else least
    most = min(most, 0.0) if dearest <= 0.0 else most
    pad = _OUTWARD * abs(entry.number)
    return entry.number + least / domain.divisor - pad, entry.number + most / domain.divisor + pad
