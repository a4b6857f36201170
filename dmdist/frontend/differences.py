"""When two points count as different, and the boxes that hold all that differ from one."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import quoted
from dmdist.errors import OptionError
from dmdist.frontend.bounds import bounds_of, integers_of, one_each, range_of
from dmdist.frontend.problem import Problem
from dmdist.options import Options
from dmdist.polytope.cardinality import HAIR
from dmdist.polytope.domain import Box, Range

DEFAULT_APART = 0.01
_ROUNDING = 1e-9
_EVERYTHING = -math.inf, math.inf


class Differences:
    """By `apart` in some variable, as a share of its range; or else in a discrete decision.

    Those are whole numbers, steps of a grid, and which variables are 0. Where only their count is
    limited, a point differs by leaving a variable out, since a speck more changes nothing.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        apart: float | None,
        counted: Any,
        *,
        has_choices: bool,
    ) -> None:
        n, self._lo = problem.n, bounds_of(problem.n, options)[0]
        units = 1.0 * integers_of(problem, options)
        if options.m is not None and not options.off_grid:
            units[:] = range_of(options)[1] / options.m
        if (divisors := problem.grid_divisors) is not None:
            np.divide(1.0, divisors, out=units, where=divisors > 0)
        self._thresholds, self._counted = one_each(options.threshold, n, "threshold"), counted
        if apart is None and not (has_choices or np.any([units, self._thresholds, counted])):
            apart = DEFAULT_APART
        steps = units
        if apart is not None:
            steps = apart * _ranges(problem, options)
            whole = np.ceil(steps / np.where(units > 0, units, 1.0) - _ROUNDING)
            steps = np.where(units > 0, whole * units, steps)
            self._thresholds, self._counted = np.zeros(n), np.zeros(n, dtype=bool)
        # Each end lies between two points of any grid, so that no rounding can lose one.
        self._far = np.where(units > 0, steps - 0.25 * units, steps * (1.0 - _ROUNDING))
        self._near = self._far - 0.5 * units

    def differ(self, x: Floats, earlier: Floats) -> bool:
        """Whether a point differs from an earlier one."""
        moved = ((x <= earlier - self._far) | (x >= earlier + self._far)) & (self._far > 0)
        (is_in, was_in), has_a_size = map(_is_in, (x, earlier)), self._thresholds > 0
        return bool(
            (moved | (has_a_size & (is_in != was_in)) | (self._counted & was_in & ~is_in)).any()
        )

    def boxes_round(self, x: Floats, box: Box) -> Iterator[Box]:
        """Lawler's partition: each box differs from x in one variable, and in none before it."""
        lo, hi = (end.copy() for end in box)
        for i in np.argsort(-np.abs(x), kind="stable").tolist():
            others, (least, most) = self._sides(i, float(x[i]))
            for start, end in others:
                if max(lo[i], start) <= min(hi[i], end):
                    part = lo.copy(), hi.copy()
                    part[0][i], part[1][i] = max(lo[i], start), min(hi[i], end)
                    yield part
            lo[i], hi[i] = max(lo[i], least), min(hi[i], most)
            if lo[i] > hi[i]:
                return

    def _sides(self, i: int, value: float) -> tuple[list[Range], Range]:
        """The intervals in which a variable differs from a value, and one that holds the rest."""
        far, near, size = self._far[i], self._near[i], self._thresholds[i]
        if far > 0:
            return [(-math.inf, value - far), (value + far, math.inf)], (value - near, value + near)
        if size > 0 and value == 0:
            return [(-math.inf, -size), (size, math.inf)], (0.0, 0.0)
        if size > 0 or (self._counted[i] and _is_in(value)):
            return [(0.0, 0.0)], (size or HAIR, math.inf) if self._lo[i] >= 0 else _EVERYTHING
        return [], _EVERYTHING


def without_hairs(x: Floats) -> Floats:
    """A point in which a variable is 0 if only a box's side has kept it from that."""
    return np.where(_is_in(x), x, 0.0)


def _is_in(x: Any) -> Any:
    return np.abs(x) > 1e10 * HAIR


def _ranges(problem: Problem, options: Options) -> Floats:
    """How far each variable can move, by its bounds and the total."""
    (lo, hi), (_, most) = bounds_of(problem.n, options), range_of(options)
    widths = np.minimum(hi - lo, most - lo.sum() if np.isfinite(lo).all() else math.inf)
    for i in np.flatnonzero(widths == math.inf):
        raise OptionError(
            f"apart is a share of a variable's range, and {quoted(problem.names[i])} has none. "
            "Give it a lower and an upper bound."
        )
    return np.asarray(widths.clip(min=0.0))
