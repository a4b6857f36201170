"""A formula as data, and the forward passes over it. One kernel serves every formula.

The first n entries are the variables and the last is the objective. An entry's operands, a and b,
come before it. For LINEAR, a is a row of `forms`; for any other that is no atom, a:b is a
slice of `addends`. COMPOSITE and SLACK entries are for the searches that know them.

Infinities are values like any other, as they are in NumPy. Intervals hold for the points of a box
at which the formula is defined.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, SINGLE_EPSILON, Floats
from dmdist.atoms.base import Arc
from dmdist.atoms.table import (
    ABOVE,
    AT_LEAST,
    EIGENVALUE,
    ENSEMBLE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    LINEAR,
    SLACK,
    SUM,
    bivariate_partials,
    bivariate_span,
    bivariate_value,
    curve_derivatives,
    curve_span,
    curve_value,
)
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import sum_of
from dmdist.polytope.domain import Domain, resolution
from dmdist.polytope.duplicates import DuplicateColumns
from dmdist.tape.eigenvalues import (
    diagonalise,
    eigenvalue_range,
    elements_of,
    pass_to_elements,
    size_of_matrix,
)
from dmdist.tape.limits import LIMIT
from dmdist.tape.order_statistics import AT, HI, LO, order_statistic, share_out
from dmdist.tape.trees import NO_TREES, ensemble_range, ensemble_value

ENTRY = np.dtype(
    [(name, np.int64) for name in ("kind", "a", "b")]
    # `number` is a constant term, a rank, an atom's p, or an ensemble's first root. A curve is
    # undefined below `start`. An argument less than `grace` below that, or below a pole, may be
    # there by rounding alone.
    + [(name, np.float64) for name in ("number", "start", "grace")]
    + [("has_pole", np.int64)]
)
ADDEND = record_type("entry", "factor")

FORGIVEN = 256.0 * EPSILON
"""An argument's rounding error may be this much of its sensitivity."""
_OUTWARD = 4.0 * EPSILON


class Tape(NamedTuple):
    """A formula as an array of entries. `ranks[r]` sorts the variables by `forms[r]`."""

    entries: Any
    addends: Any
    forms: Floats
    ranks: Any
    limits: Any = np.zeros(0, dtype=LIMIT)
    trees: Any = NO_TREES

    @property
    def work(self) -> int:
        """About how many operations one pass takes."""
        return len(self.entries) + len(self.addends) + self.forms.size + len(self.trees) // 2

    @property
    def evaluation_work(self) -> int:
        """About how many operations a value takes, a function counting as many."""
        return self.work + 12 * len(self.entries)

    def moments(self) -> list[float]:
        """A few moments of its numbers, which tell one tape from another."""
        parts = [self.entries["number"], self.addends["factor"], self.forms.ravel()]
        parts += [np.arctan(self.trees["number"])] if len(self.trees) else []
        return [float(np.abs(part) @ np.sqrt(np.arange(1, len(part) + 1))) for part in parts]

    @property
    def jumps(self) -> bool:
        """Whether it holds a comparison."""
        kinds = self.entries["kind"]
        return bool(((kinds == ABOVE) | (kinds == AT_LEAST)).any())

    @property
    def precision(self) -> float:
        """The relative rounding of the code behind it: more if a model there works in 32 bits."""
        return SINGLE_EPSILON if self.trees["single"].any() else EPSILON

    def duplicates(self, domain: Domain) -> DuplicateColumns:
        """The variables that occur in the linear forms alone, grouped by their coefficients."""
        n = len(domain.lo)
        functions = self.entries[self.entries["kind"] >= FIRST_BIVARIATE]
        uses = self.addends["entry"], functions["a"], functions["b"], self.limits["entry"]
        counts = np.bincount(np.concatenate(uses), minlength=n)
        return DuplicateColumns.among(np.flatnonzero(counts[:n] == 0), self.forms.T, domain)


def of_kind(entries: Any, *kinds: int) -> Any:
    """Whether each entry is of one of these kinds."""
    return (entries["kind"][:, None] == kinds).any(axis=1)


@inline
def is_opaque(entry: Any) -> bool:
    """Whether it has an interval and no slope, as a slack and an ensemble of trees have."""
    return bool(entry.kind == SLACK or entry.kind == ENSEMBLE)


@shared
def evaluate_at(tape: Tape, cells: Any, u: Floats, divisor: float) -> float:
    """The objective at a point, NaN if it is undefined. Leaves each entry's value in its cell."""
    n = len(u)
    for i in range(n):
        cells[i].at = u[i] / divisor
    for k in range(n, len(cells)):
        at = value_of(tape, cells, n, tape.entries[k])
        if math.isnan(at):
            return math.nan
        cells[k].at = at
    return float(cells[len(cells) - 1].at)


@inline
def value_of(tape: Tape, cells: Any, n: int, entry: Any) -> float:
    """An entry's value, given those of the entries before it."""
    at = entry.number
    if entry.kind == LINEAR:
        for i in range(n):
            at += tape.forms[entry.a, i] * cells[i].at
    elif entry.kind == SUM:
        for s in range(entry.a, entry.b):
            at += tape.addends[s].factor * cells[tape.addends[s].entry].at
    elif entry.kind >= FIRST_CURVE:
        at = curve_value(entry.kind, argument_at(tape, cells, n, entry), entry.number)
    elif entry.kind >= FIRST_BIVARIATE:
        at = bivariate_value(entry.kind, cells[entry.a].at, cells[entry.b].at, entry.number)
    elif entry.kind == ENSEMBLE:
        at = ensemble_value(tape.trees, tape.addends[entry.a : entry.b], int(entry.number), cells)
    elif entry.kind == SLACK:
        at = 0.0
    elif entry.kind == EIGENVALUE:
        elements, order = elements_of(tape.addends, entry, cells)
        at = diagonalise(elements, order, False)
    else:
        at = order_statistic(tape.addends, entry, cells, AT)[0]
    return float(at)


@inline
def argument_at(tape: Tape, cells: Any, n: int, entry: Any) -> float:
    """A curve's argument at the point, put back on its edge if only rounding has it below."""
    t = cells[entry.a].at
    if entry.grace > 0.0 and t < 0.0:
        edge = 0.0 if entry.start == -math.inf else entry.start
        doubtful = edge - entry.grace <= t < edge
        if doubtful and edge - t <= FORGIVEN * sensitivity(tape, cells, n, entry.a):
            return edge
    return float(t)


@shared
def sensitivity(tape: Tape, cells: Any, n: int, last: int) -> float:
    """How far an entry's value at the point moves, if every step to it errs by a share of 1.

    So this times the precision bounds its rounding error. The cells' weights are used up.
    """
    for k in range(max(last + 1, n)):
        cells[k].weight = 0.0
    cells[last].weight = 1.0
    size = 0.0
    for k in range(last, -1, -1):
        entry, weight = tape.entries[k], cells[k].weight
        if weight == 0.0 or not math.isfinite(cells[k].at):
            continue
        rounded = abs(cells[k].at)
        if entry.kind == LINEAR:
            for i in range(n):
                cells[i].weight += weight * tape.forms[entry.a, i]
                rounded += abs(tape.forms[entry.a, i] * cells[i].at)
        elif entry.kind == SUM:
            for s in range(entry.a, entry.b):
                factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
                addend.weight += weight * factor
                rounded += abs(factor * addend.at)
        elif is_opaque(entry):
            pass
        elif entry.kind == EIGENVALUE:
            elements, order = elements_of(tape.addends, entry, cells)
            rounded += size_of_matrix(elements, order)
            pass_to_elements(elements, order, weight, 0.0)
        elif SUM < entry.kind < FIRST_BIVARIATE:
            rounded += order_statistic(tape.addends, entry, cells, AT)[1]
            share_out(tape.addends, entry, cells, weight, 0.0)
        elif entry.kind >= FIRST_CURVE:
            t = max(cells[entry.a].at, entry.start)
            slope = curve_derivatives(entry.kind, t, cells[k].at, entry.number)[0]
            _sway(cells[entry.a], weight, slope)
        elif k >= n:
            in_a, in_b = bivariate_partials(entry.kind, cells[entry.a].at, cells[entry.b].at)
            _sway(cells[entry.a], weight, in_a)
            _sway(cells[entry.b], weight, in_b)
        size += abs(weight) * rounded
    return size if math.isfinite(size) else 0.0


@inline
def _sway(operand: Any, weight: float, slope: float) -> None:
    if math.isfinite(slope):
        operand.weight += weight * slope


@inline
def arc_of(entry: Any, cell: Any, argument: Any) -> Arc:
    """A one-argument entry over the part of its argument's interval where it is defined."""
    lo, hi = argument.lo, argument.hi
    if entry.grace > 0.0 and lo <= 0.0:
        lo = 0.0 if entry.has_pole and lo >= -argument.padding else max(lo, entry.start)
        hi = max(hi, lo)
    return Arc(entry.number, lo, hi, cell.at_lo, cell.at_hi)


@shared
def enclose(tape: Tape, cells: Any, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Finds an interval for each entry over the box. True if all are finite and defined there."""
    regular, spare = True, enclose_variables(cells, lo, hi, domain)
    for k in range(len(lo), len(cells)):
        regular &= enclose_entry(tape, cells, k, lo, hi, spare, domain)
    return regular


@inline
def enclose_variables(cells: Any, lo: Floats, hi: Floats, domain: Domain) -> float:
    """Gives the variables their intervals, and returns the mass that `lo` leaves free."""
    for i in range(len(lo)):
        cells[i].lo, cells[i].hi = lo[i] / domain.divisor, hi[i] / domain.divisor
    return max(domain.mass - sum_of(lo), 0.0)


@inline
def enclose_entry(
    tape: Tape, cells: Any, k: int, lo: Floats, hi: Floats, spare: float, domain: Domain
) -> bool:
    """One entry's interval, given those before it. True if it is finite and defined there."""
    entry, cell, defined = tape.entries[k], cells[k], True
    if entry.kind == LINEAR:
        least, most = _form_range(tape, entry, cell, lo, hi, spare, domain)
    elif entry.kind == SUM:
        least, most = _sum_range(tape, entry, cell, cells)
    elif entry.kind >= FIRST_CURVE:
        a = cells[entry.a]
        arc = arc_of(entry, cell, a)
        cell.at_lo = curve_value(entry.kind, arc.lo, arc.p)
        cell.at_hi = curve_value(entry.kind, arc.hi, arc.p)
        least, most = curve_span(entry.kind, arc_of(entry, cell, a))
        defined = arc.lo - a.lo <= a.padding
    elif entry.kind >= FIRST_BIVARIATE:
        least, most = bivariate_span(entry.kind, cells[entry.a], cells[entry.b])
    elif entry.kind == ENSEMBLE:
        operands = tape.addends[entry.a : entry.b]
        least, most = ensemble_range(tape.trees, operands, int(entry.number), cells)
    elif entry.kind == EIGENVALUE:
        least, most = eigenvalue_range(tape.addends, entry, cells)
    else:
        least, most = _ranked_range(tape, entry, cells)
    if math.isfinite(most - least):
        cell.lo, cell.hi = least - _OUTWARD * abs(least), most + _OUTWARD * abs(most)
        return bool(defined)
    cell.lo, cell.hi = _lowered(least, abs(least)), -_lowered(-most, abs(most))
    return False


@routine
def _ranked_range(tape: Tape, entry: Any, cells: Any) -> tuple[float, float]:
    least, size_below = order_statistic(tape.addends, entry, cells, LO)
    most, size_above = order_statistic(tape.addends, entry, cells, HI)
    growth = error_growth(int(entry.number))
    return _lowered(least, growth * size_below), -_lowered(-most, growth * size_above)


@inline
def _lowered(value: float, size: float) -> float:
    """An interval's lower end, less the rounding of terms of this size."""
    if value == math.inf:
        return value
    lowered = value - _OUTWARD * size
    return -math.inf if math.isnan(lowered) else lowered


@inline
def _sum_range(tape: Tape, entry: Any, cell: Any, cells: Any) -> tuple[float, float]:
    least = most = entry.number
    size_below = size_above = abs(entry.number)
    for s in range(entry.a, entry.b):
        factor, addend = tape.addends[s].factor, cells[tape.addends[s].entry]
        low, high = factor * addend.lo, factor * addend.hi
        low, high = (low, high) if low < high else (high, low)
        least, size_below = least + low, size_below + abs(low)
        most, size_above = most + high, size_above + abs(high)
    growth = error_growth(entry.b - entry.a)
    if size_below + size_above < math.inf:
        cell.padding = FORGIVEN * size_below
        return least - _OUTWARD * growth * size_below, most + _OUTWARD * growth * size_above
    cell.padding = FORGIVEN * size_below if size_below < math.inf else 0.0
    return _lowered(least, growth * size_below), -_lowered(-most, growth * size_above)


@inline
def error_growth(terms: int) -> float:
    """How much more a long sum is rounded than a short one: errors add like a random walk."""
    return 1.0 if terms <= 16 else 0.25 * math.sqrt(terms)


@inline
def _form_range(
    tape: Tape, entry: Any, cell: Any, lo: Floats, hi: Floats, spare: float, domain: Domain
) -> tuple[float, float]:
    """The exact range over box and plane: the spare mass goes to the cheapest, or the dearest."""
    n, form, ranks = len(lo), tape.forms[entry.a], tape.ranks[entry.a]
    least = most = size_below = size_above = 0.0
    left_below = left_above = spare
    cost_below, cost_above = form[ranks[0]], form[ranks[n - 1]]
    for r in range(n):
        i, j = ranks[r], ranks[n - 1 - r]
        below, above = min(hi[i] - lo[i], left_below), min(hi[j] - lo[j], left_above)
        left_below, left_above = left_below - below, left_above - above
        cost_below = form[i] if below > 0.0 else cost_below
        cost_above = form[j] if above > 0.0 else cost_above
        low, high = form[i] * (lo[i] + below), form[j] * (lo[j] + above)
        least, size_below = least + low, size_below + abs(low)
        most, size_above = most + high, size_above + abs(high)
    # The spare mass is itself rounded, which costs the coefficient of its last part.
    drift, outward = resolution(domain) / 8.0, _OUTWARD * error_growth(n)
    doubt = outward * size_below + drift * abs(cost_below)
    least = max(least - doubt, form[ranks[0]] * domain.mass)
    most += outward * size_above + drift * abs(cost_above)
    most = min(most, form[ranks[n - 1]] * domain.mass)
    unit, constant = 1.0 / domain.divisor, abs(entry.number)
    least, most = least * unit, most * unit
    cell.padding = FORGIVEN * constant + 4.0 * doubt * unit
    return (
        entry.number + least - _OUTWARD * (constant + abs(least)),
        entry.number + most + _OUTWARD * (constant + abs(most)),
    )
