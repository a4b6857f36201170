"""The envelope of a call of several arguments. Its pieces are boxes of those, cut in halves.

A monotone function is bounded on a box by two corners, and one with a greatest slope by its centre.
A convex one lies below the hull of its corners, and so above that hull's image in the centre.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.errors import ProblemError
from dmdist.oracles.calls import Question, current_calls
from dmdist.oracles.known_values import keys_of
from dmdist.oracles.surrogates import Surrogate
from dmdist.relaxations.grey_box.envelope import KNOWN, Columns, Envelope

MOST_CURVED_ARGUMENTS = 6
_FIRST_CUTS = 3
_NEIGHBOURS = 24  # A new value is held against so many, and as many of the first.
_FINEST = 1e-12  # As a share of an argument's size. A thinner side may be mere rounding.


class MultivariateEnvelope(Envelope):
    """`onto_the_domain` gives arguments near any others, at which the promise holds."""

    onto_the_domain: Any = None

    def first_positions(self, lo: Floats, hi: Floats) -> Floats:
        count, promise = len(self.axes), self.promise
        self._curved = promise.is_curved and count <= MOST_CURVED_ARGUMENTS
        if not (self._curved or promise.directions or promise.lipschitz is not None):
            raise ProblemError(
                f"A black box that is only convex or concave may have {MOST_CURVED_ARGUMENTS} "
                f"arguments that vary, and {self.callee.function.name} has {count}. Promise "
                "increasing or lipschitz too."
            )
        self._discrete = np.array([bool(axis.divisor) for axis in self.axes])
        self._lo, self._hi, self._spans = lo[None, :], hi[None, :], hi - lo
        self._whole, self._bounded = np.ones(1, dtype=bool), 0
        self._all = self._columns(self._lo[:0], self._lo[:0], np.zeros(0), 0.0, 0, 0.0)
        for _ in range(_FIRST_CUTS):
            self._cut(np.flatnonzero(self._whole))
        return self._positions(np.flatnonzero(self._whole))

    def update(self) -> bool:
        from scipy.spatial import KDTree  # Slow to import.

        old = len(self.values)
        if not super().update():
            return False
        count, new = min(len(self.values), _NEIGHBOURS), np.arange(old, len(self.values))
        near = KDTree(self.points, balanced_tree=False).query(self.points[new], range(1, count + 1))
        others = np.hstack([near[1], np.tile(np.arange(count), (len(new), 1))])
        self.check_pairs(np.column_stack([new.repeat(2 * count), others.ravel()]))
        return True

    def columns(self, lo: Floats, hi: Floats) -> Columns:
        if self._bounded < len(self._whole):
            new = self._bounded + np.flatnonzero(self._whole[self._bounded :])
            kept = self._all.picked(self._whole[self._all.piece])
            self._all, self._bounded = Columns.joined([kept, *self._of(new)]), len(self._whole)
        meets: Any = ((self._lo <= hi) & (lo <= self._hi)).all(axis=1)
        columns = self._all.picked(meets[self._all.piece])
        if not self._curved:
            box = self._columns(*map(self._traced, (lo[None], hi[None])), np.zeros(1), 0, 0, 0)
            lows, highs = np.maximum(columns.lo, box.lo), np.minimum(columns.hi, box.hi)
            columns = columns._replace(lo=lows, hi=highs)
        points: Any = (self._lo == self._hi).all(axis=1)
        return columns._replace(piece=np.where(points[columns.piece], KNOWN, columns.piece))

    def refine(self, pieces: Ints, lo: Floats, hi: Floats) -> Floats:
        count = len(self._whole)
        self._cut(pieces[self._whole[pieces]])
        return self._positions(np.arange(count, len(self._whole)))

    def guess(self, arguments: Floats) -> Floats:
        rows = np.tile(self.template, (len(arguments), 1))
        rows[:, self.places] = arguments
        near = self._surrogate.near(self.callee.points(rows))
        return np.where(near.distance > 0, near.guess, near.values[:, 0])

    def question(self, positions: Floats) -> Question:
        function, points = super().question(positions)
        return function, self.onto_the_domain(points) if self.promise.on_the_domain else points

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(current_calls().known(self.callee.function, self.points.shape[1]))

    def _traced(self, positions: Floats) -> Floats:
        return np.stack([axis.traced(positions[..., k]) for k, axis in enumerate(self.axes)], -1)

    def _shares(self, pieces: Ints) -> Floats:
        """Each side as a share of its axis, or 0 if it cannot be cut."""
        widths, sizes = (self._hi - self._lo)[pieces], np.abs(self._lo[pieces]) + self._spans
        return np.where(widths > _FINEST * sizes, widths / self._spans, 0.0)

    def _cut(self, pieces: Ints) -> None:
        pieces = pieces[self._shares(pieces).any(axis=1)]
        cut = np.arange(len(pieces)), self._shares(pieces).argmax(axis=1)
        lo, hi, discrete = self._lo[pieces], self._hi[pieces], self._discrete[cut[1]]
        ends, starts, middles = hi.copy(), lo.copy(), 0.5 * (lo + hi)[cut]
        ends[cut] = np.where(discrete, np.floor(middles), middles)
        share_corners = self._curved & ((hi - lo)[cut] > 1)
        starts[cut] = ends[cut] + (discrete & ~share_corners)
        self._lo, self._hi = np.vstack([self._lo, lo, starts]), np.vstack([self._hi, ends, hi])
        self._whole[pieces] = False
        self._whole = np.append(self._whole, np.ones(2 * len(pieces), dtype=bool))

    def _positions(self, pieces: Ints) -> Floats:
        """For each piece in turn, the positions whose values bound it."""
        lo, hi = self._lo[pieces, None], self._hi[pieces, None]
        if self._curved:
            corners = np.array(list(itertools.product((False, True), repeat=len(self.axes))))
            rows = np.hstack([np.where(corners, hi, lo), 0.5 * (lo + hi)])
        elif self.promise.directions:
            rising = np.array(self.promise.directions)[self.places] > 0
            rows = np.hstack([np.where(rising, lo, hi), np.where(rising, hi, lo)])
            rows = np.dstack([rows, rows[:, ::-1]]) if self.callee.function.arity == 2 else rows
        else:
            rows = np.where(self._discrete, np.floor(0.5 * (lo + hi)), 0.5 * (lo + hi))
        return rows.reshape(-1, rows.shape[2])

    def _of(self, pieces: Ints) -> list[Columns]:
        """The columns of some pieces."""
        positions = self._positions(pieces)
        function, points = self.question(positions)
        values = current_calls().answer([(function, points)])[0].reshape(len(pieces), -1)
        self.update()
        lo, hi = self._traced(self._lo[pieces]), self._traced(self._hi[pieces])
        can_be_cut: Any = self._shares(pieces).any(axis=1)
        least, most = values.min(axis=1), values.max(axis=1)
        boxes: Any = ~(self._curved & np.isfinite(values).all(axis=1))
        doubt, parts = most - least, []
        if self._curved:
            self._check_diagonals(points, len(pieces))
            corners = self._traced(positions).reshape(*values.shape, -1)[~boxes, :-1]
            parts += self._of_corners(pieces[~boxes], corners, values[~boxes], can_be_cut[~boxes])
            if not self.promise.directions:
                least = np.where(self.promise.concave | ~can_be_cut, least, -math.inf)
                most = np.where(self.promise.convex | ~can_be_cut, most, math.inf)
        elif not self.promise.directions:
            at, slope, norm = points[:, self.places], self.promise.lipschitz, self.promise.norm
            reach = slope * np.linalg.norm(np.maximum(at - lo, hi - at), norm, axis=1)
            least, most = least - reach, most + reach
            doubt = slope * np.linalg.norm(hi - lo, norm, axis=1)
        doubt = np.where(can_be_cut, np.nan_to_num(doubt, nan=math.inf, posinf=math.inf), 0.0)
        for side in self.sides:
            bounds = least if side > 0 else most
            bounds = bounds - side * self.allowance(bounds) * can_be_cut
            parts.append(self._columns(lo, hi, bounds, side, pieces, doubt).picked(boxes))
        return parts

    def _of_corners(
        self, pieces: Ints, corners: Floats, values: Floats, can_be_cut: Any
    ) -> list[Columns]:
        at, own, parts = corners.reshape(-1, len(self.axes)), values[:, :-1], []
        mirrored, count = 2.0 * values[:, -1:] - own[:, ::-1], own.shape[1]
        room = 4.0 * self.allowance(np.abs(values).max(axis=1, keepdims=True)) * can_be_cut[:, None]
        # Even a plane's piece may have to be cut, for a narrower interval.
        doubt = np.repeat((np.abs(mirrored - own).max(axis=1) + 1e-300) * can_be_cut, count)
        for side in self.sides:
            is_hull = self.promise.concave if side > 0 else self.promise.convex
            bounds = ((own if is_hull else mirrored) - side * room).ravel()
            parts.append(self._columns(at, at, bounds, side, np.repeat(pieces, count), doubt))
        return parts

    def _check_diagonals(self, points: Floats, count: int) -> None:
        places = dict(zip(keys_of(self.points), itertools.count()))
        rows = np.array([places[key] for key in keys_of(points)]).reshape(count, -1)
        corners, centres = rows[:, :-1], rows[:, -1:].repeat(rows.shape[1] - 1, axis=1)
        self.check_bend(np.stack([corners, centres, corners[:, ::-1]], -1).reshape(-1, 3), 0.5)
