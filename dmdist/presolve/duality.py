"""Bounds on a linear form over rows with free variables, from an LP's multipliers.

For any multipliers y, c'x = y'Ax + (c - A'y)'x, and the sides and the box bound each term. Where a
variable is free, c - A'y has to be exactly 0. So HiGHS only proposes y: it is mended in rational
arithmetic, and the bound is worked out in that too.
"""

import math
import time
from fractions import Fraction
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import alarm
from dmdist.polytope.domain import Box
from dmdist.polytope.ranges import StatedRows
from dmdist.stopping import check_stop

_ROUNDS = 8
_NEAR_ZERO = 1e-9
_LARGEST = 1e15  # HiGHS refuses more, and says so on standard output.


def highs_options() -> dict[str, float]:
    """The options that keep HiGHS within the solve's time limit."""
    check_stop()
    seconds = float(alarm()[0]) - time.monotonic()
    # Where its presolve has run and the solve then stops short, it prints to standard output.
    limit = {"time_limit": max(seconds, 0.0) + 0.01} if seconds < math.inf else {}
    return {"presolve": False, **limit}


def proven_greatest(costs: Floats, rows: StatedRows, box: Box) -> float:
    """A number that costs'x does not pass within the rows and the box; infinite if none shows."""
    multipliers = _multipliers(costs, rows, box)
    return math.inf if multipliers is None else _bound(costs, rows, box, multipliers)


def proven_empty(rows: StatedRows, box: Box) -> bool:
    """Whether Farkas's lemma shows that they leave no point."""
    multipliers = _multipliers(None, rows, box)
    return multipliers is not None and _bound(np.zeros(len(box[0])), rows, box, multipliers) < 0


def _multipliers(costs: Floats | None, rows: StatedRows, box: Box) -> Floats | None:
    """An LP's multipliers, positive at a row's upper side. With no costs it minimises violation."""
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    matrix, below, above = rows
    row_units, units = _equilibrated(rows)
    finite = np.isfinite(np.append(above, below))
    scaled = matrix * units / row_units[:, None]
    sides = np.append(above / row_units, -below / row_units)[finite]
    scaled, bounds = np.vstack([scaled, -scaled])[finite], np.column_stack(box) / units[:, None]
    if costs is None:
        scaled = np.column_stack([scaled, np.full(len(scaled), -1.0)])
        objective, size = np.eye(1, len(units) + 1, len(units))[0], 1.0
        bounds = np.vstack([bounds, [0.0, math.inf]])
    else:
        size = float(np.abs(costs * units).max())
        objective = -costs * units / size
    if not len(sides):
        return np.zeros(len(matrix))
    numbers = np.concatenate([scaled.ravel(), sides, objective, bounds[np.isfinite(bounds)]])
    if not np.abs(numbers).max() < _LARGEST:
        return None
    answer = linprog(objective, scaled, sides, bounds=bounds, options=highs_options())
    check_stop()
    if not answer.success:
        return None
    both = np.zeros(len(finite))
    both[finite] = -answer.ineqlin.marginals
    return np.asarray(size * np.subtract(*both.reshape(2, -1)) / row_units)


def _equilibrated(rows: StatedRows) -> tuple[Floats, Floats]:
    """Powers of two for the rows and the variables, in which the numbers are all near 1."""
    matrix, below, above = rows
    sides = np.abs(np.nan_to_num([below, above], posinf=0.0, neginf=0.0)).max(axis=0)
    sizes = np.column_stack([np.abs(matrix), sides])
    present, logs = sizes > 0, np.log2(np.where(sizes > 0, sizes, 1.0))
    of_columns = np.zeros(sizes.shape[1])
    for _ in range(_ROUNDS):
        check_stop()
        of_rows = ((logs + of_columns) * present).sum(axis=1) / present.sum(axis=1).clip(min=1)
        spare = ((of_rows[:, None] - logs) * present).sum(axis=0)
        of_columns = spare / present.sum(axis=0).clip(min=1)
    # The sides have to keep their unit, so every other unit moves with it.
    of_rows, of_columns = of_rows - of_columns[-1], of_columns[:-1] - of_columns[-1]
    return np.exp2(of_rows.round()), np.exp2(of_columns.round())


def _bound(costs: Floats, rows: StatedRows, box: Box, multipliers: Floats) -> float:
    """The dual bound, rounded up. The multipliers first move so that no free side has a cost."""
    import flint

    (matrix, below, above), (lower, upper) = rows, box
    used = np.flatnonzero((multipliers != 0) | np.isfinite(above - below))
    used = used[np.argsort(-np.abs(multipliers[used]) * np.abs(matrix[used]).max(axis=1))]
    left = costs - multipliers @ matrix
    doubt = _NEAR_ZERO * (np.abs(costs) + np.abs(multipliers) @ np.abs(matrix))
    endless = (np.isinf(upper) & (left >= -doubt)) | (np.isinf(lower) & (left <= doubt))
    columns, y = _exact(matrix[used].T), _exact(multipliers[used, None])
    reduced = _exact(costs[:, None]) - columns * y
    if len(free := np.flatnonzero(endless).tolist()) and len(used):
        table = columns.tolist()
        echelon, rank = flint.fmpq_mat([[*table[j], reduced[j, 0]] for j in free]).rref()
        for row in echelon.tolist()[:rank]:
            if (pivot := next(k for k, entry in enumerate(row) if entry)) < len(used):
                y[pivot, 0] += row[-1]
        reduced = _exact(costs[:, None]) - columns * y
    factors = [*y.entries(), *reduced.entries()]
    ends = zip(factors, np.append(below[used], lower), np.append(above[used], upper))
    terms = [(factor, hi if factor > 0 else lo) for factor, lo, hi in ends if factor]
    if not all(math.isfinite(end) for _, end in terms):
        return math.inf
    total = sum(Fraction(int(factor.p), int(factor.q)) * Fraction(end) for factor, end in terms)
    try:
        return float(total) if float(total) >= total else math.nextafter(float(total), math.inf)
    except OverflowError:
        return math.inf


def _exact(matrix: Floats) -> Any:
    import flint

    check_stop()
    entries = [flint.fmpq(*value.as_integer_ratio()) for value in matrix.ravel().tolist()]
    return flint.fmpq_mat(len(matrix), matrix.shape[1], entries)
