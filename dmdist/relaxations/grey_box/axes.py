"""The arguments of a call that depend on x.

An argument that is linear in one variable takes a lattice of values on a grid. Its *position* is
then that variable's count, negated if the argument falls with it. Any other's is its value.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.model.call_tape import Site
from dmdist.oracles.rehearsal import SAME_ARGUMENT, Rehearsal
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import SAMPLE_SIZE, Domain

_WIDEST_BLUR = 0.25  # Of a lattice's step.


@dataclass(eq=False)
class Axis:
    """Argument number `place` of a site. With a `factor`, it is offset + factor * x[column]."""

    site: Site
    place: int
    template: Floats
    """The site's constant arguments, and NaN for the others."""
    column: int
    """The column of a node that limits it: its variable, or else one of its own."""
    offset: float = 0.0
    factor: float = 0.0
    divisor: float = 0.0
    """The counts in a unit of x, if it is on a lattice."""
    clipped: bool = False
    """Whether the code limits it, so that no rounding takes it out of its range."""
    coded: dict[float, float] = field(default_factory=dict)
    """The argument that the user's code passes, by its position on the lattice."""

    @property
    def size(self) -> float:
        """The size of its terms, if it is linear."""
        return float(self.site.sizes[self.place])

    @property
    def blur(self) -> float:
        """How many positions the code's argument may be from the trace's."""
        return 2.0 * SAME_ARGUMENT * self.size * self.divisor / abs(self.factor)

    def traced(self, positions: Floats) -> Floats:
        """The argument at some positions, as the trace computes it."""
        if not self.divisor:
            return positions
        return self.offset + abs(self.factor) * (positions / self.divisor)

    def positions(self, arguments: Floats) -> Floats:
        """The reverse of `traced`."""
        if not self.divisor:
            return arguments
        return (arguments - self.offset) / abs(self.factor) * self.divisor

    def rounding(self, arguments: Floats) -> Floats:
        """How far rounding may have moved some of its values."""
        return 4.0 * EPSILON * (np.abs(arguments) + abs(self.offset))

    def in_column(self, arguments: Floats, domain: Domain) -> Floats:
        """The values that its column has at some arguments."""
        return (
            (arguments - self.offset) / self.factor * domain.divisor if self.factor else arguments
        )


class Lattice:
    """Finds the code's own arguments at the positions of lattices, for many axes at a time."""

    def __init__(self, axes: list[Axis], codes: list[UserFunction], domain: Domain) -> None:
        self._codes, self._axes = codes, defaultdict[int, list[Axis]](list)
        self._x = domain._replace(integral=False).sample(SAMPLE_SIZE)[-1]
        apart = self._x * (1.0 - 0.01 * np.sqrt(np.arange(2, len(self._x) + 2)) % 0.05)
        rehearsals = [(Rehearsal(codes, x), x) for x in (self._x, apart)] * domain.integral
        for axis in (axis for axis in axes if axis.factor and domain.integral):
            # The trace has x1 for x1 / sum(x), whose last digit depends on the others too.
            on, off = (_coded(axis, *each) for each in rehearsals)
            axis.divisor = domain.divisor
            may_jump = axis.site.callee.promise.may_jump
            if axis.blur < _WIDEST_BLUR and not (may_jump and on is not None and off is None):
                self._axes[axis.column].append(axis)
            else:
                axis.divisor = 0.0

    def arguments(self, axis: Axis, positions: Floats) -> Floats:
        """The arguments at some positions. Between those of a lattice, they are the trace's."""
        traced = axis.traced(positions)
        if not (axis.divisor and self._codes):
            return traced
        self.rehearse([(axis, positions)])
        return np.array([*map(axis.coded.get, positions.tolist(), traced.tolist())])

    def rehearse(self, wanted: Iterable[tuple[Axis, Floats]]) -> None:
        """Runs the code as often as the variable with the most new positions needs."""
        counts = defaultdict[int, set[float]](set)
        for axis, positions in wanted:
            new = (p for p in positions.tolist() if p not in axis.coded and p.is_integer())
            if axis.divisor and self._codes:
                counts[axis.column].update(math.copysign(1.0, axis.factor) * p for p in new)
        for each in itertools.zip_longest(*counts.values()):
            x, moved = self._x.copy(), {i: c for i, c in zip(counts, each) if c is not None}
            for i, count in moved.items():
                x[i] = count / self._axes[i][0].divisor + 0.0
            rehearsal = Rehearsal(self._codes, x)
            for axis, count in ((axis, c) for i, c in moved.items() for axis in self._axes[i]):
                position, own = math.copysign(1.0, axis.factor) * count, _coded(axis, rehearsal, x)
                axis.coded[position] = (
                    float(axis.traced(np.array(position))) if own is None else own
                )


def _coded(axis: Axis, rehearsal: Rehearsal, x: Floats) -> float | None:
    traced = axis.template.copy()
    traced[axis.place] = axis.offset + axis.factor * x[axis.column]
    own = rehearsal.nearest(axis.site.callee.function, traced, axis.site.sizes)
    return None if own is None else float(own[axis.place])
