"""NumPy's and SciPy's functions of whole arrays, under their own names and with their arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmdist.atoms.logarithms import XLogX
from dmdist.frontend.tracing.symbolic import inverses, linear_maps, spectra
from dmdist.frontend.tracing.symbolic.elementwise import broadcast, operate
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.reductions import (
    along,
    ascending,
    cumulative,
    quantile,
    reduce,
)
from dmdist.frontend.tracing.symbolic.refusals import MendingError, graph_in_use, here, refuse
from dmdist.frontend.tracing.symbolic.selections import Selection
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Symbol,
    Truth,
    array_of,
    cells_of,
    expression,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.winners import Winner
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model import piecewise
from dmdist.model.algebra import subtract
from dmdist.model.expression import MOST_NODES, Expr, Node, combine_all

FUNCTIONS: dict[str, Callable[..., Any]] = {}


def _named(*names: str) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(names, function))
        return function

    return register


def _chosen(a: Any, where: Any) -> Any:
    """The elements that a reduction's `where` leaves."""
    if where is True:
        return a
    return Selection(wrapped(array_of(a)), wrapped(array_of(where)), packed=False)


def _reduction(name: str, a: Any, axis: Any = None, *, where: Any = True, **more: Any) -> Any:
    return reduce(name, _chosen(a, where), axis, **more)


@_named("sum", "nansum")
def _sum(a: Any, axis: Any = None, dtype: Any = None, **more: Any) -> Any:
    return _reduction("add", a, axis, **more)


@_named("prod")
def _prod(a: Any, axis: Any = None, dtype: Any = None, **more: Any) -> Any:
    return _reduction("multiply", a, axis, **more)


_named("max", "amax", "nanmax")(partial(_reduction, "maximum"))
_named("min", "amin", "nanmin")(partial(_reduction, "minimum"))


def _count(a: Any, axis: Any, keepdims: bool = False) -> Any:
    if isinstance(a, Selection):
        return a.count(axis, keepdims)
    shape = np.shape(a)
    return math.prod(shape if axis is None else (shape[k] for k in np.atleast_1d(axis)))


@_named("mean", "nanmean")
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    a = _chosen(a, where)
    return operate("divide", _sum(a, axis, keepdims=keepdims), _count(a, axis, keepdims))


@_named("var", "nanvar")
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
        squares = _sum(operate("square", leads)) - operate("square", _sum(leads)) / count
        return operate("maximum", squares, 0.0) / (count - ddof)
    squares = operate("square", operate("subtract", a, _mean(a, axis, keepdims=True)))
    return operate("divide", _sum(squares, axis, keepdims=keepdims), count - ddof)


@_named("std", "nanstd")
def _std(*arguments: Any, **keywords: Any) -> Any:
    return operate("sqrt", _var(*arguments, **keywords))


@_named("moment")
def _moment(a: Any, order: int = 1, axis: Any = 0) -> Any:
    centred = operate("subtract", a, _mean(a, axis, keepdims=True))
    return _mean(operate("power", centred, order), axis)


def _standardised_moment(a: Any, order: int, axis: Any) -> Any:
    return _moment(a, order, axis) / _var(a, axis) ** (order / 2)


@_named("gmean")
def _gmean(a: Any, axis: Any = 0, *, weights: Any = None) -> Any:
    return operate("exp", _average(operate("log", a), axis, weights))


@_named("skew")
def _skew(a: Any, axis: Any = 0, bias: bool = True) -> Any:
    n = _count(a, axis)
    return _standardised_moment(a, 3, axis) * (1.0 if bias else (n * (n - 1)) ** 0.5 / (n - 2))


@_named("kurtosis")
def _kurtosis(a: Any, axis: Any = 0, fisher: bool = True, bias: bool = True) -> Any:
    n, excess = _count(a, axis), _standardised_moment(a, 4, axis) - 3.0
    if not bias:
        excess = ((n + 1) * excess + 6.0) * ((n - 1) / (n - 2) / (n - 3))
    return excess if fisher else excess + 3.0


@_named("count_nonzero")
def _count_nonzero(a: Any, axis: Any = None) -> Any:
    return _sum(operate("logical_not", operate("logical_not", a)), axis)


@_named("isclose")
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    distance = operate("absolute", operate("subtract", a, b))
    return operate("less_equal", distance, atol + rtol * operate("absolute", b))


@_named("allclose")
def _allclose(*arguments: Any, **keywords: Any) -> Any:
    return np.all(_isclose(*arguments, **keywords))


@_named("average")
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    if isinstance(a, Selection):
        return _sum(operate("multiply", a, weights)) / _sum(weights)
    a, weights = array_of(a), array_of(weights)
    if (
        weights.ndim == 1
        and a.ndim > 1
        and a.dtype != object
        and a.size > MOST_NODES
        and not keepdims
    ):
        return linear_maps.tensordot(a, weights, (axis, 0)) / _sum(weights)
    if weights.shape != a.shape:
        weights = weights[(slice(None), *[None] * (a.ndim - 1 - axis % a.ndim))]
        whole = _sum(weights)
    else:
        whole = _sum(weights, axis, keepdims=keepdims)
    return operate("divide", _sum(operate("multiply", a, weights), axis, keepdims=keepdims), whole)


@_named("cov")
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


@_named("corrcoef")
def _corrcoef(x: Any, y: Any = None) -> Any:
    covariance = _cov(x, y)
    deviations = operate("sqrt", plain(covariance).diagonal())
    return covariance / deviations / deviations[:, None]


@_named("ptp")
def _ptp(a: Any, axis: Any = None) -> Any:
    return operate("subtract", reduce("maximum", a, axis), reduce("minimum", a, axis))


@_named("argmax")
def _argmax(a: Any, axis: Any = None) -> Any:
    return along(lambda scores: Winner.of(range(len(scores)), scores), a, axis)


@_named("argmin")
def _argmin(a: Any, axis: Any = None) -> Any:
    return _argmax(operate("negative", a), axis)


@_named("sort")
def _sort(a: Any, axis: Any = -1, kind: Any = None) -> Any:
    return a.sorted() if isinstance(a, spectra.Spectrum) else along(ascending, a, axis)


@_named("partition")
def _partition(a: Any, kth: Any, axis: Any = -1) -> Any:
    return _sort(a, axis)


@_named("quantile", "nanquantile")
def _quantile(a: Any, q: Any, axis: Any = None, *, method: str = "linear") -> Any:
    if np.ndim(q):
        return wrapped(np.array([plain(_quantile(a, each, axis, method=method)) for each in q]))
    return along(partial(quantile, share=q, method=method), a, axis)


@_named("percentile", "nanpercentile")
def _percentile(a: Any, q: Any, axis: Any = None, **more: Any) -> Any:
    return _quantile(a, np.divide(q, 100), axis, **more)


@_named("median", "nanmedian")
def _median(a: Any, axis: Any = None) -> Any:
    return _quantile(a, 0.5, axis)


@_named("cumsum")
def _cumsum(a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return along(partial(cumulative, "add"), a, axis)


@_named("cumprod")
def _cumprod(a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return along(partial(cumulative, "multiply"), a, axis)


@_named("diff")
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = (), append: Any = ()) -> Any:
    def differences(vector: Any) -> Any:
        if np.size(prepend) or np.size(append):
            vector = np.concatenate([np.ravel(plain(part)) for part in (prepend, vector, append)])
        for _ in range(n):
            vector = operate("subtract", vector[1:], vector[:-1])
        return vector

    return along(differences, a, axis)


@_named("where")
def _where(condition: Any, a: Any, b: Any) -> Any:
    is_data = isinstance(condition, np.ndarray) and condition.dtype != object
    if (
        is_data
        and condition.size < 10_000
        and not any(isinstance(v, Long | Wrapper) for v in (a, b))
    ):
        # Element by element, since what is not picked may be undefined.
        return wrapped(np.where(condition, plain(a), plain(b)))
    return operate("where", condition, a, b)


@_named("clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, idle, *given in (
        ("maximum", -math.inf, a_min, min),
        ("minimum", math.inf, a_max, max),
    ):
        for end in given:
            if end is not None and not (isinstance(end, float) and end == idle):
                a = operate(name, a, end)
    return a


@_named("nan_to_num")
def _nan_to_num(x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    """`check_defined` has left only log(0) to mend. A value for it has to go into 0 * log(0)."""
    graph, chosen = graph_in_use.get(), nan != 0 or posinf is not None or neginf is not None
    for node in _nodes_to_prove(x) if chosen else ():
        if not (node.atom.logarithm or (nan != 0 and node.atom is XLogX)):
            continue
        if not graph.proves(subtract(node.operands[0], Expr(node.atom.start(node.number))), False):  # type: ignore[misc]
            graph.pending[node] = here(
                "gives log(0) a value by nan_to_num. Use np.where(t > 0, np.log(t), value)"
            )
    return x


def _nodes_to_prove(value: Any) -> list[Node]:
    """The nodes of an array's elements; none where there is no domain to prove anything on."""
    exprs = [each.expr for each in cells_of(value) if isinstance(each, Symbol)]
    return combine_all(*exprs).used_nodes() if graph_in_use.get().proves else []


def check_defined(name: str, value: Any) -> None:
    """Refuses a call that passes over NaN, unless nothing but 0 * log(0) can be undefined."""
    graph = graph_in_use.get()
    for node in _nodes_to_prove(value):
        if not (node.operands and piecewise.may_fail(node, argument := node.operands[0])):
            continue
        edge, pole = node.atom.start(node.number), node.atom.has_pole(node.number)
        sides = [argument, argument.scaled(-1.0)]
        sides = [subtract(argument, Expr(edge))] if edge > -math.inf else sides
        if not any(graph.proves(side, not pole) for side in sides):  # type: ignore[misc]
            refuse(
                f"calls {name} on values that may be undefined. Use np.where, "
                "as in np.where(t >= 0, np.sqrt(t), 0)",
                MendingError,
            )


@_named("interp")
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    knots = np.asarray(xp, dtype=float)
    if plain(fp).dtype == object:
        return matmul(np.array([np.interp(x, knots, unit) for unit in np.eye(len(knots))]).T, fp)
    if not (np.diff(knots) > 0).all():
        raise ValueError("interp needs knots that rise")
    values = np.asarray(fp, dtype=float)
    return broadcast(lambda t: Symbol(piecewise.interpolate(expression(t), knots, values)), x)


@_named("dot")
def _dot(a: Any, b: Any) -> Any:
    return matmul(a, b) if np.ndim(a) and np.ndim(b) else operate("multiply", a, b)


@_named("inner")
def _inner(a: Any, b: Any) -> Any:
    return _dot(a, b.T if np.ndim(b) == 2 else b)


@_named("vdot")
def _vdot(a: Any, b: Any) -> Any:
    return matmul(np.ravel(a), np.ravel(b))


for _function in (
    *(linear_maps.tensordot, linear_maps.einsum, linear_maps.lfilter),
    *(inverses.det, inverses.slogdet, inverses.inv, inverses.solve),
    *(spectra.eigvalsh, spectra.eigh, spectra.eigvals, spectra.eig, spectra.cond),
):
    _named(_function.__name__)(_function)


@_named("trace")
def _trace(a: Any, offset: int = 0) -> Any:
    return _sum(plain(a).diagonal(offset))


@_named("norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro"):
        return operate("sqrt", _sum(operate("square", x), axis, keepdims=keepdims))
    sizes = operate("absolute", x)
    if axis is None and np.ndim(x) == 2:
        if ord == 2:
            return spectra.spectral_norm(x)
        if ord not in (1, -1, math.inf, -math.inf):
            refuse(f"takes a matrix's norm of order {ord!r}. Use 'fro', 1, 2 or inf")
        return reduce("maximum" if ord > 0 else "minimum", _sum(sizes, int(math.isinf(ord))))
    if math.isinf(ord):
        return reduce("maximum" if ord > 0 else "minimum", sizes, axis, keepdims)
    if ord == 0:
        return _sum(operate("not_equal", x, 0.0), axis, keepdims=keepdims)
    powers = operate("power", sizes if ord % 2 else x, ord)
    return operate("power", _sum(powers, axis, keepdims=keepdims), 1 / ord)


@_named("logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is None:
        return reduce("logaddexp", a, axis, keepdims)
    if not isinstance(a, Long) and plain(a).dtype != object:  # Weights on fixed exponents.
        top = np.max(a, axis=axis, keepdims=True)
        mixed = _sum(operate("multiply", np.exp(a - top), b), axis, keepdims=keepdims)
        return operate("log", mixed) + top.reshape(np.shape(mixed))
    return reduce("logaddexp", operate("add", a, operate("log", b)), axis, keepdims)


@_named("log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    return operate("subtract", x, _logsumexp(x, axis, keepdims=True))


@_named("softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    return operate("exp", _log_softmax(x, axis))


@_named("entropy")
def _entropy(pk: Any, qk: Any = None, base: float | None = None, axis: int = 0) -> Any:
    p, q = (
        a if a is None else operate("divide", a, _sum(a, axis, keepdims=True)) for a in (pk, qk)
    )
    terms = operate("entr", p) if q is None else operate("rel_entr", p, q)
    return operate("divide", _sum(terms, axis), math.log(base) if base else 1.0)


def _unchanged(a: Any, *_: Any, **__: Any) -> Any:
    return a


def _any(truths: Long) -> Any:
    return operate("greater", _count_nonzero(truths), 0.0)


def _all(truths: Long) -> Truth:
    """Traces np.all, which requires what each row does."""
    none_fails = operate("logical_not", _any(operate("logical_not", truths)))
    return Truth(none_fails.expr, None, getattr(truths.body[()], "requires", ()))


# A long vector passes through these whole.
ON_LONG_VECTORS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("ravel", "squeeze", "transpose", "atleast_1d", "real"), _unchanged),
    **dict.fromkeys(("flatten", "copy"), Long.copy),
    "all": _all,
    "any": _any,
    "flip": lambda a, axis=None: a[::-1],
    "roll": lambda a, shift, axis=None: a[np.roll(np.arange(len(a)), shift)],
    "reshape": lambda a, *shape: _reshaped(a, np.empty(len(a), dtype=bool).reshape(*shape).shape),
}


def _reshaped(vector: Long, shape: tuple[int, ...]) -> Any:
    if shape[0] == len(vector):
        return vector.viewed_as(Long(vector.body.reshape(shape[1:]), len(vector)))
    return wrapped(plain(vector).reshape(shape))
