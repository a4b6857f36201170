"""SciPy's sparse matrices have no hooks. So traced code sees them as subclasses that have some."""

import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic.linear_maps import mapped
from dmdist.frontend.tracing.symbolic.reductions import along
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.tables import is_symbolic, values_of

_PRODUCTS = {"__matmul__": False, "dot": False, "__rmatmul__": True}
_STARS = {"__mul__": False, "__rmul__": True}  # Products too, but for a sparse array.
_OTHERS = (
    *("transpose", "tocsr", "tocsc", "tocoo", "astype", "copy", "multiply", "power", "reshape"),
    *("__add__", "__sub__", "__neg__", "__abs__", "__truediv__", "__pow__", "__getitem__"),
)


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix or array, or the class of one."""
    sparse = sys.modules.get("scipy.sparse")
    cls = value if isinstance(value, type) else type(value)
    return sparse is not None and issubclass(cls, sparse.sparray | sparse.spmatrix)


def deferring(value: Any) -> Any:
    """A shallow copy of a sparse matrix, which hands symbols over; or the class of such."""
    if isinstance(value, type):
        return _deferring_class(value)
    (own := copy.copy(value)).__class__ = _deferring_class(value.__class__)
    return own


@functools.cache
def _deferring_class(cls: type) -> type:
    if cls.__module__ == __name__:
        return cls
    is_matrix = issubclass(cls, sys.modules["scipy.sparse"].spmatrix)
    sides: dict[str, bool | None] = dict.fromkeys((*_OTHERS, *_STARS))
    sides.update({**_PRODUCTS, **_STARS} if is_matrix else _PRODUCTS)
    members = {name: _hooked(name, getattr(cls, name, None), sides[name]) for name in sides}
    return type(
        cls.__name__,
        (cls,),
        {k: v for k, v in members.items() if hasattr(cls, k)} | {"__module__": __name__},
    )


def _hooked(name: str, original: Any, reflected: bool | None) -> Callable[..., Any]:
    """`reflected` says on which side of a product the matrix is; None if it is no product."""

    def method(matrix: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_symbolic(arguments):
            result = original(matrix, *arguments, **keywords)
            return deferring(result) if is_sparse(result) else result
        other = values_of(arguments[0])
        if reflected is None or not np.ndim(other):
            refuse(
                f"gives a sparse matrix values that depend on x, by {name}. Call toarray() first"
            )
        rows = matrix.T if reflected else matrix
        return along(functools.partial(mapped, rows.__matmul__), other, -1 if reflected else 0)

    return method
