"""All of a solve's constraints, traced on its domain and made ready for the searches."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import printable, quoted
from dmdist.errors import ProblemError
from dmdist.formula.columns import least
from dmdist.formula.conditions import Condition, Conditions
from dmdist.formula.expression import Expr, Graph
from dmdist.formula.plainer import plainer
from dmdist.formula.relations import MOST_NONLINEAR, Relations, too_many
from dmdist.formula.symbolic.symbols import UntraceableError
from dmdist.problems.base import SAMPLE_SIZE, Problem, Request
from dmdist.problems.constraints import presolve
from dmdist.problems.constraints.black_boxes import BlackBox
from dmdist.problems.constraints.scaled import Scaled
from dmdist.problems.constraints.selecting import labels_of, selection_of
from dmdist.problems.constraints.statements import LimitedProblem, Statement, statements_of
from dmdist.search.rows import Rows

MOST_COEFFICIENTS = 20_000_000
_ROUNDING = 4.0 * EPSILON
_REWRITTEN_MARGIN = 1e-2  # Its scale is not the original's, so it leaves room.
_MOST_NAMED = 8


def constrained(problem: Problem, request: Request) -> Request:
    """The request with its constraints, and with a domain that has any bounds among them."""
    if request.constraints or not request.options.restricted:
        return request
    constraints = Constraints(statements_of(request.options.constraints, problem), request)
    return replace(request, constraints=constraints, domain=constraints.domain)


def untraceable(reason: Exception) -> ProblemError:
    """The error for a constraint that is no formula."""
    return ProblemError(
        f"A constraint cannot be traced as a formula: {reason}. Any code can be given as "
        "Constraint(g, ...), where g is a DM, a Lipschitz or a MixedMonotone."
    )


class Constraints:
    """Its points are a search's x. `conflict` says why no point is feasible, if that is known."""

    def __init__(self, statements: list[Statement], request: Request) -> None:
        self._request, self.domain = request, request.domain
        self.graph = Graph(len(self.domain.lo), self.domain, request.frame, shared=True)
        self._traced: list[tuple[Statement, Scaled]] = []
        self.black_boxes: list[BlackBox] = []
        for statement in statements:
            self._trace(statement)
        self.conflict: str | None = None
        self.vertex: Floats | None = None
        """A point in the domain's units that keeps the linear rows."""
        self._row_sources: list[tuple[Statement, Any]] = []
        self.conditions = self._conditions()
        self.selection = selection_of(request, self.domain)

    def violation(self, point: Floats) -> float:
        """How far a point breaks any of them, as a share of its scale."""
        own = (scaled.violation(statement, point) for statement, scaled in self._traced)
        boxes = (box.violation(point) for box in self.black_boxes)
        return max([self.selection.violation(point * self.domain.divisor), *own, *boxes])

    def excesses(self, points: Floats) -> Floats:
        """The same for many points, by the traces; and negative where all hold with room."""
        parts = [scaled.excesses(points).max(axis=1, initial=-1.0) for _, scaled in self._traced]
        parts += [np.array(list(map(box.violation, points))) for box in self.black_boxes]
        return np.asarray(np.max([np.full(len(points), -1.0), *parts], axis=0))

    def fingerprint(self) -> list[float]:
        """Numbers that tell these constraints from others."""
        points = self._request.domain.sample(SAMPLE_SIZE)
        numbers = [self._request.options.feasibility_tol]
        for _, scaled in self._traced:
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
        self._traced.append((statement, Scaled(relations, self._request)))
        if statement.has_code:
            self._traced[-1][1].check(statement)

    def _conditions(self) -> Conditions:
        parts, curved = [Rows.none(len(self.domain.lo))], []
        for statement, scaled, share in self._plainer():
            relations, spreads = scaled.relations, scaled.spreads
            margins = 0.5 * share * self._request.options.feasibility_tol * scaled.scales
            margins = np.maximum(margins, 2.0 * _ROUNDING * spreads)
            linear = [k for k in range(len(spreads)) if k not in relations.curved]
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
                    Condition(expr, float(least), float(most), float(margin), float(spreads[k]))
                )
        if len(curved) > MOST_NONLINEAR:
            raise ProblemError(f"The option constraints {too_many(len(curved))}.")
        rows = Rows(*map(np.concatenate, zip(*parts)))
        if rows.matrix.size > MOST_COEFFICIENTS:
            raise ProblemError(
                f"Linear constraints may have {MOST_COEFFICIENTS:,} coefficients in all, "
                "zeros included. Use fewer rows."
            )
        return Conditions(self._presolved(rows), _paired(curved))

    def _plainer(self) -> Iterator[tuple[Statement, Scaled, float]]:
        """Each statement's rows, some rewritten; and their share of the tolerance."""
        for statement, scaled in self._traced:
            relations = scaled.relations
            rewritten: list[Expr] = []
            owners: list[int] = []
            least, most, curved = relations.least.copy(), relations.most.copy(), {}
            for k, expr in relations.curved.items():
                excesses = list(
                    Condition(expr, float(least[k]), float(most[k]), 0.0, 1.0).excesses()
                )
                plain = [each for excess in excesses for each in plainer(excess, self._is_positive)]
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

    def _presolved(self, exact: Rows) -> Rows:
        domain = self.domain
        rows = Rows(exact.matrix, *self._widened(*exact[1:], 1.0))
        domain = self.graph.domain = self.domain = presolve.with_bounds(
            domain, rows if domain.integral else exact
        )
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
        labels = [statement.label for statement, _ in self._traced]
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


def _paired(conditions: list[Condition]) -> tuple[Condition, ...]:
    """With those of one expression, or of its negative, as one: two sides may make an equality."""
    found: dict[Any, Condition] = {}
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
