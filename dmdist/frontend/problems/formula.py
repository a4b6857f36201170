"""A formula, as a NumPy-style function or as text."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dmdist.arrays import Floats, finite_array
from dmdist.errors import ObjectiveError, ProblemError
from dmdist.frontend.black_box import BlackBoxFunction
from dmdist.frontend.blocks.constants import by_position
from dmdist.frontend.blocks.space import Space
from dmdist.frontend.fitted.stand_ins import FittedModel
from dmdist.frontend.problem import WHAT_CAN_BE_PROVEN, Problem
from dmdist.frontend.problems.expressions import formulate, values_anywhere, values_of
from dmdist.frontend.request import Formulation, Request
from dmdist.frontend.tracing.guards import guards_decided
from dmdist.frontend.tracing.parser import Lookup, numbered_variables, parse
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.frontend.tracing.trace import means_undefined, trace
from dmdist.labels import aligned
from dmdist.model.exact_expansion import exact_terms_of
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph
from dmdist.rationals import ExactTerms, as_given, restored

_NOT_DATA = BlackBoxFunction, FittedModel, Lookup


class Formula(Problem):
    """A function of the vector x, or text in x, in x1, x2, ..., or in the given `names`.

    With `variables`, a dict of blocks, the function gets `v`, in which each is found by its name.
    Text may use `constants`: numbers, vectors, matrices, black boxes and fitted models by name. A
    function is traced at each solve, so it sees its globals as they are then.
    """

    def __init__(
        self,
        f: Callable[..., Any] | str,
        *,
        n: int | None = None,
        names: Sequence[str] | None = None,
        constants: Mapping[str, Any] | None = None,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        if variables is not None:
            if n is not None or names is not None:
                raise ProblemError(
                    "variables has the names and their number. Leave n and names out."
                )
            self.block_space, self._f = Space(variables), f
            super().__init__(len(self.block_space.names), self.block_space.names, MOST_VARIABLES)
            self.constants = by_position(constants or {}, self.block_space)
            self.with_choices(0)  # It checks the rest.
            return
        if n is None and names is not None:
            n = len(names)
        elif n is None and not (isinstance(f, str) and (n := numbered_variables(f))):
            raise ProblemError("Say how many variables the formula has: give n, or names.")
        super().__init__(n, names, MOST_VARIABLES)
        if isinstance(f, str):
            functions = {
                k: g for k, g in (constants or {}).items() if callable(g) or isinstance(g, Lookup)
            }
            data = {k: value for k, value in (constants or {}).items() if k not in functions}
            self.constants = self._checked(data, functions)
            self._given = {
                name: as_given(aligned(value, self.names), self.constants[name])
                for name, value in data.items()
            }
            self._text = f, self.text_names, self.constants
            self._parsed = parse(*self._text, ExpressionGraph(self.n))
        elif constants:
            raise ProblemError("constants are for text. A function can use its own variables.")
        else:
            self._code = self.function_of_x(f, "f")

    def with_choices(self, combination: int) -> "Formula":
        if not self.block_space:
            return self
        return Formula(
            self._f, names=self.block_space.flat_names(combination), constants=self.constants
        )

    def values(self, points: Floats) -> Floats:
        if self.block_space:
            return self.values_by_choices(points)
        as_traced = partial(values_anywhere, self._everywhere)
        return values_of(as_traced, self._original if self._code else None)(points)

    def degree(self) -> float:
        return math.inf if self.block_space else self._everywhere(ExpressionGraph(self.n)).degree()

    def exact_terms(self) -> ExactTerms:
        if self.block_space:
            return super().exact_terms()
        graph = ExpressionGraph(self.n, exact=True)
        try:
            if self._code:
                expression = trace(self._code, graph)
            else:
                constants = {
                    name: restored(self.constants[name], given, name)[()]
                    for name, given in self._given.items()
                }
                expression = parse(*self._text[:2], {**self.constants, **constants}, graph)
        except UntraceableError as reason:
            raise ProblemError(f"This has no exact proof: {reason}. {WHAT_CAN_BE_PROVEN}") from None
        if (terms := exact_terms_of(expression)) is None:
            raise ProblemError(f"This formula is no polynomial. {WHAT_CAN_BE_PROVEN}")
        return terms

    def plan(self, request: Request) -> Formulation:
        original = self._original if self._code else None
        try:
            return formulate(self.expression, request, original, self._code)
        except UntraceableError as reason:
            if self._code:  # Its own errors come first.
                request.transformed(self._code.unchecked)(request.domain.sample(1))
            raise _not_a_formula(reason) from None

    def _original(self, points: Floats) -> Floats:
        """The function's own values, with NaN where it raises for want of one."""
        assert self._code is not None
        try:
            return self._code.unchecked(points)
        except ObjectiveError as error:
            if not means_undefined(error):
                raise
            if len(points) == 1:
                return np.full(1, np.nan)
            return np.concatenate([self._original(point[None, :]) for point in points])

    def expression(self, graph: ExpressionGraph) -> Expr:
        if self.block_space:
            raise ProblemError(
                "A formula in blocks can only constrain one with the same variables."
            )
        if self._code:
            with guards_decided(graph):
                return trace(self._code, graph)
        # A domain tells the signs of factors, which do not matter to a polynomial.
        again = graph.shared or self._parsed.degree() == math.inf
        return parse(*self._text, graph) if again else self._parsed

    def _everywhere(self, graph: ExpressionGraph) -> Expr:
        """An expression that holds off the domain too."""
        try:
            return self.expression(graph) if self._code or graph.shared else self._parsed
        except UntraceableError as reason:
            raise _not_a_formula(reason) from None

    def _checked(self, constants: dict[str, Any], functions: dict[str, Any]) -> dict[str, Any]:
        if len({*self.names, *constants, *functions}) < self.n + len(constants) + len(functions):
            raise ProblemError("Two variables or constants have the same name. Rename one.")
        for name in (name for name, g in functions.items() if not isinstance(g, _NOT_DATA)):
            raise ProblemError(
                f"The function {name} has no promise. Give it as dmdist.black_box({name}, ...)."
            )
        arrays = {
            name: finite_array(aligned(value, self.names), f"The constant {name}")
            for name, value in constants.items()
        }
        return {
            name: each if each.ndim else float(each) for name, each in arrays.items()
        } | functions


def _not_a_formula(reason: Exception) -> ProblemError:
    return ProblemError(
        f"This cannot be traced as a formula: {reason}. Any code can be a part of one as "
        "dmdist.black_box(g, ...), or be the whole as a DM, a Lipschitz or a MixedMonotone."
    )
