"""A traced constraint with the scale of each of its rows, by which its violation is measured."""

import copy
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ProblemError
from dmdist.formula.expression import Expr
from dmdist.formula.layout import Layout
from dmdist.formula.relations import Relations
from dmdist.problems.base import SAMPLE_SIZE, Request
from dmdist.problems.constraints.statements import Statement
from dmdist.search.formulas.evaluation import evaluate_entries

_ROUNDING = 2e-14  # No tolerance is below this share of a row's largest term.
_AGREEMENT, _CHECKED_POINTS = 1e-6, 6


class Scaled:
    """A row's scale is the size of its limit, or of its lesser terms or values if that is more."""

    def __init__(self, relations: Relations, request: Request) -> None:
        self.relations, self._request, domain = relations, request, request.domain
        if (
            not np.isfinite(relations.matrix).all()
            or np.isnan([relations.least, relations.most]).any()
        ):
            raise ProblemError(
                "A constraint has an undefined or infinite number, "
                "as a missing value in its data is. Mend it."
            )
        self._places = list(relations.curved)
        if self._places:
            layout = Layout(
                Expr(0.0), len(domain.lo), request.total, also=tuple(relations.curved.values())
            )
            self._tape, self._entries = (
                layout.tape,
                np.array(list(map(layout.place, relations.curved.values()))),
            )
        lo, hi = (corner / domain.divisor for corner in domain.box())
        shift = np.append(request.frame.shift, [0.0] * request.frame.slack)
        terms = np.abs(relations.matrix)
        self.spreads = (terms * hi).max(axis=1, initial=0.0)
        """About how much each varies."""
        typical = lower_quartiles(terms * np.maximum(np.abs(lo + shift), np.abs(hi + shift)))
        if self._places:
            sampled = self._sampled(domain.sample(SAMPLE_SIZE))
            typical[self._places] = lower_quartiles(np.abs(sampled))
            self.spreads[self._places] = np.maximum(_ranges(sampled), 1e-3 * typical[self._places])
        sides = np.abs([relations.least, relations.most] + relations.matrix @ shift).min(axis=0)
        floors = self.spreads * (_ROUNDING / request.options.feasibility_tol)
        self.scales = np.maximum.reduce([np.where(sides < math.inf, sides, 0.0), typical, floors])
        self.scales[self.scales == 0] = 1.0
        self.spreads = np.where(self.spreads > 0, self.spreads, self.scales)

    def of(self, relations: Relations) -> "Scaled":
        """The same scales, for the same rows with other limits."""
        other = copy.copy(self)
        other.relations = relations
        return other

    def values(self, points: Floats) -> Floats:
        """For each point, those of the rows."""
        values = points @ self.relations.matrix.T
        if self._places:
            values[:, self._places] = evaluate_entries(self._tape, points, self._entries).T
        return np.asarray(values)

    def excesses(self, points: Floats) -> Floats:
        """How far they are past their limits, as shares of their scales; infinity if undefined."""
        values, relations = self.values(points), self.relations
        with np.errstate(invalid="ignore"):
            beyond = np.fmax(relations.least - values, values - relations.most) / self.scales
        return np.where(np.isnan(values), math.inf, np.fmax(beyond, -math.inf))

    def violation(self, statement: Statement, point: Floats) -> float:
        """The greatest excess, by the user's own code as far as that tells."""
        if not statement.has_code:
            return float(self.excesses(point[None, :]).max(initial=0.0))
        traced, own = self._both(statement, point)
        if own is not None:
            denied = np.where(traced < -_AGREEMENT, math.inf, traced)
            traced = np.where(np.isnan(own), traced, np.where(own == math.inf, denied, own))
        return float(traced.max(initial=0.0))

    def check(self, statement: Statement) -> None:
        """Refuses a trace that is at odds with the code."""
        points = self._request.domain.sample(SAMPLE_SIZE)
        for point in points[:: 1 + SAMPLE_SIZE // _CHECKED_POINTS]:
            traced, own = self._both(statement, point)
            if own is None:
                return
            with np.errstate(invalid="ignore"):
                apart = np.where(
                    np.isinf(own),
                    -np.sign(own) * traced,
                    np.abs(own - traced) / (1.0 + np.abs(own)),
                )
            jumps = bool(self._places) and self._tape.jumps
            if (np.isfinite(traced) & (apart > _AGREEMENT)).any() and not jumps:
                raise ProblemError(
                    f"{statement.label} gives other values when traced, so it depends on more "
                    "than x, or loses its digits. Write it as a function of x alone."
                )

    def _sampled(self, points: Floats) -> Floats:
        """The nonlinear rows' values. Mere rounding, as in |sum(x) - 1|, is no scale: it is 0."""
        at, nudged = (self.values(p)[:, self._places].T for p in (points, points * (1 + _ROUNDING)))
        with np.errstate(invalid="ignore"):
            return np.where((np.abs(at) <= np.abs(nudged - at)).all(1, keepdims=True), 0.0, at)

    def _both(self, statement: Statement, point: Floats) -> tuple[Floats, Floats | None]:
        """The excess of each of the code's values, by the trace and by the code."""
        owners = self.relations.owners
        traced, scales = np.full((2, owners.max(initial=-1) + 1), -math.inf)
        np.maximum.at(traced, owners, self.excesses(point[None, :])[0])
        scales[owners] = self.scales
        own = statement.excesses(self._request.frame.outer(point))
        if own is not None and len(own) != len(traced):
            own = np.full(len(traced), own.max(initial=-math.inf))
        return traced, None if own is None else own / scales


def lower_quartiles(sizes: Floats) -> Floats:
    """That of the positive, finite numbers in each row; 0 where there are none."""
    known = (sizes > 0) & (sizes < math.inf)
    ordered = np.sort(np.where(known, sizes, math.inf), axis=1)
    quartiles = ordered[np.arange(len(sizes)), np.maximum(known.sum(axis=1) - 1, 0) // 4]
    return np.where(quartiles < math.inf, quartiles, 0.0)


def _ranges(values: Floats) -> Floats:
    """Of each row, less the extremes beside any pole."""
    with np.errstate(invalid="ignore"):
        distances = np.abs(values - np.sort(values, axis=1)[:, values.shape[1] // 4, None])
    return 8.0 * lower_quartiles(distances)
