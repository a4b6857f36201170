"""A problem traced before it has a domain, to learn where its variables can lie."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.errors import ProblemError
from dmdist.frontend.bounds import bounds_of, integers_of, range_of
from dmdist.frontend.constraints.statements import statements_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.tracing.relations import Relations
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.calls import calls_in
from dmdist.model.columns import split_affine
from dmdist.model.constraints import Constraints, NonlinearConstraint
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph
from dmdist.model.reformulation import reformulated
from dmdist.options import Options
from dmdist.polytope.ranges import StatedRows
from dmdist.polytope.rows import Rows
from dmdist.presolve.extent.free_model import FreeModel


def too_many() -> ProblemError:
    """The error for variables that lack bounds, and are too many to trace."""
    return ProblemError(
        f"With over {MOST_VARIABLES // 2:,} variables, give total and finite lower bounds."
    )


class FreeTrace:
    """The traces, each made when it is first asked for. What cannot be traced is left out.

    A graph takes its variables to be positive. So one that may be negative is the difference of
    two, of which the second is numbered after all the user's, and is 0 in whatever follows.
    """

    def __init__(self, problem: Problem, options: Options, sign: float = 1.0) -> None:
        self._problem, self._options, self._sign = problem, options, sign
        self._signed = np.flatnonzero(bounds_of(problem.n, options)[0] < 0).tolist()
        self._width = problem.n + len(self._signed)
        self.fits = self._width <= MOST_VARIABLES
        """Whether there are few enough variables to trace."""

    @cached_property
    def stated_rows(self) -> list[tuple[StatedRows, bool]]:
        """Each constraint's linear rows, and whether they are all of it."""
        n, parts = self._problem.n, []
        for traced in self._relations:
            if traced is None:
                parts.append((Rows.none(n)[:3], False))
                continue
            relations = _reformulated(traced, self._graph)
            linear = np.isfinite(relations.matrix).all(axis=1) & relations.matrix.any(axis=1)
            linear &= ~np.isnan(relations.least) & ~np.isnan(relations.most)
            rows = relations.matrix[linear, :n], relations.least[linear], relations.most[linear]
            parts.append((rows, bool(linear.all())))
        return parts

    @cached_property
    def rows(self) -> Rows:
        """All the linear rows."""
        parts = zip(Rows.none(self._problem.n)[:3], *(rows for rows, _ in self.stated_rows))
        matrix, least, most = map(np.concatenate, parts)
        return Rows(matrix, least, most, np.zeros(len(least)))

    @property
    def has_nonlinear_constraints(self) -> bool:
        """Whether any constraint is a nonlinear formula."""
        return any(each and each.nonlinear for each in self._relations)

    @cached_property
    def model(self) -> FreeModel:
        """The objective and the constraints, whose limits are widened by their tolerance."""
        problem, options, rows = self._problem, self._options, self.rows
        total, share = range_of(options), options.feasibility_tol
        if np.isfinite(total).any():
            sum_row = Rows(np.ones((1, problem.n)), *np.array([*total, 0.0])[:, None])
            rows = Rows.joined(rows, sum_row)
        matrix = np.pad(rows.matrix, ((0, 0), (0, len(self._signed))))
        rows = Rows(matrix, *_widened(rows.least, rows.most, share), rows.margins)
        nonlinear = tuple(
            NonlinearConstraint(expr, *_widened(each.least[k], each.most[k], share), 0.0, 1.0)
            for each in filter(None, self._relations)
            for k, expr in each.nonlinear.items()
            if not calls_in(expr)
        )
        box, integer = bounds_of(problem.n, options), integers_of(problem, options)
        traced = sum(len(each.nonlinear) if each else math.inf for each in self._relations)
        is_whole = traced == len(nonlinear) and options.max_nonzero is None
        is_whole &= options.m is None and problem.grid_divisors is None and options.threshold == 0
        constraints = Constraints(rows, nonlinear)
        return FreeModel(
            self._objective(), constraints, box, integer, is_whole=is_whole, widening=share
        )

    @cached_property
    def _graph(self) -> ExpressionGraph:
        graph, n = ExpressionGraph(self._width, shared=True), self._problem.n
        graph.x = graph.x[:n]
        for i, second in zip(self._signed, graph.variables[n:]):
            graph.x[i] = Expr(0.0, {graph.variables[i]: 1.0, second: -1.0})
        return graph

    @cached_property
    def _relations(self) -> list[Relations | None]:
        found: list[Relations | None] = []
        for statement in statements_of(self._options.constraints, self._problem):
            try:
                found.append(statement.relations(self._graph))
            except UntraceableError:  # Unless it is a black box, tracing it later will report that.
                found.append(None)
        return found

    def _objective(self) -> Expr | None:
        with suppress(UntraceableError, ProblemError):  # On a domain it may yet be traced.
            expr = self._problem.expression(self._graph)
            return None if calls_in(expr) else expr.scaled(self._sign)
        return None


def _widened(least: Any, most: Any, share: float) -> tuple[Any, Any]:
    return least - share * abs(least), most + share * abs(most)


def _reformulated(relations: Relations, graph: ExpressionGraph) -> Relations:
    """Reformulates nonlinear relations, so that abs(sum(x) - 1) <= 0 shows its two rows.

    A limit on a linear part plus terms that are never negative, such as costs, holds for that part.
    """
    if not relations.nonlinear:
        return relations
    plain = [
        each
        for k, expr in relations.nonlinear.items()
        for excess in NonlinearConstraint(
            expr, relations.least[k], relations.most[k], 0.0, 1.0
        ).excesses()
        for each in reformulated(excess, lambda _: False)
    ]
    parts = [split_affine(each) for each in plain if each.degree() > 1]
    plain += [linear for linear, rest in parts if rest.nonnegative() and not linear.length()]
    kept = [k for k in range(len(relations.least)) if k not in relations.nonlinear]
    new = Relations.of(plain, graph)._replace(least=np.full(len(plain), -math.inf))
    return Relations.joined([relations.picked(kept), new], len(graph.variables))
