"""pandas' methods on a `Labelled`. Those that only move rows are asked of pandas itself."""

import functools
import sys
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from dmdist.frontend.tracing.symbolic import sharing, tables
from dmdist.frontend.tracing.symbolic.booleans import with_booleans
from dmdist.frontend.tracing.symbolic.elementwise import broadcast, operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.reductions import along, cumulative
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.selections import Selection, overwritten
from dmdist.frontend.tracing.symbolic.symbols import (
    as_boolean,
    as_doubles,
    as_native,
    as_number,
    is_boolean,
    plain,
    retyped,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.table_selections import TableSelection
from dmdist.frontend.tracing.symbolic.tables import Labelled, singly
from dmdist.frontend.tracing.symbolic.undefined_values import check_defined
from dmdist.frontend.tracing.symbolic.weighted_windows import WeightedWindows
from dmdist.labels import ByName

_OPERATORS = {"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power"}
_OPERATORS |= {name: name for name in ("subtract", "multiply", "divide")} | {"truediv": "divide"}
_OPERATORS |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_FOLDS = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}
_MOVING_ROWS = frozenset({"head", "tail", "shift", "reindex", "sort_index", "ffill", "bfill"})


def combined(name: str, table: Any, other: Any, axis: Any = "columns") -> Any:
    """One of `ELEMENTWISE`, with a vector that goes along either axis."""
    if table.ndim == 2 and np.ndim(other) == 1 and axis in (0, "index"):
        return _transposed(combined(name, _transposed(Labelled.of(table)), other))
    return tables.call(name, partial(operate, name), (table, other))


def reduced(name: str, table: Labelled, axis: Any = 0, skipna: bool = True, **more: Any) -> Any:
    """One of `FUNCTIONS` along an axis, past any missing values."""
    more.pop("numeric_only", None)
    axis, function = {"index": 0, "columns": 1}.get(axis, axis), partial(FUNCTIONS[name], **more)
    if not skipna:
        table = table.like(table.values)
    if table.ndim == 1 or (axis is None and table.gaps is None):
        return function(table.cells)
    if axis == 0 and table.gaps is None:
        return Labelled(function(table.cells, axis=0), table.axes[1:])
    if axis == 0:
        columns = [function(table.column(k).cells) for k in range(table.shape[1])]
        return Labelled(wrapped(np.array(columns, dtype=object)), table.axes[1:])
    if function.func is FUNCTIONS["sum"]:
        return function(_row_sums(table).cells) if axis is None else _row_sums(table)
    rows = Labelled(table.cells, [table.index[table.kept], table.axes[1]], gaps=table.gaps).values
    result = Labelled(function(rows, axis=1), [table.index], table.kept)
    return _filled(result, 1.0) if function.func is FUNCTIONS["prod"] else result


def _row_sums(table: Labelled) -> Labelled:
    cells = (
        table.cells if table.gaps is None else operate("multiply", table.cells, 1.0 - table.gaps)
    )
    return _filled(Labelled(FUNCTIONS["sum"](cells, 1), [table.index], table.kept), 0.0)


def _filled(table: Labelled, value: float) -> Labelled:
    """Each missing value is a filler times 0, plus the number."""
    if table.gaps is None and table.kept.all():
        return table
    missing = np.ones(table.shape)
    missing[table.kept] = 0.0 if table.gaps is None else table.gaps
    cells = table.at_places(table.places.fillna(0)).cells
    return Labelled(operate("multiply", cells, 1.0 - missing) + value * missing, table.axes)


def _so_far(name: str, table: Labelled) -> Labelled:
    cells = table.cells if table.gaps is None else table.values
    return table.like(along(partial(cumulative, name), cells, 0))


def _transposed(table: Labelled) -> Labelled:
    return table if table.ndim == 1 else Labelled(table.values.T, table.axes[::-1])


def _in_pandas(table: Labelled, act: Callable[[Any], Any]) -> Any:
    """The slow and general way. Where pandas needs a float or a truth, the symbol refuses."""
    result = act(table.as_pandas())
    return Labelled.of(result) if tables.has_labels(result) else wrapped(result)


def _called(name: str, table: Labelled, *arguments: Any, **keywords: Any) -> Any:
    if keywords.get("inplace"):
        refuse(f"calls {name} in place. Assign its result instead")
    plainly = len(arguments) <= 1 and keywords.keys() <= {"n", "periods", "ascending"}
    if name in _MOVING_ROWS and plainly and table.gaps is None:
        return table.at_places(getattr(table.places, name)(*arguments, **keywords))
    return _in_pandas(table, lambda true: getattr(true, name)(*arguments, **keywords))


def _picked(table: Labelled, key: Any, way: str | None = None) -> Any:
    """The part of a table that [], `loc` or `iloc` picks."""
    part = _part(table, key, way)
    if isinstance(part, Labelled) and not sharing.copies_on_write():
        part.views = table.views
        table.views.add(part)
    return part


def _part(table: Labelled, key: Any, way: str | None) -> Any:
    def pick(source: Any) -> Any:
        return (getattr(source, way) if way else source)[key]

    key = key(table) if callable(key) else key
    if tables.is_symbolic(key):
        if isinstance(key, tuple):
            return _part(_part(table, (slice(None), *key[1:]), way), key[0], way)
        return TableSelection.of(table, key, packed=True)
    if table.ndim == 2 and not way and isinstance(key, str | int):
        return table.column(table.axes[1].get_loc(key))
    if table.ndim == 2 and (not way or isinstance(key, tuple)):
        return _in_pandas(table, pick)
    return table.at_places(pick(table.places))


def _stored(table: Labelled, key: Any, value: Any, way: str | None = None) -> None:
    if isinstance(key, Labelled):
        if isinstance(value, Selection):
            value = overwritten(table.values, key.in_order_of(table).values, value)
        changed = METHODS["mask"](table, key, value)
    else:
        if is_boolean(table):
            refuse("writes to a table of comparisons. Call astype(float) on it first")
        true = table.as_pandas()
        (getattr(true, way) if way else true)[key] = singly(value)
        changed = Labelled.of(true)
    table.store(changed)


def _where(table: Labelled, condition: Any, other: Any = np.nan) -> Any:
    condition, other = (each(table) if callable(each) else each for each in (condition, other))
    if isinstance(other, float) and np.isnan(other):
        return TableSelection.of(table, condition, packed=False)
    chosen = tables.call("where", partial(operate, "where"), (condition, table, other))
    return chosen.in_order_of(table)


def _masked(table: Labelled, condition: Any, other: Any = np.nan) -> Any:
    return _where(
        table, np.logical_not(condition(table) if callable(condition) else condition), other
    )


def _clipped(table: Labelled, lower: Any = None, upper: Any = None) -> Any:
    for name, end in (("maximum", lower), ("minimum", upper)):
        if end is not None and not (isinstance(end, float) and np.isinf(end)):
            table = combined(name, table, end).in_order_of(table)
    return table


def _mapped(table: Labelled, function: Callable[[Any], Any]) -> Labelled:
    return table.like(retyped(broadcast(function, retyped(table.values, as_native)), _in_an_array))


def _in_an_array(value: Any) -> Any:
    return as_boolean(value) if is_boolean(value) else as_number(value)


def _applied(table: Labelled, function: Any, *arguments: Any, **keywords: Any) -> Any:
    if table.ndim == 1 and not (arguments or keywords):
        return _mapped(table, function)
    return _in_pandas(table, lambda true: true.apply(function, *arguments, **keywords))


def _sorted(table: Labelled, ascending: bool = True) -> Labelled:
    """Which label has which rank depends on x, so the labels become ranks that match nothing."""
    ranks = sys.modules["pandas"].RangeIndex(len(table)).map("rank {}".format)
    cells = FUNCTIONS["sort"](table.cells if table.ndim == 1 else refuse("sorts a table's rows"))
    return Labelled(cells[:: 1 if ascending else -1], [ranks], np.sort(table.kept)[::-1])


def _paired(name: str, table: Labelled, other: Any = None) -> Any:
    """The covariance or the correlation: with another series, or of a table's columns."""
    if table.ndim == 2:
        columns = [table.values[:, k] for k in range(table.shape[1])]
        return Labelled(
            FUNCTIONS[name](wrapped(np.array(list(map(plain, columns))))), [table.axes[1]] * 2
        )
    return FUNCTIONS[name](*tables.aligned((table, other))[0])[0, 1]


def _rolling(table: Labelled, window: int) -> Any:
    def folded(name: str) -> Any:
        shifted = (_called("shift", table, periods) for periods in range(window))
        return functools.reduce(partial(combined, name), shifted)

    methods = {name: partial(folded, fold) for name, fold in _FOLDS.items()}
    return SimpleNamespace(**methods, mean=lambda: folded("add") / window)


def _expanding(table: Labelled, min_periods: int = 1) -> Any:
    def folded(name: str) -> Any:
        return _called("ffill", _so_far(name, table))

    if min_periods > 1:
        refuse("calls expanding with min_periods. Use cumsum, cummax or cummin")
    return SimpleNamespace(**{name: partial(folded, fold) for name, fold in _FOLDS.items()})


def _dropna(table: Labelled) -> Any:
    return table.complete().at_places(table.complete().places.dropna())


def _change(name: str, table: Labelled, periods: int = 1) -> Any:
    return combined(name, table, _called("shift", table, periods))


def _to_numpy(table: Labelled, dtype: Any = None, copy: bool = False) -> Any:
    values = as_doubles(table.values, dtype)
    return retyped(values, lambda each: each) if copy else values


METHODS: dict[str, Callable[..., Any]] = {
    **{name: partial(reduced, name) for name in (*_FOLDS, "mean", "median")},
    **{name: partial(reduced, name, ddof=1) for name in ("var", "std")},
    **{f"cum{name}": partial(_so_far, fold) for name, fold in _FOLDS.items()},
    **{name: partial(combined, operation) for name, operation in _OPERATORS.items()},
    **dict.fromkeys(("kurt", "kurtosis"), partial(reduced, "kurtosis", bias=False)),
    "skew": partial(reduced, "skew", bias=False),
    "quantile": lambda table, q=0.5, interpolation="linear": reduced(
        "quantile", table, q=q, method=interpolation
    ),
    "cov": partial(_paired, "cov"),
    "corr": partial(_paired, "corrcoef"),
    "all": lambda table: np.all(table.values),
    "any": lambda table: np.any(table.values),
    "dot": tables.product,
    "abs": lambda table: table.like(operate("absolute", table.cells)),
    "clip": _clipped,
    "where": _where,
    "mask": _masked,
    "diff": partial(_change, "subtract"),
    "pct_change": lambda table, periods=1: _change("divide", table, periods) - 1.0,
    "rolling": _rolling,
    "expanding": _expanding,
    "ewm": WeightedWindows,
    "sort_values": _sorted,
    "nsmallest": lambda table, n=5: _called("head", _sorted(_dropna(table)), n),
    "nlargest": lambda table, n=5: _called("head", _sorted(_dropna(table), ascending=False), n),
    "astype": lambda table, dtype: table.like(as_doubles(table.cells, dtype)),
    "to_numpy": _to_numpy,
}
MENDING = ("dropna", "fillna")
# pandas can do these on single symbols as well, so a true table that holds some keeps its own.
_QUICKER: dict[str, Callable[..., Any]] = {
    "apply": _applied,
    "map": _mapped,
    "copy": lambda table, deep=True: table.like(table.cells),
    "dropna": _dropna,
    "fillna": _filled,
}


def typed_method(name: str, table: Labelled, *arguments: Any, **keywords: Any) -> Any:
    """One of a table's methods, with the meaning that it has for any Booleans."""

    def real(true: Any, *given: Any, **named: Any) -> Any:
        return getattr(true, name)(*given, **named)

    real.__name__ = name
    if name in MENDING:
        check_defined(name, table.cells)
    key = next(iter(arguments), keywords.get("by")) if name == "groupby" else None
    if ByName.of(key) and not table.index.isin(list(cast(Any, key).keys())).any():
        refuse("groups by labels of which it has none. Give the variables those names")
    method = METHODS.get(name) or _QUICKER.get(name) or partial(_called, name)
    if name in ("astype", "to_numpy", "apply", "map", "pipe"):  # These see the type themselves.
        return method(table, *arguments, **keywords)
    if name in ("where", "mask") and len(arguments) + len(keywords) == 1:  # It only picks.
        return method(retyped(table, as_number), *arguments, **keywords)
    result = with_booleans(real, method, table, *arguments, **keywords)
    if name == "groupby":
        result.of_booleans = is_boolean(table)
    return result


class _Indexer:
    def __init__(self, table: Labelled, way: str) -> None:
        self._table, self._way = table, way

    def __getitem__(self, key: Any) -> Any:
        return _picked(self._table, key, self._way)

    def __setitem__(self, key: Any, value: Any) -> None:
        _stored(self._table, key, value, self._way)


def _attribute(table: Labelled, name: str) -> Any:
    pandas = sys.modules["pandas"]
    known = getattr(pandas.Series if table.ndim == 1 else pandas.DataFrame, name, None)
    if name.startswith("_") or (known is None and name not in table.axes[-1]):
        raise AttributeError(name)
    if name in ("loc", "iloc"):
        return _Indexer(table, name)
    if name == "T":
        return _transposed(table)
    if name in METHODS or callable(known):
        return partial(typed_method, name, table)
    return _picked(table, name) if known is None else getattr(table.as_pandas(), name)


_HOOKS = {"getattr": _attribute, "getitem": _picked, "setitem": _stored}
for _name, _hook in _HOOKS.items():
    setattr(Labelled, f"__{_name}__", _hook)
