"""The arrays that the perspective relaxation works on."""

from typing import NamedTuple

import numpy as np

from dmdist.analysis.standard_form import (
    StandardForm,
)
from dmdist.arrays import Floats
from dmdist.polytope.domain import Domain
from dmdist.polytope.rows import Rows
from dmdist.relaxations.perspective.bound import Perspective


class PerspectiveWorkspace(NamedTuple):
    """The objective u'Au, its relaxation, and scratch space."""

    objective: Floats
    domain: Domain
    rows: Rows
    perspective: Perspective
    magnitude: float
    doubt: float
    """How far from convex the objective may be, as a value."""
    highest: float
    """No point of the domain is higher, so a box with a bound above this is empty."""
    improve: bool
    trial: Floats
    pull: Floats
    swaps: Floats
    """For each variable, about what its best swap changes, and its partner in that swap."""

    @classmethod
    def of(
        cls, form: StandardForm, diagonal: Floats, doubt: float, *, improve: bool
    ) -> "PerspectiveWorkspace":
        """Allocates the workspace for a standard form."""
        n, free = len(diagonal), form.domain
        objective, top = form.matrix / free.mass**2, float(form.matrix.diagonal().max())
        perspective = Perspective.of(objective, diagonal / free.mass**2, form)
        highest = top + 1e-6 * (abs(top) + perspective.unit * free.mass)
        where = free._replace(hi=free.box()[1]), Rows(*map(np.array, form.rows))
        sizes, room = (form.magnitude, doubt, highest), (*np.zeros((2, n)), np.zeros((2, n)))
        return cls._make((objective, *where, perspective, *sizes, improve, *room))
