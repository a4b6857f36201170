"""What a constraint's code or text asks for, as expressions and the intervals they must keep."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.frontend.tracing.symbolic.symbols import Long, Requirement, Truth, expression
from dmdist.frontend.tracing.symbolic.tables import values_of
from dmdist.model.columns import Affine, affine_of, coefficients, expressions, split_affine
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.unrolling import unrolled_rows

MOST_NONLINEAR = 2000
_MOST_BRANCHES = 100
_BRANCHES = (
    "branches on a value, as if, or and not do. Join comparisons with & or in a list, and choose "
    "between values with np.where"
)


class Relations(NamedTuple):
    """least <= matrix x + `nonlinear` <= most. That has an expression for each nonlinear row.

    `owners` numbers the values that the user's code gives: one truth may stand for several rows.
    """

    matrix: Floats
    nonlinear: dict[int, Expr]
    least: Floats
    most: Floats
    owners: Ints
    stated: Floats
    """A side, a zero and a limit for each row. The user's value is side (row - zero) + limit."""

    @classmethod
    def linear(cls, matrix: Floats, offsets: Floats) -> "Relations":
        """The relations which state that matrix x + offsets is 0."""
        stated = np.column_stack([np.ones(len(offsets)), -offsets, np.zeros(len(offsets))])
        return cls(matrix, {}, -offsets, -offsets, np.arange(len(offsets)), stated)

    @classmethod
    def of(cls, exprs: list[Expr], graph: ExpressionGraph) -> "Relations":
        """The relations which state that some single expressions are 0."""
        linear = [expr if expr.degree() <= 1 else Expr(expr.constant) for expr in exprs]
        matrix, offsets = coefficients(linear, len(graph.variables))
        nonlinear = {k: Expr(0.0, expr.terms) for k, expr in enumerate(exprs) if expr.degree() > 1}
        return cls.linear(matrix, offsets)._replace(nonlinear=nonlinear)

    @classmethod
    def of_column(cls, column: Expr, length: int, graph: ExpressionGraph) -> "Relations":
        """The relations which state that each row of a column is 0."""
        if split_affine(column)[1].terms:
            if length > MOST_NONLINEAR:
                raise UntraceableError(too_many(length))
            return cls.of(unrolled_rows(column, length), graph)
        matrix, offsets = affine_of(column, graph, length)
        matrix = np.zeros((length, len(graph.variables))) if matrix is None else matrix
        return cls.linear(matrix, offsets)

    @classmethod
    def joined(cls, parts: list["Relations"], n: int) -> "Relations":
        """Several sets of relations as one, in order."""
        parts = [part for part in parts if len(part.least)]
        if len(parts) < 2:
            return parts[0] if parts else cls.linear(np.zeros((0, n)), np.zeros(0))
        firsts = np.cumsum([0, *(len(part.least) for part in parts)]).tolist()
        nonlinear = {
            first + k: expr
            for part, first in zip(parts, firsts)
            for k, expr in part.nonlinear.items()
        }
        matrix, _, *rest = zip(*parts)
        return cls(np.vstack(matrix), nonlinear, *map(np.concatenate, rest))

    @property
    def value_count(self) -> int:
        """How many values the user's code gives."""
        return int(self.owners.max(initial=-1)) + 1

    def picked(self, rows: list[int]) -> "Relations":
        """Some of the rows."""
        nonlinear = {new: self.nonlinear[k] for new, k in enumerate(rows) if k in self.nonlinear}
        return Relations(
            self.matrix[rows], nonlinear, *cast(Any, [part[rows] for part in self[2:]])
        )

    def expressions(self, graph: ExpressionGraph) -> list[Expr]:
        """What `least` and `most` limit, for each row."""
        linear = expressions(Affine(self.matrix, np.zeros(len(self.least))), graph)
        return [self.nonlinear.get(k, expr) for k, expr in enumerate(linear)]

    def beyond(self, values: Floats) -> Floats:
        """How far some values of its rows are past their limits; infinity if undefined."""
        with np.errstate(invalid="ignore"):
            beyond = np.fmax(self.least - values, values - self.most)
        return np.where(np.isnan(values), math.inf, np.fmax(beyond, -math.inf))

    def between(self, lower: Any, upper: Any) -> "Relations":
        """The relations with these intervals, which go by owner, in place of 0."""
        return self._replace(
            least=self.least + lower[self.owners], most=self.most + upper[self.owners]
        )


def too_many(count: int) -> str:
    """The reason for refusing so many nonlinear constraints."""
    return (
        f"makes {count:,} nonlinear constraints, and the limit is {MOST_NONLINEAR:,}. "
        "Limit their maximum in one"
    )


def _elements(value: Any, first: int = 0) -> Iterator[tuple[Any, Ints]]:
    """Each number or column in nested lists and arrays, with its places in their flat order."""
    value = values_of(value)
    if isinstance(value, Long):
        for place, each in enumerate(value.body.flat):
            yield each, first + place + value.body.size * np.arange(value.length)
    elif isinstance(value, list | tuple) or np.ndim(value):
        for item in value if isinstance(value, list | tuple) else np.asarray(value).flat:
            elements = list(_elements(item, first))
            first += sum(len(places) for _, places in elements)
            yield from elements
    else:
        yield value[()] if isinstance(value, np.ndarray) else value, np.array([first])


def _relations(required: list[tuple[Requirement, Ints]], graph: ExpressionGraph) -> Relations:
    def owned(relations: Relations, requirements: list[Requirement], owners: Any) -> Relations:
        relations.stated[:, ::2] = np.reshape([each[2:] for each in requirements], (-1, 2))
        return relations._replace(owners=np.array(owners, dtype=int))

    singles, firsts, parts = [], [], []
    for each, places in required:
        if len(places) == 1 and not each.lead.length():
            singles.append(each)
            firsts.append(places[0])
        else:
            owners = np.resize(places, each.lead.length() or len(places))  # all() joins many.
            parts.append(owned(Relations.of_column(each.lead, len(owners), graph), [each], owners))
    first = owned(Relations.of([each.lead for each in singles], graph), singles, firsts)
    return Relations.joined([first, *parts], len(graph.variables))


def of_values(returned: Any, graph: ExpressionGraph) -> Relations:
    """The relations which state that each value is 0."""
    elements = list(_elements(returned))
    if any(isinstance(each, Truth) for each, _ in elements):
        raise UntraceableError("returns comparisons. Give it by itself, with no lower or upper")
    return _relations([(Requirement(expression(each), "=="), at) for each, at in elements], graph)


def of_comparisons(returned: Any, graph: ExpressionGraph) -> Relations:
    """The relations which state that each comparison holds."""
    leads: dict[str, list[tuple[Requirement, Ints]]] = {">=": [], "==": []}
    for each, places in _elements(returned):
        for requirement in _requirements(each):
            leads[requirement.sign].append((requirement, places))
    above, equal = (_relations(leads[sign], graph) for sign in (">=", "=="))
    return Relations.joined(
        [above._replace(most=np.full(len(above.most), math.inf)), equal], len(graph.variables)
    )


def _requirements(value: Any) -> tuple[Requirement, ...]:
    if isinstance(value, bool | np.bool_) or (
        isinstance(value, Truth) and not value.expr.terms and not value.requires
    ):
        return (Requirement(Expr(float(bool(value)) - 1.0), ">="),)
    if not isinstance(value, Truth):
        raise UntraceableError(
            "returns a value, not a comparison. End it in <=, >= or ==, "
            "or give it as Constraint(g, lower=..., upper=...)"
        )
    if not value.requires or any(each.sign == ">" for each in value.requires):
        raise UntraceableError(
            "has a strict or negated comparison, under which no point need be least. "
            "Use <=, >= or ==, joined by &, or by | for two inequalities"
        )
    return value.requires


def of_code(call: Callable[[], Any], graph: ExpressionGraph) -> Relations:
    """The relations of the comparisons that some code returns, or chains with `and`.

    Python asks for a chain's first link's truth. It is required if denying it fails the rest.
    """
    asked, returned = _answering(call, graph, None)
    relations, known = of_comparisons(returned, graph), {truth.expr.key() for truth in asked}
    if not asked:
        return relations
    for denied in range(len(asked)):
        again, outcome = _answering(call, graph, denied)
        fails = any(each is again[denied] or each is False for each, _ in _elements(outcome))
        if not fails or any(truth.expr.key() not in known for truth in again):
            raise UntraceableError(_BRANCHES)
    whole = Relations.joined([relations, of_comparisons(asked, graph)], len(graph.variables))
    return whole._replace(owners=0 * whole.owners)


def _answering(
    call: Callable[[], Any], graph: ExpressionGraph, denied: int | None
) -> tuple[list[Truth], Any]:
    asked: list[Truth] = []

    def answer(truth: Truth) -> bool:
        asked.append(truth)
        if len(asked) > _MOST_BRANCHES:
            raise UntraceableError(
                "asks for many truths one by one. Return the array of comparisons"
            )
        return len(asked) - 1 != denied

    graph.answer = answer
    try:
        return asked, call()
    finally:
        graph.answer = None
