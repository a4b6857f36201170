"""Sums along an axis, and matrix products."""

import math
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Symbol,
    array_of,
    expression,
    is_exact,
    is_long,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model import columns
from dmdist.model.algebra import multiply
from dmdist.model.expression import Expr, combine


def vector_sum(values: Any) -> Symbol:
    """The sum of a vector, in linear time."""
    if isinstance(values, Long):
        return Symbol(columns.total(values.column, values.length))
    return Symbol(combine((1.0, expression(value)) for value in plain(values)))


def matmul(left: Any, right: Any) -> Any:
    """The @ operator."""
    for operand in (left, right):
        if isinstance(operand, Wrapper):
            return operand.product(left, right)
    a, b = array_of(left), array_of(right)
    if max(a.ndim, b.ndim) > 2 and min(a.ndim, b.ndim) == 1 and not isinstance(a, Long):
        return np.tensordot(wrapped(a), wrapped(b), (-1, -min(b.ndim, 2)))
    if not (a.ndim >= 1 and b.ndim in (1, 2) and a.shape[-1] == b.shape[0]):
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit for @")
    if _is_data(a) and _is_data(b):
        return a @ b
    if isinstance(a, Long) and a.ndim > 1:
        return Long(_short(a.body, plain(b)), a.length)
    if a.ndim == b.ndim == 1 and (isinstance(a, Long) or isinstance(b, Long)):
        return _inner(a, b)
    if _is_data(a) and a.ndim == 2 and (isinstance(b, Long) or is_long(len(a))):
        return _data_times(a, b)
    if _is_data(b) and (a.ndim, b.ndim) == (1, 2) and (isinstance(a, Long) or is_long(b.shape[1])):
        return _data_times(b.T, a)
    return _short(plain(a), plain(b))


def _is_data(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype != object and not is_exact()


def _inner(a: Any, b: Any) -> Any:
    return vector_sum(operate("multiply", a, b))


def _data_times(data: np.ndarray, b: Any) -> Any:
    if b.ndim == 2:
        parts = [_data_times(data, b[:, j]) for j in range(b.shape[1])]
        if all(isinstance(part, Long) for part in parts):
            return Long([part.body[()] for part in parts], len(data))
        return wrapped(np.stack(list(map(plain, parts)), axis=1))
    graph, vector = graph_in_use.get(), Long.of(b) if len(b) else None
    if vector is None or not len(data):
        return np.zeros(len(data))
    if vector.linear:
        rows = columns.affine_of(vector.column, graph, len(b))
        square = rows.matrix is not None and rows.matrix.shape[0] == rows.matrix.shape[1]
        if square and np.count_nonzero(rows.matrix) == np.count_nonzero(rows.matrix.diagonal()):
            product = columns.Affine(data * rows.matrix.diagonal(), data @ rows.offset)
        else:
            product = rows.mapped(data.__matmul__)
        if is_long(len(data)):
            return Long(Symbol(columns.column_of(product, graph)), len(data))
        return wrapped(np.array(list(map(Symbol, columns.expressions(product, graph)))))
    if isinstance(b, Long) and len(data) < len(b):
        return wrapped(np.array([_inner(row, b) for row in data]))
    return Long(_short(Long.of(data).body, plain(b)), len(data))


def _short(a: np.ndarray, b: np.ndarray) -> Any:
    rows = [_operands(row) for row in a.reshape(math.prod(a.shape[:-1]), len(b))]
    across = [_operands(column) for column in b.reshape(len(b), math.prod(b.shape[1:])).T]
    result = np.empty(len(rows) * len(across), dtype=object)
    result[:] = [Symbol(_dot(row, column)) for row in rows for column in across]
    return wrapped(result.reshape(a.shape[:-1] + b.shape[1:]))


def _operands(vector: np.ndarray) -> dict[int, Any]:
    """The operands that are not plain zeros, by their places."""
    if _is_data(vector):
        return {k: value for k, value in enumerate(vector.astype(float).tolist()) if value}
    return {k: expression(v) for k, v in enumerate(vector) if isinstance(v, Symbol) or v}


def _dot(a: dict[int, Any], b: dict[int, Any]) -> Expr:
    pairs = [(a[k], b[k]) for k in min(a, b, key=len) if k in a and k in b]
    if not pairs or not isinstance(pairs[0][0], Expr):
        return combine(pairs)
    if not isinstance(pairs[0][1], Expr):
        return combine((q, p) for p, q in pairs)
    return combine((1.0, multiply(p, q)) for p, q in pairs)
