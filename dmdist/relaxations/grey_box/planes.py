"""Planes that bound the nonlinear terms on a box, in x and the values of the calls."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import kernel
from dmdist.polytope.domain import Domain
from dmdist.relaxations.grey_box.lifted import Lifted
from dmdist.relaxations.mccormick.underestimator import underestimate
from dmdist.tape.entries import FORGIVEN, Tape
from dmdist.tape.evaluation import value_and_gradient, value_and_sensitivity
from dmdist.tape.leaves import fill_values, read_plane

_INWARDS = 1e-7  # On the boundary, a tangent may be vertical.
_IDLE_PLANES = 4  # How many are kept for each side of a term, beside those that were in use.


class Planes(NamedTuple):
    """Each says: sign times a term is at least slopes . point + constant. It is tight at `at`."""

    term: Ints
    sign: Floats
    at: Floats
    slopes: Floats
    constant: Floats
    value: Floats
    """Sign times the term there."""
    scores: Floats
    """The part that each number of a point has in the plane's error."""

    @classmethod
    def drawn(cls, lifted: Lifted, cells: Any, term: Ints, sign: Floats, at: Floats) -> "Planes":
        """The planes that can be drawn at some points, on the box that the cells describe."""
        tape, room = lifted.tape, (np.zeros(at.shape), *np.zeros((2, len(at))), np.zeros(at.shape))
        planes = cls(term, sign, np.array(at), *room)
        if len(at):
            _draw(tape.tape, cells, tape.places, lifted.terms[term], planes)
        for k, key in enumerate(zip(term.tolist(), sign.tolist())) if lifted.tangents else ():
            if key in lifted.tangents:
                planes.make_tangent(k, lifted.tangents[key], lifted.domain)
        return planes.picked(np.isfinite(planes.constant + planes.slopes.sum(axis=1)))

    def make_tangent(self, k: int, tape: Tape, domain: Domain) -> None:
        """Makes one of them the tangent of a convex term, just inside the domain."""
        n, middle = len(domain.lo), domain.middle(integer=False)
        u = domain.fit(self.at[k, :n] * domain.divisor, integer=False)
        x = (u + _INWARDS * (middle - u)) / domain.divisor
        (value, size), sign = value_and_sensitivity(tape, x), self.sign[k]
        slopes = sign * value_and_gradient(tape, x, len(tape.entries) - 1)[1]
        size += np.abs(slopes).max() * domain.mass / domain.divisor
        self.slopes[k], self.scores[k], self.value[k] = 0.0, 0.0, sign * value
        self.slopes[k, :n], self.constant[k] = slopes, sign * value - slopes @ x - FORGIVEN * size

    def picked(self, which: Any) -> "Planes":
        """The planes that an index or a mask picks."""
        return Planes._make(part[which] for part in self)

    def joined(self, others: "Planes") -> "Planes":
        """These planes, and then some others."""
        return Planes._make(map(np.concatenate, zip(self, others)))

    def worth_keeping(self, used: Any) -> "Planes":
        """The planes that are in use, and the newest of the others."""
        kept, seen = used.copy(), dict[Any, int]()
        for k in np.flatnonzero(~used)[::-1]:
            key = self.term[k], self.sign[k]
            seen[key] = seen.get(key, 0) + 1
            kept[k] = seen[key] <= _IDLE_PLANES
        return self.picked(kept & ~used).joined(self.picked(used))


@kernel
def _draw(tape: Tape, cells: Any, places: Ints, entries: Ints, planes: Planes) -> None:
    n = tape.forms.shape[1]
    for k in range(len(entries)):
        planes.constant[k] = math.nan
        if fill_values(tape, cells, places, planes.at[k]):
            constant = underestimate(tape, cells, n, entries[k], planes.sign[k])
            allowance = read_plane(cells, places, n, planes.slopes[k], planes.scores[k])
            planes.constant[k] = constant - allowance
            planes.value[k] = planes.sign[k] * cells[entries[k]].at
