"""Sums, moments and quantiles of arrays, with NumPy's and SciPy's names and arguments."""

import math
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import linear_maps
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.reductions import (
    along,
    quantile,
    reduce,
)
from dmdist.frontend.tracing.symbolic.registry import Registry
from dmdist.frontend.tracing.symbolic.selections import Selection
from dmdist.frontend.tracing.symbolic.symbols import (
    array_of,
    plain,
    wrapped,
)
from dmdist.model.expression import MOST_NODES

STATISTICS = Registry()
stands_for = STATISTICS.stands_for


def _chosen(a: Any, where: Any) -> Any:
    """The elements that a reduction's `where` leaves."""
    if where is True:
        return a
    return Selection(wrapped(array_of(a)), wrapped(array_of(where)), packed=False)


def _reduction(name: str, a: Any, axis: Any = None, *, where: Any = True, **more: Any) -> Any:
    return reduce(name, _chosen(a, where), axis, **more)


@stands_for("sum", "nansum")
def summed(a: Any, axis: Any = None, dtype: Any = None, **more: Any) -> Any:
    """The sum of the elements, or along an axis."""
    return _reduction("add", a, axis, **more)


@stands_for("prod")
def _prod(a: Any, axis: Any = None, dtype: Any = None, **more: Any) -> Any:
    return _reduction("multiply", a, axis, **more)


stands_for("max", "amax", "nanmax")(partial(_reduction, "maximum"))
stands_for("min", "amin", "nanmin")(partial(_reduction, "minimum"))


def _count(a: Any, axis: Any, keepdims: bool = False) -> Any:
    if isinstance(a, Selection):
        return a.count(axis, keepdims)
    shape = np.shape(a)
    return math.prod(shape if axis is None else (shape[k] for k in np.atleast_1d(axis)))


@stands_for("mean", "nanmean")
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    a = _chosen(a, where)
    return operate("divide", summed(a, axis, keepdims=keepdims), _count(a, axis, keepdims))


@stands_for("var", "nanvar")
def _var(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: float = 0,
    keepdims: bool = False,
    where: Any = True,
) -> Any:
    a = _chosen(a, where)
    count = _count(a, axis, keepdims)
    if isinstance(a, Selection) and (leads := a.from_threshold()) is not None:
        # These sums do not jump where an element comes or goes, so only the count does.
        squares = summed(operate("square", leads)) - operate("square", summed(leads)) / count
        return operate("maximum", squares, 0.0) / (count - ddof)
    squares = operate("square", operate("subtract", a, _mean(a, axis, keepdims=True)))
    return operate("divide", summed(squares, axis, keepdims=keepdims), count - ddof)


@stands_for("std", "nanstd")
def _std(*arguments: Any, **keywords: Any) -> Any:
    return operate("sqrt", _var(*arguments, **keywords))


@stands_for("moment")
def _moment(a: Any, order: int = 1, axis: Any = 0) -> Any:
    centred = operate("subtract", a, _mean(a, axis, keepdims=True))
    return _mean(operate("power", centred, order), axis)


def _standardised_moment(a: Any, order: int, axis: Any) -> Any:
    return _moment(a, order, axis) / _var(a, axis) ** (order / 2)


@stands_for("gmean")
def _gmean(a: Any, axis: Any = 0, *, weights: Any = None) -> Any:
    return operate("exp", _average(operate("log", a), axis, weights))


@stands_for("skew")
def _skew(a: Any, axis: Any = 0, bias: bool = True) -> Any:
    n = _count(a, axis)
    return _standardised_moment(a, 3, axis) * (1.0 if bias else (n * (n - 1)) ** 0.5 / (n - 2))


@stands_for("kurtosis")
def _kurtosis(a: Any, axis: Any = 0, fisher: bool = True, bias: bool = True) -> Any:
    n, excess = _count(a, axis), _standardised_moment(a, 4, axis) - 3.0
    if not bias:
        excess = ((n + 1) * excess + 6.0) * ((n - 1) / (n - 2) / (n - 3))
    return excess if fisher else excess + 3.0


@stands_for("average")
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    if isinstance(a, Selection):
        return summed(operate("multiply", a, weights)) / summed(weights)
    a, weights = array_of(a), array_of(weights)
    if (
        weights.ndim == 1
        and a.ndim > 1
        and linear_maps.is_data(a)
        and a.size > MOST_NODES
        and not keepdims
    ):
        return linear_maps.tensordot(a, weights, (axis, 0)) / summed(weights)
    if weights.shape != a.shape:
        weights = weights[(slice(None), *[None] * (a.ndim - 1 - axis % a.ndim))]
        whole = summed(weights)
    else:
        whole = summed(weights, axis, keepdims=keepdims)
    return operate(
        "divide", summed(operate("multiply", a, weights), axis, keepdims=keepdims), whole
    )


@stands_for("cov")
def _cov(m: Any, y: Any = None, *, bias: bool = False, ddof: int | None = None) -> Any:
    series = [
        row
        for part in (m, y)
        if part is not None
        for row in ([part] if np.ndim(part) == 1 else part)
    ]
    centred = [operate("subtract", each, _mean(each)) for each in series]
    count = len(centred[0]) - (int(not bias) if ddof is None else ddof)
    matrix = np.array([[matmul(a, b) / count for b in centred] for a in centred], dtype=object)
    return wrapped(matrix.squeeze())


@stands_for("corrcoef")
def _corrcoef(x: Any, y: Any = None) -> Any:
    covariance = _cov(x, y)
    deviations = operate("sqrt", plain(covariance).diagonal())
    return covariance / deviations / deviations[:, None]


@stands_for("ptp")
def _ptp(a: Any, axis: Any = None) -> Any:
    return operate("subtract", reduce("maximum", a, axis), reduce("minimum", a, axis))


@stands_for("quantile", "nanquantile")
def _quantile(a: Any, q: Any, axis: Any = None, *, method: str = "linear") -> Any:
    if np.ndim(q):
        return wrapped(np.array([plain(_quantile(a, each, axis, method=method)) for each in q]))
    return along(partial(quantile, share=q, method=method), a, axis)


@stands_for("percentile", "nanpercentile")
def _percentile(a: Any, q: Any, axis: Any = None, **more: Any) -> Any:
    return _quantile(a, np.divide(q, 100), axis, **more)


@stands_for("median", "nanmedian")
def _median(a: Any, axis: Any = None) -> Any:
    return _quantile(a, 0.5, axis)
