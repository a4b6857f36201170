"""What the known values of one call prove of it, and whether they keep its promise."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.display.text import point_text
from dmdist.errors import BrokenPromiseError
from dmdist.oracles.calls import Question, current_calls
from dmdist.relaxations.grey_box.axes import Axis, Lattice

KNOWN = -1
"""The piece of a column that is a known value."""
FINEST = 1e-14
"""No piece is cut that is narrower than this share of its arguments' size."""
_NOISE = 1e-9  # By this share of its size a value may break a promise.


class Columns(NamedTuple):
    """Boxes of arguments, each with a value. Their convex hull holds the graph of a call.

    A column whose `side` is 1 is a bound from below, and one with -1 from above.
    """

    lo: Floats
    hi: Floats
    values: Floats
    side: Floats
    piece: Ints
    """The part of the envelope that it comes from, which more calls would refine."""
    doubt: Floats
    """About how much they would move its value."""

    def picked(self, which: Any) -> "Columns":
        """The columns that an index or a mask picks."""
        return Columns._make(part[which] for part in self)

    @classmethod
    def joined(cls, parts: list["Columns"]) -> "Columns":
        """Several sets of columns as one."""
        return cls._make(map(np.concatenate, zip(*parts)))


class Envelope(ABC):
    """The bounds on one call. It needs only some `sides`, if a formula is monotone in the call."""

    def __init__(self, axes: list[Axis], sides: list[float], lattice: Lattice) -> None:
        self.axes, self.sides, self.lattice = axes, sides, lattice
        self.callee, self.template = axes[0].site.callee, axes[0].template
        self.promise, self.places = self.callee.promise, [axis.place for axis in axes]
        self._pattern = self.callee.points(self.template[None, :])[0]
        current_calls().known(self.callee.function, len(self._pattern)).keep_all()
        self.points, self.values = np.zeros((0, len(self._pattern))), np.zeros(0)
        """What is known of the function, at the points that have the call's constants."""
        self.size, self._seen = 0.0, 0
        """The size of a typical value."""
        self.noise = 0.0
        """The most that its values have been seen to break the promise by."""

    @abstractmethod
    def first_positions(self, lo: Floats, hi: Floats) -> Floats:
        """Rows of positions that span the axes' whole ranges, and put the promise to a test."""

    @abstractmethod
    def columns(self, lo: Floats, hi: Floats) -> Columns:
        """The envelope between two rows of positions."""

    @abstractmethod
    def refine(self, pieces: Ints, lo: Floats, hi: Floats) -> Floats:
        """Cuts some pieces of those last columns, and gives the positions that are to be asked."""

    @abstractmethod
    def guess(self, arguments: Floats) -> Floats:
        """The likely values at rows of the axes' arguments."""

    def question(self, positions: Floats) -> Question:
        """The calls at rows of positions. A mixed monotone function has two in each."""
        halves = np.hsplit(positions, positions.shape[1] // len(self.axes))
        return self.callee.function, self.callee.points(*map(self._arguments, halves))

    def at_a_point(self, arguments: Floats, value: float) -> Columns:
        """The columns of a call whose arguments are settled."""
        count = len(self.sides)
        rows = np.tile(arguments, (count, 1))
        return self._columns(rows, rows, np.full(count, value), np.array(self.sides), KNOWN, 0.0)

    def update(self) -> bool:
        """Takes in any new values, which a subclass then checks. True if there were some."""
        known = current_calls().known(self.callee.function, len(self._pattern))
        if known.count == self._seen:
            return False
        (_, points, values), self._seen = known.latest(known.count - self._seen), known.count
        own = ((points == self._pattern) | np.isnan(self._pattern)).all(axis=1)
        self.points = np.vstack([self.points, points[own]])
        self.values = np.append(self.values, values[own])
        self.size = self.size or float(np.median(_sizes(self.values)))
        return bool(own.any())

    def check_pairs(self, pairs: Ints) -> None:
        """Holds rows of two values to the promise."""
        steps, rises = (np.diff(part[pairs], axis=1)[:, 0] for part in (self.points, self.values))
        slope = self.promise.lipschitz
        if self.promise.directions:
            ways = steps * self.promise.directions
            order = 1.0 * (ways >= 0).all(axis=1) - (ways <= 0).all(axis=1)
            if (worst := self._worst(np.where(order, -order * rises, 0.0), pairs)) is not None:
                way = np.mean(self.promise.directions)
                fault = "falls" if way == 1 else "rises" if way == -1 else "goes the wrong way"
                self._refuse(fault, pairs[worst])
        if slope is not None:
            allowed = slope * np.linalg.norm(steps, self.promise.norm, axis=1)
            if (worst := self._worst(np.abs(rises) - allowed, pairs)) is not None:
                self._refuse(f"is steeper than {slope:g}", pairs[worst])

    def check_bend(self, triples: Ints, shares: Any) -> None:
        """Holds rows of three values to the promise. The middle one is so far along the way."""
        first, middle, last = self.values[triples].T
        above = middle - (first + shares * (last - first))
        for sign, word in ((1.0, "convex"), (-1.0, "concave")):
            excess = np.where(np.isinf(first + last), 0.0, sign * above)
            if getattr(self.promise, word) and (k := self._worst(excess, triples)) is not None:
                self._refuse(f"is not {word}", triples[k])

    def allowance(self, values: Floats) -> Floats:
        """How far some of its values may be from those of a function that keeps the promise."""
        return 4.0 * EPSILON * _sizes(values) + self.noise

    def _arguments(self, positions: Floats) -> Floats:
        arguments = np.tile(self.template, (len(positions), 1))
        for axis, column in zip(self.axes, positions.T):
            arguments[:, axis.place] = self.lattice.arguments(axis, column)
        return arguments

    def _columns(self, lo: Floats, hi: Floats, values: Floats, *rest: Any) -> Columns:
        """The columns between rows of the axes' arguments, with room for their rounding."""
        lo, hi = lo.copy(), hi.copy()
        for k, axis in enumerate(self.axes):
            lo[:, k] -= axis.rounding(lo[:, k])
            hi[:, k] += axis.rounding(hi[:, k])
        side, piece, doubt = (np.broadcast_to(part, len(values)) for part in rest)
        return Columns(lo, hi, values, side, piece, doubt)

    def _worst(self, excess: Floats, rows: Ints) -> int | None:
        """The row of values that breaks the promise most, if any does by more than noise."""
        excess = np.nan_to_num(excess, nan=0.0, posinf=math.inf)
        if not excess.max(initial=0.0) > 0:
            return None
        sizes = _sizes(self.values[rows]).max(axis=1)
        beyond = excess - _NOISE * (sizes + self.size)
        if beyond.max() > 0:
            return int(beyond.argmax())
        self.noise = max(self.noise, (excess - 8.0 * EPSILON * sizes).max())
        return None

    def _refuse(self, fault: str, rows: Ints) -> NoReturn:
        ordered = sorted(rows, key=lambda k: self.points[k].tolist())
        *first, last = (f"{self.values[k]:.12g} at {point_text(self.points[k])}" for k in ordered)
        raise BrokenPromiseError(
            f"A promise is broken: {self.callee.function.name} {fault}. It is {', '.join(first)} "
            f"and {last}. Promise only what holds on the whole range of its arguments."
        )


def _sizes(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)
