"""All of a solve's constraints, traced on its domain and made ready for the searches."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import printable, quoted
from dmdist.errors import ProblemError
from dmdist.frontend.constraints.black_boxes import BlackBox
from dmdist.frontend.constraints.cardinality import cardinality_of, labels_of
from dmdist.frontend.constraints.checked import Checked
from dmdist.frontend.constraints.scaled import Scaled
from dmdist.frontend.constraints.statements import LimitedProblem, Statement, statements_of
from dmdist.frontend.problem import SAMPLE_SIZE, Problem, Request
from dmdist.frontend.tracing.guards import lend_prover
from dmdist.frontend.tracing.relations import MOST_NONLINEAR, Relations, too_many
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.heuristics.restoration import restored
from dmdist.linalg.dual_simplex import Rows
from dmdist.model.columns import least
from dmdist.model.constraints import Constraints, NonlinearConstraint
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.polytope.domain import Domain, resolution
from dmdist.presolve import rows as presolve
from dmdist.presolve.constraints import reformulated
from dmdist.stopping import check_stop

MOST_COEFFICIENTS = 20_000_000
_ROUNDING = 4.0 * EPSILON
_REWRITTEN_MARGIN = 1e-2  # Its scale is not the original's, so it leaves room.
_MOST_NAMED = 8
_DUSTS = (0.0, 1e-9, 1e-6)  # As shares of the point's size.
_RESTORATIONS = 5  # A double root is approached by halves.


def constrained(problem: Problem, request: Request) -> Request:
    """The request with its constraints, and with a domain that has any bounds among them."""
    if request.constraints or not request.options.restricted:
        return request
    constraints = TracedConstraints(statements_of(request.options.constraints, problem), request)
    return replace(request, constraints=constraints, domain=constraints.domain)


def untraceable(reason: Exception) -> ProblemError:
    """The error for a constraint that is no formula."""
    return ProblemError(
        f"A constraint cannot be traced as a formula: {reason}. Any code can be given as "
        "Constraint(g, ...), where g is a DM, a Lipschitz or a MixedMonotone."
    )


class TracedConstraints:
    """Its points are a search's x. `conflict` says why no point is feasible, if that is known."""

    def __init__(self, statements: list[Statement], request: Request) -> None:
        self._request, self.domain = request, request.domain
        self.graph = ExpressionGraph(len(self.domain.lo), self.domain, request.frame, shared=True)
        self.graph.stated_values = request.notes.stated_values
        lend_prover(self.graph)
        self._traced: list[Checked] = []
        self.black_boxes: list[BlackBox] = []
        for statement in statements:
            self._trace(statement)
        self.conflict: str | None = None
        self.vertex: Floats | None = None
        """A point in the domain's units that keeps the linear rows."""
        self._row_sources: list[tuple[Statement, Any]] = []
        self.conditions = self._conditions()
        self.cardinality = cardinality_of(request, self.domain)

    def violation(self, u: Floats, x: Floats) -> float:
        """How far a point breaks any of them, as a share of its scale there.

        It is given in the domain's units, and as the user's own code is to see it.
        """
        point = u / self.domain.divisor
        own = (each.violation(point, x) for each in self._traced)
        boxes = (box.violation(point) for box in self.black_boxes)
        return max([self.cardinality.violation(u), *own, *boxes])

    def check_answer(self, point: Floats) -> None:
        """Holds each trace against its code there."""
        for each in self._traced:
            each.check_answer(point)

    def repairs(self, u: Floats) -> Iterator[Floats]:
        """Points beside one, each of which may keep the traced constraints where that does not."""
        part = self.cardinality.round_the_support(u, self.domain)
        zero = -self._request.frame.origin * self.domain.divisor
        size = np.abs(u - zero)[: len(self._request.frame.shift)].max()
        for dust in _DUSTS if part and self._traced and not self._request.tree.integer else ():
            assert part is not None
            (lo, hi), near = part.box(), dust * size + 8.0 * resolution(part)
            for end in (lo, hi, zero.clip(lo, hi)):
                lo, hi = (np.where(np.abs(u - end) < near, end, side) for side in (lo, hi))
            if lo.sum() - resolution(part) <= part.mass <= hi.sum() + resolution(part):
                face = part._replace(lo=lo, hi=hi)
                mended = face.fit(u, integer=False)
                for _ in range(_RESTORATIONS):
                    yield (mended := restored(mended, face, self._tangents))

    def _tangents(self, u: Floats) -> Rows:
        parts = (each.scaled.tangents(u / self.domain.divisor) for each in self._traced)
        return Rows(*map(np.concatenate, zip(*parts)))

    def excesses(self, points: Floats) -> Floats:
        """The same for many points, by the traces; and negative where all hold with room."""
        parts = [each.scaled.excesses(points).max(axis=1, initial=-1.0) for each in self._traced]
        parts += [np.array(list(map(box.excess, points))) for box in self.black_boxes]
        return np.asarray(np.max([np.full(len(points), -1.0), *parts], axis=0))

    def fingerprint(self) -> list[float]:
        """Numbers that tell these constraints from others."""
        points = self._request.domain.sample(SAMPLE_SIZE)
        numbers = [self._request.options.feasibility_tol]
        for scaled in (each.scaled for each in self._traced):
            sides = np.array([scaled.relations.least, scaled.relations.most])
            shares = np.arctan(
                np.nan_to_num(np.vstack([sides, scaled.values(points)]) / scaled.spreads)
            )
            moments = shares @ (2.0 + np.sin(np.arange(shares.shape[1]))) / max(shares.shape[1], 1)
            numbers += (10.0 + moments).tolist()
        return numbers + [number for box in self.black_boxes for number in box.fingerprint()]

    def _trace(self, statement: Statement) -> None:
        try:
            if (
                isinstance(statement, LimitedProblem)
                and self._request.paper_bound
                and statement.g.is_black_box
            ):
                raise UntraceableError("the paper's bounds treat it as a black box")
            relations = statement.relations(self.graph)
        except UntraceableError as reason:
            if not isinstance(statement, LimitedProblem):
                raise untraceable(reason) from None
            self.black_boxes.append(BlackBox(statement, self._request))
            return
        self._traced.append(Checked(statement, Scaled(relations, self._request)))
        if self._request.notes.checking:
            self._traced[-1].check()

    def _conditions(self) -> Constraints:
        parts, stated, curved = (
            [Rows.none(len(self.domain.lo))],
            [Rows.none(len(self.domain.lo))],
            [],
        )
        for statement, scaled, share in self._reformulated():
            relations, spreads = scaled.relations, scaled.spreads
            margins = 0.5 * share * self._request.options.feasibility_tol * scaled.scales
            linear = [k for k in range(len(spreads)) if k not in relations.curved]
            # A linear row's value is rounded as its largest term is, wherever the point lies.
            rounded = linear if self._request.attempt.infeasible_points else slice(None)
            margins[rounded] = np.maximum(margins, 2.0 * _ROUNDING * spreads)[rounded]
            stated.append(
                Rows(relations.matrix, relations.least, relations.most, margins).picked(linear)
            )
            check_stop()
            sides = relations.least / spreads, relations.most / spreads, margins / spreads
            parts.append(Rows(relations.matrix / spreads[:, None], *sides).picked(linear))
            self._row_sources += [
                (statement, owner if owner >= 0 else None)
                for owner in relations.owners[linear].tolist()
            ]
            for k, expr in relations.curved.items():
                least, most, margin = self._widened(
                    relations.least[k], relations.most[k], margins[k], 0.0
                )
                curved.append(
                    NonlinearConstraint(
                        expr, float(least), float(most), float(margin), float(spreads[k])
                    )
                )
        if len(curved) > MOST_NONLINEAR:
            raise ProblemError(f"The option constraints {too_many(len(curved))}.")
        rows = Rows(*map(np.concatenate, zip(*parts)))
        if rows.matrix.size > MOST_COEFFICIENTS:
            raise ProblemError(
                f"Linear constraints may have {MOST_COEFFICIENTS:,} coefficients in all, "
                "zeros included. Use fewer rows."
            )
        return Constraints(self._presolved(rows, stated), _paired(curved))

    def _reformulated(self) -> Iterator[tuple[Statement, Scaled, float]]:
        """Each statement's rows, some rewritten; and their share of the tolerance."""
        for checked in self._traced:
            statement, scaled, relations = (
                checked.statement,
                checked.scaled,
                checked.scaled.relations,
            )
            rewritten: list[Expr] = []
            owners: list[int] = []
            least, most, curved = relations.least.copy(), relations.most.copy(), {}
            for k, expr in relations.curved.items():
                excesses = list(
                    NonlinearConstraint(expr, float(least[k]), float(most[k]), 0.0, 1.0).excesses()
                )
                plain = [
                    each for excess in excesses for each in reformulated(excess, self._is_positive)
                ]
                if plain and all(new is old for new, old in zip(plain, excesses)):
                    curved[k] = expr
                else:
                    least[k], most[k] = -math.inf, math.inf
                    rewritten += plain
                    owners += [relations.owners[k]] * len(plain)
            several = len(set(relations.owners.tolist())) > 1
            kept = relations._replace(curved=curved, least=least, most=most)
            yield (
                statement,
                scaled.of(kept._replace(owners=np.where(several, kept.owners, -1))),
                1.0,
            )
            if rewritten:
                new = Relations.of(rewritten, self.graph)
                new = new._replace(
                    least=np.full(len(owners), -math.inf), owners=np.where(several, owners, -1)
                )
                yield statement, Scaled(new, self._request), _REWRITTEN_MARGIN

    def _is_positive(self, expr: Expr) -> bool:
        """Or so but for a thin set, as a variance is: the final check sees to that."""
        if least(expr) > 0 or expr.degree() <= 1:
            return least(expr) > 0
        relations = Relations.of([expr], self.graph)
        values = Scaled(relations, self._request).values(self.domain.sample(SAMPLE_SIZE))
        return least(expr) >= 0 and bool((values - relations.least > 0).all())

    def _widened(self, least: Any, most: Any, margins: Any, size: Any) -> tuple[Any, Any, Any]:
        """No limit cuts off a point by rounding; nor a grid's, by less than the tolerance."""
        room = margins if self.domain.integral else 0.0
        least = least - room - _ROUNDING * (np.abs(least) + size)
        most = most + room + _ROUNDING * (np.abs(most) + size)
        return least, most, 0.5 * margins if self.domain.integral else margins

    def former_domain(self) -> Domain:
        """The domain as it was before version 5 of the checkpoints, for telling those apart."""
        return presolve.with_bounds(self._request.domain, self._singles, outwards=False)

    def _presolved(self, scaled: Rows, stated: list[Rows]) -> Rows:
        """Off a grid, a bound comes from its row as that was stated, so that it stays exact."""
        domain, rows = self.domain, Rows(scaled.matrix, *self._widened(*scaled[1:], 1.0))
        single = np.count_nonzero(rows.matrix, axis=1) == 1
        self._singles = (rows if domain.integral else scaled).picked(single)
        exact = Rows(*map(np.concatenate, zip(*stated))).picked(single)
        bounds = self._singles if domain.integral else exact
        domain = self.graph.domain = self.domain = presolve.with_bounds(domain, bounds)
        given, rows = rows, presolve.without_idle_sides(rows, domain)
        rows = presolve.merged(rows)
        rows = presolve.rounded(rows, domain) if domain.integral else rows
        if not len(rows.least):
            return rows
        self.vertex = presolve.feasible_point(rows, domain)
        if self.vertex is None:  # Data are often at odds by less than the tolerance.
            rows, given = _loosened(rows), _loosened(given)
            self.vertex = presolve.feasible_point(rows, domain)
        if self.vertex is None:
            self.conflict = self._conflict(given)
        return rows

    def _conflict(self, rows: Rows) -> str:
        domain = self._request.domain
        rows = presolve.rounded(rows, domain) if domain.integral else rows
        known = presolve.feasible_point(rows, domain) is None
        places = (
            presolve.conflict(rows, domain)
            if known
            else np.flatnonzero(np.isfinite(rows.least) | np.isfinite(rows.most))
        )
        return _clause([_row_label(*self._row_sources[k]) for k in places])

    @property
    def culprits(self) -> str:
        """Where a search has found no point: the statements, if they are few."""
        labels = [each.statement.label for each in self._traced]
        labels += [box.statement.label for box in self.black_boxes]
        labels = labels if len(labels) <= 3 else ["the constraints"]
        labels += labels_of(self._request)
        return "" if labels == ["the constraints"] else _clause(labels)


def _row_label(statement: Statement, row: int | None) -> str:
    if row is None:
        return statement.label
    labels = statement.row_labels
    named = labels and labels[row] != str(row)
    return f"row {quoted(labels[row]) if named else row + 1} of {statement.label}"


def _clause(labels: list[str]) -> str:
    names = list(dict.fromkeys(labels))
    if len(names) == 1:
        return printable(f"{names[0]} cannot hold")
    last = names[-1] if len(names) <= _MOST_NAMED else f"{len(names) - _MOST_NAMED + 1} more"
    return printable(
        f"{', '.join(names[: min(len(names), _MOST_NAMED) - 1])} and {last} cannot hold together"
    )


def _loosened(rows: Rows) -> Rows:
    half = 0.5 * rows.margins
    return Rows(rows.matrix, rows.least - half, rows.most + half, half)


def _paired(conditions: list[NonlinearConstraint]) -> tuple[NonlinearConstraint, ...]:
    """With those of one expression, or of its negative, as one: two sides may make an equality."""
    found: dict[Any, NonlinearConstraint] = {}
    for each in conditions:
        if (opposite := each.expr.scaled(-1.0)).key() in found:
            each = each._replace(expr=opposite, least=-each.most, most=-each.least)
        first = found.get(key := each.expr.key(), each)
        both = first._replace(
            least=max(first.least, each.least),
            most=min(first.most, each.most),
            margin=min(first.margin, each.margin),
        )
        found |= {key: both} if both.least <= both.most else {len(found): each}
    return tuple(found.values())
