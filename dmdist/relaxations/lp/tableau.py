"""A node's LP, and the dual simplex method on it.

Its unknowns are x and the tape's nonlinear entries. A vertex is where as many cuts are active as
there are unknowns, less one for the plane. The tableau has a row for every entry: how it changes
with each active cut's slack, and last its value. No bound rests on any of this: see `certificate`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import size_of
from dmdist.atoms.table import LINEAR, SUM
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import fill
from dmdist.tape.composites import Composites
from dmdist.tape.entries import Tape

NOTE = record_type(
    "",
    "unit first_width",  # A scale for its cuts' slacks, and its width at the root.
    "multiplier",  # Of a constraint: about how much the objective rises with its excess.
    "carried",  # The part of its weight that its own cuts take.
    "rise fall",  # How much the objective may do so with it, whatever the multipliers.
    "kink",  # Where a cut would settle a maximum; else NaN.
)
EFFORT = record_type("work limit visits", "credit")  # The work that bound tightening may take.
OPTIMAL, CUT_OFF, INFEASIBLE, UNFINISHED = range(4)

_FEASIBLE, _ROUNDING = 1e-10, 2e-15  # Shares of an entry's width, and of its size.
_LEAST_PIVOT, _TIE, _DUST = 1e-9, 1e-13, 1e-15


class Cut(NamedTuple):
    """own * entry >= in_a * a + in_b * b + constant. A bound has no a or b."""

    entry: int
    a: int
    b: int
    own: float
    in_a: float
    in_b: float
    constant: float


CUT = np.dtype([(name, kind) for name, kind in Cut.__annotations__.items()])


class NodeLP(NamedTuple):
    """`active` has one place more, for the cut that is to enter; `rates` is that cut's row."""

    tape: Tape
    composites: Composites
    cells: Any
    notes: Any
    tableau: Floats
    active: Any
    pool: Any
    rates: Floats
    nonzeros: Ints
    effort: Any


@inline
def is_linear(entry: Any) -> bool:
    """Whether an entry is no unknown of its own."""
    return bool(entry.kind == LINEAR or entry.kind == SUM)


@inline
def store(place: Any, cut: Any, scale: float) -> None:
    """Writes a multiple of a cut. A power of two leaves it exact."""
    place.entry, place.a, place.b = cut.entry, cut.a, cut.b
    place.own, place.constant = scale * cut.own, scale * cut.constant
    place.in_a, place.in_b = scale * cut.in_a, scale * cut.in_b


@inline
def slack_of(cut: Any, tableau: Floats) -> float:
    """A cut's slack at the vertex."""
    last = tableau.shape[1] - 1
    sides = cut.in_a * tableau[cut.a, last] + cut.in_b * tableau[cut.b, last] + cut.constant
    return float(cut.own * tableau[cut.entry, last] - sides)


@inline
def bound_of(k: int, cell: Any, sign: float) -> Cut:
    """The lower end of an entry's interval as a cut, or for -1 the upper."""
    return Cut(k, k, k, sign, 0.0, 0.0, cell.lo if sign > 0.0 else -cell.hi)


@routine
def start_afresh(lp: NodeLP, n: int, basic: int, total: float) -> None:
    """The vertex where each unknown is at the bound that its weight favours.

    The variables' weights are relative to that of `basic`, which takes up the rest of the total.
    """
    tape, cells, tableau = lp.tape, lp.cells, lp.tableau
    last, j = tableau.shape[1] - 1, 0
    for p in range(len(lp.pool)):
        lp.pool[p].own = 0.0
    fill(tableau[basic], 0.0)
    tableau[basic, last] = total
    for k in range(len(cells)):
        cell = cells[k]
        unit = 2.0 ** np.rint(math.log2(max(cell.hi - cell.lo, 1e-6 * size_of(cell), 1e-100)))
        lp.notes[k].unit = unit if k >= n else 2.0 ** np.rint(math.log2(total))
    for c in range(len(tape.limits)):  # An equality has no width to go by.
        note = lp.notes[tape.limits[c].entry]
        note.unit = max(note.unit, 2.0 ** np.rint(math.log2(1e-3 * tape.limits[c].spread)))
    for k in range(len(cells)):
        entry, cell, row = tape.entries[k], cells[k], tableau[k]
        if k == basic:
            continue
        fill(row, 0.0)
        if is_linear(entry):
            row[last] = entry.number
            for s in range(n if entry.kind == LINEAR else entry.b - entry.a):
                if entry.kind == LINEAR:
                    _add(row, tape.forms[entry.a, s], tableau[s])
                else:
                    addend = tape.addends[entry.a + s]
                    _add(row, addend.factor, tableau[addend.entry])
            continue
        sign = 1.0 if cell.weight >= (cells[basic].weight if k < n else 0.0) else -1.0
        store(lp.active[j], bound_of(k, cell, sign), 1.0 / lp.notes[k].unit)
        row[j], row[last] = sign * lp.notes[k].unit, cell.lo if sign > 0.0 else cell.hi
        if k < n:
            _add(tableau[basic], -1.0, row)
        j += 1
    lp.effort.work += (tape.forms.size + len(tape.addends) + len(cells)) * last // 4


@inline
def _add(row: Floats, factor: float, other: Floats) -> None:
    if factor != 0.0:
        for j in range(len(row)):
            row[j] += factor * other[j]


@shared
def optimise(lp: NodeLP, enough: float) -> int:
    """Pivots until the vertex keeps the cells' intervals and the pool's cuts, and says why not."""
    tableau = lp.tableau
    while lp.effort.work < lp.effort.limit:
        if tableau[len(tableau) - 1, tableau.shape[1] - 1] >= enough:
            return CUT_OFF
        if not _choose_entering(lp):
            return OPTIMAL
        leaving = _choose_leaving(lp)
        if leaving < 0:
            return INFEASIBLE
        _pivot(lp, leaving)
    return UNFINISHED


@inline
def _choose_entering(lp: NodeLP) -> bool:
    """The cut that is furthest from the vertex, measured in the active cuts' slacks."""
    cells, tableau, pool, furthest = lp.cells, lp.tableau, lp.pool, 0.0
    last = tableau.shape[1] - 1
    for k in range(len(cells) - 1):
        at, cell = tableau[k, last], cells[k]
        if not cell.lo <= at <= cell.hi:
            furthest = _consider(lp, bound_of(k, cell, 1.0 if at < cell.lo else -1.0), furthest)
    for p in range(len(pool)):
        cut = pool[p]
        if cut.own != 0.0 and slack_of(cut, tableau) < 0.0:
            copied = Cut(cut.entry, cut.a, cut.b, cut.own, cut.in_a, cut.in_b, cut.constant)
            furthest = _consider(lp, copied, furthest)
    lp.effort.work += 2 * len(cells) + 3 * len(pool) + 4 * last + 50
    return furthest > 0.0


@inline
def _consider(lp: NodeLP, cut: Cut, furthest: float) -> float:
    tableau, cell = lp.tableau, lp.cells[cut.entry]
    last, violation = tableau.shape[1] - 1, -slack_of(cut, tableau)
    unit = lp.notes[cut.entry].unit
    blur = _ROUNDING * (size_of(cell) + abs(cut.constant) + unit)
    if not violation > _FEASIBLE * (cell.hi - cell.lo) + blur:
        return furthest
    own, a, b, length = tableau[cut.entry], tableau[cut.a], tableau[cut.b], 1e-300
    for j in range(last):
        rate = cut.own * own[j] - cut.in_a * a[j] - cut.in_b * b[j]
        length += rate * rate
    lp.effort.work += last
    if not violation * violation > furthest * length:
        return furthest
    store(lp.active[last], cut, 1.0 / unit)
    return violation * violation / length


@inline
def _choose_leaving(lp: NodeLP) -> int:
    """By Harris's test, the largest pivot among nearly tied ratios; or -1."""
    tableau, rates = lp.tableau, lp.rates
    last, costs = tableau.shape[1] - 1, tableau[len(tableau) - 1]
    least, tie = _LEAST_PIVOT * _fill_rates(lp), _TIE * lp.notes[len(tableau) - 1].unit
    reach, leaving = math.inf, -1
    for j in range(last):
        if rates[j] > least:
            reach = min(reach, (max(costs[j], 0.0) + tie) / rates[j])
    for j in range(last):
        if rates[j] > least and costs[j] <= reach * rates[j]:
            least, leaving = rates[j], j
    return leaving


@inline
def _fill_rates(lp: NodeLP) -> float:
    """Writes the row of the cut that is to enter, and returns its largest rate."""
    tableau, rates, last = lp.tableau, lp.rates, lp.tableau.shape[1] - 1
    cut, largest = lp.active[last], 0.0
    own, a, b = tableau[cut.entry], tableau[cut.a], tableau[cut.b]
    for j in range(last):
        rate = cut.own * own[j] - cut.in_a * a[j] - cut.in_b * b[j]
        rates[j] = rate if abs(rate) > 8.0 * _DUST * (abs(cut.own * own[j]) + 0.125) else 0.0
        largest = max(largest, abs(rate))
    rates[last] = slack_of(cut, tableau)
    return largest


@inline
def exchange(lp: NodeLP, leaving: int) -> None:
    """Makes the cut that is to enter active in place of another, unless its rate is dust."""
    _fill_rates(lp)
    if lp.rates[leaving] != 0.0:
        _pivot(lp, leaving)


@routine
def _pivot(lp: NodeLP, leaving: int) -> None:
    tableau, rates, nonzeros, count = lp.tableau, lp.rates, lp.nonzeros, 0
    for j in range(len(rates)):
        nonzeros[count] = j
        count += rates[j] != 0.0
    sparse, inverse, changed = 5 * count < len(rates), 1.0 / rates[leaving], 0
    for k in range(len(tableau)):
        row, factor = tableau[k], 0.0
        if abs(row[leaving]) > _DUST * lp.notes[k].unit:
            factor, changed = row[leaving] * inverse, changed + 1
            if sparse:
                for s in range(count):
                    row[nonzeros[s]] -= factor * rates[nonzeros[s]]
            else:
                _add(row, -factor, rates)
        row[leaving] = factor
    store(lp.active[leaving], lp.active[len(rates) - 1], 1.0)
    lp.effort.work += changed * (4 + min(count, len(rates) // 5)) + 2 * len(tableau)
