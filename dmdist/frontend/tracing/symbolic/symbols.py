"""The stand-ins themselves. `protocols.py` gives them their operators and NumPy's methods."""

import copy
import numbers
from collections.abc import Callable, Iterator
from functools import partialmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.frontend.tracing.symbolic import sharing
from dmdist.frontend.tracing.symbolic.refusals import (
    AliasError,
    UntraceableError,
    graph_in_use,
    here,
    refuse,
    refuse_branch,
)
from dmdist.model import columns
from dmdist.model.expression import MOST_NODES, Expr, ExpressionGraph
from dmdist.model.piecewise import Test
from dmdist.rationals import Exact, rational

_FEWEST_ROWS, _FEWEST_COEFFICIENTS = 16, 600


class StandIn:
    """What they share. pandas leaves its operators to them."""

    __slots__ = ()
    __pandas_priority__ = 5000


class Symbol(StandIn):
    """The stand-in for a number. It is `native` if that is one of Python's own, and not NumPy's.

    One that a monotone operation has made of one other symbol has that call as its `origin`.
    """

    __slots__ = ("expr", "native", "origin")
    origin: tuple[str, tuple[Any, ...]]
    shape, ndim, size = (), 0, 1

    def __init__(self, expr: Expr) -> None:
        self.expr, self.native = expr, False

    def __hash__(self) -> int:
        """A hash that no key would match. That is right only for a cache that stores it."""
        if not self.expr.terms:
            return hash(float(self.expr.constant))
        if graph := graph_in_use.get(None):
            reason = "looks up a value that depends on x in a set or a dict. Use np.where and =="
            graph.pending.setdefault(id(self), here(reason))
            graph.memo["hashed", id(self)] = self  # So that its id is not used again.
        return id(self)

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
        if not self.expr.terms:
            return bool(self.expr.constant)
        if isinstance(self, Truth) or not self.expr.graph.answer:
            refuse_branch()
        return bool(self != 0)


numbers.Number.register(Symbol)  # For np.isscalar.


class Requirement(NamedTuple):
    """The requirement that an expression is >=, > or == 0."""

    lead: Expr
    sign: str
    side: float = 1.0
    limit: float = 0.0
    """What the user compared with `limit` is `side` times the lead, plus that."""


class Truth(Symbol):
    """The outcome of comparisons, as 0 or 1. Of a single one, it keeps the test.

    If it is true just where some requirements all hold, it keeps those too. It is `boolean` until
    it is made a number, as by astype(float).
    """

    __slots__ = ("boolean", "requires", "test")

    def __init__(
        self, expr: Expr, test: Test | None = None, requires: tuple[Requirement, ...] = ()
    ) -> None:
        self.expr, self.test, self.requires = expr, test, requires
        self.native, self.boolean = False, True

    def __bool__(self) -> bool:
        answer = self.expr.graph.answer if self.expr.terms else None
        return answer(self) if answer else super().__bool__()


class Symbols(StandIn, np.ndarray):
    """An array of symbols, and perhaps of plain numbers."""

    def __getitem__(self, index: Any) -> Any:
        return (
            _masks().selected(self, index)
            if isinstance(index, StandIn)
            else super().__getitem__(index)
        )

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, StandIn):  # As in r[r > 0] = 0.
            index, value = ..., _masks().overwritten(self, index, value)
        if not self.flags.writeable:
            _refuse_writing()
        super().__setitem__(index, stored_in(self, value))

    def tolist(self) -> Any:
        """Python's own numbers."""
        return plain(retyped(self, as_native)).tolist()

    def item(self, *index: Any) -> Any:
        """The stand-in for an element as one of Python's own numbers."""
        return as_native(plain(self).item(*index))


class Long(StandIn):
    """An array whose first axis is kept whole: `body` has a column for each place in a row."""

    stale = False
    """Whether another view of it has been written to."""
    read_only = False

    def __init__(self, body: Any, length: int) -> None:
        self._body, self.length = np.asarray(body, dtype=object), length
        self.shape = (length, *self._body.shape)
        self.ndim, self.size = len(self.shape), length * self._body.size
        self.views = sharing.Sharing()
        self.views.add(self)

    @property
    def body(self) -> Any:
        """An array with a symbol for each column."""
        if self.stale:
            refuse(f"reads an array after a write to a view of it. {sharing.REMEDY}", AliasError)
        return self._body

    def copy(self, *_: Any, **__: Any) -> "Long":
        """A copy of the values, which later writes do not reach."""
        return Long(self.body, self.length)

    __copy__ = __deepcopy__ = copy

    def viewed_as(self, other: "Long") -> "Long":
        """Another one, as a view of this one."""
        other.views, other.read_only = self.views, self.read_only
        self.views.add(other)
        return other

    def store(self, values: Any) -> "Long":
        """Overwrites all of it."""
        if self.read_only:
            _refuse_writing()
        values = stored_in(self, values)
        if np.shape(values) != self.shape:
            values = np.broadcast_to(plain(values), self.shape)
        body = retyped(Long.of(values), as_boolean if is_boolean(self) else as_number).body
        del values  # It may be a view of this very array.
        self.views.overwritten_by(self)
        self._body = body
        return self

    @classmethod
    def of(cls, values: Any) -> "Long":
        """Any array as an array of this class."""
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
        return np.frompyfunc(lambda each: _like(each, function(expression(each))), 1, 1)(self.body)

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
            array[(slice(None), *place)] = [_like(self.body[place], row) for row in rows]
        if not copy:  # A write to it would not come back here.
            array.flags.writeable = False
            self.views.add(array)
        return array if dtype in (None, object) else array.astype(dtype)

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if isinstance(first, StandIn):
            return _masks().selected(self[(slice(None), *rest)], first)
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
            return self.viewed_as(kept)
        picked = kept.mapped(lambda column: columns.take(column, self.length, rows))
        if rows.ndim:
            part = Long(picked, len(rows))
            return self.viewed_as(part) if isinstance(first, slice) else part
        if kept.ndim > 1:
            picked.flags.writeable = False
            self.views.add(picked)
        return wrapped(picked)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, StandIn):
            array = _masks().overwritten(self, index, value)
        else:
            (array := wrapped(np.array(self)))[index] = value
        self.store(array)


def _masks() -> Any:
    from dmdist.frontend.tracing.symbolic import selections  # That imports this.

    return selections


def _refuse_writing() -> NoReturn:
    refuse(f"writes to a view of a long array, or of a table. {sharing.REMEDY}", AliasError)


def _like(model: Any, expr: Expr) -> Symbol:
    """A symbol of the same type as another."""
    if not isinstance(model, Truth):
        return Symbol(expr)
    return Truth(expr) if model.boolean else as_number(Truth(expr))


def is_boolean(value: Any) -> bool:
    """Whether it stands for Booleans, or is some. An array's elements are all of one type."""
    value = getattr(value, "cells", value) if isinstance(value, StandIn) else value
    if isinstance(value, Long | np.ndarray):
        cells = value.body if isinstance(value, Long) else plain(value)
        if cells.dtype != object or not cells.size:
            return bool(cells.dtype == bool)
        value = cells.flat[0]
    return value.boolean if isinstance(value, Truth) else isinstance(value, bool | np.bool_)


def _changed(symbol: Symbol, **slots: bool) -> Any:
    if all(getattr(symbol, name) == value for name, value in slots.items()):
        return symbol
    other = copy.copy(symbol)
    for name, value in slots.items():
        setattr(other, name, value)
    return other


def as_native(value: Any) -> Any:
    """One element as Python's own float or bool, whose + counts."""
    return _changed(value, native=True) if isinstance(value, Symbol) else value


def as_number(value: Any) -> Any:
    """One element as NumPy's float."""
    if isinstance(value, Truth):
        return _changed(value, native=False, boolean=False)
    if isinstance(value, Symbol):
        return _changed(value, native=False)
    return float(value) if isinstance(value, bool | np.bool_) else value


def as_boolean(value: Any) -> Truth:
    """One element, which is 0 or 1, as NumPy's Boolean."""
    truth = value if isinstance(value, Truth) else Truth(expression(value))
    return _changed(truth, native=False, boolean=True)  # type: ignore[no-any-return]


def retyped(value: Any, cast: Callable[[Any], Any]) -> Any:
    """A copy of a stand-in, with a function applied to each element or column."""
    if isinstance(value, Long):
        return Long(np.frompyfunc(cast, 1, 1)(value.body), value.length)
    if isinstance(value, np.ndarray):
        return wrapped(np.frompyfunc(cast, 1, 1)(plain(value))) if value.dtype == object else value
    if isinstance(value, StandIn) and not isinstance(value, Symbol):
        table: Any = value
        return table.like(retyped(table.cells, cast))
    return cast(value)


def of_one_type(array: Any) -> Any:
    """A new array with the elements of another: Booleans if they all are, and else numbers."""
    return retyped(array, as_boolean if all(map(is_boolean, plain(array).flat)) else as_number)


def stored_in(target: Any, value: Any) -> Any:
    """A value in the type of the array that it is written to."""
    if isinstance(value, list | tuple):
        value = of_one_type(np.array(value, dtype=object))
    if not is_boolean(target):
        return retyped(value, as_number)
    if isinstance(value, StandIn) and not is_boolean(value):
        refuse("stores numbers in an array of Booleans. Call astype(float) on that first")
    value = value if isinstance(value, StandIn) else np.asarray(value, bool).astype(object)
    return retyped(value, as_boolean)


def variables(graph: ExpressionGraph) -> Symbols:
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
        refuse(
            f"rounds values to {np.dtype(dtype)}. Keep them as float; "
            "for whole lots, give m or integer"
        )


def as_doubles(value: Any, dtype: Any = None, **_: Any) -> Any:
    """A stand-in, or a list, after a change of type. A truth is 0 or 1 in any."""
    if dtype is None:
        return value
    value = value if isinstance(value, StandIn) else np.array(value, dtype=object)
    if not all(isinstance(each, Truth) for each in cells_of(value)):
        check_doubles(dtype)
    return retyped(value, as_boolean if np.dtype(dtype) == bool else as_number)


def cells_of(value: Any) -> list[Any]:
    """The symbols and numbers that an array is made of. A column is one."""
    value = getattr(value, "cells", value) if isinstance(value, StandIn) else value
    return list(plain(getattr(value, "body", value)).flat)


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
    lazy = not (graph.exact or graph.unrolls)
    return lazy and rows >= max(_FEWEST_ROWS, _FEWEST_COEFFICIENTS / len(graph.variables))


def plain(value: Any) -> np.ndarray:
    """An ordinary array, on which NumPy does not call back here."""
    return np.asarray(value)


def array_of(value: Any) -> Any:
    """Converts a value to an array of symbols, in which a long array stays one column."""
    value = value.as_array() if hasattr(type(value), "as_array") else value
    return value if isinstance(value, Long) else np.asarray(value)


def wrapped(result: Any) -> Any:
    """A result, with any array of symbols in it calling back here."""
    if isinstance(result, np.ndarray) and result.dtype == object and type(result) is not np.matrix:
        return result.view(Symbols) if result.ndim else result[()]
    return type(result)(map(wrapped, result)) if type(result) in (tuple, list) else result
