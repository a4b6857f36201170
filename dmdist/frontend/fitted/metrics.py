"""The metrics of `sklearn.metrics` by which a blend of models is scored."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON
from dmdist.frontend.fitted.readers import unsupported
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.products import matmul, vector_sum
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    array_of,
    as_number,
    plain,
    retyped,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.tables import is_symbolic, values_of
from dmdist.model.columns import affine_of


def metric(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """One of the library's metrics, on predictions that hold symbols."""
    if (name := function.__name__) not in _METRICS:
        unsupported(f"the metric {name}", f"These are: {', '.join(_METRICS)}")
    given = inspect.signature(function).bind(*arguments, **keywords).arguments
    truth = given.pop("y_true")
    predicted = next(given.pop(key) for key in ("y_proba", "y_prob", "y_pred") if key in given)
    if is_symbolic(truth) and name in _SYMMETRIC:
        truth, predicted = predicted, truth
    if is_symbolic((truth, *given.values())):
        refuse(f"gives {name} true values or weights that depend on x. Write the metric out")
    predicted = values_of(predicted)
    predicted = predicted if isinstance(predicted, Long) else wrapped(np.array(predicted, object))
    if len(truth) != len(predicted):
        raise ValueError(f"{name} has {len(truth)} true values and {len(predicted)} predictions")
    weights = given.pop("sample_weight", None)
    weights = np.ones(len(truth)) if weights is None else np.asarray(weights, dtype=float)
    shares = weights / weights.sum() if given.pop("normalize", True) else weights
    return _METRICS[name](np.asarray(truth), predicted, shares, **given)


def _columns(values: Any) -> list[Any]:
    """Each column of a table of numbers, kept whole; a vector is one."""
    values = retyped(array_of(values), as_number)
    columns = [values] if values.ndim == 1 else [values[:, k] for k in range(values.shape[1])]
    return [Long.of(column) if is_symbolic(column) else column for column in columns]


def _mean(values: Any, shares: Any) -> Any:
    alike = (shares == shares[0]).all()
    return shares[0] * vector_sum(values) if alike else matmul(shares, values)


def _of_errors(size: str, finish: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """A metric of the mean size of each output's errors. `finish` gets its data too."""

    def scored(
        truth: Any, predicted: Any, shares: Any, multioutput: Any = "uniform_average"
    ) -> Any:
        pairs = zip(_columns(truth.astype(float)), _columns(predicted), strict=True)
        scores = [finish(_mean(operate(size, p - y), shares), y, shares) for y, p in pairs]
        scores = wrapped(np.array(scores, dtype=object))
        if not isinstance(multioutput, str):
            return FUNCTIONS["average"](scores, weights=np.asarray(multioutput, dtype=float))
        if multioutput not in ("uniform_average", "raw_values"):
            unsupported(f"a metric with multioutput={multioutput!r}", "Give the outputs' weights")
        return scores if multioutput == "raw_values" else FUNCTIONS["mean"](scores)

    return scored


def _explained(error: Any, truth: Any, shares: Any) -> Any:
    if not (variance := shares @ (truth - shares @ truth) ** 2) or np.ptp(truth) == 0:
        refuse("takes R² of true values that are all the same. Use mean_squared_error")
    return 1.0 - error / variance


def _one_hot(truth: Any, labels: Any, count: int) -> Any:
    """A column for each class, in sorted order."""
    if truth.ndim == 1 or truth.shape[1] == 1:
        truth = truth.reshape(-1, 1) == np.unique(truth if labels is None else labels)
    if truth.shape[1] != count:
        raise ValueError(f"there are {truth.shape[1]} classes and {count} probabilities a row")
    return list(truth.T.astype(float))


def _log_loss(truth: Any, predicted: Any, shares: Any, labels: Any = None) -> Any:
    """The library also keeps a probability 2e-16 below 1, which is no more than rounding."""
    columns = _columns(predicted)
    columns = [1.0 - columns[0], columns[0]] if len(columns) == 1 else columns
    classes = _one_hot(truth, labels, len(columns))
    if (np.sum(classes, axis=0) != 1).any():
        unsupported("log_loss with several labels a row", "Write the metric out")
    right = Long.of(sum(is_it * column for is_it, column in zip(classes, columns)))
    clipped = np.ones(len(right), dtype=bool)
    if right.linear:  # The clip hides that the loss is convex, so it stays only where it may act.
        graph = graph_in_use.get()
        clipped = affine_of(right.column, graph, len(right)).least(graph.domain) < EPSILON
    loss = 0.0
    for rows in (np.flatnonzero(mask) for mask in (~clipped, clipped) if mask.any()):
        kept = operate("maximum", right[rows], EPSILON) if clipped[rows[0]] else right[rows]
        loss -= _mean(operate("log", kept), shares[rows])
    return loss


def _brier(
    truth: Any,
    predicted: Any,
    shares: Any,
    pos_label: Any = None,
    labels: Any = None,
    scale_by_half: Any = "auto",
) -> Any:
    columns = _columns(predicted)
    halved = len(columns) < 3 if scale_by_half == "auto" else scale_by_half
    if len(columns) > 1:
        classes, factor = _one_hot(truth, labels, len(columns)), 1.0
    else:
        if pos_label is None:
            known = set(np.unique(truth).tolist())
            pos_label = 1 if known <= {0, 1} or known <= {-1, 1} else max(known)
        classes, factor = [1.0 * (truth.ravel() == pos_label)], 2.0
    errors = (_mean(operate("square", p - y), shares) for y, p in zip(classes, columns))
    return sum(errors) * (0.5 * factor if halved else factor)


def _accuracy(truth: Any, predicted: Any, shares: Any) -> Any:
    if truth.size != len(truth) or predicted.size != len(truth):
        unsupported("accuracy_score with several labels a row", "Write the metric out")
    pairs = zip(plain(predicted).ravel(), truth.ravel().tolist())
    right = [as_number(operate("equal", own, label)) for own, label in pairs]
    return _mean(wrapped(np.array(right, dtype=object)), shares)


_SYMMETRIC = {
    "mean_squared_error": _of_errors("square", lambda error, *_: error),
    "root_mean_squared_error": _of_errors("square", lambda error, *_: operate("sqrt", error)),
    "mean_absolute_error": _of_errors("absolute", lambda error, *_: error),
    "accuracy_score": _accuracy,
}
_METRICS: dict[str, Callable[..., Any]] = {
    **_SYMMETRIC,
    "r2_score": _of_errors("square", _explained),
    "log_loss": _log_loss,
    "brier_score_loss": _brier,
}
