"""One row of a model's features, and the arithmetic that several families share."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Symbol,
    coefficient,
    expression,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.tables import Labelled, has_labels
from dmdist.model.expression import Expr, combine


class Row(NamedTuple):
    """Each value is a symbol, a number or a category. A row of a table has its columns' names."""

    values: list[Any]
    names: list[Any] | None = None
    categories: list[int] | None = None
    """The places of the columns that have pandas' type for categories."""

    @property
    def numbers(self) -> list[Expr]:
        """The values as expressions."""
        for value in self.values:
            is_number = isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)
            if not (is_number or isinstance(value, Symbol)):
                refuse(printable(f"gives a model the feature {value!r}. Give it a finite number"))
        return list(map(expression, self.values))

    @property
    def is_constant(self) -> bool:
        """Whether it holds no symbol."""
        return not any(isinstance(value, Symbol) for value in self.values)

    def picked(self, places: Any) -> "Row":
        """The row of some columns, given their positions."""
        names = self.names and [self.names[k] for k in places]
        return Row([self.values[k] for k in places], names)

    def as_input(self, model: Any) -> Any:
        """The row as a table if the model was fitted to one, and else as an array."""
        if (names := getattr(model, "feature_names_in_", None)) is not None:
            return sys.modules["pandas"].DataFrame([self.values], columns=names)
        is_numeric = all(isinstance(value, numbers.Real) for value in self.values)
        return wrapped(np.array([self.values], dtype=float if is_numeric else object))


def rows_of(features: Any) -> list[Row]:
    """The rows of a table, an array or a list of lists."""
    names = categories = None
    if has_labels(features):
        names, types = list(features.axes[-1]), np.ravel(getattr(features, "dtypes", ()))
        categories = [k for k, dtype in enumerate(types) if dtype.name == "category"]
        features = features.values if isinstance(features, Labelled) else features.to_numpy(object)
    elif hasattr(features, "toarray"):
        features = features.toarray()
    elif not isinstance(features, Long | np.ndarray):
        features = np.array(
            [plain(row) if hasattr(row, "shape") else row for row in features], object
        )
    if np.ndim(features) != 2:
        refuse("gives a model features that are no table. For one row, write [x]")
    return [Row(list(map(_known, row)), names, categories) for row in plain(features)]


def _known(value: Any) -> Any:
    is_known = type(value) is Symbol and not value.expr.terms
    return float(value.expr.constant) if is_known else value


def vector(values: Sequence[Any]) -> Any:
    """Some symbols or numbers as an array."""
    array = np.empty(len(values), dtype=object)
    array[:] = [Symbol(value) if isinstance(value, Expr) else value for value in values]
    return wrapped(array)


def affine(weights: Any, values: Sequence[Expr], offsets: Any = 0.0) -> Any:
    """A vector or a matrix of weights times some expressions, plus offsets."""
    weights = np.asarray(weights.toarray() if hasattr(weights, "toarray") else weights, dtype=float)
    if weights.shape[-1] != len(values):
        raise ValueError(f"the model takes {weights.shape[-1]} features, not {len(values)}")
    rows = np.atleast_2d(weights)
    sums = list(map(_weighted_sum, rows, [values] * len(rows), np.resize(offsets, len(rows))))
    return vector(sums) if weights.ndim == 2 else Symbol(sums[0])


def _weighted_sum(weights: Floats, values: Sequence[Expr], offset: float) -> Expr:
    terms = ((coefficient(w), value) for w, value in zip(weights.tolist(), values) if w)
    return combine([(1.0, expression(float(offset))), *terms])


def single(outputs: Any) -> Any:
    """A vector's one element, if it has no other; else the vector."""
    return outputs[0] if np.shape(outputs) == (1,) else outputs
