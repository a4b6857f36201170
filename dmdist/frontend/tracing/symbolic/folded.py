"""A large array of several axes, kept as one column, so that its cost is that of a vector."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import sharing
from dmdist.frontend.tracing.symbolic.elementwise import broadcast
from dmdist.frontend.tracing.symbolic.reductions import reduce
from dmdist.frontend.tracing.symbolic.refusals import AliasError, refuse
from dmdist.frontend.tracing.symbolic.symbols import Long, StandIn, wrapped
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper

_MOST_COLUMNS = 2000


class Folded(Wrapper):
    """`cells` has its elements, row by row. What it cannot do itself is done on a `Long`."""

    def __init__(self, cells: Long, shape: tuple[int, ...]) -> None:
        self.cells, self.shape, self.ndim, self.size = cells, shape, len(shape), len(cells)

    def like(self, cells: Any) -> "Folded":
        return Folded(cells, self.shape)

    def as_array(self) -> Any:
        places = self._places().reshape(len(self), -1)
        if places.shape[1] > _MOST_COLUMNS:
            return wrapped(np.asarray(self.cells).reshape(self.shape))
        body = np.array([self.cells[rows].body[()] for rows in places.T], dtype=object)
        long = self.cells.viewed_as(Long(body.reshape(self.shape[1:]), len(self)))
        long.read_only = True
        return long

    def elementwise(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, operands))
        return folded(broadcast(function, *(_flat(each, shape) for each in operands)), shape)

    def reduced(self, name: str, axis: Any, keepdims: bool) -> Any:
        if axis is None and not keepdims:
            return reduce(name, self.cells)
        return reduce(name, self.as_array(), axis, keepdims)

    def rearranged(self, act: Callable[[Any], Any]) -> Any:
        """What a function that only moves elements makes of it. That may be a view."""
        places = self._places()
        moved = np.asarray(act(places))
        if not (moved.ndim and moved.size):
            return self.cells[int(moved)] if moved.size else np.empty(moved.shape)
        in_order = np.array_equal(moved.ravel(), places.ravel())
        cells = self.cells.copy() if in_order else self.cells[moved.ravel()]
        is_view = np.shares_memory(moved, places)
        return folded(self.cells.viewed_as(cells) if is_view else cells, moved.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Folded) and index.shape == self.shape:
            return self.cells[index.cells]
        if isinstance(index, StandIn):
            return self.as_array()[index]
        return self.rearranged(lambda places: places[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        if not (isinstance(index, Folded) and index.shape == self.shape):
            refuse(f"writes to a part of a long array. {sharing.REMEDY}", AliasError)
        self.cells[index.cells] = value

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return self.rearranged(np.transpose)
        if name in REARRANGING:
            return lambda *a, **k: self.rearranged(lambda places: getattr(places, name)(*a, **k))
        return super().__getattr__(name)

    def _places(self) -> Any:
        return np.arange(self.size).reshape(self.shape)


REARRANGING = (
    "ravel",
    "flatten",
    "reshape",
    "transpose",
    "swapaxes",
    "moveaxis",
    "squeeze",
    "copy",
)


def folded(cells: Any, shape: tuple[int, ...]) -> Any:
    """An array of this shape, with the elements of a vector."""
    return (
        Folded(cells, shape) if len(shape) > 1 and isinstance(cells, Long) else cells.reshape(shape)
    )


def _flat(operand: Any, shape: tuple[int, ...]) -> Any:
    """An operand's elements, one for each of a result's."""
    if not np.ndim(operand):
        return operand
    if isinstance(operand, Long) and operand.body.size == 1:
        operand = Folded(Long(operand.body.item(), len(operand)), operand.shape)
    elif not isinstance(operand, Folded):
        if (array := np.asarray(operand)).dtype != object:
            return np.broadcast_to(array, shape).ravel()
        operand = Folded(Long.of(array.ravel()), array.shape)
    if operand.shape == shape:
        return operand.cells
    return operand.cells[np.broadcast_to(operand._places(), shape).ravel()]
