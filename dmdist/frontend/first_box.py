"""The box in which a solve starts, where the linear rows leave a variable without a bound."""

import math
from typing import Any, cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.free_trace import FreeTrace, too_many
from dmdist.frontend.request import Beyond, stored
from dmdist.model.model import Model
from dmdist.polytope.domain import Box
from dmdist.polytope.transform import Transform
from dmdist.presolve.extent.boxes import WIDE, far_sides, padded, trial_box
from dmdist.presolve.extent.enclosure import Enclosure, enclosure
from dmdist.presolve.extent.free_model import FreeModel


def is_as_good_as_open(free: FreeTrace, simplex: Model, transform: Transform) -> bool:
    """Whether nonlinear constraints have a box so wide that it may stand for no bounds at all."""
    if not (transform.slack and free.fits):
        return False
    lo, hi = map(transform.back, simplex.domain.box())
    is_wide = (hi - lo).max() > WIDE and free.has_nonlinear_constraints
    return bool(is_wide and far_sides(free.model, (lo, hi)).any())


def first_box(free: FreeTrace, x0: Any) -> Beyond:
    """The box that the constraints prove, if that is not far too wide; or else a trial box."""
    if not free.fits:
        raise too_many()
    model = free.model
    found = enclosure(model, math.inf, None, 0, by_lp=False)
    if found.box is None:  # Any box will do, and its search finds the constraints to name.
        return Beyond.proven_by(trial_box(model, model.box, None, 0), math.inf)
    return trial_in(model, found, np.array(x0) if np.shape(x0) == (model.n,) else None, 0)


def trial_in(free: FreeModel, found: Enclosure, near: Floats | None, trials: int) -> Beyond:
    """A trial box in an enclosure, with what that shows of the points beyond it."""
    outer = cast(Box, found.box)
    if not far_sides(free, outer).any():
        return Beyond.proven_by(padded(free, outer), found.cutoff)
    box = trial_box(free, outer, near, trials)
    # Clipping one variable narrows others, whose new bounds are no more proven than its own.
    proven = np.minimum(box[0], outer[0]), np.maximum(box[1], outer[1])
    if np.array_equal(proven, box):
        return Beyond.proven_by(box, found.cutoff)
    return Beyond(stored(box), stored(proven), found.bound, trials)
