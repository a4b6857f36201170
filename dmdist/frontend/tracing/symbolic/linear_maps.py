"""Linear maps with known coefficients: contractions of tensors, and filters.

A linear array goes through the library's own function as its coefficients, so nothing is unrolled.
"""

import string
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.folded import Folded, folded
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.reductions import along, reduce
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    StandIn,
    Symbol,
    cells_of,
    expression,
    is_exact,
    is_long,
    plain,
    wrapped,
)
from dmdist.model import columns

_LETTERS = string.ascii_uppercase + string.ascii_lowercase
_MOST_COEFFICIENTS = 25_000_000
_FEWEST_FOLDED = 200  # Elements. Fewer are quick enough one by one.


def is_data(value: Any) -> bool:
    """Whether it is plain numbers."""
    return not isinstance(value, StandIn) and np.asarray(value).dtype != object


def coefficients_of(array: Any) -> Floats | None:
    """A linear array with a last axis for the variables and the constant; None for any other."""
    graph = graph_in_use.get()
    n, exprs = len(graph.variables), list(map(expression, cells_of(array)))
    if is_exact() or any(each.degree() > 1 for each in exprs):
        return None
    if isinstance(array, Long | Folded):
        rows = array.size // len(exprs)
        parts = [columns.affine_of(e, graph, rows).bordered((rows, n + 1)) for e in exprs]
        return np.stack(parts, axis=1).reshape(*array.shape, n + 1)
    return (
        columns.coefficients(exprs, n).bordered((len(exprs), n + 1)).reshape(*np.shape(array), -1)
    )


def with_coefficients(tensor: Floats) -> Any:
    """The linear array that has these."""
    graph, shape, rows = graph_in_use.get(), tensor.shape[:-1], tensor.reshape(-1, tensor.shape[-1])
    affine = columns.Affine(np.ascontiguousarray(rows[:, :-1]), rows[:, -1].copy())
    if is_long(len(rows)) and (len(shape) == 1 or len(rows) >= _FEWEST_FOLDED):
        return folded(Long(Symbol(columns.column_of(affine, graph)), len(rows)), shape)
    symbols = np.array(list(map(Symbol, columns.expressions(affine, graph))), dtype=object)
    return wrapped(symbols.reshape(shape))


def mapped(function: Callable[[Floats], Any], vector: Any) -> Any:
    """A vector's image under a linear function, which takes a matrix column by column."""
    if (tensor := coefficients_of(vector)) is not None:
        return with_coefficients(np.asarray(function(tensor), dtype=float))
    if len(vector) ** 2 > _MOST_COEFFICIENTS:
        refuse(f"mixes {len(vector):,} nonlinear values, and the limit is 5,000. Use fewer")
    return matmul(np.asarray(function(np.eye(len(vector))), dtype=float), vector)


def lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """SciPy's recursive filter."""
    from scipy import signal

    def filtered(vector: Any) -> Any:
        if is_data(a) and is_data(b) and not is_exact():
            return mapped(lambda matrix: signal.lfilter(b, a, matrix, axis=0), vector)
        return _recursion(b, a, vector, None)[0]

    if zi is None:
        return along(filtered, x, axis)
    if np.ndim(x) != 1:
        refuse("calls lfilter with zi on several series. Filter them one at a time")
    return _recursion(b, a, x, zi)


def _recursion(b: Any, a: Any, vector: Any, delays: Any) -> tuple[Any, Any]:
    """The filter step by step, in the transposed direct form; and its last delays."""
    b, a = (np.atleast_1d(plain(each)).tolist() for each in (b, a))
    size = max(len(a), len(b))
    b, a = ([c / a[0] for c in each] + [0.0] * (size - len(each)) for each in (b, a))
    delays, outputs = [0.0] * (size - 1) if delays is None else plain(delays).tolist(), []
    for value in plain(vector):
        delays = [*delays, 0.0]
        outputs.append(b[0] * value + delays[0])
        delays = [delays[k] + b[k] * value - a[k] * outputs[-1] for k in range(1, size)]
    return wrapped((np.array(outputs, dtype=object), np.array(delays, dtype=object)))  # type: ignore[no-any-return]


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """The sum of products over some axes of each."""
    if isinstance(axes, int | np.integer):
        axes = range(-axes, 0), range(axes)
    first, second = list(range(np.ndim(a))), list(range(np.ndim(a), np.ndim(a) + np.ndim(b)))
    for i, j in zip(*(np.atleast_1d(each).astype(int).tolist() for each in axes), strict=True):
        if np.shape(a)[i] != np.shape(b)[j]:
            raise ValueError("the shapes do not fit for tensordot")
        second[j] = first[i]
    kept = [axis for axis in first + second if (axis in first) != (axis in second)]
    return _contracted(a, first, b, second, kept)


def einsum(*arguments: Any, **_: Any) -> Any:
    """Einstein's sum, as products of two operands at a time in the order that NumPy advises."""
    subscripts, *operands = arguments if isinstance(arguments[0], str) else _with_text(arguments)
    shapes = [np.broadcast_to(0.0, np.shape(each)) for each in operands]
    _, *path = np.einsum_path(subscripts, *shapes, optimize=("greedy", 2**60))[0]
    given, wanted = _axes_in(subscripts, [each.ndim for each in shapes])
    waiting = list(map(_diagonal, operands, given))
    for step in path:
        (a, first), *others = (waiting.pop(k) for k in sorted(step, reverse=True))
        while True:
            b, second = others.pop() if others else (1.0, [])
            needed = wanted + [axis for _, axes in waiting + others for axis in axes]
            kept = [axis for axis in dict.fromkeys(needed) if axis in first + second]
            a, first = _contracted(a, first, b, second, kept), kept
            if not others:
                break
        waiting.append((a, first))
    return waiting[0][0]


def _with_text(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """einsum's arguments with subscripts as text, from operands and lists of their axes."""

    def text(axes: Any) -> str:
        return "".join("..." if axis is ... else _LETTERS[axis] for axis in axes)

    output = "->" + text(arguments[-1]) if len(arguments) % 2 else ""
    return ",".join(map(text, arguments[1::2])) + output, *arguments[:-1:2]


def _axes_in(subscripts: str, ndims: list[int]) -> tuple[list[list[int]], list[int]]:
    """The numbers of each operand's axes and of the result's. Those of an ellipsis are negative."""
    inputs, arrow, output = subscripts.replace(" ", "").replace("...", ".").partition("->")
    terms = inputs.split(",")
    spans = [ndim - len(term) + 1 if "." in term else 0 for term, ndim in zip(terms, ndims)]
    once = sorted(c for c in _LETTERS if inputs.count(c) == 1)

    def numbers(term: str, span: int) -> list[int]:
        return [k for c in term for k in (range(-span, 0) if c == "." else [ord(c)])]

    output = output if arrow else "." + "".join(once)
    return list(map(numbers, terms, spans)), numbers(output, max(spans))


def _diagonal(operand: Any, axes: list[int]) -> tuple[Any, list[int]]:
    """An operand in which no axis is repeated."""
    if len(distinct := list(dict.fromkeys(axes))) == len(axes):
        return operand, axes
    places = np.arange(np.size(operand)).reshape(np.shape(operand))
    places = np.einsum(places, list(map(distinct.index, axes)), list(range(len(distinct))))
    return wrapped(plain(operand).ravel()[places]), distinct


def _contracted(a: Any, first: list[int], b: Any, second: list[int], kept: list[int]) -> Any:
    """The products of two arrays with numbered axes, summed over all but those that are kept."""
    order = list(dict.fromkeys(kept + first + second))
    first, second, kept = (list(map(order.index, axes)) for axes in (first, second, kept))
    if is_data(b):
        (a, first), (b, second) = (b, second), (a, first)
    if is_data(b) and not is_exact():
        return np.einsum(a, first, b, second, kept, optimize=True)
    if is_data(a) and (tensor := coefficients_of(b)) is not None:
        a, last = np.asarray(a, dtype=float), [len(order)]
        return with_coefficients(
            np.einsum(a, first, tensor, second + last, kept + last, optimize=True)
        )
    products = operate("multiply", _spread(a, first, len(order)), _spread(b, second, len(order)))
    for axis in range(len(order) - 1, len(kept) - 1, -1):
        products = reduce("add", products, axis)
    return products


def _spread(array: Any, axes: list[int], ndim: int) -> Any:
    """An array with its axes in the places that they are numbered by."""
    if not axes:
        return array
    if axes != sorted(axes) or not isinstance(array, Long | Folded):
        array = wrapped(plain(array).transpose(np.argsort(axes)))
    index = tuple(slice(None) if axis in axes else None for axis in range(ndim))
    return array[index] if len(axes) < ndim else array
