"""Stand-ins for what Python itself does to single numbers: float, max, min, sorted and math."""

import builtins
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import protocols, tables
from dmdist.frontend.tracing.symbolic.elementwise import operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.selections import Selection
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    StandIn,
    Symbol,
    as_native,
    as_number,
    plain,
    retyped,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper

_RENAMED = {"acos": "arccos", "asin": "arcsin", "atan": "arctan", "atanh": "arctanh"}
_RENAMED |= {"pow": "power"}
_OF_SEQUENCES = {"fsum": "sum", "prod": "prod"}


def _double(original: type) -> type:
    """A type of doubles that lets a symbol through, and is otherwise taken for the original."""

    class Passing(type):
        def __call__(cls, *given: Any) -> Any:
            if len(given) == 1 and tables.is_symbolic(given[0]):
                if np.size(given[0]) != 1:
                    return retyped(tables.values_of(given[0]), as_number)
                number = as_number(_single(given[0]))
                return as_native(number) if original is float else number
            return original(*given)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, (original, Symbol))

        def __eq__(cls, other: Any) -> bool:
            return other is cls or other is original

        def __hash__(cls) -> int:
            return hash(original)

    return Passing(original.__name__, (original,), {"dtype": np.dtype(original)})


def _single(value: Any) -> Any:
    return plain(tables.values_of(value)).item()


def _vector(items: Any) -> Any:
    """What an iterable holds: as an array, if that is single numbers and some are symbols."""
    if isinstance(items, StandIn) and getattr(items, "ndim", 0) == 1:
        return tables.values_of(items)
    items = list(items)
    single = all(isinstance(item, Symbol | numbers.Real) for item in items)
    return wrapped(np.array(items, dtype=object)) if single and tables.is_symbolic(items) else items


def _extreme(name: str, *given: Any, **keywords: Any) -> Any:
    if not given or keywords.get("key"):
        return getattr(builtins, name)(*given, **keywords)
    items = _vector(given[0] if len(given) == 1 else given)
    if isinstance(items, Wrapper):
        return items.refuse() if keywords else protocols.call_function(name, items)
    if isinstance(items, list) or not len(items):
        return getattr(builtins, name)(items, **keywords)
    if not isinstance(items, Long) and all(map(_is_native, plain(items))):
        return as_native(FUNCTIONS[name](items))
    return protocols.call_function(name, items)


def _is_native(value: Any) -> bool:
    return value.native if isinstance(value, Symbol) else type(value) in (float, int, bool)


def _sorted(items: Any, *, key: Any = None, reverse: bool = False) -> Any:
    if key or isinstance(items := _vector(items), list):
        return sorted(items, key=key, reverse=reverse)
    return list(FUNCTIONS["sort"](items)[:: -1 if reverse else 1])


@functools.wraps(len)
def _len(value: Any) -> Any:
    return as_native(value.shape[0]) if isinstance(value, Selection) else len(value)


@functools.wraps(sum)
def _sum(items: Any, /, start: Any = 0) -> Any:
    if isinstance(items, Selection) and items.packed and items.ndim == 1:
        return start + FUNCTIONS["sum"](retyped(items, as_number))
    return sum(items, start)


def of_math(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """A function of the math module, on numbers or on symbols."""
    return as_native(_of_math(function, *arguments, **keywords))


def _of_math(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    name = function.__name__
    if name in _OF_SEQUENCES and arguments:
        arguments = _vector(arguments[0]), *arguments[1:]
    if not tables.is_symbolic((*arguments, *keywords.values())):
        return function(*arguments, **keywords)
    if name in _OF_SEQUENCES:
        return keywords.get("start", 1) * FUNCTIONS[_OF_SEQUENCES[name]](*arguments)
    singles = list(map(_single, arguments))
    if name == "hypot":
        return FUNCTIONS["norm"](_vector(singles))
    if name == "log" and len(singles) == 2:
        return of_math(math.log, singles[0]) / of_math(math.log, singles[1])
    if _RENAMED.get(name, name) not in protocols.ELEMENTWISE:
        protocols.refuse_call(name)
    return operate(_RENAMED.get(name, name), *singles)


DOUBLES = {original: _double(original) for original in (float, np.float64)}
BUILTINS: dict[str, Any] = {
    "float": DOUBLES[float],
    "sorted": _sorted,
    "len": _len,
    "sum": _sum,
    **{name: functools.partial(_extreme, name) for name in ("max", "min")},
}
