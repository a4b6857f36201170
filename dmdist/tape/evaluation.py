"""A tape's values and intervals, for the set-up to look at."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import COMPOSITE
from dmdist.compiler.kernels import kernel
from dmdist.display.text import point_text
from dmdist.errors import UndefinedError
from dmdist.polytope.domain import Domain, tighten
from dmdist.stopping import check_stop
from dmdist.tape.composites import BODY, Composites, enclose_any
from dmdist.tape.convex_pieces import cut_into_pieces
from dmdist.tape.entries import FORGIVEN, Tape, enclose, enclose_variables, evaluate_at, sensitivity
from dmdist.tape.propagation import narrow_by_limits

_WORK_A_CALL = 300_000  # Uncompiled, a fraction of a second.
_ROUNDING = -1  # In place of an entry.


def evaluate(tape: Tape, points: Floats) -> Floats:
    """The objective at each point; NaN where it is undefined."""
    return evaluate_entries(tape, points, np.array([len(tape.entries) - 1]))[0]


def rounding_at(tape: Tape, points: Floats) -> Floats:
    """How far rounding may move the objective at each point, or the code behind it."""
    share = max(FORGIVEN, 4.0 * tape.precision)
    return share * evaluate_entries(tape, points, np.array([_ROUNDING]))[0]


def value_and_sensitivity(tape: Tape, x: Floats) -> tuple[float, float]:
    """The objective at a point, and what the precision is multiplied by in its rounding."""
    wanted = np.array([len(tape.entries) - 1, _ROUNDING])
    value, size = evaluate_entries(tape, x[None, :], wanted)[:, 0].tolist()
    return value, size


def value_and_gradient(tape: Tape, x: Floats, entry: int) -> tuple[float, Floats]:
    """The value and the gradient of one entry. At a kink it is the gradient of one side."""
    if entry < len(x):
        return float(x[entry]), np.eye(1, len(x), entry)[0]
    cells, values = np.zeros(entry + 1, dtype=CELL), np.empty((1, 2))
    _evaluate(tape, cells, np.array(x[None, :]), np.array([entry, _ROUNDING]), values)
    return float(values[0, 0]), cells["weight"][: len(x)]


def values_and_gradients(tape: Tape, x: Floats, entries: Ints) -> tuple[Floats, Floats]:
    """The values of some entries, and a row for each one's gradient. All are NaN if any is."""
    cells, rows = np.zeros(len(tape.entries), dtype=CELL), np.empty((len(entries), len(x) + 1))
    _differentiate(tape, cells, np.array(x, dtype=np.float64), np.array(entries), rows)
    return rows[:, -1], rows[:, :-1]


def evaluate_entries(tape: Tape, points: Floats, wanted: Ints) -> Floats:
    """A row of values for each wanted entry."""
    points, wanted = np.array(points, dtype=np.float64, order="C"), np.array(wanted)
    cells, values = np.zeros(len(tape.entries), dtype=CELL), np.empty((len(points), len(wanted)))
    batch = 1 + _WORK_A_CALL // tape.work
    for first in range(0, len(points), batch):
        check_stop()
        _evaluate(tape, cells, points[first : first + batch], wanted, values[first:])
    return values.T


def cells_over(tape: Tape, domain: Domain, composites: Composites | None = None) -> Any:
    """The cells, with each entry's interval over the whole domain.

    Without the survey of its composites, only what comes before them is right.
    """
    cells = np.zeros(len(tape.entries), dtype=CELL)
    if composites is None:
        count = np.count_nonzero(tape.entries["kind"] == COMPOSITE)
        composites = cut_into_pieces([], [])._replace(bodies=np.zeros(count, dtype=BODY))
    _enclose(tape, composites, cells, domain.box(), domain)
    return cells


@kernel
def narrow_by_constraints(tape: Tape, cells: Any, lo: Floats, hi: Floats, domain: Domain) -> bool:
    """Trims a box by the intervals that the constraints allow. False if no point is left."""
    enclose(tape, cells, lo, hi, domain)
    return narrow_by_limits(tape, cells, lo, hi, domain)


@kernel
def _evaluate(tape: Tape, cells: Any, points: Floats, wanted: Ints, values: Floats) -> None:
    for p in range(len(points)):
        defined = not math.isnan(evaluate_at(tape, cells, points[p], 1.0))
        for w in range(len(wanted)):
            if wanted[w] == _ROUNDING:
                values[p, w] = sensitivity(tape, cells, points.shape[1], len(cells) - 1)
            else:
                values[p, w] = cells[wanted[w]].at if defined else math.nan


@kernel
def _differentiate(tape: Tape, cells: Any, x: Floats, wanted: Ints, rows: Floats) -> None:
    defined, n = not math.isnan(evaluate_at(tape, cells, x, 1.0)), len(x)
    for w in range(len(wanted)):
        if defined:
            sensitivity(tape, cells, n, wanted[w])
        for i in range(n):
            rows[w, i] = cells[i].weight if defined else math.nan
        rows[w, n] = cells[wanted[w]].at if defined else math.nan


@kernel
def _enclose(
    tape: Tape, composites: Composites, cells: Any, corners: tuple[Floats, Floats], domain: Domain
) -> None:
    lo, hi = corners
    tighten(lo, hi, domain)
    box = lo, hi, enclose_variables(cells, lo, hi, domain)
    for k in range(len(lo), len(cells)):
        enclose_any(tape, composites, cells, k, box, domain)


def undefined_near(x: Floats) -> UndefinedError:
    """The error for a formula that has no finite value at a point, or none that can be shown."""
    error = UndefinedError(
        f"The formula is undefined or infinite at or next to {point_text(x.round(14))}. "
        "Keep the search away from there, with lower=1e-9 say, or with upper=."
    )
    error.point = x.round(14)
    return error
