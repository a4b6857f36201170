"""The backward pass: a linear function of x below the objective, all over a box.

Each entry in turn is replaced by a line below it or above it, as the sign of its weight asks.
The lines err by the square of the box's width, which is why nodes grow only as log m.
"""

import math
from typing import Any

from dmdist.arrays import EPSILON
from dmdist.search import curves
from dmdist.search.curves import LINEAR, MAX, PRODUCT, RATE, SUM
from dmdist.search.jit import inline, routine
from dmdist.search.rates import plane_above, plane_below, rate
from dmdist.search.tape import Tape, arc_of, forgiven

_ALLOWANCE = 8.0 * EPSILON
_TANGENTS_BLAME = 0.05  # Their error is better mended by moving the point than by a cut.
_NOISE = 128.0 * EPSILON


@routine
def underestimate(tape: Tape, cells: Any, n: int) -> float:
    """Returns the constant term, less an allowance for rounding. Needs both forward passes.

    Each variable's cell gets its coefficient as `weight`, its part in the error as `blame`, and
    an estimate of how fast its coefficient rises with the point as `stiffness`.
    """
    for k in range(len(cells)):
        cells[k].weight = cells[k].blame = cells[k].stiffness = 0.0
    cells[len(cells) - 1].weight = 1.0
    constant = size = 0.0
    for k in range(len(cells) - 1, n - 1, -1):
        entry, cell = tape.entries[k], cells[k]
        if cell.weight == 0.0 and cell.blame == 0.0:
            continue
        if entry.kind == LINEAR:
            term = _pass_form(tape, entry, cell, cells, n)
        elif entry.kind == SUM:
            term = _pass_sum(tape, entry, cell, cells)
        elif entry.kind == PRODUCT:
            term = _pass_product(cell, cells[entry.a], cells[entry.b])
        elif entry.kind == MAX:
            term = _pass_max(cell, cells[entry.a], cells[entry.b])
        elif entry.kind == RATE:
            term = _pass_rate(cell, cells[entry.a], cells[entry.b])
        else:
            term = _pass_curve(entry, cell, cells[entry.a])
        constant += term
        size += abs(term) + abs(cell.weight) * _size(cell)
    for i in range(n):
        size += abs(cells[i].weight) * cells[i].hi
    return constant - _ALLOWANCE * size


@routine
def rounding_error(tape: Tape, cells: Any, n: int) -> float:
    """How far rounding may move the objective at the point just evaluated, with room to spare."""
    for k in range(len(cells)):
        cells[k].weight = 0.0
    cells[len(cells) - 1].weight = 1.0
    size = 0.0
    for k in range(len(cells) - 1, -1, -1):
        entry, weight = tape.entries[k], cells[k].weight
        size += weight * abs(cells[k].at)
        if entry.kind == LINEAR:
            for i in range(n):
                cells[i].weight += weight * abs(tape.forms[entry.a, i])
        elif entry.kind == SUM:
            for s in range(entry.a, entry.b):
                cells[tape.addends[s].entry].weight += weight * abs(tape.addends[s].factor)
        elif entry.kind == PRODUCT or entry.kind == MAX:
            a, b = cells[entry.a], cells[entry.b]
            a.weight += weight * (abs(b.at) if entry.kind == PRODUCT else 1.0 * (a.at >= b.at))
            b.weight += weight * (abs(a.at) if entry.kind == PRODUCT else 1.0 * (b.at > a.at))
        elif entry.kind == RATE:
            a, b = cells[entry.a], cells[entry.b]
            a.weight += weight / (a.at + b.at)
            b.weight += weight * abs(a.at) / (b.at * (a.at + b.at))
        elif k >= n:
            rise = curves.slope(entry.kind, entry.number, cells[entry.a].at, cells[k].at)
            cells[entry.a].weight += weight * abs(rise) if math.isfinite(rise) else 0.0
    return _NOISE * size


@inline
def _size(cell: Any) -> float:
    return float(max(-cell.lo, cell.hi))


@inline
def _pass_form(tape: Tape, entry: Any, cell: Any, cells: Any, n: int) -> float:
    form, reach = tape.forms[entry.a], 1e-300
    for i in range(n):
        reach += abs(form[i]) * (cells[i].hi - cells[i].lo)
    weight, stiffness, blame = cell.weight, cell.stiffness, cell.blame / reach
    for i in range(n):
        cells[i].weight += weight * form[i]
        cells[i].stiffness += stiffness * form[i] * form[i]
        cells[i].blame += blame * abs(form[i]) * (cells[i].hi - cells[i].lo)
    return float(weight * entry.number)


@inline
def _pass_sum(tape: Tape, entry: Any, cell: Any, cells: Any) -> float:
    blame = cell.blame / (cell.hi - cell.lo + 1e-300)
    for s in range(entry.a, entry.b):
        factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
        addend.weight += cell.weight * factor
        addend.stiffness += cell.stiffness * factor * factor
        addend.blame += blame * abs(factor) * (addend.hi - addend.lo)
    return float(cell.weight * entry.number)


@inline
def _pass_product(cell: Any, a: Any, b: Any) -> float:
    """The mean of McCormick's two planes: (a - its middle)(b - its middle) is within r_a r_b."""
    a_mid, a_radius = 0.5 * (a.lo + a.hi), 0.5 * (a.hi - a.lo)
    b_mid, b_radius = 0.5 * (b.lo + b.hi), 0.5 * (b.hi - b.lo)
    a.weight += cell.weight * b_mid
    b.weight += cell.weight * a_mid
    a.stiffness += cell.stiffness * b_mid * b_mid
    b.stiffness += cell.stiffness * a_mid * a_mid
    error = abs(cell.weight) * a_radius * b_radius
    through_a, through_b = a_radius * _size(b), b_radius * _size(a)
    blame = cell.blame / (through_a + through_b + 1e-300)
    a.blame += error + blame * through_a
    b.blame += error + blame * through_b
    return float(-cell.weight * a_mid * b_mid - error)


@inline
def _pass_max(cell: Any, a: Any, b: Any) -> float:
    """Any mixture of a and b is below their maximum; max(a - b, 0) is below its secant."""
    lead, lag = a.hi - b.lo, b.hi - a.lo
    if lead <= 0.0 or lag <= 0.0:
        mix, gap = (0.0 if lead <= 0.0 else 1.0), 0.0
    else:
        mix, gap = lead / (lead + lag), lead * lag / (lead + lag)
    a.weight += cell.weight * mix
    b.weight += cell.weight * (1.0 - mix)
    a.stiffness += cell.stiffness * mix
    b.stiffness += cell.stiffness * (1.0 - mix)
    blame = cell.blame + abs(cell.weight) * gap
    through_a, through_b = (a.hi - a.lo) * (mix > 0.0), (b.hi - b.lo) * (mix < 1.0)
    a.blame += blame * through_a / (through_a + through_b + 1e-300)
    b.blame += blame * through_b / (through_a + through_b + 1e-300)
    return float(min(cell.weight, 0.0) * gap)


@inline
def _pass_rate(cell: Any, a: Any, b: Any) -> float:
    in_a, in_b, intercept = plane_above(a, b) if cell.weight < 0.0 else plane_below(a, b)
    a.weight += cell.weight * in_a
    b.weight += cell.weight * in_b
    weight, a_width, b_width = abs(cell.weight), a.hi - a.lo, b.hi - b.lo
    middle = 0.5 * (b.lo + b.hi)
    error = weight * abs(in_a * a.at + in_b * middle + intercept - rate(a.at, middle))
    a.stiffness += (cell.stiffness + weight) * in_a * in_a
    b.stiffness += cell.stiffness * in_b * in_b + weight * in_a * in_a
    through_a, through_b = in_a * a_width, abs(in_b) * b_width
    blame = cell.blame / (through_a + through_b + 1e-300)
    a.blame += blame * through_a + weight * min(through_a * through_a / 16.0, cell.hi - cell.lo)
    b.blame += blame * through_b + error
    size = in_a * _size(a) + abs(in_b) * b.hi + (cell.weight > 0.0)
    return float(cell.weight * intercept - _ALLOWANCE * weight * size)


@inline
def _pass_curve(entry: Any, cell: Any, argument: Any) -> float:
    arc = arc_of(entry, cell, argument)
    sign, weight = math.copysign(1.0, cell.weight), abs(cell.weight)
    t, at = forgiven(argument.at, entry), cell.at
    margin = (arc.hi - arc.lo) * 1e-7
    if not arc.lo + margin <= t <= arc.hi - margin:  # A tangent at the end may be vertical.
        t = min(max(t, arc.lo + margin), arc.hi - margin)
        at = curves.value(arc.kind, arc.power, t)
    rise, intercept = curves.line_below(arc, sign, t, at)
    at_ends = max(sign * arc.at_lo - rise * arc.lo, sign * arc.at_hi - rise * arc.hi)
    error_here = sign * at - rise * t - intercept
    error = max(at_ends - intercept, error_here)
    if not (math.isfinite(rise + intercept) and error_here <= cell.hi - cell.lo):
        rise, intercept, error = 0.0, (cell.lo if sign > 0.0 else -cell.hi), cell.hi - cell.lo
    argument.weight += weight * rise
    bend = sign * curves.second_derivative(arc.kind, arc.power, t, at)
    argument.stiffness += cell.stiffness * rise * rise + (weight * bend if bend > 0.0 else 0.0)
    if bend > 0.0:
        at_ends = min(error, cell.hi - cell.lo) * _TANGENTS_BLAME
        error = max(at_ends, sign * at - rise * t - intercept)
    argument.blame += cell.blame + weight * max(error, 0.0)
    return float(weight * (intercept - _ALLOWANCE * abs(rise) * _size(argument)))
