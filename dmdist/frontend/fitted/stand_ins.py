"""What traced code sees in place of a fitted model's methods, and `fitted`, the explicit form."""

from collections.abc import Callable, Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from dmdist.display.text import printable
from dmdist.errors import ProblemError
from dmdist.frontend.fitted.metrics import metric
from dmdist.frontend.fitted.readers import METHODS, is_of_a_library, output, reader_of
from dmdist.frontend.fitted.rows import Row, rows_of
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import Symbol, expression, plain, wrapped
from dmdist.frontend.tracing.symbolic.tables import is_symbolic
from dmdist.model.calls import calls_in
from dmdist.model.expression import Expr
from dmdist.model.layout import Layout
from dmdist.polytope.domain import SAMPLE_SIZE
from dmdist.tape.evaluation import evaluate_entries

_CHECKED_POINTS, _AGREEMENT = 4, 1e-5


def fitted(model: Any) -> "FittedModel":
    """Make a fitted model one that a formula can use, wherever its code keeps it.

    A formula finds most models by itself. What this returns has the model's methods and attributes,
    and called with the features of one row, as a vector or one by one, it gives the prediction.
    """
    if isinstance(model, FittedModel):
        return model
    if reader_of(model) is None:
        raise ProblemError(
            printable(
                f"fitted does not support {type(model).__name__}. docs/models.md lists what it "
                "does. Any other code can be a part of a formula as dmdist.black_box(g, ...)."
            )
        )
    return FittedModel(model)


class FittedModel:
    """What `fitted` returns. On numbers it is the model, and on symbols a part of the formula."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"dmdist.fitted({printable(type(self._model).__name__)})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return stand_in(found := getattr(self._model, name)) or found

    def __call__(self, *features: Any) -> Any:
        """The prediction for one row. The `v` of a formula in blocks is read by name."""
        names = getattr(self._model, "feature_names_in_", None)
        if len(features) == 1 and isinstance(features[0], Mapping) and names is not None:
            features = tuple(features[0][name] for name in names)
        values = [each for part in features for each in (plain(part) if np.ndim(part) else [part])]
        row = rows_of([values])[0]
        prediction = self._predicted(row)
        if not row.is_constant:
            self._check(row, expression(prediction))
        return prediction

    def _predicted(self, row: Row) -> Any:
        return self.predict(row.as_input(self._model))[0]

    def _check(self, row: Row, prediction: Expr) -> None:
        """Holds the trace against the library, since a formula in text has no code to check by."""
        graph, varying = graph_in_use.get(), [v.expr for v in row.values if isinstance(v, Symbol)]
        if (domain := graph.domain) is None or calls_in(*varying):
            return
        exprs, points = (prediction, *varying), domain.sample(SAMPLE_SIZE)[-_CHECKED_POINTS:]
        layout = Layout(Expr(0.0), len(domain.lo), domain.total, also=exprs)
        table = evaluate_entries(layout.tape, points, np.array(list(map(layout.place, exprs))))
        for traced, *features in table.T[np.isfinite(table).all(axis=0)].tolist():
            values = [features.pop(0) if isinstance(v, Symbol) else v for v in row.values]
            if (
                abs((own := self._predicted(Row(values))) - traced)
                > _AGREEMENT * abs(table[0]).max()
            ):
                refuse(f"uses {self!r}, which predicts {own:.9g} where its trace has {traced:.9g}")


def stand_in(value: Any) -> Callable[..., Any] | None:
    """The form that takes symbols of a model's method or of a metric; None for anything else."""
    if not (isinstance(value, MethodType | FunctionType | type) and is_of_a_library(value)):
        return None
    if isinstance(value, MethodType) and value.__name__ in METHODS:
        return partial(_either, value, partial(_for_each_row, value.__self__, value.__name__))
    if isinstance(value, FunctionType) and value.__module__.startswith("sklearn.metrics."):
        return partial(_either, value, partial(metric, value))
    if value.__name__ == "DMatrix":  # XGBoost's wrapper of a table.
        return partial(_either, value, lambda data, **_: data)
    return None


def _either(real: Any, traced: Any, *arguments: Any, **keywords: Any) -> Any:
    return (traced if is_symbolic((*arguments, *keywords.values())) else real)(
        *arguments, **keywords
    )


def _for_each_row(model: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
    features = arguments[0] if arguments else keywords.pop("X" if "X" in keywords else "data")
    keywords |= dict(zip(("return_std", "return_cov"), arguments[1:]))
    keywords = {key: value for key, value in keywords.items() if value not in (None, False)}
    results = [output(model, method, row, **keywords) for row in rows_of(features)]
    if isinstance(results[0], tuple):
        return tuple(map(_stacked, zip(*results)))
    return _stacked(results)


def _stacked(results: Any) -> Any:
    array = np.empty((len(results), *np.shape(results[0])), dtype=object)
    for k, result in enumerate(results):
        array[k] = plain(result) if np.ndim(result) else result
    return wrapped(array)
