"""The backward steps of propagation: which operands can give an entry a value in its interval.

Any interval may have infinite ends.
"""

import math
from typing import Any

from dmdist.atoms.base import Arc
from dmdist.atoms.cells import ALLOWANCE
from dmdist.atoms.table import LINEAR, POWER, curve_span, curve_value
from dmdist.compiler.kernels import inline, routine
from dmdist.tape.entries import Tape, arc_of, error_growth

_MOST_BISECTIONS = 48
_NEAR_ENOUGH = 0.01  # The doubt about a new end, as a share of the interval that is left.
_SPANS_SCALES = 1e3
_LARGEST_ARCSINH = 700.0


@routine
def narrow_terms(tape: Tape, entry: Any, cell: Any, cells: Any, n: int) -> None:
    """Each term of a sum or a linear form is at most the whole less the least of the others."""
    count = n if entry.kind == LINEAR else entry.b - entry.a
    room_above, room_below = cell.hi - entry.number, entry.number - cell.lo
    size_above, size_below = abs(cell.hi) + abs(entry.number), abs(cell.lo) + abs(entry.number)
    endless_below = endless_above = 0
    for s in range(count):
        factor, k = _term(tape, entry, s)
        if factor != 0.0:
            low, high = _ends(factor, cells[k])
            if math.isfinite(low):
                room_above, size_above = room_above - low, size_above + abs(low)
            if math.isfinite(high):
                room_below, size_below = room_below + high, size_below + abs(high)
            endless_below += not math.isfinite(low)
            endless_above += not math.isfinite(high)
    growth = ALLOWANCE * error_growth(count)
    room_above, room_below = room_above + growth * size_above, room_below + growth * size_below
    for s in range(count):
        factor, k = _term(tape, entry, s)
        if factor != 0.0:
            low, high = _ends(factor, cells[k])
            most = _with_own_end(room_above, low, endless_below) / factor
            least = -_with_own_end(room_below, -high, endless_above) / factor
            _narrow(cells[k], least if factor > 0.0 else most, most if factor > 0.0 else least)


@inline
def _term(tape: Tape, entry: Any, s: int) -> tuple[float, int]:
    if entry.kind == LINEAR:
        return tape.forms[entry.a, s], s
    return tape.addends[entry.a + s].factor, tape.addends[entry.a + s].entry


@inline
def _ends(factor: float, cell: Any) -> tuple[float, float]:
    one, other = factor * cell.lo, factor * cell.hi
    return (one, other) if factor > 0.0 else (other, one)


@inline
def _with_own_end(room: float, own: float, endless: int) -> float:
    """The room for one term, given that for all beyond their finite ends."""
    if math.isfinite(own):
        return room + own if endless == 0 else math.inf
    return room if endless == 1 else math.inf


@inline
def _narrow(cell: Any, least: float, most: float) -> None:
    if math.isfinite(least):
        cell.lo = max(cell.lo, least)
    if math.isfinite(most):
        cell.hi = min(cell.hi, most)


@inline
def narrow_factor(product: Any, factor: Any, other: Any) -> None:
    """Where the other factor has one sign, this one is the product over that."""
    lo, hi, near, far = product.lo, product.hi, other.lo, other.hi
    if far <= 0.0:
        lo, hi, near, far = -hi, -lo, -far, -near
    elif near < 0.0 and (lo > 0.0 or hi < 0.0) and (factor.lo >= 0.0 or factor.hi <= 0.0):
        # The signs of the product and of this factor leave the other but one.
        if (lo > 0.0) != (factor.lo >= 0.0):
            lo, hi, far = -hi, -lo, -near
        near = 0.0
    if near > 0.0 or (near == 0.0 and (lo > 0.0 or hi < 0.0)):
        least = lo / far if lo >= 0.0 else lo / near if near > 0.0 else -math.inf
        most = hi / far if hi <= 0.0 else hi / near if near > 0.0 else math.inf
        _narrow(factor, least - ALLOWANCE * abs(least), most + ALLOWANCE * abs(most))


@routine
def narrow_argument(entry: Any, cell: Any, argument: Any) -> None:
    """Trims a curve's argument to where the curve is defined, and has a value in its interval."""
    argument.lo = max(argument.lo, entry.start - entry.grace)
    if entry.kind == POWER and entry.number == 2.0:
        _narrow_base(cell, argument)
        return
    if entry.kind == POWER and entry.number < 0.0 and argument.lo <= 0.0 <= argument.hi:
        _narrow_beside_a_pole(entry, cell, argument)
    # Beside an edge or a pole, rounding may stand for a value that the curve has on it.
    if argument.lo < argument.hi and (entry.grace == 0.0 or argument.hi > entry.grace):
        arc = arc_of(entry, cell, argument)
        lo = _shaved(entry, cell, arc.lo, arc.hi)
        if lo > arc.lo and (entry.grace == 0.0 or lo > 0.0):
            argument.lo = lo
        hi = _shaved(entry, cell, arc.hi, lo)
        if hi > 0.0 or entry.grace == 0.0:
            argument.hi = hi
    elif argument.lo < argument.hi < -entry.grace:
        argument.lo = _shaved(entry, cell, argument.lo, argument.hi)
        argument.hi = _shaved(entry, cell, argument.hi, argument.lo)


@inline
def _narrow_base(square: Any, base: Any) -> None:
    reach = math.sqrt(max(square.hi, 0.0)) * (1.0 + ALLOWANCE)
    gap = math.sqrt(max(square.lo, 0.0)) * (1.0 - ALLOWANCE)
    _narrow(base, gap if base.lo > -gap else -reach, -gap if base.hi < gap else reach)
    _narrow(base, -reach, reach)


@inline
def _narrow_beside_a_pole(entry: Any, cell: Any, argument: Any) -> None:
    odd = entry.number % 2.0 == 1.0
    above = _nearest_to_pole(cell.hi, entry.number)
    below = _nearest_to_pole(-cell.lo if odd else cell.hi, entry.number)
    if argument.lo > -below:
        argument.lo = above
    elif above > 0.0 and argument.hi < above:
        argument.hi = -below


@inline
def _nearest_to_pole(size: float, power: float) -> float:
    """The least t whose negative power is within a size, rounded down."""
    return float(size ** (1.0 / power) * (1.0 - 1e-12)) if size > 0.0 else math.inf


@routine
def _shaved(entry: Any, cell: Any, end: float, other: float) -> float:
    """An end of the argument, moved past all for which the curve's span misses the cell."""
    at_end, doubtful = curve_value(entry.kind, end, entry.number), other
    if not _misses(at_end, at_end, cell):
        return end
    for _ in range(_MOST_BISECTIONS):
        t = middle_of(min(end, doubtful), max(end, doubtful))
        at = curve_value(entry.kind, t, entry.number)
        p = entry.number
        arc = Arc(p, end, t, at_end, at) if end < t else Arc(p, t, end, at, at_end)
        least, most = curve_span(entry.kind, arc)
        if _misses(least, most, cell) and not math.isnan(at):
            end, at_end = t, at
        else:
            doubtful = t
        if abs(doubtful - end) < _NEAR_ENOUGH * min(abs(other - end), 1.0 + abs(end)):
            break
    return end


@inline
def _misses(least: float, most: float, cell: Any) -> bool:
    """Whether some values lie outside a cell's interval, by more than their rounding."""
    is_above = least * (1.0 - math.copysign(ALLOWANCE, least)) > cell.hi + 1e-300
    return bool(is_above or most * (1.0 + math.copysign(ALLOWANCE, most)) < cell.lo - 1e-300)


@inline
def middle_of(lo: float, hi: float) -> float:
    """The middle of an interval; or of its orders of magnitude, if it spans many."""
    if hi - lo < _SPANS_SCALES * (1.0 + min(abs(lo), abs(hi))):
        return 0.5 * (lo + hi)
    ends = max(math.asinh(lo), -_LARGEST_ARCSINH) + min(math.asinh(hi), _LARGEST_ARCSINH)
    return min(max(math.sinh(0.5 * ends), lo), hi)
