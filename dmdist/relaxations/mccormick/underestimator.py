"""The backward pass: a linear function of x below the objective, all over a box.

Each entry in turn is replaced by a line below it or above it, as the sign of its weight asks.
The relaxation errs by the square of the box's width, which is why nodes grow only as log m.
"""

import math
from typing import Any

from dmdist.atoms.cells import ALLOWANCE, size_of, weigh
from dmdist.atoms.table import (
    EIGENVALUE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    LARGEST,
    LINEAR,
    SUM,
    bivariate_relax,
    curve_derivatives,
    curve_slope_terms,
    curve_value,
)
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.tape.eigenvalues import (
    diagonalise,
    eigenvalue,
    elements_of,
    pass_to_elements,
    reach_of,
    share,
    size_of_matrix,
)
from dmdist.tape.entries import Tape, arc_of, error_growth, is_opaque
from dmdist.tape.envelopes import line_below
from dmdist.tape.order_statistics import HI, LO, kth_largest, share_out

_TANGENT_SCORE = 0.05  # Their error is better mended by moving the point than by a cut.
_POLE_SCORE = 16.0  # In place of an infinite error, this many times the tangent's rise.
_THRESHOLD_BISECTIONS = 6


@shared
def underestimate(tape: Tape, cells: Any, n: int, top: int, sign: float) -> float:
    """Underestimates sign times an entry, after both forward passes. Returns the constant term.

    Each variable's cell gets its coefficient as `weight`, its part in the error as `score`, and
    an estimate of how fast its coefficient rises with the point as `stiffness`.
    """
    for k in range(len(cells)):
        cells[k].weight = cells[k].gross_weight = cells[k].score = cells[k].stiffness = 0.0
    weigh(cells[top], sign)
    constant = size = 0.0
    for k in range(top, n - 1, -1):
        entry, cell = tape.entries[k], cells[k]
        if cell.gross_weight == 0.0 and cell.score == 0.0:
            continue
        if entry.kind == LINEAR:
            term = cell.weight * entry.number
            size += cell.gross_weight * _pass_form(tape, entry, cell, cells, n)
        elif entry.kind == SUM:
            term = cell.weight * entry.number
            size += cell.gross_weight * abs(entry.number)
            _pass_sum(tape, entry, cell, cells)
        else:
            if is_opaque(entry):
                term = _pass_opaque(tape, entry, cell, cells)
            elif entry.kind == EIGENVALUE:
                term = _pass_eigenvalue(tape, entry, cell, cells)
            elif entry.kind < FIRST_BIVARIATE:
                term = _pass_ranked(tape, entry, cell, cells)
            else:
                term = _pass_nonlinear(entry, cell, cells[entry.a], cells[entry.b])
            cancelled = cell.gross_weight - abs(cell.weight)
            size += abs(term) + (cancelled * size_of(cell) if cancelled > 0.0 else 0.0)
        constant += term
    for i in range(n):
        size += cells[i].gross_weight * cells[i].hi
    return constant - ALLOWANCE * error_growth(len(cells) // 16) * size


@inline
def _pass_form(tape: Tape, entry: Any, cell: Any, cells: Any, n: int) -> float:
    """Returns the size of the form's terms."""
    form, reach, size = tape.forms[entry.a], 1e-300, abs(entry.number)
    for i in range(n):
        reach += abs(form[i]) * (cells[i].hi - cells[i].lo)
        size += abs(form[i]) * cells[i].hi
    weight, stiffness, score = cell.weight, cell.stiffness, cell.score / reach
    for i in range(n):
        cells[i].weight += weight * form[i]
        cells[i].stiffness += stiffness * form[i] * form[i]
        cells[i].score += score * abs(form[i]) * (cells[i].hi - cells[i].lo)
    return float(size)


@inline
def _pass_sum(tape: Tape, entry: Any, cell: Any, cells: Any) -> None:
    width = cell.hi - cell.lo
    score = cell.score / (width + 1e-300)
    for s in range(entry.a, entry.b):
        factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
        addend.weight += cell.weight * factor
        addend.gross_weight += cell.gross_weight * abs(factor)
        addend.stiffness += cell.stiffness * factor * factor
        addend.score += (
            score * abs(factor) * (addend.hi - addend.lo) if width < math.inf else cell.score
        )


@routine
def _pass_opaque(tape: Tape, entry: Any, cell: Any, cells: Any) -> float:
    """Only its interval is known. Its operands share the error by their widths times factors."""
    reach, error = 1e-300, cell.score + abs(cell.weight) * min(cell.hi - cell.lo, 1e100)
    for s in range(entry.a, entry.b):
        reach += _weighted_width(tape.addends[s], cells) ** 2
    for s in range(entry.a, entry.b):
        share = _weighted_width(tape.addends[s], cells) ** 2 / reach
        cells[tape.addends[s].entry].score += error * share
    return _at_worst(cell)


@inline
def _weighted_width(addend: Any, cells: Any) -> float:
    return float(addend.factor * min(cells[addend.entry].hi - cells[addend.entry].lo, 1e100))


@routine
def _pass_eigenvalue(tape: Tape, entry: Any, cell: Any, cells: Any) -> float:
    """It is at least the Rayleigh quotient of the point's top eigenvector.

    If the matrix moves by r, and the next eigenvalue is g lower, it exceeds that by at most
    r^2 / (g - 2 r): the part off the diagonal is at most r, and the two blocks stay g - 2 r apart.
    """
    elements, order = elements_of(tape.addends, entry, cells)
    top, gap = diagonalise(elements, order, False), math.inf
    rounding = ALLOWANCE * size_of_matrix(elements, order)
    reach, girth = reach_of(elements, order, False) + rounding, 1e-300
    for i in range(order):
        gap = gap if share(elements, order, i) else min(gap, top - eigenvalue(elements, order, i))
    excess = reach * reach / (gap - 2.0 * reach) if gap > 2.0 * reach else math.inf
    error = min(excess, cell.hi - cell.lo, 1e100) * (1.0 if cell.weight < 0.0 else 0.5)
    for k in range(len(elements)):
        girth += min(elements[k].hi - elements[k].lo, 1e100)
    for k in range(len(elements)):
        width = min(elements[k].hi - elements[k].lo, 1e100)
        elements[k].score += (cell.score + abs(cell.weight) * error) * width / girth
    if not math.isfinite(top + reach) or (cell.weight < 0.0 and excess > cell.hi - cell.lo):
        return _at_worst(cell)
    pass_to_elements(elements, order, cell.weight, abs(cell.weight))
    doubt = rounding + ALLOWANCE * order * reach
    return float(-abs(cell.weight) * (doubt + (excess if cell.weight < 0.0 else 0.0)))


@routine
def _pass_ranked(tape: Tape, entry: Any, cell: Any, cells: Any) -> float:
    """Any k addends sum to at most the k largest; for any t, those to at most kt + sum (v - t)+.

    The k-th largest is one addend, if no other's interval lets it be.
    """
    least = kth_largest(tape.addends, entry, cells, LO)
    most = kth_largest(tape.addends, entry, cells, HI)
    rivals, girth, rival = 0, 1e-300, 0
    for s in range(entry.a, entry.b):
        addend = cells[tape.addends[s].entry]
        if addend.lo <= most and addend.hi >= least:
            rivals, rival = rivals + 1, tape.addends[s].entry
            girth += min(addend.hi - addend.lo, 1e200)
    error = abs(cell.weight) * min(most - least, 1e200) * (rivals > 1)
    for s in range(entry.a, entry.b):
        addend = cells[tape.addends[s].entry]
        if addend.hi >= least and (addend.lo <= most or entry.kind == LARGEST):
            addend.score += (cell.score + error) * min(addend.hi - addend.lo, 1e200) / girth
    if entry.kind != LARGEST:
        if rivals > 1:
            return _at_worst(cell)
        weigh(cells[rival], cell.weight)
        return 0.0
    if cell.weight >= 0.0:
        share_out(tape.addends, entry, cells, cell.weight, cell.weight)
        return 0.0
    if not math.isfinite(most - least):
        return _at_worst(cell)
    t = _best_threshold(tape, entry, cells, least, most)
    above, size = entry.number * t, entry.number * abs(t)
    for s in range(entry.a, entry.b):
        addend = cells[tape.addends[s].entry]
        if addend.hi > t:
            foot = min(addend.lo, t)
            rise = (addend.hi - t) / (addend.hi - foot)
            weigh(addend, cell.weight * rise)
            above, size = above - rise * foot, size + rise * size_of(addend) + abs(t)
    return float(cell.weight * (above + ALLOWANCE * error_growth(entry.b - entry.a) * size))


@inline
def _best_threshold(tape: Tape, entry: Any, cells: Any, least: float, most: float) -> float:
    """The t at which kt plus the secants of (v - t)+ is least at the point. That is convex in t.

    Each rival adds its secant's error, so with many of them t is well above the k-th largest.
    """
    for _ in range(_THRESHOLD_BISECTIONS):
        t, slope = 0.5 * (least + most), entry.number
        for s in range(entry.a, entry.b):
            addend = cells[tape.addends[s].entry]
            if addend.hi > t:
                slope -= (addend.at - addend.lo) / (addend.hi - addend.lo) if addend.lo < t else 1.0
        least, most = (t, most) if slope < 0.0 else (least, t)
    return least


@inline
def _pass_nonlinear(entry: Any, cell: Any, a: Any, b: Any) -> float:
    """Passes the weight on through a line or a plane, and returns its constant term."""
    if not math.isfinite(a.hi - a.lo + (b.hi - b.lo)):  # No line spans an endless interval.
        a.score += cell.score + abs(cell.weight)
        b.score += cell.score + abs(cell.weight)
        return _at_worst(cell)
    if entry.kind < FIRST_CURVE:
        return float(bivariate_relax(entry.kind, cell, a, b))
    return _pass_curve(entry, cell, a)


@inline
def _at_worst(cell: Any) -> float:
    """The least that the entry's own interval lets it add."""
    return 0.0 if cell.weight == 0.0 else cell.weight * (cell.lo if cell.weight > 0.0 else cell.hi)


@inline
def _pass_curve(entry: Any, cell: Any, argument: Any) -> float:
    arc = arc_of(entry, cell, argument)
    sign, weight = math.copysign(1.0, cell.weight), abs(cell.weight)
    t, at = argument.at, cell.at
    margin = (arc.hi - arc.lo) * 1e-7
    if not arc.lo + margin <= t <= arc.hi - margin:  # A tangent at the end may be vertical.
        t = min(max(t, arc.lo + margin), arc.hi - margin)
        at = curve_value(entry.kind, t, arc.p)
    rise, intercept = line_below(entry.kind, arc, sign, t, at)
    at_ends = max(sign * arc.at_lo - rise * arc.lo, sign * arc.at_hi - rise * arc.hi)
    error_here = sign * at - rise * t - intercept
    error = max(at_ends - intercept, error_here)
    usable = math.isfinite(rise + intercept) and error_here <= cell.hi - cell.lo
    if cell.hi - cell.lo == math.inf:
        error = _POLE_SCORE * abs(rise) * (arc.hi - arc.lo)
        usable = usable and not (entry.has_pole and arc.lo < 0.0 <= arc.hi)
    if not usable:
        argument.score += cell.score + weight * min(cell.hi - cell.lo, 1e200)
        return _at_worst(cell)
    weigh(argument, weight * rise)
    bend = sign * curve_derivatives(entry.kind, t, at, arc.p)[1]
    argument.stiffness += cell.stiffness * rise * rise + (weight * bend if bend > 0.0 else 0.0)
    if bend > 0.0:
        at_ends = min(error, cell.hi - cell.lo) * _TANGENT_SCORE
        error = max(at_ends, sign * at - rise * t - intercept)
    argument.score += cell.score + weight * max(error, 0.0)
    size = (
        abs(at)
        + abs(rise) * size_of(argument)
        + curve_slope_terms(entry.kind, arc) * (arc.hi - arc.lo)
    )
    return float(weight * (intercept - ALLOWANCE * size))
