"""Functions as a straight-line program, which a model's file gives in place of Python code.

The same steps run on numbers, to measure a point, and on expressions, to be searched.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.expressions import formulate, values_anywhere, values_of
from dmdist.frontend.request import Formulation, Request
from dmdist.frontend.tracing.operations import OPERATIONS
from dmdist.frontend.tracing.symbolic.symbols import Symbol, expression
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph, combine

_COMBINATION = "combination"
_FOLDS = {"least": "minimum", "greatest": "maximum"}


class Step(NamedTuple):
    """One of NumPy's functions of earlier steps; or a constant plus multiples of those."""

    name: str
    operands: tuple[int, ...]
    factors: tuple[float, ...] = ()
    constant: float = 0.0


class Program:
    """Steps by their numbers. The first n are the variables, and equal steps are one."""

    def __init__(self, n: int) -> None:
        self.n, self.steps = n, [Step("variable", ())] * n
        self._numbers: dict[Step, int] = {}

    def constant(self, value: float) -> int:
        """The step that has this value."""
        return self._added(Step(_COMBINATION, (), (), value))

    def combination(self, terms: Sequence[tuple[int, float]]) -> int:
        """The step that sums multiples of some steps."""
        operands, factors = tuple(zip(*(term for term in terms if term[1]))) or ((), ())
        return self._added(Step(_COMBINATION, operands, factors))

    def applied(self, name: str, *operands: int) -> int:
        """The step of one of NumPy's functions; or of a sum, a least, a greatest or an excess."""
        if name == "sum":
            return self.combination([(each, 1.0) for each in operands])
        if name in _FOLDS:
            return functools.reduce(functools.partial(self.applied, _FOLDS[name]), operands)
        if name == "excess":
            return self.applied("maximum", self.applied("subtract", *operands), self.constant(0.0))
        return self._added(Step(name, operands))

    def _added(self, step: Step) -> int:
        if (number := self._numbers.setdefault(step, len(self.steps))) == len(self.steps):
            self.steps.append(step)
        return number


class Functions:
    """Some steps of a program, as functions of x that may have names."""

    def __init__(self, program: Program, outputs: list[int], names: tuple[str, ...] = ()) -> None:
        self.n, self.names, self._outputs = program.n, names, outputs
        needed = set(outputs)
        for number in range(max(outputs), self.n - 1, -1):
            if number in needed:
                needed.update(program.steps[number].operands)
        self._steps = [(k, program.steps[k]) for k in sorted(needed) if k >= self.n]

    def expressions(self, graph: ExpressionGraph) -> list[Expr]:
        """Each output as a formula in the graph's x."""
        return list(map(_as_expression, self._run(graph.x, _on_expressions)))

    def values(self, x: Floats) -> Floats:
        """Their values at a point. For points that are the columns of x, each has a row."""
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_arrays(x[0], *self._run(x, _on_numbers))[1:], dtype=float)

    def _run(self, x: Any, carry_out: Callable[[Step, list[Any]], Any]) -> list[Any]:
        values = dict(enumerate(x))
        for number, step in self._steps:
            values[number] = carry_out(step, [values[each] for each in step.operands])
        return [values[each] for each in self._outputs]


def _on_numbers(step: Step, operands: list[Any]) -> Any:
    if step.name == _COMBINATION:
        return sum((f * each for f, each in zip(step.factors, operands)), step.constant)
    return 1.0 * getattr(np, step.name)(*operands)


def _on_expressions(step: Step, operands: list[Any]) -> Any:
    """A comparison stays a symbol, since a choice by it may turn out to be a mere maximum."""
    if step.name == _COMBINATION:
        parts = zip(step.factors, map(_as_expression, operands))
        return combine([*parts, (1.0, Expr(step.constant))])
    if step.name in OPERATIONS:
        return OPERATIONS[step.name](*map(_as_expression, operands))
    symbols = (Symbol(each) if isinstance(each, Expr) else each for each in operands)
    return getattr(np, step.name)(*symbols)


def _as_expression(value: Any) -> Expr:
    return value if isinstance(value, Expr) else expression(value)


class ProgramObjective(Problem):
    """The objective of a model that was read from a file."""

    def __init__(self, function: Functions, names: Sequence[str] | None) -> None:
        super().__init__(function.n, names, MOST_VARIABLES)
        self._function = function

    def values(self, points: Floats) -> Floats:
        as_traced = functools.partial(values_anywhere, self.expression)
        return values_of(as_traced, lambda each: self._function.values(each.T)[0])(points)

    def expression(self, graph: ExpressionGraph) -> Expr:
        return self._function.expressions(graph)[0]

    def plan(self, request: Request) -> Formulation:
        return formulate(self.expression, request, None)
