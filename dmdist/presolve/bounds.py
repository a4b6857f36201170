"""A box round the feasible set, where only linear constraints keep that from being endless."""

import itertools
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import quoted
from dmdist.errors import OptionError, ProblemError
from dmdist.frontend.constraints.implied import (
    Box,
    Range,
    StatedRows,
    narrowed_sum,
    no_rows,
    stated_rows,
)
from dmdist.frontend.problem import Problem
from dmdist.model.expression import MOST_VARIABLES
from dmdist.options import Options
from dmdist.presolve.duality import highs_options, proven_empty, proven_greatest
from dmdist.stopping import check_stop

_ROUNDS = 6
_PADDING, _BITS = 1e-4, 12  # A bound is rounded outwards, so that every machine finds the same.
_LOOSE = 16.0  # A given bound gives way to one that leaves so many times less room.


def enclosing_box(
    problem: Problem, options: Options, box: Box, total: Range
) -> tuple[Floats, Floats, float, float]:
    """Finite lower bounds, upper bounds, and a range for the sum with a finite top."""
    lower, upper = (each.copy() for each in box)
    stated = stated_rows(problem, options, lower)
    if stated is None:
        raise ProblemError(
            f"With over {MOST_VARIABLES // 2:,} variables, give total and finite lower bounds."
        )
    matrix, below, above = map(np.concatenate, zip(no_rows(problem.n), *(r for r, _ in stated)))
    least, most = narrowed_sum((matrix, below, above), box, total)
    rows = np.vstack([matrix, np.ones(problem.n)]), np.append(below, least), np.append(above, most)
    lo, hi = _propagated(*rows, (lower, upper)) or _any_box(box)
    sides = ((-1.0, lo, lower), (1.0, hi, upper))[: 1 + (most == math.inf)]
    # Degenerate multipliers prove an end only once the other variables have theirs.
    for final, (sign, ends, given) in itertools.product((False, True), sides):
        for i in np.flatnonzero(np.isinf(given)).tolist():
            if math.isinf(ends[i]):
                ends[i] = sign * _furthest(problem, rows, (box, (lo, hi)), i, sign, final=final)
            if math.isfinite(ends[i]):
                given[i] = sign * _rounded_up(sign * ends[i])
    # If the rows leave no point any box will do, and the search's set-up names them.
    lower = np.minimum(lower, upper)
    if upper.sum() < least:
        upper = np.maximum(upper, np.where(np.isinf(box[1]), least - lower.sum() + lower, upper))
    if lower.sum() > most:
        lower = np.minimum(lower, np.where(np.isinf(box[0]), most - lower.sum() + lower, lower))
    return lower, upper, least, float(upper.sum()) if most == math.inf else most


def without_loose_bounds(problem: Problem, options: Options, box: Box, total: Range) -> Box:
    """A finite box, with each bound that the linear rows show to be far too loose drawn in."""
    stated = stated_rows(problem, options, box[0]) or []
    whole = np.ones((1, problem.n)), np.array(total[:1]), np.array(total[1:])
    matrix, below, above = map(np.concatenate, zip(whole, *(rows for rows, _ in stated)))
    if (found := _propagated(matrix, below, above, box)) is None:
        return box
    lo, hi = (
        sign * np.array(list(map(_rounded_up, sign * end))) for sign, end in zip((-1, 1), found)
    )
    loose = box[1] - box[0] > _LOOSE * (hi - lo)
    return np.where(loose, np.maximum(lo, box[0]), box[0]), np.where(
        loose, np.minimum(hi, box[1]), box[1]
    )


def _propagated(matrix: Floats, below: Floats, above: Floats, box: Box) -> Box | None:
    """Each row limits its terms, given the least that the others add. None if nothing is left."""
    matrix, sides, (lo, hi) = np.vstack([matrix, -matrix]), np.append(above, -below), box
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            check_stop()
            terms = np.where(matrix == 0, 0.0, matrix * np.where(matrix > 0, lo, hi))
            endless = np.isinf(terms)
            terms[endless] = 0.0
            rounding = 1e-12 * (np.abs(terms).sum(axis=1) + np.abs(sides))
            room = (sides + rounding - terms.sum(axis=1))[:, None] + terms
            ends = np.where(endless.sum(axis=1)[:, None] > endless, math.inf, room) / matrix
            hi = np.minimum(hi, np.where(matrix > 0, ends, math.inf).min(axis=0))
            lo = np.maximum(lo, np.where(matrix < 0, ends, -math.inf).max(axis=0))
            if (lo > hi).any():
                return None
    return lo, hi


def _any_box(box: Box) -> Box:
    lo = np.where(np.isfinite(box[0]), box[0], np.minimum(box[1], 0.0) - 1.0)
    return lo, np.where(np.isfinite(box[1]), box[1], lo + 1.0)


def _furthest(
    problem: Problem, rows: StatedRows, boxes: tuple[Box, Box], i: int, sign: float, *, final: bool
) -> float:
    """A proven bound on sign times a variable. The boxes are the given one and the best known."""
    costs = sign * np.eye(1, problem.n, i)[0]
    end = proven_greatest(costs, rows, boxes[0])
    end = end if end < math.inf else proven_greatest(costs, rows, boxes[1])
    if end < math.inf:
        return max(end, _padded(costs, rows, boxes[0]))
    if not final and math.isfinite(_padded(costs, rows, boxes[0])):
        return end
    if proven_empty(rows, boxes[0]):
        return float(sign * _any_box(boxes[0])[sign > 0][i])
    move, bound = ("rise", "upper") if sign > 0 else ("fall", "lower")
    raise OptionError(
        f"The feasible set is unbounded: {quoted(problem.names[i])} can {move} without end, as "
        f"far as can be shown. Give {bound} bounds, a total, or a linear constraint that holds it."
    )


def _padded(costs: Floats, rows: StatedRows, box: Box) -> float:
    """HiGHS's own greatest value with some room, which is where checkpoints have their box."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # Slow to import, and seldom needed.

    sizes = np.abs(rows[0]).max(axis=1)
    scaled = LinearConstraint(rows[0] / sizes[:, None], rows[1] / sizes, rows[2] / sizes)
    answer = milp(-costs, constraints=scaled, bounds=Bounds(*box), options=highs_options())
    return float(-answer.fun + _PADDING * np.abs(answer.x).max()) if answer.success else -math.inf


def _rounded_up(value: float) -> float:
    mantissa, exponent = math.frexp(value)
    return math.ldexp(math.ceil(mantissa * 2**_BITS), exponent - _BITS)
