"""The envelope of a call of one argument. Its pieces are the gaps between known values.

Every promise gives a line below a gap from the value at each of its ends: level if the function is
monotone, as steep as its greatest slope, the chord if it is concave, and a secant from further out
if it is convex. The bounds from above are those of its negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.relaxations.grey_box.envelope import FINEST, KNOWN, Columns, Envelope

_FIRST_SHARES = np.array([0.0, 0.11, 0.26, 0.37, 0.5, 0.64, 0.77, 0.89, 1.0])
_SHORTEST_SECANT = 1 / 64  # As a share of the gap. A shorter one would magnify rounding.


class _Knots(NamedTuple):
    """The known values in order, with their positions and the next positions to either side."""

    arguments: Floats
    values: Floats
    positions: Floats
    below: Floats
    above: Floats
    attained: Any
    """Whether the argument can have that very value."""


class UnivariateEnvelope(Envelope):
    """It uses every value that is known, whoever has asked for it."""

    _knots: _Knots
    _last: tuple[Any, Columns] | None = None

    def first_positions(self, lo: Floats, hi: Floats) -> Floats:
        inner = lo + (hi - lo) * _FIRST_SHARES[1:-1]
        inner = np.rint(inner) if self.axes[0].divisor else _round_numbers(inner, (hi - lo) / 40)
        return np.concatenate([inner, hi, lo]).clip(lo, hi)[:, None]

    def update(self) -> bool:
        if not super().update():
            return False
        (axis,), self._last = self.axes, None
        arguments, order = np.unique(self.points[:, axis.place], return_index=True)
        self.check_pairs(np.column_stack([order[:-1], order[1:]]))
        if self.promise.is_curved:
            shares = np.diff(arguments)[:-1] / (arguments[2:] - arguments[:-2])
            self.check_bend(np.column_stack([order[:-2], order[1:-1], order[2:]]), shares)
        positions = below = above = axis.positions(arguments)
        attained = np.ones(len(arguments), dtype=bool)
        if axis.divisor:
            nearest, lead = np.rint(positions), positions - np.rint(positions)
            close = np.abs(lead) <= axis.blur
            lead[close] = arguments[close] - self.lattice.arguments(axis, nearest[close])
            below, above, attained = nearest - (lead <= 0), nearest + (lead >= 0), lead == 0
            positions = np.where(attained, nearest, positions)
        self._knots = _Knots(arguments, self.values[order], positions, below, above, attained)
        return True

    def columns(self, lo: Floats, hi: Floats) -> Columns:
        if self._last is None or self._last[0] != (lo[0], hi[0]):
            parts = [part for side in self.sides for part in self._one_side(side, lo[0], hi[0])]
            self._last = (lo[0], hi[0]), Columns.joined(parts)
        return self._last[1]

    def refine(self, pieces: Ints, lo: Floats, hi: Floats) -> Floats:
        knots = self._knots
        start, end = knots.above[pieces], knots.below[pieces + 1]
        middles = 0.5 * (start + end)
        middles = (
            np.floor(middles)
            if self.axes[0].divisor
            else _round_numbers(middles, (end - start) / 4)
        )
        return np.asarray(middles.clip(lo, hi)[:, None])

    def guess(self, arguments: Floats) -> Floats:
        knots, finite = self._knots, np.isfinite(self._knots.values)
        if not finite.any():
            return np.full(len(arguments), knots.values[0])
        return np.interp(arguments[:, 0], knots.arguments[finite], knots.values[finite])

    def nearest_known(self, argument: float) -> float:
        """The nearest argument at which its value is known."""
        return float(self._knots.arguments[np.abs(self._knots.arguments - argument).argmin()])

    def _one_side(self, side: float, lo: float, hi: float) -> tuple[Columns, Columns]:
        """The known values in a range, and the corners of the lines that bound each gap."""
        knots, (axis,) = self._knots, self.axes
        inside = knots.attained & (lo <= knots.positions) & (knots.positions <= hi)
        at = axis.traced(knots.positions[inside])[:, None]
        known = self._columns(at, at, knots.values[inside], side, KNOWN, 0.0)
        start, end = np.maximum(knots.above[:-1], lo), np.minimum(knots.below[1:], hi)
        meets = (knots.positions[:-1] < hi) & (lo < knots.positions[1:])
        gaps = np.flatnonzero((start <= end) & (meets | bool(axis.divisor)))
        t, values = knots.arguments, side * knots.values
        left = self._line(t, values, gaps, side, 1.0)
        right = self._line(-t[::-1], values[::-1], len(t) - 2 - gaps, side, -1.0)
        first, last = t[gaps], t[gaps + 1]
        crossing = (right[0] + right[1] * (last - first) - left[0]) / (left[1] + right[1])
        crossing = axis.positions(first + np.nan_to_num(crossing, posinf=0.0, neginf=0.0))
        inner = (np.floor(crossing), np.ceil(crossing)) if axis.divisor else (crossing,)
        corners = axis.traced(np.clip([start[gaps], end[gaps], *inner], start[gaps], end[gaps]))
        lines = [
            np.fmax(height + slope * run - np.abs(slope) * axis.rounding(corners), -math.inf)
            for (height, slope), run in ((left, corners - first), (right, last - corners))
        ]
        least = np.maximum(*lines)
        if self._is_convex(side) and (usable := np.flatnonzero(values < math.inf)).size:
            least[:, (gaps + 1 < usable[0]) | (gaps > usable[-1])] = math.inf  # Past a barrier.
        chord = values[gaps] + np.diff(values)[gaps] * (corners - first) / (last - first)
        doubt = np.nan_to_num(chord - least, nan=math.inf, posinf=math.inf).clip(min=0.0)
        if not axis.divisor:
            doubt *= last - first > FINEST * (axis.size + np.abs(first))
        at, pieces = corners.reshape(-1, 1), np.tile(gaps, len(corners))
        doubt = np.nan_to_num(doubt.ravel(), posinf=math.inf)
        return known, self._columns(at, at, side * least.ravel(), side, pieces, doubt)

    def _is_convex(self, side: float) -> bool:
        return self.promise.convex if side > 0 else self.promise.concave

    def _line(self, t: Floats, values: Floats, gaps: Ints, side: float, way: float) -> Any:
        """The height and the slope of a line below each gap from its first end; NaN if none."""
        promise, room = self.promise, self.allowance(values)
        slopes, widths = [np.full(len(gaps), math.nan)], t[gaps + 1] - t[gaps]
        if promise.directions and side * way * promise.directions[self.places[0]] > 0:
            slopes.append(np.zeros(len(gaps)))
        if promise.lipschitz is not None:
            slopes.append(np.full(len(gaps), -promise.lipschitz))
        if self._is_convex(-side):
            slopes.append(((values - room)[gaps + 1] - values[gaps]) / widths)
        if self._is_convex(side):
            base = np.searchsorted(t, t[gaps] - _SHORTEST_SECANT * widths, side="right") - 1
            base = np.minimum(base, gaps - 1)
            rise = (values - room)[gaps] - (values + room)[base]
            slopes.append(np.where(base >= 0, rise / (t[gaps] - t[base]), math.nan))
        slope = np.fmax.reduce(
            np.nan_to_num(slopes, nan=math.nan, posinf=math.nan, neginf=math.nan)
        )
        return (values - room)[gaps], slope


def _round_numbers(near: Floats, reach: Any) -> Floats:
    """Short decimals within reach of some numbers. A table's jumps are at such places."""
    found, digits = near.copy(), -np.floor(np.log10(np.maximum(reach, 1e-290) + 0.0 * near))
    for k, (number, room) in enumerate(zip(near.tolist(), np.broadcast_to(reach, len(near)))):
        rounded = (round(number, int(digits[k]) - fewer) for fewer in (2, 1, 0))
        found[k] = next((each for each in rounded if abs(each - number) <= room), number)
    return found
