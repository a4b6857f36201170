"""The stand-ins themselves. `protocols.py` gives them their operators and NumPy's methods."""

import numbers
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partialmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.formula import columns
from dmdist.formula.expression import MOST_NODES, Expr, Graph
from dmdist.formula.piecewise import Test
from dmdist.rationals import Exact, rational

_FEWEST_ROWS, _FEWEST_COEFFICIENTS = 16, 600

graph_in_use: ContextVar[Graph] = ContextVar("graph_in_use")


class UntraceableError(Exception):
    """The code did something that a formula cannot hold. The message says what."""


class MistakeError(UntraceableError):
    """The code does not do what its author means, so no other way of tracing it is tried."""


def refuse(reason: str, kind: type[UntraceableError] = UntraceableError) -> NoReturn:
    """Ends a trace. The graph keeps the error, in case the user's code swallows it."""
    error = kind(reason)
    if graph := graph_in_use.get(None):
        graph.refusal = graph.refusal or error
    raise error


class StandIn:
    """What they share. pandas leaves its operators to them."""

    __slots__ = ()
    __pandas_priority__ = 5000


class Symbol(StandIn):
    """A number."""

    __slots__ = ("expr",)
    shape, ndim, size = (), 0, 1

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __float__(self) -> float:
        if self.expr.terms:
            refuse(
                "turns a variable into a plain float, as a library or an array of floats does. "
                "Use NumPy's functions, and build arrays with np.array([...])"
            )
        return float(self.expr.constant)

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self  # It never changes, and a copy would be of another graph.

    def __format__(self, specification: str) -> str:
        return "<a symbol of dmdist's>"  # So a function may print its value.

    __repr__ = partialmethod(__format__, "")  # type: ignore[assignment]

    def __bool__(self) -> bool:
        if self.expr.terms:
            refuse(
                "branches on a value that may go either way. Use np.where, np.maximum or "
                "np.minimum in place of if; x * log(x) and a ratio need no guard at 0"
            )
        return bool(self.expr.constant)


numbers.Number.register(Symbol)  # For np.isscalar.


class Requirement(NamedTuple):
    """That an expression is >=, > or == 0."""

    lead: Expr
    sign: str


class Truth(Symbol):
    """The outcome of comparisons, as 0 or 1. Of a single one, it keeps the test.

    If it is true just where some requirements all hold, it keeps those too.
    """

    __slots__ = ("requires", "test")

    def __init__(
        self, expr: Expr, test: Test | None = None, requires: tuple[Requirement, ...] = ()
    ) -> None:
        self.expr, self.test, self.requires = expr, test, requires

    def __bool__(self) -> bool:
        answer = self.expr.graph.answer if self.expr.terms else None
        return answer(self) if answer else super().__bool__()


class Symbols(StandIn, np.ndarray):
    """An array of symbols, and perhaps of plain numbers."""

    def __getitem__(self, index: Any) -> Any:
        return refuse_picking() if isinstance(index, StandIn) else super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, StandIn):  # As in r[r > 0] = 0.
            index, value = ..., refuse_picking() if np.ndim(value) else np.where(index, value, self)  # type: ignore[call-overload]
        super().__setitem__(index, value)


class Long(StandIn):
    """An array whose first axis is kept whole: `body` has a column for each place in a row."""

    def __init__(self, body: Any, length: int) -> None:
        self.body, self.length = np.asarray(body, dtype=object), length
        self.shape = (length, *self.body.shape)
        self.ndim, self.size = len(self.shape), length * self.body.size

    @classmethod
    def of(cls, values: Any) -> "Long":
        """Any array, as one of these."""
        if isinstance(values, Long):
            return values
        array, graph = plain(values), graph_in_use.get()
        body = np.empty(array.shape[1:], dtype=object)
        for place in np.ndindex(body.shape):
            column = array[(slice(None), *place)]
            if array.dtype == object:
                body[place] = Symbol(columns.stacked(list(map(expression, column)), graph))
            else:
                body[place] = Symbol(columns.data_column(column, graph))
        return cls(body, len(array))

    @property
    def column(self) -> Expr:
        """The expression of a vector."""
        return expression(self.body[()])

    @property
    def linear(self) -> bool:
        """Whether all of it is of degree 1 at most."""
        return all(expression(each).degree() <= 1 for each in self.body.flat)

    def mapped(self, function: Any) -> Any:
        """The body, after a function of each column's expression."""
        return np.frompyfunc(lambda each: Symbol(function(expression(each))), 1, 1)(self.body)

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        node, factor = self.column.lone_term() if self.ndim == 1 else (None, 1.0)
        if node is None or node.atom is not columns.Ranked:
            return iter(wrapped(self.__array__()))
        # As differences of sums of the largest, which cancel when Python's sum() adds them up.
        weights = (np.arange(1, node.operands[0].length() + 1) == rank for rank in node.data[0])
        return (Symbol(columns.weighted_ranks(node.operands[0], factor * w)) for w in weights)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.size > MOST_NODES:
            refuse(
                f"takes apart an array of {self.size:,} values, and the limit is {MOST_NODES:,}. "
                "Use arithmetic, slices and reductions on the whole array"
            )
        array, graph = np.empty(self.shape, dtype=object), graph_in_use.get()
        for place in np.ndindex(self.body.shape):
            column = expression(self.body[place])
            if column.degree() <= 1:
                rows = columns.expressions(columns.affine_of(column, graph, self.length), graph)
            else:
                rows = [columns.take(column, self.length, row) for row in range(self.length)]
            array[(slice(None), *place)] = list(map(Symbol, rows))
        return array if dtype is None else array.astype(dtype)

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if isinstance(first, StandIn):
            refuse_picking()
        if first is Ellipsis:
            first, rest = slice(None), [Ellipsis, *rest] if len(rest) < self.ndim else rest[1:]
        simple = all(
            isinstance(each, slice | int) or each in (None, ...)
            for each in rest
            if not np.ndim(each)
        )
        rows = np.arange(self.length)[first]
        if not simple or any(map(np.ndim, rest)) or rows.ndim > 1 or not rows.size:
            return (
                np.empty((0, *self.shape[1:]))
                if not (rows.size or rest)
                else wrapped(plain(self))[index]
            )
        kept = Long(self.body[tuple(rest)] if rest else self.body, self.length)
        if isinstance(first, slice) and first == slice(None):
            return kept
        picked = kept.mapped(lambda column: columns.take(column, self.length, rows))
        return Long(picked, len(rows)) if rows.ndim else wrapped(picked)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, StandIn) and not np.ndim(value):
            array = np.where(index, value, self)  # type: ignore[call-overload]
        else:
            (array := wrapped(plain(self)))[index] = value
        self.body = Long.of(array).body


def variables(graph: Graph) -> Symbols:
    """The vector x."""
    x = np.empty(len(graph.x), dtype=object)
    x[:] = list(map(Symbol, graph.x))
    return x.view(Symbols)


def expression(value: Any) -> Expr:
    """The expression of a symbol or of a number."""
    if isinstance(value, Symbol):
        return value.expr
    if isinstance(value, float | numbers.Real | np.bool_):
        return Expr(coefficient(value))
    raise UntraceableError(f"computes with {type(value).__name__}, not with real numbers")


def check_doubles(dtype: Any) -> None:
    """Refuses a type that would round a symbol."""
    if np.dtype(dtype) not in (np.float64, np.longdouble, object):
        refuse(f"rounds values to {np.dtype(dtype)}. Keep them as float; for whole lots, give m")


def as_doubles(value: Any, dtype: Any = None, **_: Any) -> Any:
    """A stand-in, after a change of type. A truth is 0 or 1 in any."""
    cells = () if dtype is None else plain(getattr(value, "body", value)).flat
    if not all(isinstance(each, Truth) for each in cells):
        check_doubles(dtype)
    return value


def refuse_picking() -> NoReturn:
    """Ends a trace at an index that depends on x."""
    refuse(
        "picks elements by a comparison. Use np.where(condition, values, 0); for losses, "
        "np.minimum(values, 0); for the worst few, np.sort(values)[:k]"
    )


def is_exact() -> bool:
    """Whether the trace under way may round nothing."""
    graph = graph_in_use.get(None)
    return graph is not None and graph.exact


def coefficient(value: Any) -> Any:
    """A number, as the graph in use holds them."""
    return Exact(rational(value)) if is_exact() else float(value)


def is_long(rows: int) -> bool:
    """Whether so many rows of data are better kept as a column."""
    graph = graph_in_use.get()
    return graph.lazy and rows >= max(_FEWEST_ROWS, _FEWEST_COEFFICIENTS / len(graph.variables))


def plain(value: Any) -> np.ndarray:
    """An ordinary array, on which NumPy does not call back here."""
    return np.asarray(value)


def array_of(value: Any) -> Any:
    """The same, but a long array stays one."""
    return value if isinstance(value, Long) else np.asarray(value)


def wrapped(result: Any) -> Any:
    """A result, with any array of symbols in it calling back here."""
    if isinstance(result, np.ndarray) and result.dtype == object and type(result) is not np.matrix:
        return result.view(Symbols) if result.ndim else result[()]
    return type(result)(map(wrapped, result)) if type(result) in (tuple, list) else result
