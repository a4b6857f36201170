"""A formula's constraints as rows on a box. A nonlinear one has a row for each of its sides.

Such a row is the constraint's own linear underestimator, so it errs by the square of the box's
width, as the objective's does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, shared
from dmdist.linalg.vectors import fill
from dmdist.polytope.domain import Domain
from dmdist.polytope.dual_simplex import DualSimplex, narrow_by_rows
from dmdist.polytope.rows import Rows
from dmdist.relaxations.mccormick.underestimator import underestimate
from dmdist.tape.entries import Tape, enclose
from dmdist.tape.limits import linear_rows, may_bind
from dmdist.tape.propagation import narrow_by_limits

_LOW_SCORE = 0.3  # Of the lack.


class ConstraintRows(NamedTuple):
    """Nonlinear constraints' rows come first. `scores` has each variable's part in their errors."""

    simplex: DualSimplex
    scores: Floats

    @classmethod
    def of(cls, tape: Tape, domain: Domain) -> "ConstraintRows":
        """Allocates the workspace for a tape's constraints."""
        n, linear = len(domain.lo), linear_rows(tape)
        count = 2 * (len(tape.limits) - len(linear.least))
        margins = tape.limits["margin"][: count // 2].repeat(2)
        nonlinear = Rows(
            np.zeros((count, n)), np.full(count, -math.inf), np.full(count, math.inf), margins
        )
        linear = linear._replace(matrix=linear.matrix / domain.divisor)
        return cls(DualSimplex.of(Rows.joined(nonlinear, linear)), np.zeros((count, n)))


@shared
def narrow_box(
    tape: Tape, cells: Any, model: ConstraintRows, box: tuple[Floats, Floats], domain: Domain
) -> bool:
    """Trims a box by the constraints. False if no point is left."""
    lo, hi = box
    if not narrow_by_rows(model.simplex, len(model.scores), lo, hi, domain):
        return False
    if len(model.scores):
        enclose(tape, cells, lo, hi, domain)
        return narrow_by_limits(tape, cells, lo, hi, domain)
    return True


@shared
def linearise(tape: Tape, cells: Any, model: ConstraintRows, divisor: float) -> bool:
    """Fills in the rows, after both forward passes. Returns whether any constraint may bind."""
    rows, n, binding = model.simplex.rows, model.scores.shape[1], False
    for k in range(len(model.scores)):
        limit, sign = tape.limits[k // 2], 1.0 - 2.0 * (k % 2)
        rows.most[k] = math.inf
        fill(model.scores[k], 0.0)
        if may_bind(limit, cells, sign):
            side = limit.most if sign > 0.0 else -limit.least
            room = side - underestimate(tape, cells, n, limit.entry, sign)
            for i in range(n):
                rows.matrix[k, i], model.scores[k, i] = cells[i].weight / divisor, cells[i].score
                room = room if math.isfinite(cells[i].weight) else math.nan
            rows.most[k] = room + 1e-15 * abs(side) if math.isfinite(room) else math.inf
        if rows.most[k] == math.inf:
            fill(rows.matrix[k], 0.0)
    for c in range(len(tape.limits)):
        binding |= may_bind(tape.limits[c], cells, 1.0) or may_bind(tape.limits[c], cells, -1.0)
    return binding


@inline
def add_row_scores(model: ConstraintRows, cells: Any, lack: float) -> None:
    """Adds each row's errors times its multiplier. If that explains little, clears the scores."""
    (count, n), total = model.scores.shape, 0.0
    for i in range(n):
        for k in range(count):
            cells[i].score += model.simplex.multipliers[k] * min(model.scores[k, i], 1e200)
        total += cells[i].score
    if count and not total > _LOW_SCORE * lack:
        for i in range(n):
            cells[i].score = 0.0
