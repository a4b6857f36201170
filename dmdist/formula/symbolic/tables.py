"""pandas. A table's product with x is `Labelled`, and lines up with other series by its labels."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from dmdist.formula.symbolic.elementwise import operate
from dmdist.formula.symbolic.functions import FUNCTIONS
from dmdist.formula.symbolic.named import Named
from dmdist.formula.symbolic.products import matmul
from dmdist.formula.symbolic.reductions import along, cumulative
from dmdist.formula.symbolic.symbols import Long, StandIn, Symbol, plain, refuse, wrapped

_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power"}
_OPERATORS |= {name: name for name in ("subtract", "multiply", "divide")}
_DIVERTED = {"__add__": "add", "__sub__": "subtract", "__truediv__": "divide"}
_DIVERTED |= dict.fromkeys(("__mul__", "mul", "multiply"), "multiply")
_CUMULATIVE = {"cumsum": "add", "cumprod": "multiply", "cummax": "maximum", "cummin": "minimum"}
_REDUCTIONS = ("sum", "prod", "mean", "max", "min", "median")


class Labelled(StandIn):
    """A Series or a DataFrame of symbols. Rows that pandas would skip as missing are left out."""

    def __init__(self, values: Any, axes: list[Any]) -> None:
        self.values, self.axes = values, axes
        self.index = axes[0]
        self.shape = values.shape
        self.ndim = values.ndim
        self.size = values.size

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values if self.ndim == 1 else self.axes[1])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def __getitem__(self, key: Any) -> Any:
        if self.ndim == 2:
            return Labelled(self.values[:, self.axes[1].get_loc(key)], [self.index])
        if isinstance(key, StandIn):
            return self.values[key]
        places = sys.modules["pandas"].Series(np.arange(len(self)), self.index)[key]
        return self._rows(np.asarray(places)[()])

    def __getattr__(self, name: str) -> Any:
        if name in _REDUCTIONS:
            return partial(self._reduced, FUNCTIONS[name])
        if name in ("var", "std"):
            return partial(self._reduced, FUNCTIONS[name], ddof=1)
        if name in _CUMULATIVE:
            return lambda: self._like(along(partial(cumulative, _CUMULATIVE[name]), self.values, 0))
        if name in _OPERATORS:
            return partial(_flexible, _OPERATORS[name], self)
        if name in ("dropna", "copy", "squeeze", "astype", "rename"):
            return lambda *_, **__: self
        if name.startswith("_") or not hasattr(sys.modules["pandas"].Series, name):
            raise AttributeError(name)
        refuse(f"calls pandas' {name}. Take .values first, and go on with NumPy's functions")

    @property
    def T(self) -> "Labelled":
        """The transpose."""
        return Labelled(self.values.T, self.axes[::-1])

    @property
    def iloc(self) -> Any:
        """Rows by their places."""
        return type("Places", (), {"__getitem__": lambda _, key: self._rows(key)})()

    def to_numpy(self) -> Any:
        """Without the labels."""
        return self.values

    def dot(self, other: Any) -> Any:
        """The matrix product."""
        return call("matmul", matmul, (self, other))

    def abs(self) -> "Labelled":
        """The absolute values."""
        return self._like(operate("absolute", self.values))

    def apply(self, function: Callable[[Any], Any]) -> Any:
        """A function that also takes whole arrays."""
        return self._like(function(self.values))

    def clip(self, lower: Any = None, upper: Any = None) -> "Labelled":
        """Within limits."""
        return self._like(FUNCTIONS["clip"](self.values, lower, upper))

    def where(self, condition: Any, other: Any) -> Any:
        """Itself where a condition holds."""
        return call("where", partial(operate, "where"), (condition, self, other))

    def quantile(self, q: float = 0.5, interpolation: str = "linear") -> Any:
        """A quantile."""
        return self._reduced(
            lambda a, axis: FUNCTIONS["quantile"](a, q, axis, method=interpolation)
        )

    def sort_values(self, ascending: bool = True) -> "Labelled":
        """In order, and labelled by rank."""
        ordered = FUNCTIONS["sort"](self.values)[:: 1 if ascending else -1]
        return Labelled(ordered, [sys.modules["pandas"].RangeIndex(len(self))])

    def nsmallest(self, n: int = 5) -> Any:
        """The least few."""
        return self.sort_values().head(n)

    def nlargest(self, n: int = 5) -> Any:
        """The greatest few."""
        return self.sort_values(ascending=False).head(n)

    def head(self, n: int = 5) -> Any:
        """The first rows."""
        return self._rows(slice(n))

    def shift(self, periods: int = 1) -> "Labelled":
        """Each row under a later label."""
        kept = slice(max(-periods, 0), len(self) - max(periods, 0))
        labels = np.roll(np.arange(len(self)), -periods)
        return Labelled(self.values[kept], [self.index[labels[kept]], *self.axes[1:]])

    def diff(self, periods: int = 1) -> Any:
        """The change from an earlier row."""
        return _flexible("subtract", self, self.shift(periods))

    def cov(self, other: Any) -> Any:
        """The covariance with another series."""
        return FUNCTIONS["cov"](*_aligned((self, other))[0])[0, 1]

    def corr(self, other: Any) -> Any:
        """The correlation with another series."""
        return FUNCTIONS["corrcoef"](*_aligned((self, other))[0])[0, 1]

    def _like(self, values: Any) -> "Labelled":
        return Labelled(values, self.axes)

    def _rows(self, key: Any) -> Any:
        rows = self.values[key]
        if isinstance(key, int | np.integer):
            return _labelled(rows, self.axes[1:])
        return Labelled(rows, [self.index[key], *self.axes[1:]])

    def _reduced(self, function: Any, axis: Any = 0, skipna: bool = True, **more: Any) -> Any:
        axis = {"index": 0, "columns": 1}.get(axis, axis)
        kept = [] if axis is None else self.axes[:axis] + self.axes[axis + 1 :]
        return _labelled(function(self.values, axis, **more), kept)


def has_labels(value: Any) -> bool:
    """Whether it is a Series, a DataFrame, or a stand-in for one."""
    return hasattr(type(value), "iloc")


def values_of(value: Any) -> Any:
    """Without any labels."""
    if isinstance(value, Labelled):
        return value.values
    return wrapped(value.to_numpy()) if has_labels(value) else value


def labelled_like(model: Any, values: Any) -> Any:
    """With the labels of another, if that has any."""
    return Labelled(values, list(model.axes)) if has_labels(model) else values


def _labelled(values: Any, axes: list[Any]) -> Any:
    return Labelled(values, axes) if axes else values


def call(name: str, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    """An operation on operands of which some have labels."""
    if name == "matmul":
        return _product(*operands)
    values, axes = _aligned(operands)
    return Labelled(function(*values), axes)


def _refuse_another_order(operands: tuple[Any, ...]) -> None:
    """Beside a named x, pandas would go by position, and the user would take it to go by name."""
    places = next((each.places for each in operands if isinstance(each, Named)), {})
    for axis in (axis for table in filter(has_labels, operands) for axis in table.axes if places):
        order = [places.get(str(label), -1) for label in axis]
        if order != sorted(order) == sorted(set(places.values())):
            refuse("joins x with a table that has its names in another order. Reindex the table")


def _complete_rows(table: Any) -> Any:
    """Which rows have no missing value."""
    if isinstance(table, Labelled):
        return np.ones(len(table), dtype=bool)
    return table.notna().to_numpy().reshape(len(table), -1).all(axis=1)


def _in_order(table: Any, axis: int, labels: Any) -> Any:
    own, values = table.axes[axis], values_of(table)
    if own.equals(labels):
        return values
    places = own.get_indexer(labels)
    if (places < 0).any():
        raise ValueError(f"the label {labels[places < 0][0]!r} is in one table and not the other")
    return values[:, places] if axis else values[places]


def _aligned(operands: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    """Their values, on the rows that all of them have; and the labels of a result."""
    _refuse_another_order(operands)
    model = max(filter(has_labels, operands), key=lambda table: table.ndim)
    kept = np.ones(len(model), dtype=bool)
    for table in operands:
        if has_labels(table) and table.ndim == model.ndim:
            complete = _complete_rows(table)
            same = table.index.equals(model.index)
            kept &= complete if same else model.index.isin(table.index[complete])
    index = model.index if kept.all() else model.index[kept]

    def values(table: Any) -> Any:
        if not has_labels(table):
            spans = np.ndim(table) == model.ndim and len(table) == len(kept) > len(index)
            return table[kept] if spans else table
        if table.ndim < model.ndim:
            return _in_order(table, 0, model.axes[1])
        ordered = Labelled(_in_order(table, 0, index), [index, *table.axes[1:]])
        return _in_order(ordered, model.ndim - 1, model.axes[-1] if model.ndim > 1 else index)

    return list(map(values, operands)), [index, *model.axes[1:]]


def _product(a: Any, b: Any) -> Any:
    _refuse_another_order((a, b))
    if has_labels(a) and a.ndim == 2 and not (complete := _complete_rows(a)).all():
        a = a[complete]
    right = _in_order(b, 0, a.axes[-1]) if has_labels(a) and has_labels(b) else values_of(b)
    product = matmul(values_of(a), right)
    outer = [*(a.axes[:-1] if has_labels(a) else ()), *(b.axes[1:] if has_labels(b) else ())]
    return _labelled(product, outer) if len(outer) == np.ndim(product) else product


def _flexible(name: str, table: Any, other: Any, axis: Any = "columns") -> Any:
    if table.ndim == 2 and np.ndim(other) == 1 and axis in (0, "index"):
        return _flexible(name, table.T, other).T
    return call(name, partial(operate, name), (table, other))


def is_symbolic(value: Any) -> bool:
    """Whether it is a stand-in, or a list, an array or a table that holds one."""
    if isinstance(value, StandIn):
        return True
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    if has_labels(value) and value.ndim == 1:
        value = plain(value) if value.dtype == object else None
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object
    return holds_objects and any(isinstance(each, Symbol | Long) for each in value.flat)


_lock = threading.Lock()
_originals: dict[tuple[type, str], Any] = {}
_tracers = 0


@contextmanager
def pandas_deferring() -> Iterator[None]:
    """pandas' arithmetic has no hook for arrays, so meanwhile it hands symbols, only, here."""
    global _tracers
    pandas = sys.modules.get("pandas")
    with _lock:
        _tracers += 1
        for cls in (pandas.DataFrame, pandas.Series) if pandas and not _originals else ():
            _divert(cls, "dot", _product)
            for name, operation in _DIVERTED.items():
                _divert(cls, name, partial(_flexible, operation))
    try:
        yield
    finally:
        with _lock:
            _tracers -= 1
            while _originals and not _tracers:
                (cls, name), original = _originals.popitem()
                setattr(cls, name, original)


def _divert(cls: type, name: str, ours: Callable[..., Any]) -> None:
    original = _originals[cls, name] = getattr(cls, name)

    def method(table: Any, other: Any, *arguments: Any, **keywords: Any) -> Any:
        function = ours if is_symbolic(other) or is_symbolic(table) else original
        return function(table, other, *arguments, **keywords)

    setattr(cls, name, method)
