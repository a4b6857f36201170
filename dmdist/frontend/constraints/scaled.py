"""A traced constraint, with the scales by which the violation of each of its rows is measured."""

import copy
import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.errors import ProblemError
from dmdist.frontend.request import Request
from dmdist.frontend.tracing.relations import Relations
from dmdist.model.expression import Expr
from dmdist.model.layout import Layout
from dmdist.polytope.domain import SAMPLE_SIZE
from dmdist.polytope.rows import Rows
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate_entries, value_and_gradient

_ROUNDING = 2e-14  # No tolerance is below what moving each variable by this share would change.


class Scaled:
    """At a point, a row's scale is the size of its limit, or of its terms there if that is more.

    A nonlinear row's terms are those of its tangent. A search has to fix its margins before it has
    a point, so `scales` guesses from the box, and from the points that earlier searches came to.
    """

    tape: Tape | None = None
    """The tape of the nonlinear rows, which are in `places`, and are its `entries`."""

    def __init__(self, relations: Relations, request: Request) -> None:
        self.relations, self.request, domain = relations, request, request.domain
        if (
            not np.isfinite(relations.matrix).all()
            or np.isnan([relations.least, relations.most]).any()
        ):
            raise ProblemError(
                "A constraint has an undefined or infinite number, "
                "as a missing value in its data is. Mend it."
            )
        self.places, self._shift = list(relations.nonlinear), request.transform.origin
        if self.places:
            exprs = tuple(relations.nonlinear.values())
            layout = Layout(Expr(0.0), len(domain.lo), request.total, also=exprs)
            self.tape, self.entries = layout.tape, np.array(list(map(layout.place, exprs)))
        lo, hi = (corner / domain.divisor for corner in domain.box())
        terms, shift = np.abs(relations.matrix), self._shift
        self.spreads = (terms * hi).max(axis=1, initial=0.0)
        """About how much each varies."""
        typical = lower_quartiles(terms * np.maximum(np.abs(lo + shift), np.abs(hi + shift)))
        if self.places:
            sampled = self._sampled(domain.sample(SAMPLE_SIZE))
            typical[self.places] = lower_quartiles(np.abs(sampled))
            self.spreads[self.places] = np.maximum(_ranges(sampled), 1e-3 * typical[self.places])
        self._limits = self._sizes_of_limits()
        for k, expr in relations.nonlinear.items():  # A comparison has a size, though no slope.
            if any(node.atom.jumps for node in expr.used_nodes()):
                steps = (abs(factor) for node, factor in expr.terms.items() if node.atom.jumps)
                self._limits[k] = max(self._limits[k], max(steps, default=typical[k]))
        floors = self.spreads * (_ROUNDING / request.options.feasibility_tol)
        self.scales = np.maximum.reduce([self._limits, typical, floors])
        self.scales[self.scales == 0] = 1.0
        self.spreads = np.where(self.spreads > 0, self.spreads, self.scales)
        for point in request.points_to_scale_by():
            own = self.scales_at(point, np.arange(len(self.scales)))[0]
            self.scales = np.where(own > 0, np.minimum(self.scales, own), self.scales)

    def of(self, relations: Relations) -> "Scaled":
        """A copy with these scales, for the same rows with other limits."""
        other = copy.copy(self)
        other.relations = relations
        return other

    def values(self, points: Floats) -> Floats:
        """The values of the rows at each point."""
        values = points @ self.relations.matrix.T
        if self.tape:
            values[:, self.places] = evaluate_entries(self.tape, points, self.entries).T
        return np.asarray(values)

    def excesses(self, points: Floats) -> Floats:
        """How far each point breaks each row, as shares of `scales`."""
        return np.asarray(self.relations.beyond(self.values(points)) / self.scales)

    def scales_at(self, point: Floats, rows: Any) -> tuple[Floats, Floats]:
        """The scales of some rows at a point, and how far the shift may have rounded them."""
        x = np.abs(point + self._shift)
        x[len(self.request.transform.shift) :] = 0.0
        # A sum ties the variables' rounding to the largest of them, and a shift ties it to that.
        reach = max(x.max(), min(np.abs(self._shift).max(), 1.0)) * (x > 0)
        # Just aside, since on a kink, or at a double root, the slope says nothing of the terms.
        aside = point + _ROUNDING * reach * (1.0 + np.sin(np.arange(len(x)) ** 2)) / 2.0
        slopes = np.nan_to_num(np.abs(self._slopes(aside, rows)), posinf=0.0)
        floors = slopes @ reach * (_ROUNDING / self.request.options.feasibility_tol)
        scales = np.maximum.reduce([self._limits[rows], slopes @ x, floors])
        return scales, 2.0 * EPSILON * slopes @ (np.abs(self._shift) * (x > 0))

    def violation(self, point: Floats, own: Floats | None = None) -> float:
        """The greatest share of its scale by which a row is broken there.

        `own` has the excess of each value by the user's code, which has the last word. Of a
        comparison that is infinite, and says only whether it holds.
        """
        beyond = self.relations.beyond(self.values(point[None, :])[0])
        owners = self.relations.owners
        measured = np.zeros(len(beyond), dtype=bool)
        if own is not None:
            measured = np.isfinite(own[owners]) | (own[owners] == -math.inf)
            beyond = np.where(measured, own[owners], beyond)
        widest = 8.0 * EPSILON * self.spreads * self._shift.any() * ~measured
        if not len(rows := np.flatnonzero(beyond > -widest)):
            return 0.0
        scales, rounding = self.scales_at(point, rows)
        beyond = beyond[rows] + rounding * ~measured[rows] - self._residues(point, rows)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return float(np.where(beyond > 0, beyond / scales, 0.0).max())

    def _residues(self, point: Floats, rows: Any) -> Floats:
        """Limits as small as 0.1 + 0.2 - 0.3, which a linear row's search cannot tell from 0."""
        slopes = np.abs(self.relations.matrix[rows, : len(self.request.transform.shift)])
        slopes = slopes / self.request.transform.scale
        least = slopes.min(axis=1, where=slopes > 0, initial=math.inf)
        size = min(np.abs(self.request.transform.back(point)).max(), 1.0)
        return np.where(least < math.inf, 4.0 * EPSILON * least, 0.0) * size

    def tangents(self, point: Floats) -> Rows:
        """The rows, made linear at a point, with the margins that their scales there allow."""
        rows, relations = np.arange(len(self.scales)), self.relations
        matrix = np.nan_to_num(self._slopes(point, rows), posinf=0.0, neginf=0.0)
        with np.errstate(invalid="ignore"):
            offsets = self.values(point[None, :])[0] - matrix @ point
            sides = relations.least - offsets, relations.most - offsets
        margins = self.request.options.feasibility_tol * self.scales_at(point, rows)[0]
        return Rows(matrix / self.request.domain.divisor, *sides, margins)

    def _slopes(self, point: Floats, rows: Any) -> Floats:
        slopes = self.relations.matrix[rows]
        for k in np.flatnonzero(np.isin(rows, self.places)) if self.tape else ():
            entry = self.entries[self.places.index(rows[k])]
            slopes[k] = value_and_gradient(self.tape, point, entry)[1]  # type: ignore[arg-type]
        return np.asarray(slopes)

    def _sizes_of_limits(self) -> Floats:
        """The size of each row's limit in the user's own variables, before they were shifted."""
        relations, shift = self.relations, self._shift
        moved = relations.matrix @ shift
        for k, expr in relations.nonlinear.items() if shift.any() else ():
            moved[k] = sum(f * shift[n.age] for n, f in expr.terms.items() if not n.operands)
        sizes = np.abs(np.add([relations.least, relations.most], moved)).min(axis=0)
        return np.where(sizes < math.inf, sizes, 0.0)

    def _sampled(self, points: Floats) -> Floats:
        """The nonlinear rows' values. Mere rounding, as in |sum(x) - 1|, is no scale: it is 0."""
        at, nudged = (self.values(p)[:, self.places].T for p in (points, points * (1 + _ROUNDING)))
        with np.errstate(invalid="ignore"):
            return np.where((np.abs(at) <= np.abs(nudged - at)).all(1, keepdims=True), 0.0, at)


def lower_quartiles(sizes: Floats) -> Floats:
    """The lower quartile of the positive, finite numbers in each row; 0 where there are none."""
    known = (sizes > 0) & (sizes < math.inf)
    ordered = np.sort(np.where(known, sizes, math.inf), axis=1)
    quartiles = ordered[np.arange(len(sizes)), np.maximum(known.sum(axis=1) - 1, 0) // 4]
    return np.where(quartiles < math.inf, quartiles, 0.0)


def _ranges(values: Floats) -> Floats:
    """The range of each row's values, less the extremes beside any pole."""
    with np.errstate(invalid="ignore"):
        distances = np.abs(values - np.sort(values, axis=1)[:, values.shape[1] // 4, None])
    return 8.0 * lower_quartiles(distances)
