"""A constraint's function as a problem of its own, for finding how far that can go."""

import numpy as np

from dmdist.arrays import Floats
from dmdist.constraint import Constraint
from dmdist.errors import OptionError
from dmdist.frontend.constraints.statements import Limited, statement_of
from dmdist.frontend.constraints.traced import untraceable
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.expressions import formulate, values_anywhere
from dmdist.frontend.request import Formulation, Request
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.columns import Affine, expressions
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph, combine


def as_problem(g: object, first: Problem) -> Problem:
    """A constraint's function as a problem, with the first problem's variables and constants."""
    if first.block_space:
        return _InBlocks(g, first)
    statement = statement_of(Constraint(g, 0.0), "the second function", first)
    assert isinstance(statement, Limited)
    return _Second(statement, g if isinstance(g, Problem) else None, first)


class _InBlocks(Problem):
    def __init__(self, g: object, first: Problem) -> None:
        super().__init__(first.n, first.names, first.n)
        self.block_space, self._g, self._first = first.block_space, g, first
        self.with_choices(0)  # It checks the form.

    def with_choices(self, combination: int) -> Problem:
        g = self._g.with_choices(combination) if isinstance(self._g, Problem) else self._g
        return as_problem(g, self._first.with_choices(combination))

    def values(self, points: Floats) -> Floats:
        return self.values_by_choices(points)

    def plan(self, request: Request) -> Formulation:
        raise NotImplementedError("only a combination of choices is planned")


class _Second(Problem):
    def __init__(self, statement: Limited, own: Problem | None, first: Problem) -> None:
        super().__init__(first.n, first.names, max(first.n, MOST_VARIABLES))
        self.labels, self.constants = first.labels, first.constants
        self._statement, self._own = statement, own
        self.is_black_box = own is not None and own.is_black_box

    def expression(self, graph: ExpressionGraph) -> Expr:
        try:
            zeros = self._statement.zeros(graph)
        except UntraceableError as reason:
            raise untraceable(reason) from None
        if len(zeros.least) != 1:
            raise OptionError(
                f"The second function has {len(zeros.least)} values. Reduce them to one."
            )
        (linear,) = expressions(Affine(zeros.matrix, -zeros.least), graph)
        return combine((1.0, part) for part in (linear, *zeros.nonlinear.values()))

    def values(self, points: Floats) -> Floats:
        own = [self._statement.values(x) for x in points]
        known = all(
            value is not None and len(value) == 1 and not np.isnan(value[0]) for value in own
        )
        return np.ravel(own) if known else values_anywhere(self.expression, points)  # type: ignore[arg-type]

    def plan(self, request: Request) -> Formulation:
        if self._own:
            return self._own.plan(request)
        return formulate(self.expression, request, None, self._statement.code)
