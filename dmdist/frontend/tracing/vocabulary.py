"""The functions that a formula's text may call."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from dmdist.atoms.base import Curve
from dmdist.atoms.table import ATOMS
from dmdist.frontend.tracing.symbolic.elementwise import broadcast, operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.products import vector_sum
from dmdist.frontend.tracing.symbolic.reductions import along, cumulative
from dmdist.frontend.tracing.symbolic.symbols import Symbol, is_exact, plain

COMPARISONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
COMPARISONS |= {"==": "equal", "!=": "not_equal"}


def stacked(*values: Any) -> Any:
    """A list in brackets."""
    if all(isinstance(value, Symbol | float) for value in values):
        constant = all(isinstance(value, float) or not value.expr.terms for value in values)
        return np.array(values, dtype=float if constant and not is_exact() else object)
    return np.stack(np.broadcast_arrays(*(np.asarray(value, dtype=object) for value in values)))


def summed(*terms: Any) -> Any:
    """The sum of some values, element by element."""
    if len(terms) > 16 and any(map(np.ndim, terms)):  # A ufunc takes only so many operands.
        return summed(summed(*terms[:16]), *terms[16:])
    return broadcast(_single_sum, *terms)


def _single_sum(*terms: Any) -> Symbol:
    return vector_sum(np.array(terms, dtype=object))


def _whole(number: Any) -> int:
    if not float(number).is_integer():
        raise ValueError("an axis is a whole number")
    return int(float(number))


def _with_axis(name: str) -> Callable[..., Any]:
    return lambda a, axis=None: FUNCTIONS[name](a, None if axis is None else _whole(axis))


def _extreme(name: str, ufunc: str, *arguments: Any) -> Any:
    return (
        reduce(partial(operate, ufunc), arguments) if arguments[1:] else FUNCTIONS[name](*arguments)
    )


def _with_number(name: str) -> Callable[..., Any]:
    return lambda a, number=None: FUNCTIONS[name](a, None if number is None else float(number))


def _diagonal(a: Any) -> Any:
    return np.diag(plain(a))


_ELEMENTWISE = {
    **{w: (a.ufuncs[0], 1 if issubclass(a, Curve) else 2) for a in ATOMS.values() for w in a.words},
    **{name: (name, 1) for name in ("log2", "log10", "sqrt", "cbrt", "tan", "sinh", "cosh")},
    **{name: (name, 1) for name in ("arccos", "arcsin", "arctanh", "sign", "entr")},
    **{name: (name, 2) for name in ("xlogy", "rel_entr", "kl_div", "huber", "hypot")},
    **{"pow": ("power", 2), "where": ("where", 3)},
}
_ALONG_AXES = ("sum", "prod", "mean", "std", "var", "median", "cumsum", "cumprod", "logsumexp")
_OF_ONE_ARRAY = ("sort", "diff", "softmax", "det", "inv", "trace", "eigvalsh")

# Each with the least and the most arguments that it takes.
WORDS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{word: (partial(operate, name), k, k) for word, (name, k) in _ELEMENTWISE.items()},
    **{name: (_with_axis(name), 1, 2) for name in _ALONG_AXES},
    **{name: (FUNCTIONS[name], 1, 1) for name in _OF_ONE_ARRAY},
    **{name: (FUNCTIONS[name], 2, 2) for name in ("dot", "solve")},
    **{name: (FUNCTIONS[name], 3, 3) for name in ("clip", "interp")},
    **{name: (_with_number(name), 2, 2) for name in ("quantile", "percentile")},
    "norm": (_with_number("norm"), 1, 2),
    "max": (partial(_extreme, "max", "maximum"), 1, np.inf),
    "min": (partial(_extreme, "min", "minimum"), 1, np.inf),
    "cummax": (lambda a: along(partial(cumulative, "maximum"), a, 0), 1, 1),
    "cummin": (lambda a: along(partial(cumulative, "minimum"), a, 0), 1, 1),
    "average": (lambda a, weights=None: FUNCTIONS["average"](a, weights=weights), 1, 2),
    "logdet": (lambda a: FUNCTIONS["slogdet"](a)[1], 1, 1),
    "slogdet": (lambda a: stacked(*FUNCTIONS["slogdet"](a)), 1, 1),
    "diag": (_diagonal, 1, 1),
}


def call(word: str, *arguments: Any) -> Any:
    """The function of that name."""
    function, least, most = WORDS[word]
    if not least <= len(arguments) <= most:
        wanted = least if least == most else f"{least} or {most}"
        raise ValueError(f"{word} takes {wanted} argument(s), not {len(arguments)}")
    return function(*arguments)
