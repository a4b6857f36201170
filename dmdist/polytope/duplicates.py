"""Duplicate columns: variables that a model sees only through their sum.

Every way to share that sum out is a tie, and a search would visit them all. So the first of each
group stands for it, and the others are fixed.
"""

from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.polytope.domain import Domain


class DuplicateColumns(NamedTuple):
    """The domain as it was given, and each group of two or more."""

    domain: Domain
    groups: tuple[Ints, ...] = ()

    @classmethod
    def among(cls, variables: Ints, rows: Floats, domain: Domain) -> "DuplicateColumns":
        """The groups of these variables whose rows are equal."""
        found: dict[bytes, list[int]] = {}
        for i in variables.tolist():
            found.setdefault((rows[i] + 0.0).tobytes(), []).append(i)
        return cls(domain, tuple(np.array(group) for group in found.values() if len(group) > 1))

    def merged(self) -> Domain:
        """The domain in which each group's first has the room of them all."""
        lo, hi = self.domain.lo, self.domain.hi.copy()
        for group in self.groups:
            room = (hi[group] - lo[group]).sum()
            hi[group] = lo[group]
            hi[group[0]] += room if room < self.domain.spare else np.inf
        return self.domain._replace(hi=hi)

    def forth(self, u: Floats) -> Floats:
        """A point of the domain, in the merged one."""
        u, lo = u.copy(), self.domain.lo
        for group in self.groups:
            extra = (u[group] - lo[group]).sum()
            u[group] = lo[group]
            u[group[0]] += extra
        return u

    def back(self, u: Floats) -> Floats:
        """A point of the merged domain, with each group's sum shared out evenly."""
        u, domain = u.copy(), self.domain
        for group in self.groups:
            part = domain._replace(lo=domain.lo[group], hi=domain.hi[group], mass=u[group].sum())
            u[group] = part.middle(integer=domain.integral and part.mass.is_integer())
        return u
