"""Determinants and inverses of square matrices."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use
from dmdist.frontend.tracing.symbolic.symbols import Symbol, expression, plain, wrapped
from dmdist.model.matrices import General, factorised


def _square_matrix(a: Any) -> General:
    array = plain(a)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"a square matrix is needed, not the shape {array.shape}")
    return factorised([list(map(expression, row)) for row in array], graph_in_use.get())


def det(a: Any) -> Symbol:
    """The determinant."""
    return Symbol(_square_matrix(a).determinant())


class _SignAndLog(NamedTuple):
    sign: Any
    logabsdet: Any


def slogdet(a: Any) -> _SignAndLog:
    """The determinant's sign, and the logarithm of its size."""
    if known := _square_matrix(a).log_determinant():
        return _SignAndLog(*map(Symbol, known))
    return _SignAndLog(operate("sign", det(a)), operate("log", operate("absolute", det(a))))


def inv(a: Any) -> Any:
    """The inverse."""
    if isinstance(a, np.ndarray) and a.dtype != object:
        return np.linalg.inv(a)
    rows: Any = _square_matrix(a).inverse()
    return wrapped(np.array([[Symbol(entry) for entry in row] for row in rows], dtype=object))


def solve(a: Any, b: Any) -> Any:
    """The solution of a x = b."""
    return matmul(inv(a), b)
