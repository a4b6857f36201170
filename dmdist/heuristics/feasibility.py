"""A tape's constraints at single points, for the steps of a search that run in Python."""

import numpy as np

from dmdist.arrays import Floats
from dmdist.heuristics.restoration import restored
from dmdist.polytope.domain import Domain
from dmdist.polytope.rows import Rows
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate_entries, values_and_gradients
from dmdist.tape.limits import linear_rows


class Feasibility:
    """Checks and restores the feasibility of points in the domain's units."""

    def __init__(self, tape: Tape, domain: Domain) -> None:
        rows = linear_rows(tape)
        self._linear = rows._replace(matrix=rows.matrix / domain.divisor)
        self._tape, self._domain = tape, domain
        self._nonlinear = tape.limits[: len(tape.limits) - len(rows.least)]

    def accepts(self, u: Floats) -> bool:
        """Whether a point keeps them all."""
        if len(limits := self._nonlinear):
            x = u[None, :] / self._domain.divisor
            at = evaluate_entries(self._tape, x, limits["entry"])[:, 0]
            beyond = np.maximum(limits["least"] - at, at - limits["most"])
            if not (beyond <= limits["margin"]).all():
                return False
        return bool(self._linear.admit(u))

    def restored(self, u: Floats, within: Domain) -> Floats:
        """A point nearby that may be feasible."""
        return restored(u, within, self.tangents) if len(self._tape.limits) else u

    def tangents(self, u: Floats) -> Rows:
        """The constraints, made linear at a point."""
        if not len(limits := self._nonlinear):
            return self._linear
        x = u / self._domain.divisor
        at, matrix = values_and_gradients(self._tape, x, limits["entry"])
        with np.errstate(invalid="ignore"):
            offsets = at - matrix @ x
            sides = limits["least"] - offsets, limits["most"] - offsets
        nonlinear = Rows(matrix / self._domain.divisor, *sides, limits["margin"])
        return Rows.joined(nonlinear, self._linear)
