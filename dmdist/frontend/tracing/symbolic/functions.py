"""NumPy's and SciPy's functions of whole arrays, under their own names and with their arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import inverses, linear_maps, spectra
from dmdist.frontend.tracing.symbolic.elementwise import broadcast, operate
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.reductions import (
    along,
    ascending,
    cumulative,
    reduce,
)
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.registry import Registry
from dmdist.frontend.tracing.symbolic.statistics import STATISTICS, summed
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Symbol,
    Truth,
    expression,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.undefined_values import nan_to_num
from dmdist.frontend.tracing.symbolic.winners import Winner
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model import piecewise

FUNCTIONS = Registry(STATISTICS)
stands_for = FUNCTIONS.stands_for


@stands_for("count_nonzero")
def _count_nonzero(a: Any, axis: Any = None) -> Any:
    return summed(operate("logical_not", operate("logical_not", a)), axis)


@stands_for("isclose")
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    distance = operate("absolute", operate("subtract", a, b))
    return operate("less_equal", distance, atol + rtol * operate("absolute", b))


@stands_for("allclose")
def _allclose(*arguments: Any, **keywords: Any) -> Any:
    return np.all(_isclose(*arguments, **keywords))


@stands_for("argmax")
def _argmax(a: Any, axis: Any = None) -> Any:
    return along(lambda scores: Winner.of(range(len(scores)), scores), a, axis)


@stands_for("argmin")
def _argmin(a: Any, axis: Any = None) -> Any:
    return _argmax(operate("negative", a), axis)


@stands_for("sort")
def _sort(a: Any, axis: Any = -1, kind: Any = None) -> Any:
    return a.sorted() if isinstance(a, spectra.Spectrum) else along(ascending, a, axis)


@stands_for("partition")
def _partition(a: Any, kth: Any, axis: Any = -1) -> Any:
    return _sort(a, axis)


@stands_for("cumsum")
def _cumsum(a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return along(partial(cumulative, "add"), a, axis)


@stands_for("cumprod")
def _cumprod(a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return along(partial(cumulative, "multiply"), a, axis)


@stands_for("diff")
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = (), append: Any = ()) -> Any:
    def differences(vector: Any) -> Any:
        if np.size(prepend) or np.size(append):
            vector = np.concatenate([np.ravel(plain(part)) for part in (prepend, vector, append)])
        for _ in range(n):
            vector = operate("subtract", vector[1:], vector[:-1])
        return vector

    return along(differences, a, axis)


@stands_for("where")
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


@stands_for("clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, idle, *given in (
        ("maximum", -math.inf, a_min, min),
        ("minimum", math.inf, a_max, max),
    ):
        for end in given:
            if end is not None and not (isinstance(end, float) and end == idle):
                a = operate(name, a, end)
    return a


@stands_for("interp")
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    knots = np.asarray(xp, dtype=float)
    if plain(fp).dtype == object:
        return matmul(np.array([np.interp(x, knots, unit) for unit in np.eye(len(knots))]).T, fp)
    if not (np.diff(knots) > 0).all():
        raise ValueError("interp needs knots that rise")
    values = np.asarray(fp, dtype=float)
    return broadcast(lambda t: Symbol(piecewise.interpolate(expression(t), knots, values)), x)


@stands_for("dot")
def _dot(a: Any, b: Any) -> Any:
    return matmul(a, b) if np.ndim(a) and np.ndim(b) else operate("multiply", a, b)


@stands_for("inner")
def _inner(a: Any, b: Any) -> Any:
    return _dot(a, b.T if np.ndim(b) == 2 else b)


@stands_for("vdot")
def _vdot(a: Any, b: Any) -> Any:
    return matmul(np.ravel(a), np.ravel(b))


for _function in (
    *(linear_maps.tensordot, linear_maps.einsum, linear_maps.lfilter),
    *(inverses.det, inverses.slogdet, inverses.inv, inverses.solve),
    *(spectra.eigvalsh, spectra.eigh, spectra.eigvals, spectra.eig, spectra.cond),
    nan_to_num,
):
    stands_for(_function.__name__)(_function)


@stands_for("trace")
def _trace(a: Any, offset: int = 0) -> Any:
    return summed(plain(a).diagonal(offset))


@stands_for("norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro"):
        return operate("sqrt", summed(operate("square", x), axis, keepdims=keepdims))
    sizes = operate("absolute", x)
    if axis is None and np.ndim(x) == 2:
        if ord == 2:
            return spectra.spectral_norm(x)
        if ord not in (1, -1, math.inf, -math.inf):
            refuse(f"takes a matrix's norm of order {ord!r}. Use 'fro', 1, 2 or inf")
        return reduce("maximum" if ord > 0 else "minimum", summed(sizes, int(math.isinf(ord))))
    if math.isinf(ord):
        return reduce("maximum" if ord > 0 else "minimum", sizes, axis, keepdims)
    if ord == 0:
        return summed(operate("not_equal", x, 0.0), axis, keepdims=keepdims)
    powers = operate("power", sizes if ord % 2 else x, ord)
    return operate("power", summed(powers, axis, keepdims=keepdims), 1 / ord)


@stands_for("logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is None:
        return reduce("logaddexp", a, axis, keepdims)
    if not isinstance(a, Long) and plain(a).dtype != object:  # Weights on fixed exponents.
        top = np.max(a, axis=axis, keepdims=True)
        mixed = summed(operate("multiply", np.exp(a - top), b), axis, keepdims=keepdims)
        return operate("log", mixed) + top.reshape(np.shape(mixed))
    return reduce("logaddexp", operate("add", a, operate("log", b)), axis, keepdims)


@stands_for("log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    return operate("subtract", x, _logsumexp(x, axis, keepdims=True))


@stands_for("softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    return operate("exp", _log_softmax(x, axis))


@stands_for("entropy")
def _entropy(pk: Any, qk: Any = None, base: float | None = None, axis: int = 0) -> Any:
    p, q = (
        a if a is None else operate("divide", a, summed(a, axis, keepdims=True)) for a in (pk, qk)
    )
    terms = operate("entr", p) if q is None else operate("rel_entr", p, q)
    return operate("divide", summed(terms, axis), math.log(base) if base else 1.0)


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
