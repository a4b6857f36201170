"""Passes that turn a finite box and a range of totals into a simplex with a box.

The way back of each is a `Transform`, through which the front end traces functions.
"""

import math
from dataclasses import replace

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError
from dmdist.model.model import Model
from dmdist.options import MAX_M, MOST_TOTAL
from dmdist.polytope.bounds import check_not_empty, remedy_on_grid, rounding_of_sum, whole_box
from dmdist.polytope.domain import Box
from dmdist.polytope.transform import Transform
from dmdist.presolve.chain import Reduction

_MIXED = 1024.0  # Variables whose ranges differ by more than this get units of their own.
_MOST_WITH_INTEGERS = 1e12  # Past this the rounding of the sum nears a unit.


def reach_of(box: Box) -> Floats:
    """How far each variable ranges, once any negative lower bound is shifted to 0."""
    return np.asarray(box[1] - np.minimum(box[0], 0.0))


def spans_scales(box: Box) -> bool:
    """Whether the variables' ranges are of very different sizes."""
    reach = reach_of(box)
    return bool(reach.max() > _MIXED * reach[reach > 0].min(initial=math.inf))


def finite_box(model: Model) -> Box:
    """The bounds, with the upper ones no higher than a finite total allows."""
    lower, total = model.lower, model.total
    room = total - lower.sum() + rounding_of_sum(np.append(lower, lower.sum()), total)
    return lower, np.minimum(model.upper, np.where(np.isfinite(lower), lower, 0.0) + room)


def has_binding_total(model: Model) -> bool:
    """Whether the sum row says more than the bounds do."""
    least, most = model.rows.total
    return bool(least > -math.inf or most < model.upper.sum())


def scale_columns(model: Model) -> Reduction | None:
    """Measures each variable in a power of two near its range, where no sum ties them together."""
    box = model.lower, model.upper
    if model.integer.all() or has_binding_total(model) or not spans_scales(box):
        return None
    reach = np.where((reach_of(box) > 0) & ~model.integer, reach_of(box), 1.0)
    return _in_units(model, np.exp2(np.ceil(np.log2(reach))))


def to_counts(model: Model, divisors: Floats) -> Reduction:
    """Measures each variable that has a grid of its own in steps of that, as an integer."""
    counted = model.changed(upper=finite_box(model)[1], integer=model.integer | (divisors > 0))
    return _in_units(counted, 1.0 / np.where(divisors > 0, divisors, 1.0))


def _in_units(model: Model, scale: Floats) -> Reduction:
    """Rescales the variables, and gives up the sum row."""
    rows = model.rows.others
    lower, upper = whole_box((model.lower / scale, model.upper / scale), model.integer)
    scaled = model.with_rows(rows._replace(matrix=rows.matrix * scale), (-math.inf, upper.sum()))
    transform = Transform(np.zeros(model.n), scale=scale)
    return Reduction(replace(scaled, lower=lower, upper=upper), (transform,))


def shift_and_add_slack(model: Model) -> Reduction:
    """Shifts negative lower bounds to 0, and adds a variable that makes up a range of totals."""
    (least, most), lower, upper = model.rows.total, model.lower, model.upper
    integer, divisor = bool(model.integer.all()), model.divisor
    if integer:  # In counts, where -0.07 * 100 is meant to be -7.
        least, most = map(float, whole_box((least * divisor, most * divisor), True))
    if model.integer.any():
        lower, upper = whole_box((lower * divisor, upper * divisor), model.integer)
        remedy = (
            remedy_on_grid(most) if divisor != 1.0 else "That is in whole numbers. Loosen them."
        )
        rounding = 0.0 if integer else rounding_of_sum(lower, most)
        check_not_empty(lower, upper, (least, most), rounding, remedy)
    shift = np.minimum(lower, 0.0)
    lower, upper, mass = lower - shift, upper - shift, most - shift.sum()
    if not mass <= (
        MAX_M if integer else _MOST_WITH_INTEGERS if model.integer.any() else MOST_TOTAL
    ):
        raise OptionError(
            f"total and the negative lower bounds span {mass:.3g}{' counts' * integer}, "
            "which is too much. Bring lower nearer to 0, or give upper bounds that sum to less."
        )
    # A single point has no mass, so its slack is given some.
    ballast, rows = 1.0 * (mass <= 0), model.rows.others.in_terms_of(shift / divisor, 1.0)
    if slack := bool(least < most or ballast):
        lower, upper = np.append(lower, ballast), np.append(upper, ballast + most - least)
        rows = rows._replace(matrix=np.pad(rows.matrix, ((0, 0), (0, 1))))
    total = float((max(mass, 0.0) + ballast) / divisor)
    shifted = model.with_rows(rows, (total, total)).changed(
        lower=lower / divisor,
        upper=upper / divisor,
        integer=np.append(model.integer, np.full(int(slack), integer)),
    )
    return Reduction(
        shifted, (Transform(shift / divisor + 0.0, slack, divisor * integer, total=total),)
    )
