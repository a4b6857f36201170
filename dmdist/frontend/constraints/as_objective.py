"""Another function of a problem's variables, such as a constraint's, as a problem of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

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
from dmdist.model.algebra import add
from dmdist.model.expression import Expr, ExpressionGraph

Source = Callable[[ExpressionGraph], Expr]


def as_problem(g: object, first: Problem) -> Problem:
    """A constraint's function as a problem, with the first problem's variables and constants."""
    if first.block_space:
        return _InBlocks(g, first)
    statement = statement_of(Constraint(g, 0.0), "the second function", first)
    assert isinstance(statement, Limited)
    return _Second(statement, g if isinstance(g, Problem) else None, first)


class Restated(Problem):
    """A problem's variables with another objective, which `source` builds."""

    def __init__(self, problem: Problem, source: Source) -> None:
        super().__init__(problem.n, problem.names, problem.n)
        self.labels, self.constants = problem.labels, problem.constants
        self.grid_divisors, self._source = problem.grid_divisors, source

    def expression(self, graph: ExpressionGraph) -> Expr:
        return self._source(graph)

    def values(self, points: Floats) -> Floats:
        return values_anywhere(self._source, points)

    def plan(self, request: Request) -> Formulation:
        return formulate(self._source, request, None)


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


class _Second(Restated):
    def __init__(self, statement: Limited, own: Problem | None, first: Problem) -> None:
        super().__init__(first, partial(_one_value, statement))
        self._statement, self._own = statement, own
        self.is_black_box = own is not None and own.is_black_box

    def values(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            own: list[Any] = [self._statement.values(x) for x in points]
        known = all(
            value is not None and len(value) == 1 and not np.isnan(value[0]) for value in own
        )
        return np.ravel(own) if known else super().values(points)

    def plan(self, request: Request) -> Formulation:
        if self._own:
            return self._own.plan(request)
        return formulate(self._source, request, None, self._statement.code)


def _one_value(statement: Limited, graph: ExpressionGraph) -> Expr:
    try:
        zeros = statement.zeros(graph)
    except UntraceableError as reason:
        raise untraceable(reason) from None
    if len(zeros.least) != 1:
        raise OptionError(f"The second function has {len(zeros.least)} values. Reduce them to one.")
    return add(zeros.expressions(graph)[0], Expr(-float(zeros.least[0])))
