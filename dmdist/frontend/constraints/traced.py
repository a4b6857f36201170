"""All of a solve's constraints, traced on its domain and stated as a model's."""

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
from dmdist.frontend.constraints.grey_boxes import GreyConstraint
from dmdist.frontend.constraints.readings import Reading, reading_at, reading_of
from dmdist.frontend.constraints.scaled import Scaled
from dmdist.frontend.constraints.statements import LimitedProblem, Statement, statements_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Request
from dmdist.frontend.tracing.guards import lend_prover
from dmdist.frontend.tracing.relations import MOST_NONLINEAR, Relations, too_many
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.heuristics.restoration import restored
from dmdist.model.calls import calls_in
from dmdist.model.columns import least
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.model import Model
from dmdist.model.reformulation import reformulated
from dmdist.polytope.domain import SAMPLE_SIZE, resolution
from dmdist.polytope.rows import Rows
from dmdist.presolve.chain import Presolved
from dmdist.presolve.passes import CONSTRAINTS
from dmdist.presolve.rows import conflicting_rows
from dmdist.stopping import check_stop

MOST_COEFFICIENTS = 20_000_000
_ROUNDING = 4.0 * EPSILON
_REWRITTEN_MARGIN = 1e-2  # Its scale is not the original's, so it leaves room.
_MOST_NAMED = 8
_DUSTS = (0.0, 1e-9, 1e-6)  # As shares of the point's size.
_RESTORATIONS = 5  # A double root is approached by halves.


def constrained(problem: Problem, request: Request) -> Request:
    """The request with its constraints traced, presolved and put in its model."""
    if request.constraints or not request.options.restricted:
        return request
    constraints = TracedConstraints(statements_of(request.options.constraints, problem), request)
    return replace(request, constraints=constraints, model=constraints.model)


def untraceable(reason: Exception) -> ProblemError:
    """The error for a constraint that is no formula."""
    return ProblemError(
        f"A constraint cannot be traced as a formula: {reason}. Any code can be a part of one "
        "as dmdist.black_box(g, ...); or give Constraint(g, ...), where g is a DM, a Lipschitz or "
        "a MixedMonotone."
    )


class TracedConstraints:
    """A solve's constraints, on a search's x. `conflict` says why none is feasible, if known."""

    def __init__(self, statements: list[Statement], request: Request) -> None:
        self._request, self.domain = request, request.domain
        self.graph = ExpressionGraph(
            len(self.domain.lo), self.domain, request.transform, shared=True
        )
        self.graph.stated_values = request.notes.stated_values
        lend_prover(self.graph)
        self.untraced = request.model
        """The model without them."""
        self._traced: list[Checked] = []
        self.black_boxes: list[BlackBox | GreyConstraint] = []
        self._in_order = [self._trace(statement) for statement in statements]
        self._row_sources: list[tuple[Statement, Any]] = []
        stated = self.stated = self._stated()
        """The model before presolve."""
        model = Presolved(stated).then(*CONSTRAINTS).model
        self.conflict: str | None = None
        if model.infeasible:
            sources = (self._row_sources[k] for k in conflicting_rows(stated))
            self.conflict = _clause([_row_label(*source) for source in sources])
        self.graph.domain = self.domain = model.domain
        cardinality = cardinality_of(request, self.domain)
        bare = replace(request, model=request.model.within(self.domain))
        oracles = tuple(side for box in self.black_boxes for side in box.sides(bare))
        for side in (each for each in oracles if not each.model.is_grey_box):
            request.stated_tolerance(f"{side.name} is one")
        self.model = model.changed(cardinality=cardinality, oracles=oracles)
        self.decisions = self.model.decisions

    def violation(self, u: Floats, x: Floats) -> float:
        """How far a point breaks any of them, as a share of its scale there.

        It is given in the domain's units, and as the user's own code is to see it.
        """
        point = u / self.domain.divisor
        own = (each.violation(point, x) for each in self._traced)
        boxes = (box.violation(point) for box in self.black_boxes)
        return max([self.decisions.violation(u), *own, *boxes])

    def check_answer(self, point: Floats) -> None:
        """Holds each trace against its code at a point."""
        for each in self._traced:
            each.check_answer(point)
        for box in self.black_boxes:
            box.check_answer(point)

    def repairs(self, u: Floats) -> Iterator[Floats]:
        """Points beside one, each of which may keep the traced constraints where that does not."""
        part = self.decisions.part_at(u, self.domain)
        zero = -self._request.transform.origin * self.domain.divisor
        size = np.abs(u - zero)[: len(self._request.transform.shift)].max()
        for dust in _DUSTS if part and self._traced and not self._request.integer else ():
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
        return Rows.joined(*parts)

    def excesses(self, points: Floats) -> Floats:
        """The greatest traced excess at each of many points; negative where all hold with room."""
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

    def value_counts(self) -> list[int]:
        """How many values each statement has. A comparison may stand for several rows."""
        relations = (
            each.scaled.relations if isinstance(each, Checked) else each.relations
            for each in self._in_order
        )
        return [each.value_count for each in relations]

    def readings(self, x: Floats) -> list[Reading]:
        """Each statement's rows in the user's terms. A black box is read at the user's x alone."""
        point = self._request.transform.forth(x).clip(min=0.0)
        return [
            reading_of(each.statement, each.scaled)
            if isinstance(each, Checked)
            else reading_at(each.statement, each.relations, each.values_at(point))
            for each in self._in_order
        ]

    def _trace(self, statement: Statement) -> Checked | BlackBox | GreyConstraint:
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
            return self.black_boxes[-1]
        if calls_in(*relations.nonlinear.values()):
            self.black_boxes.append(GreyConstraint(statement, relations, self.graph, self._request))
            return self.black_boxes[-1]
        self._traced.append(Checked(statement, Scaled(relations, self._request)))
        if self._request.notes.checking:
            self._traced[-1].check()
        return self._traced[-1]

    def _stated(self) -> Model:
        """The request's model with the traced constraints, each with its margin."""
        parts, functions = [Rows.none(len(self.domain.lo))], []
        for statement, scaled, share in self._reformulated():
            (matrix, nonlinear, least, most, owners, _), spreads = scaled.relations, scaled.spreads
            margins = 0.5 * share * self._request.options.feasibility_tol * scaled.scales
            linear = [k for k in range(len(spreads)) if k not in nonlinear]
            # A linear row's value is rounded as its largest term is, wherever the point lies.
            rounded = linear if self._request.attempt.infeasible_points else slice(None)
            margins[rounded] = np.maximum(margins, 2.0 * _ROUNDING * spreads)[rounded]
            parts.append(Rows(matrix, least, most, margins).picked(linear))
            check_stop()
            sources = (owner if owner >= 0 else None for owner in owners[linear].tolist())
            self._row_sources += [(statement, source) for source in sources]
            for k, expr in nonlinear.items():
                numbers = (float(part[k]) for part in (least, most, margins, spreads))
                functions.append(NonlinearConstraint(expr, *numbers))
        if len(functions) > MOST_NONLINEAR:
            raise ProblemError(f"The option constraints {too_many(len(functions))}.")
        rows = Rows.joined(*parts)
        if rows.matrix.size > MOST_COEFFICIENTS:
            raise ProblemError(
                f"Linear constraints may have {MOST_COEFFICIENTS:,} coefficients in all, "
                "zeros included. Use fewer rows."
            )
        return self._request.model.with_rows(rows).changed(nonlinear=tuple(functions))

    def _reformulated(self) -> Iterator[tuple[Statement, Scaled, float]]:
        """Each statement's rows, some rewritten; and their share of the tolerance."""
        for checked in self._traced:
            statement, scaled = checked.statement, checked.scaled
            relations = scaled.relations
            rewritten: list[Expr] = []
            owners: list[int] = []
            least, most, nonlinear = relations.least.copy(), relations.most.copy(), {}
            for k, expr in relations.nonlinear.items():
                excesses = list(
                    NonlinearConstraint(expr, float(least[k]), float(most[k]), 0.0, 1.0).excesses()
                )
                plain = [
                    each for excess in excesses for each in reformulated(excess, self._is_positive)
                ]
                if plain and all(new is old for new, old in zip(plain, excesses)):
                    nonlinear[k] = expr
                else:
                    least[k], most[k] = -math.inf, math.inf
                    rewritten += plain
                    owners += [relations.owners[k]] * len(plain)
            several = len(set(relations.owners.tolist())) > 1
            kept = relations._replace(nonlinear=nonlinear, least=least, most=most)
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
        """Whether an expression is positive but for a thin set, which the final check covers."""
        if least(expr) > 0 or expr.degree() <= 1:
            return least(expr) > 0
        relations = Relations.of([expr], self.graph)
        values = Scaled(relations, self._request).values(self.domain.sample(SAMPLE_SIZE))
        return least(expr) >= 0 and bool((values - relations.least > 0).all())

    @property
    def culprits(self) -> str:
        """The statements to name when a search has found no point, if they are few."""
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
