"""Array types, and the conversion of users' numbers into them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmdist.errors import ProblemError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bits = NDArray[np.uint64]

EPSILON = float(np.finfo(np.float64).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)


def finite_array(values: Any, name: str) -> Floats:
    """A fresh float array of the values; refuses text, complex numbers, NaN and ragged rows."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("it holds complex numbers")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ProblemError(
            f"{name} must hold real numbers, in rows of equal length ({error})."
        ) from None
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        value = np.atleast_1d(array)[where]
        raise ProblemError(f"{name}{list(where)} is {value}. Every entry must be finite.")
    return array


def labels_of(table: Any) -> tuple[str, ...] | None:
    """The labels of a pandas Series or of a square DataFrame, unless they just count from 0."""
    axes = [tuple(map(str, axis)) for axis in getattr(table, "axes", ())]
    named = [axis for axis in axes if axis != tuple(map(str, range(len(axis))))]
    if len(axes) == 2 and axes[0] != axes[1] and (len(named) == 2 or set(axes[0]) == set(axes[1])):
        raise ProblemError(
            "The matrix's row labels differ from its column labels. Give it the same ones on both."
        )
    return named[0] if named else None
