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
from dmdist.polytope.bounds import check_not_empty, counts_above, remedy_on_grid
from dmdist.polytope.domain import Box
from dmdist.polytope.transform import Transform
from dmdist.presolve.chain import Reduction

_MIXED = 1024.0  # Variables whose ranges differ by more than this get units of their own.


def reach_of(box: Box) -> Floats:
    """How far each variable ranges, once any negative lower bound is shifted to 0."""
    return np.asarray(box[1] - np.minimum(box[0], 0.0))


def spans_scales(box: Box) -> bool:
    """Whether the variables' ranges are of very different sizes."""
    reach = reach_of(box)
    return bool(reach.max() > _MIXED * reach[reach > 0].min(initial=math.inf))


def has_binding_total(model: Model) -> bool:
    """Whether the sum row says more than the bounds do."""
    least, most = model.rows.total
    return bool(least > -math.inf or most < model.upper.sum())


def scale_columns(model: Model) -> Reduction | None:
    """Measures each variable in a power of two near its range, where no sum ties them together."""
    box, rows = (model.lower, model.upper), model.rows.others
    if model.integer.any() or has_binding_total(model) or not spans_scales(box):
        return None
    scale = np.exp2(np.ceil(np.log2(np.where(reach_of(box) > 0, reach_of(box), 1.0))))
    lower, upper = model.lower / scale, model.upper / scale
    scaled = model.with_rows(rows._replace(matrix=rows.matrix * scale), (-math.inf, upper.sum()))
    transform = Transform(np.zeros(model.n), scale=scale)
    return Reduction(replace(scaled, lower=lower, upper=upper), (transform,))


def shift_and_add_slack(model: Model) -> Reduction:
    """Shifts negative lower bounds to 0, and adds a variable that makes up a range of totals."""
    (least, most), lower, upper = model.rows.total, model.lower, model.upper
    integer, divisor = bool(model.integer.any()), model.divisor
    if integer:  # In counts, where -0.07 * 100 is meant to be -7.
        lower, least = counts_above(lower * divisor), float(counts_above(least * divisor))
        upper, most = -counts_above(-upper * divisor), round(most * divisor)
        check_not_empty(lower, upper, (least, most), 0.0, remedy_on_grid(most))
    shift = np.minimum(lower, 0.0)
    lower, upper, mass = lower - shift, upper - shift, most - shift.sum()
    if not mass <= (MAX_M if integer else MOST_TOTAL):
        raise OptionError(
            f"total and the negative lower bounds span {mass:.3g}{' counts' * integer}, "
            "which is too much. Bring lower nearer to 0."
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
        integer=np.full(len(lower), integer),
    )
    return Reduction(
        shifted, (Transform(shift / divisor + 0.0, slack, divisor * integer, total=total),)
    )
