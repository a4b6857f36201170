"""The backward pass: a linear function of x below the objective, all over a box.

Each entry in turn is replaced by a line below it or above it, as the sign of its weight asks.
The lines err by the square of the box's width, which is why nodes grow only as log m.
"""

import math
from typing import Any

from dmdist.arrays import EPSILON
from dmdist.compiler.kernels import inline, routine
from dmdist.search.formulas import curves
from dmdist.search.formulas.curves import LINEAR, MAX, PRODUCT, RATE, SUM
from dmdist.search.formulas.rates import plane_above, plane_below, rate
from dmdist.search.formulas.tape import Tape, arc_of, error_growth

_ALLOWANCE = 8.0 * EPSILON
_TANGENTS_BLAME = 0.05  # Their error is better mended by moving the point than by a cut.
_POLES_BLAME = 16.0  # In place of an infinite error, this many times the tangent's rise.


@routine
def underestimate(tape: Tape, cells: Any, n: int) -> float:
    """Returns the constant term, less an allowance for rounding. Needs both forward passes.

    Each variable's cell gets its coefficient as `weight`, its part in the error as `blame`, and
    an estimate of how fast its coefficient rises with the point as `stiffness`.
    """
    for k in range(len(cells)):
        cells[k].weight = cells[k].gross_weight = cells[k].blame = cells[k].stiffness = 0.0
    _weigh(cells[len(cells) - 1], 1.0)
    constant = size = 0.0
    for k in range(len(cells) - 1, n - 1, -1):
        entry, cell = tape.entries[k], cells[k]
        if cell.gross_weight == 0.0 and cell.blame == 0.0:
            continue
        if entry.kind == LINEAR:
            term = cell.weight * entry.number
            size += cell.gross_weight * _pass_form(tape, entry, cell, cells, n)
        elif entry.kind == SUM:
            term = cell.weight * entry.number
            size += cell.gross_weight * abs(entry.number)
            _pass_sum(tape, entry, cell, cells)
        else:
            term = _pass_nonlinear(entry, cell, cells[entry.a], cells[entry.b])
            cancelled = cell.gross_weight - abs(cell.weight)
            size += abs(term) + (cancelled * _size(cell) if cancelled > 0.0 else 0.0)
        constant += term
    for i in range(n):
        size += cells[i].gross_weight * cells[i].hi
    return constant - _ALLOWANCE * error_growth(len(cells) // 16) * size


@inline
def _weigh(cell: Any, weight: float) -> None:
    """Adds to a cell's weight. The gross weight leaves out the signs, and so bounds its error."""
    cell.weight += weight
    cell.gross_weight += abs(weight)


@inline
def _size(cell: Any) -> float:
    return float(max(-cell.lo, cell.hi))


@inline
def _pass_form(tape: Tape, entry: Any, cell: Any, cells: Any, n: int) -> float:
    """Returns the size of the form's terms."""
    form, reach, size = tape.forms[entry.a], 1e-300, abs(entry.number)
    for i in range(n):
        reach += abs(form[i]) * (cells[i].hi - cells[i].lo)
        size += abs(form[i]) * cells[i].hi
    weight, stiffness, blame = cell.weight, cell.stiffness, cell.blame / reach
    for i in range(n):
        cells[i].weight += weight * form[i]
        cells[i].stiffness += stiffness * form[i] * form[i]
        cells[i].blame += blame * abs(form[i]) * (cells[i].hi - cells[i].lo)
    return float(size)


@inline
def _pass_sum(tape: Tape, entry: Any, cell: Any, cells: Any) -> None:
    width = cell.hi - cell.lo
    blame = cell.blame / (width + 1e-300)
    for s in range(entry.a, entry.b):
        factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
        addend.weight += cell.weight * factor
        addend.gross_weight += cell.gross_weight * abs(factor)
        addend.stiffness += cell.stiffness * factor * factor
        addend.blame += (
            blame * abs(factor) * (addend.hi - addend.lo) if width < math.inf else cell.blame
        )


@inline
def _pass_nonlinear(entry: Any, cell: Any, a: Any, b: Any) -> float:
    """Passes the weight on through a line or a plane, and returns its constant term."""
    if not math.isfinite(a.hi - a.lo + (b.hi - b.lo)):  # No line spans an endless interval.
        a.blame += cell.blame + abs(cell.weight)
        b.blame += cell.blame + abs(cell.weight)
        return _at_worst(cell)
    if entry.kind == PRODUCT:
        return _pass_product(cell, a, b)
    if entry.kind == MAX:
        return _pass_max(cell, a, b)
    return _pass_rate(cell, a, b) if entry.kind == RATE else _pass_curve(entry, cell, a)


@inline
def _at_worst(cell: Any) -> float:
    """The least that the entry's own interval lets it add."""
    return 0.0 if cell.weight == 0.0 else cell.weight * (cell.lo if cell.weight > 0.0 else cell.hi)


@inline
def _pass_product(cell: Any, a: Any, b: Any) -> float:
    """The mean of McCormick's two planes: (a - its middle)(b - its middle) is within r_a r_b."""
    a_mid, a_radius = 0.5 * (a.lo + a.hi), 0.5 * (a.hi - a.lo)
    b_mid, b_radius = 0.5 * (b.lo + b.hi), 0.5 * (b.hi - b.lo)
    _weigh(a, cell.weight * b_mid)
    _weigh(b, cell.weight * a_mid)
    a.stiffness += cell.stiffness * b_mid * b_mid
    b.stiffness += cell.stiffness * a_mid * a_mid
    error = abs(cell.weight) * a_radius * b_radius
    through_a, through_b = a_radius * _size(b), b_radius * _size(a)
    blame = cell.blame / (through_a + through_b + 1e-300)
    a.blame += error + blame * through_a
    b.blame += error + blame * through_b
    rounding = _ALLOWANCE * abs(cell.weight) * _size(a) * _size(b)
    return float(-cell.weight * a_mid * b_mid - error - rounding)


@inline
def _pass_max(cell: Any, a: Any, b: Any) -> float:
    """Any mixture of a and b is below their maximum; max(a - b, 0) is below its secant."""
    lead, lag = a.hi - b.lo, b.hi - a.lo
    if lead <= 0.0 or lag <= 0.0:
        mix, gap = (0.0 if lead <= 0.0 else 1.0), 0.0
    else:
        mix, gap = lead / (lead + lag), lead * lag / (lead + lag)
    _weigh(a, cell.weight * mix)
    _weigh(b, cell.weight * (1.0 - mix))
    a.stiffness += cell.stiffness * mix
    b.stiffness += cell.stiffness * (1.0 - mix)
    blame = cell.blame + abs(cell.weight) * gap
    through_a, through_b = (a.hi - a.lo) * (mix > 0.0), (b.hi - b.lo) * (mix < 1.0)
    a.blame += blame * through_a / (through_a + through_b + 1e-300)
    b.blame += blame * through_b / (through_a + through_b + 1e-300)
    rounding = _ALLOWANCE * abs(cell.weight) * (_size(a) + _size(b)) * (gap > 0.0)
    return float(min(cell.weight, 0.0) * gap - rounding)


@inline
def _pass_rate(cell: Any, a: Any, b: Any) -> float:
    in_a, in_b, intercept = plane_above(a, b) if cell.weight < 0.0 else plane_below(a, b)
    _weigh(a, cell.weight * in_a)
    _weigh(b, cell.weight * in_b)
    weight, a_width, b_width = abs(cell.weight), a.hi - a.lo, b.hi - b.lo
    middle = 0.5 * (b.lo + b.hi)
    error = weight * abs(in_a * a.at + in_b * middle + intercept - rate(a.at, middle))
    a.stiffness += (cell.stiffness + weight) * in_a * in_a
    b.stiffness += cell.stiffness * in_b * in_b + weight * in_a * in_a
    through_a, through_b = in_a * a_width, abs(in_b) * b_width
    blame = cell.blame / (through_a + through_b + 1e-300)
    a.blame += blame * through_a + weight * min(through_a * through_a / 16.0, cell.hi - cell.lo)
    b.blame += blame * through_b + error
    size = in_a * _size(a) + abs(in_b) * b.hi + (cell.weight > 0.0) + cell.hi
    return float(cell.weight * intercept - _ALLOWANCE * weight * size)


@inline
def _pass_curve(entry: Any, cell: Any, argument: Any) -> float:
    arc = arc_of(entry, cell, argument)
    sign, weight = math.copysign(1.0, cell.weight), abs(cell.weight)
    t, at = argument.at, cell.at
    margin = (arc.hi - arc.lo) * 1e-7
    if not arc.lo + margin <= t <= arc.hi - margin:  # A tangent at the end may be vertical.
        t = min(max(t, arc.lo + margin), arc.hi - margin)
        at = curves.value(arc.kind, arc.power, t)
    rise, intercept = curves.line_below(arc, sign, t, at)
    at_ends = max(sign * arc.at_lo - rise * arc.lo, sign * arc.at_hi - rise * arc.hi)
    error_here = sign * at - rise * t - intercept
    error = max(at_ends - intercept, error_here)
    usable = math.isfinite(rise + intercept) and error_here <= cell.hi - cell.lo
    if cell.hi - cell.lo == math.inf:
        error = _POLES_BLAME * abs(rise) * (arc.hi - arc.lo)
        usable = usable and not curves.crosses_pole(arc)
    if not usable:
        argument.blame += cell.blame + weight * min(cell.hi - cell.lo, 1e200)
        return _at_worst(cell)
    _weigh(argument, weight * rise)
    bend = sign * curves.second_derivative(arc.kind, arc.power, t, at)
    argument.stiffness += cell.stiffness * rise * rise + (weight * bend if bend > 0.0 else 0.0)
    if bend > 0.0:
        at_ends = min(error, cell.hi - cell.lo) * _TANGENTS_BLAME
        error = max(at_ends, sign * at - rise * t - intercept)
    argument.blame += cell.blame + weight * max(error, 0.0)
    size = abs(at) + abs(rise) * _size(argument) + curves.slope_doubt(arc) * (arc.hi - arc.lo)
    return float(weight * (intercept - _ALLOWANCE * size))
