"""The cell of a point: the region round it in which no tree changes its leaf."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.heuristics.restoration import restored
from dmdist.polytope.domain import Box, Domain
from dmdist.polytope.rows import Rows
from dmdist.relaxations.fitted.forest import Forest
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate_entries, value_and_gradient

_DEPTHS = (0.45, 0.25, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9, 1e-12)  # Shares of the cell's widths.
_HAIR, _PLAINLY = 1e-9, 1e-4


class Cells:
    """`features` are the entries on the tape of the forest's columns after the variables."""

    def __init__(self, forest: Forest, tape: Tape, features: Ints, domain: Domain) -> None:
        self._forest, self._tape, self._features, self._domain = forest, tape, features, domain

    def part_at(self, u: Floats) -> Domain:
        """The part of the domain that the thresholds on single variables leave round a point."""
        cell = self._cell(u)
        return self._drawn_in(cell, self._domain, _HAIR) or self._domain._replace(lo=u, hi=u)

    def clear_of_walls(self, u: Floats) -> Floats:
        """The nearest point, on the plane or off it, that is plainly inside a point's cell."""
        part = self._drawn_in(self._cell(u), self._domain, _PLAINLY)
        return u if part is None else u.clip(part.lo, part.hi)

    def inwards(
        self, u: Floats, within: Domain, tangents: Callable[[Floats], Rows]
    ) -> Iterator[Floats]:
        """Points of the cell, ever nearer to its walls, which may keep some constraints too."""
        (lo, hi), n = (cell := self._cell(u)), len(u)
        widths = np.minimum(hi - lo, np.maximum(abs(self._columns(u)), 1e-3))[n:]
        for depth in _DEPTHS:
            if (part := self._drawn_in(cell, within, depth)) is None:
                continue

            def rows(at: Floats, margins: Floats = depth * widths) -> Rows:
                own = self._rows(at, lo[n:] + margins, hi[n:] - margins, margins)
                return Rows.joined(own, tangents(at))

            yield restored(part.fit(u, integer=False), part, rows)

    def _columns(self, u: Floats) -> Floats:
        x = u[None, :] / self._domain.divisor
        features = evaluate_entries(self._tape, x, self._features) if len(self._features) else ()
        return np.append(u, features)

    def _cell(self, u: Floats) -> Box:
        """The columns' intervals, which are endless on any side that no threshold closes."""
        nodes, cuts, columns = self._forest.nodes, self._forest.cuts, self._columns(u)
        passed, here = [], nodes[self._forest.roots]
        while len(here := here[here["column"] >= 0]):
            passed.append(here["cut"])
            upper = columns[here["column"]] > cuts["end"][here["cut"]]
            here = nodes[np.where(upper, here["above"], here["below"])]
        met = cuts[np.concatenate([np.zeros(0, dtype=int), *passed])]
        upper = columns[met["column"]] > met["end"]
        lo, hi = np.full(len(columns), -math.inf), np.full(len(columns), math.inf)
        np.maximum.at(lo, met["column"][upper], met["start"][upper])
        np.minimum.at(hi, met["column"][~upper], met["end"][~upper])
        return lo, hi

    def _drawn_in(self, cell: Box, within: Domain, depth: float) -> Domain | None:
        """The part of a domain that is so deep in a cell; None if that misses the plane."""
        (least, most), n = within.box(), len(within.lo)
        lo, hi = np.maximum(cell[0][:n], least), np.minimum(cell[1][:n], most)
        margins = depth * (hi - lo) * (not within.integral)
        lo, hi = lo + margins * (cell[0][:n] >= least), hi - margins * (cell[1][:n] <= most)
        fits = (lo <= hi).all() and lo.sum() <= within.mass <= hi.sum()
        return within._replace(lo=lo, hi=hi) if fits else None

    def _rows(self, u: Floats, least: Floats, most: Floats, margins: Floats) -> Rows:
        """The features' intervals, made linear at a point."""
        x, matrix, offsets = u / self._domain.divisor, np.zeros((len(least), len(u))), 0.0 * margins
        for k, entry in enumerate(self._features.tolist()):
            value, matrix[k] = value_and_gradient(self._tape, x, entry)
            offsets[k] = value - matrix[k] @ x
        return Rows(matrix / self._domain.divisor, least - offsets, most - offsets, margins)
