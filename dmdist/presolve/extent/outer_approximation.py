"""The LP of a node that has infinite sides, with the cuts that hold all the way out."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.base import Arc
from dmdist.atoms.cells import ALLOWANCE
from dmdist.atoms.table import ATOMS, FIRST_CURVE, LINEAR, PRODUCT, SUM
from dmdist.polytope.ranges import StatedRows
from dmdist.presolve.duality import proven_empty, proven_greatest
from dmdist.presolve.extent.free_model import FAR, FreeModel
from dmdist.tape.entries import of_kind

_MOST_NUMBERS = 4_000_000
_TANGENTS = np.array([0.0, *(sign * 8.0**k for k in range(7) for sign in (-1, 1))])
_BESIDE_THE_BEST = np.array([-1e-4, 1e-4])  # Their mean can be exactly level, where one is not.
_STEEPEST, _TINY = 1e6, 1e-12

Cut = tuple[Floats, float]
"""Coefficients, and a number that their sum is at most."""


class OuterApproximation:
    """Its columns are the variables and the nonlinear entries; or if those are many, x alone."""

    def __init__(self, free: FreeModel, best: Floats | None) -> None:
        """`best` is a point near which the cuts are to be tight."""
        tape, self._free = free.tape, free
        count, linear = len(tape.entries), of_kind(tape.entries, LINEAR, SUM)
        self._columns = np.flatnonzero(~linear)
        if (count + len(self._columns) * len(_TANGENTS)) * len(self._columns) > _MOST_NUMBERS:
            self._columns = np.arange(free.width)
        self._forms = np.zeros((count, len(self._columns) + 1))
        """Each entry as a function of the columns, and last its constant; NaN if it is none."""
        self._forms[~linear] = math.nan
        self._forms[self._columns] = np.eye(len(self._columns), len(self._columns) + 1)
        rows = np.flatnonzero(tape.entries["kind"] == LINEAR)
        self._forms[rows, : free.width] = tape.forms[tape.entries["a"][rows]]
        self._forms[linear, -1] = tape.entries["number"][linear]
        for k in np.flatnonzero(tape.entries["kind"] == SUM).tolist():
            addends = tape.addends[tape.entries["a"][k] : tape.entries["b"][k]]
            self._forms[k] += addends["factor"] @ self._forms[addends["entry"]]
        self._is_row = linear & np.isfinite(self._forms[:, -1]) & self._forms[:, :-1].any(axis=1)
        self._best = None if best is None else free.ranges((best, best))[0]

    def least(self, node: Floats) -> float:
        """A proven bound on the objective over a node. It is infinite if the node is empty."""
        rows, box = self._lp(node)
        if self._is_row[-1]:
            bound = float(self._forms[-1, -1] - proven_greatest(-self._forms[-1, :-1], rows, box))
            if bound > -math.inf:
                return bound - ALLOWANCE * (abs(bound) + abs(self._forms[-1, -1]))
        return math.inf if proven_empty(rows, box) else -math.inf

    def tighten(self, node: Floats) -> Iterator[None]:
        """Gives each infinite side of a node the bound that the LP proves. Yields after each."""
        lp = None
        for side, i in np.argwhere(np.isinf(self._free.box_of(node))).tolist():
            if abs(node[side, i]) > FAR:  # The caller may have narrowed it meanwhile.
                lp, sign = lp or self._lp(node), 2.0 * side - 1.0
                costs = sign * np.eye(1, len(self._columns), i)[0]
                if (end := proven_greatest(costs, *lp)) < FAR:
                    node[side, i], lp = sign * end, None
                    yield

    def _lp(self, node: Floats) -> tuple[StatedRows, tuple[Floats, Floats]]:
        lo, hi = _moderate(*node)
        kept = self._is_row & (np.isfinite(lo) | np.isfinite(hi))
        with np.errstate(all="ignore"):
            cuts = [cut for k in self._columns[self._free.width :] for cut in self._cuts(k, lo, hi)]
        forms = np.vstack([self._forms[kept], *(form for form, _ in cuts)])
        least = np.append(lo[kept], np.full(len(cuts), -math.inf))
        most, constants = np.append(hi[kept], [most for _, most in cuts]), forms[:, -1]
        rounding = ALLOWANCE * np.abs(constants)
        least = least - constants - rounding - ALLOWANCE * np.abs(least)
        most = most - constants + rounding + ALLOWANCE * np.abs(most)
        used = forms[:, :-1].any(axis=1)
        return (forms[used, :-1], *_moderate(least[used], most[used])), (
            lo[self._columns],
            hi[self._columns],
        )

    def _cuts(self, k: int, lo: Floats, hi: Floats) -> Iterator[Cut]:
        entry, own = self._free.tape.entries[k], self._forms[k]
        a, b = entry["a"], entry["b"]
        if entry["kind"] >= FIRST_CURVE:
            inside = _TANGENTS if hi[a] - lo[a] == math.inf else [0.5 * (lo[a] + hi[a])]
            near = math.nan if self._best is None else self._best[a]
            points = np.hstack([inside, lo[a], hi[a], near + _BESIDE_THE_BEST * (1.0 + abs(near))])
            for sign, slope, intercept in tangents(entry, lo[a], hi[a], points):
                yield sign * (slope * self._forms[a] - own), -sign * intercept
        elif entry["kind"] == PRODUCT and not entry["number"]:
            # McCormick's: at a finite corner (s, t), sign (a - s)(b - t) is not negative.
            for s, t, sign in (
                *((lo[a], lo[b], 1.0), (hi[a], hi[b], 1.0)),
                *((lo[a], hi[b], -1.0), (hi[a], lo[b], -1.0)),
            ):
                if math.isfinite(s + t):
                    form = sign * (t * self._forms[a] + s * self._forms[b] - own)
                    yield form, sign * s * t + ALLOWANCE * abs(s * t)


def tangents(entry: Any, lo: float, hi: float, points: Floats) -> Iterator[tuple[float, ...]]:
    """A sign, a slope and an intercept for each point, if a curve bends one way on an interval.

    With the sign 1 the line is below the curve, and with -1 above it.
    """
    atom, p, lo = ATOMS[entry["kind"]], entry["number"], max(lo, entry["start"])
    if not lo < hi or (entry["has_pole"] and lo < 0.0 <= hi):
        return
    with suppress(ArithmeticError, ValueError):
        least, most = atom.bend(Arc(p, lo, hi, *atom.numpy(np.array([lo, hi]), p)))
        sign = 1.0 if least >= 0 else -1.0 if most <= 0 else 0.0
        points = points[(lo <= points) & (points <= hi) & np.isfinite(points) & (sign != 0)]
        for t, at in zip(points, atom.numpy(points, p)):
            slope = atom.derivatives(t, at, p)[0] if math.isfinite(at) else math.nan
            if 1.0 / _STEEPEST < abs(slope) < _STEEPEST:
                yield sign, slope, at - slope * t - sign * 1e-12 * (abs(at) + abs(slope * t))


def _moderate(lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    """Intervals that hold these, with no end so small or so large that it would upset an LP."""
    ends = np.array([-lo, hi])
    ends = np.where(np.abs(ends) < _TINY, _TINY * (ends > 0), np.where(ends < FAR, ends, math.inf))
    return -ends[0].clip(min=-FAR), ends[1].clip(min=-FAR)
