"""Passes that tighten bounds by the linear rows: where there are none, or where they are loose."""

import itertools
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.model.model import Model
from dmdist.polytope.domain import Box, Range
from dmdist.polytope.ranges import StatedRows, narrowed_sum
from dmdist.polytope.rows import Rows
from dmdist.presolve.chain import Reduction
from dmdist.presolve.duality import highs_options, proven_empty, proven_greatest
from dmdist.presolve.simplex import finite_box, has_binding_total, reach_of, spans_scales
from dmdist.stopping import check_stop

_ROUNDS = 6
_PADDING, _BITS = 1e-4, 12  # A bound is rounded outwards, so that every machine finds the same.
_LOOSE = 16.0  # A given bound gives way to one that leaves so many times less room.
_WIDE = 1e4  # Bounds that span more than this are held against the rows.


class NoLinearBoundError(Exception):
    """A variable has no bound that the linear rows prove."""


def is_unbounded(model: Model) -> bool:
    """Whether its bounds and its total alone leave the feasible set without end."""
    return bool(model.total == math.inf or np.isinf(model.lower).any())


def is_wide(model: Model) -> bool:
    """Whether a finite box is so wide, or its sides so unlike, that its bounds may be loose."""
    box = finite_box(model)
    mixed = not has_binding_total(model) and spans_scales(box)
    return mixed or bool(reach_of(box).max() > _WIDE)


def find_sum_row(model: Model) -> Reduction | None:
    """Narrows the total by any other rows on the sum, which may spare the simplex its slack."""
    rows = model.rows.others
    total = narrowed_sum(rows[:3], (model.lower, model.upper), model.rows.total)
    if total == model.rows.total:
        return None
    return Reduction(model.with_rows(rows, total))


def enclose(model: Model) -> Reduction | None:
    """Gives finite bounds to the variables and to their sum, each proven by an LP's multipliers."""
    if not is_unbounded(model):
        return None
    box, stated = (model.lower, model.upper), model.rows.others
    lower, upper = (each.copy() for each in box)
    least, most = narrowed_sum(stated[:3], box, model.rows.total)
    rows = _with_sum_row(stated, (least, most))
    lo, hi = _propagated(*rows, (lower, upper)) or _any_box(box)
    sides = ((-1.0, lo, lower), (1.0, hi, upper))[: 1 + (most == math.inf)]
    # Degenerate multipliers prove an end only once the other variables have theirs.
    for final, (sign, ends, given) in itertools.product((False, True), sides):
        for i in np.flatnonzero(np.isinf(given)).tolist():
            if math.isinf(ends[i]):
                ends[i] = sign * _furthest(rows, (box, (lo, hi)), i, sign, final=final)
            if math.isfinite(ends[i]):
                given[i] = sign * rounded_up(sign * ends[i])
    # If the rows leave no point any box will do, and a later pass names them.
    lower = np.minimum(lower, upper)
    if upper.sum() < least:
        upper = np.maximum(upper, np.where(np.isinf(box[1]), least - lower.sum() + lower, upper))
    if lower.sum() > most:
        lower = np.minimum(lower, np.where(np.isinf(box[0]), most - lower.sum() + lower, lower))
    total = least, float(upper.sum()) if most == math.inf else most
    return Reduction(model.with_rows(stated, total).changed(lower=lower, upper=upper))


def tighten_loose(model: Model) -> Reduction | None:
    """Draws in each bound of a wide box that propagating the rows shows to be far too loose."""
    if not is_wide(model):
        return None
    lower, upper = box = finite_box(model)
    if found := _propagated(*_with_sum_row(model.rows.others, model.rows.total), box):
        lo, hi = (s * np.array(list(map(rounded_up, s * end))) for s, end in zip((-1, 1), found))
        loose = upper - lower > _LOOSE * (hi - lo)
        lower = np.where(loose, np.maximum(lo, lower), lower)
        upper = np.where(loose, np.minimum(hi, upper), upper)
    return cap_total(model.changed(lower=lower, upper=upper))


def cap_total(model: Model) -> Reduction:
    """Lowers the greatest total to the sum of the upper bounds."""
    least, most = model.rows.total
    total = least, max(min(most, float(model.upper.sum())), least)
    return Reduction(model.with_rows(model.rows.others, total))


def _with_sum_row(rows: Rows, total: Range) -> StatedRows:
    matrix = np.vstack([rows.matrix, np.ones(rows.matrix.shape[1])])
    return matrix, np.append(rows.least, total[0]), np.append(rows.most, total[1])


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
    rows: StatedRows, boxes: tuple[Box, Box], i: int, sign: float, *, final: bool
) -> float:
    """A proven bound on sign times a variable. The boxes are the given one and the best known."""
    costs = sign * np.eye(1, rows[0].shape[1], i)[0]
    end = proven_greatest(costs, rows, boxes[0])
    end = end if end < math.inf else proven_greatest(costs, rows, boxes[1])
    if end < math.inf:
        return max(end, _padded(costs, rows, boxes[0]))
    if not final and math.isfinite(_padded(costs, rows, boxes[0])):
        return end
    if proven_empty(rows, boxes[0]):
        return float(sign * _any_box(boxes[0])[sign > 0][i])
    raise NoLinearBoundError


def _padded(costs: Floats, rows: StatedRows, box: Box) -> float:
    """HiGHS's own greatest value with some room, so that no rounding of a row crosses it."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # Slow to import, and seldom needed.

    sizes = np.abs(rows[0]).max(axis=1)
    scaled = LinearConstraint(rows[0] / sizes[:, None], rows[1] / sizes, rows[2] / sizes)
    answer = milp(-costs, constraints=scaled, bounds=Bounds(*box), options=highs_options())
    return float(-answer.fun + _PADDING * np.abs(answer.x).max()) if answer.success else -math.inf


def rounded_up(value: float) -> float:
    """The least number of a few bits that is not below this one."""
    mantissa, exponent = math.frexp(value)
    return math.ldexp(math.ceil(mantissa * 2**_BITS), exponent - _BITS)
