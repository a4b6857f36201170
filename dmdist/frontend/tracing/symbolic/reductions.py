"""Functions along an axis. Each is written for a vector, and `along` takes it to any array."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE, operate, universal
from dmdist.frontend.tracing.symbolic.products import vector_sum
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Symbol,
    array_of,
    expression,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model import columns

_LONGEST_CHAIN = 64  # Of products, or of maxima.
_EXTREMES = ("maximum", "minimum")


def along(function: Callable[[Any], Any], values: Any, axis: Any, keepdims: bool = False) -> Any:
    """A function from a vector to a number or a vector, applied along an axis, or along all."""
    array = array_of(values)
    if axis is None or isinstance(axis, tuple):
        result = _along_several(function, array, axis)
    elif array.ndim <= 1:
        result = function(array if array.ndim else array.reshape(1))
    elif isinstance(array, Long):
        result = _along_long(function, array, axis % array.ndim)
    else:
        result = _along_short(function, array, axis)
    if not keepdims:
        return result
    axes = range(array.ndim) if axis is None else np.atleast_1d(axis) % array.ndim
    index = tuple(None if k in axes else slice(None) for k in range(array.ndim))
    return result[index] if isinstance(result, Long) else wrapped(plain(result)[index])


def _along_several(function: Callable[[Any], Any], array: Any, axes: Any) -> Any:
    if array.ndim == 1:
        return function(array)
    if isinstance(array, Long) and axes is None and function in _ASSOCIATIVE:
        return function(plain(along(function, array, 0)).ravel())
    axes = range(array.ndim) if axes is None else axes
    moved = np.moveaxis(plain(array), axes, range(-len(axes), 0))
    return along(function, moved.reshape(*moved.shape[: moved.ndim - len(axes)], -1), -1)


def _along_short(function: Callable[[Any], Any], array: np.ndarray, axis: int) -> Any:
    moved = np.moveaxis(array, axis, -1)
    results = [plain(function(moved[place])) for place in np.ndindex(moved.shape[:-1])]
    if not results:
        return np.zeros(moved.shape[:-1])
    joined = np.stack(results, dtype=object).reshape(*moved.shape[:-1], *results[0].shape)
    return wrapped(np.moveaxis(joined, -1, axis) if results[0].ndim else joined)


def _along_long(function: Callable[[Any], Any], array: Long, axis: int) -> Any:
    if axis:
        if function not in _ASSOCIATIVE:
            return _along_short(function, plain(array), axis)
        return Long(along(function, array.body, axis - 1), array.length)
    results = [function(Long(column, array.length)) for column in array.body.flat]
    if all(isinstance(result, Long) for result in results):
        body = np.array([result.body[()] for result in results], dtype=object)
        return Long(body.reshape(array.body.shape), results[0].length)
    joined = np.stack(list(map(plain, results)), axis=-1)
    return wrapped(joined.reshape(*joined.shape[:-1], *array.body.shape))


def _is_row(vector: Any) -> bool:
    """Whether it is one row of a long array, whose elements are columns and cannot be stacked."""
    return not isinstance(vector, Long) and any(expression(each).length() for each in vector)


def _pairwise(name: str, vector: Any) -> Any:
    """Reduces a vector by halves, so that the expression is not as deep as the vector is long."""
    if not isinstance(vector, Long) and len(vector) <= _LONGEST_CHAIN:
        return functools.reduce(ELEMENTWISE[name], vector)
    left_over = []
    while len(vector) > 1:
        half = len(vector) // 2
        left_over += [vector[-1]] * (len(vector) % 2)
        vector = operate(name, vector[:half], vector[half : 2 * half])
    return functools.reduce(ELEMENTWISE[name], left_over, vector[0])


def _not_empty(vector: Any, name: str) -> None:
    if not len(vector):
        raise ValueError(f"{name} of an empty array has no value")


def product(vector: Any) -> Any:
    """The product of a vector's elements."""
    if isinstance(vector, Long) and vector.column.terms and columns.least(vector.column) > 0:
        return operate("exp", vector_sum(operate("log", vector)))
    return _pairwise("multiply", vector) if len(vector) else 1.0


def greatest(vector: Any) -> Any:
    """The greatest of a vector's elements."""
    _not_empty(vector, "the maximum")
    if isinstance(vector, Long) or (len(vector) > _LONGEST_CHAIN and not _is_row(vector)):
        return Symbol(columns.ranked(Long.of(vector).column, 1))
    return _pairwise("maximum", vector)


def smallest(vector: Any) -> Any:
    """The least of a vector's elements."""
    _not_empty(vector, "the minimum")
    return operate("negative", greatest(array_of(operate("negative", vector))))


def log_sum_exp(vector: Any) -> Any:
    """The logarithm of the sum of the exponentials."""
    _not_empty(vector, "logsumexp")
    return _pairwise("logaddexp", vector)


def ascending(vector: Any) -> Any:
    """A vector's elements in ascending order."""
    if len(vector) < 2:
        return vector
    column = Long.of(vector).column
    if not column.degree():
        return np.sort(columns.affine_of(column, graph_in_use.get(), len(vector)).offset)
    return Long(Symbol(columns.ranked(column, np.arange(len(vector), 0, -1))), len(vector))


def quantile(vector: Any, share: float, method: str = "linear") -> Any:
    """A quantile by NumPy's own rule, which is asked where it falls among the ranks."""
    _not_empty(vector, "a quantile")
    place = float(np.quantile(np.arange(len(vector)), share, method=method))  # type: ignore[call-overload]
    in_order, below = ascending(vector), math.floor(place)
    if place == below:
        return in_order[below]
    return (below + 1 - place) * in_order[below] + (place - below) * in_order[below + 1]


def cumulative(name: str, vector: Any) -> Any:
    """The sum, product, maximum or minimum so far."""
    graph = graph_in_use.get()
    if name == "add" and isinstance(vector, Long) and vector.linear:
        rows = columns.affine_of(vector.column, graph, len(vector))
        summed = columns.column_of(rows.mapped(lambda array: array.cumsum(axis=0)), graph)
        return Long(Symbol(summed), len(vector))
    if name in ("minimum", "fmin"):
        return operate("negative", cumulative("maximum", array_of(operate("negative", vector))))
    if name in ("maximum", "fmax") and isinstance(vector, Long):
        return Long(Symbol(columns.running_maximum(vector.column)), len(vector))
    if not len(vector):
        return vector
    return wrapped(universal(ELEMENTWISE[name], 2).accumulate(plain(vector).astype(object)))


REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "add": vector_sum,
    "multiply": product,
    **dict.fromkeys(("maximum", "fmax"), greatest),
    **dict.fromkeys(("minimum", "fmin"), smallest),
    "logaddexp": log_sum_exp,
}
_ASSOCIATIVE = set(REDUCTIONS.values())


def reduce(
    name: str, values: Any, axis: Any = None, keepdims: bool = False, initial: Any = None
) -> Any:
    """A ufunc's `reduce`."""
    if name not in ELEMENTWISE:
        refuse(f"calls {name}.reduce, which a formula cannot hold. Write it with other functions")
    if isinstance(values, Wrapper):
        if initial is not None and hasattr(type(values), "filled") and name in _EXTREMES:
            return reduce(name, values.filled(initial), axis, keepdims, initial)
        result = values.reduced(name, axis, keepdims)
    elif initial is not None and not array_of(values).size:
        return initial
    else:
        function = REDUCTIONS.get(name) or functools.partial(functools.reduce, ELEMENTWISE[name])
        result = along(function, values, axis, keepdims)
    return result if initial is None else operate(name, initial, result)
