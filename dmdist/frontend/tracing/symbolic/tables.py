"""Tracing pandas. A table's product with x is `Labelled`, and lines up with others by label."""

import sys
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import sharing
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.refusals import MisorderError, graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    StandIn,
    as_native,
    as_number,
    expression,
    plain,
    retyped,
    wrapped,
)
from dmdist.labels import groups_of, reordering

# Of a missing value, these make one that is not.
HIDING_NAN = ("greater", "less", "equal", "not_equal", "logical", "where", "fmax", "fmin")


class Labelled(StandIn):
    """A Series or a DataFrame of symbols, of which some may be missing.

    `cells` has only the rows that are `kept`, since the others are missing altogether. At its
    `gaps` it has a filler. `table_methods.py` has the methods.
    """

    def __init__(self, cells: Any, axes: list[Any], kept: Any = None, gaps: Any = None) -> None:
        self._cells, self.axes, self.index = cells, axes, axes[0]
        self.kept = np.ones(len(self.index), dtype=bool) if kept is None else kept
        self.gaps = gaps if np.any(gaps) else None
        self.shape = tuple(map(len, axes))
        self.ndim, self.size = len(axes), int(np.prod(self.shape))
        self.views = sharing.Sharing()
        self.views.add(self)

    stale = False
    """Whether a table that shares its memory has been written to."""

    @property
    def cells(self) -> Any:
        """The values of the rows that are kept."""
        if self.stale:
            refuse(f"reads a table after a write to a part of it. {sharing.REMEDY}")
        return self._cells

    def store(self, other: "Labelled") -> "Labelled":
        """Overwrites all of it."""
        self.views.overwritten_by(self)
        vars(self).update(vars(other), views=self.views)
        return self

    @classmethod
    def of(cls, table: Any) -> "Labelled":
        """Any table as a labelled one."""
        if isinstance(table, Labelled):
            return table
        cells = table.to_numpy()
        if not (missing := sys.modules["pandas"].isna(cells)).any():
            return cls(wrapped(cells), list(table.axes))
        kept = ~missing.reshape(len(table), -1).all(axis=1)
        filled = table[kept].ffill().bfill().fillna(1.0)  # So a filler is as defined as its column.
        return cls(
            wrapped(filled.infer_objects().to_numpy()), list(table.axes), kept, missing[kept]
        )

    @property
    def values(self) -> Any:
        """All of it, without the labels, as a view that cannot be written to."""
        if self.gaps is not None or not self.kept.all():
            refuse("uses a table's missing values. Call dropna() or fillna(0) on it first")
        if not isinstance(self.cells, StandIn):
            return self.cells
        view: Any
        if isinstance(self.cells, Long):
            (view := self.cells.copy()).read_only = True
            view.views = self.views
        else:
            (view := plain(self.cells).copy()).flags.writeable = False
        self.views.add(view)
        return wrapped(view)

    @property
    def places(self) -> Any:
        """A Series of each label's row of `cells`, or NaN. pandas can rearrange it in our stead."""
        rows = np.where(self.kept, np.cumsum(self.kept) - 1, np.nan)
        return sys.modules["pandas"].Series(rows, self.index)

    def at_places(self, places: Any) -> Any:
        """The table that some `places` stand for; or for one of them, its row."""
        if not np.ndim(places):
            row = self.at_places(sys.modules["pandas"].Series([places])).values[0]
            return labelled(row, self.axes[1:])
        kept = places.notna().to_numpy()
        rows = places.to_numpy()[kept].astype(int)
        cells = self.cells if np.array_equal(rows, range(len(self.cells))) else self.cells[rows]
        cells = cells if kept.all() else retyped(cells, as_number)  # As pandas makes them objects.
        gaps = None if self.gaps is None else self.gaps[rows]
        return Labelled(cells, [places.index, *self.axes[1:]], kept, gaps)

    def in_order_of(self, other: Any) -> "Labelled":
        """The table with another's order of rows, which a method keeps and an operator sorts."""
        same = self.index.equals(other.index)
        return self if same else self.at_places(self.places.reindex(other.index))  # type: ignore[no-any-return]

    def column(self, k: int) -> "Labelled":
        """The column at a position."""
        whole = Labelled(self.cells[:, k], [self.index], self.kept)
        return whole if self.gaps is None else whole.without(self.gaps[:, k])

    def without(self, rows: Any) -> "Labelled":
        """The table with those rows of `cells` missing as well."""
        places = self.places
        return self.at_places(places.mask(places.isin(np.flatnonzero(rows))))  # type: ignore[no-any-return]

    def complete(self) -> "Labelled":
        """The table with each row that has a gap missing altogether."""
        return self if self.gaps is None else self.without(self.gaps.any(axis=1))

    def like(self, cells: Any) -> "Labelled":
        """Other values, in the same places."""
        return Labelled(cells, self.axes, self.kept, self.gaps)

    def as_pandas(self) -> Any:
        """A true table that holds each symbol singly. pandas adds up its Booleans as numbers."""
        # That imports this.
        from dmdist.frontend.tracing.symbolic.pandas_hooks import deferring_class

        cells = np.full(self.shape, np.nan, dtype=object)
        cells[self.kept] = np.where(
            False if self.gaps is None else self.gaps, np.nan, plain(retyped(self.cells, as_number))
        )
        pandas = sys.modules["pandas"]
        return deferring_class(pandas.Series if self.ndim == 1 else pandas.DataFrame)(
            cells, *self.axes
        )

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Any]:
        return map(as_native, self.values) if self.ndim == 1 else iter(self.axes[1])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy or None)


def has_labels(value: Any) -> bool:
    """Whether it is a Series, a DataFrame, or a stand-in for one."""
    return isinstance(value, Labelled) or hasattr(type(value), "iloc")


def values_of(value: Any) -> Any:
    """A table's values without their labels."""
    if isinstance(value, Labelled):
        return value.values
    return wrapped(value.to_numpy()) if has_labels(value) else value


def labelled(values: Any, axes: list[Any]) -> Any:
    """Some values as a table; or with no axes, as a number."""
    return Labelled(values, axes) if axes else values


def singly(value: Any) -> Any:
    """An argument for pandas, which holds symbols one by one, and adds up truths as numbers."""
    if type(value) is dict:
        return {key: singly(each) for key, each in value.items()}
    if type(value) is list:
        return list(map(singly, value))
    if isinstance(value, Labelled):
        return value.as_pandas()
    if not isinstance(value, StandIn):
        return value
    numbers = retyped(value, as_number)
    return plain(numbers).copy() if numbers.ndim else numbers


def is_symbolic(value: Any) -> bool:
    """Whether it is a stand-in, or a list, an array or a table that holds one."""
    if isinstance(value, StandIn):
        return True
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    if has_labels(value):
        value = plain(value) if np.dtype(object) in np.ravel(value.dtypes).tolist() else None
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object
    return holds_objects and any(isinstance(each, StandIn) for each in value.flat)


def call(name: str, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    """An operation on operands of which some have labels."""
    if name == "matmul":
        return product(operands[0], operands[1], function)
    values, model = aligned(operands)
    result = model.like(function(*values))
    return model.like(result.values) if name.startswith(HIDING_NAN) else result


def check_order(operands: Any) -> None:
    """Refuses to join x by position with a table that has the variables' names in another order."""
    if not ((graph := graph_in_use.get(None)) and any(map(has_labels, operands))):
        return
    bare: list[Any] = [
        each for each in operands if isinstance(each, StandIn) and not has_labels(each)
    ]
    axes = [axis for table in filter(has_labels, operands) for axis in table.axes]
    for start, names in groups_of(graph.names):
        vectors = [each for each in bare if len(names) in np.shape(each)]
        for axis in (axis for axis in axes if vectors and len(axis) == len(names)):
            order = [start + i for i in reordering(names, list(map(str, axis)))]
            if order and not all(_follows(each, order) for each in vectors):
                reason = "joins x with a table that has its names in another order. Reindex that"
                refuse(reason, MisorderError)


def _follows(vector: Any, order: list[int]) -> bool:
    """Whether the user has put x in that order: each element is of its own variable alone."""
    if np.shape(vector) != (len(order),):
        return False
    nodes = (expression(each).used_nodes() for each in vector)
    return all([n.age for n in own if not n.operands] == [i] for own, i in zip(nodes, order))


def _joined(axes: Iterator[Any]) -> Any:
    return reduce(lambda a, b: a if a.equals(b) else a.join(b, how="outer"), axes)


def _order(own: Any, labels: Any) -> Any:
    """The index that puts an axis in the order of some labels."""
    if own.equals(labels):
        return slice(None)
    if len(odd := own.symmetric_difference(labels)):
        raise ValueError(f"the label {odd[0]!r} is in one table and not the other")
    return own.get_indexer(labels)


def aligned(operands: tuple[Any, ...]) -> tuple[list[Any], Labelled]:
    """Some tables' values on the rows that they share, and a result's labels and gaps."""
    check_order(operands)
    tables = {k: Labelled.of(each) for k, each in enumerate(operands) if has_labels(each)}
    ndim = max(table.ndim for table in tables.values())
    full = {k: table for k, table in tables.items() if table.ndim == ndim}
    index = _joined(table.index for table in full.values())
    columns = [_joined(table.axes[-1] for table in tables.values())] if ndim == 2 else []
    places = {k: table.places.reindex(index) for k, table in full.items()}
    kept = np.logical_and.reduce([each.notna().to_numpy() for each in places.values()])
    values, gaps = list(operands), np.False_
    for k, operand in enumerate(operands):
        if k in full:
            table = full[k].at_places(places[k].where(kept))
            order = (slice(None), *(_order(table.axes[1], each) for each in columns))
            values[k] = table.cells[order]
            gaps = gaps if table.gaps is None else gaps | table.gaps[order]
        elif k in tables:
            values[k] = tables[k].values[_order(tables[k].index, columns[0])]
        elif np.ndim(operand) == ndim and len(operand) == len(kept) and not kept.all():
            values[k] = (operand if isinstance(operand, Long) else wrapped(plain(operand)))[kept]
    return values, Labelled(None, [index, *columns], kept, gaps)


def product(a: Any, b: Any, matmul: Callable[[Any, Any], Any] = matmul) -> Any:
    """The matrix product. A row with a gap gives a missing value."""
    check_order((a, b))
    a, b = (Labelled.of(each) if has_labels(each) else each for each in (a, b))
    right = values_of(b)
    if has_labels(a) and has_labels(b):
        right = right[_order(b.index, a.axes[-1])]
    outer = [*(a.axes[:-1] if has_labels(a) else ()), *(b.axes[1:] if has_labels(b) else ())]
    if not (has_labels(a) and a.ndim == 2):
        result = matmul(values_of(a), right)
        return labelled(result, outer) if len(outer) == np.ndim(result) else result
    rows = a.complete()
    result = matmul(rows.cells, right)
    if len(outer) < np.ndim(result):
        outer.append(sys.modules["pandas"].RangeIndex(result.shape[1]))
    return Labelled(result, outer, rows.kept)
