"""NumPy's arithmetic on Booleans, in which + is OR, and @ asks whether any term is true.

An operation on Booleans is traced on the numbers 0 and 1, and its result is given the type that
the library gives it. The library itself is asked, on trial inputs, whether that is its meaning.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE, broadcast
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.selections import Selection
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    StandIn,
    Symbol,
    as_boolean,
    as_number,
    is_boolean,
    plain,
    retyped,
)
from dmdist.frontend.tracing.symbolic.tables import Labelled
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model.columns import least

_SHARES_TRUE = (1.0, 0.5, 0.5, 0.75, 0.25)
_ARRAYS = Symbol, Long, Labelled, Wrapper


def holds_booleans(value: Any) -> bool:
    """Whether it is a stand-in for Booleans, or a list that has one."""
    if type(value) in (list, tuple):
        return any(map(holds_booleans, value))
    return isinstance(value, StandIn) and is_boolean(value)


def with_booleans(
    real: Callable[..., Any], traced: Callable[..., Any], *arguments: Any, **keywords: Any
) -> Any:
    """What `traced` gives, with the meaning that `real` has for any Booleans among its inputs."""
    if not holds_booleans((*arguments, *keywords.values())):
        return traced(*arguments, **keywords)
    cast, name = _cast_for(real, arguments, keywords), getattr(real, "__name__", "a function")
    if cast is None:
        refuse(
            f"calls {name} on comparisons, which it does not count as 0 and 1. Use astype(float)"
        )
    numbers = partial(_replaced, lambda each: retyped(each, as_number))
    result = traced(*numbers(arguments), **{key: numbers(each) for key, each in keywords.items()})
    return _replaced(cast, result)


def typed_as(real: Callable[..., Any], result: Any, arguments: Any, keywords: Any) -> Any:
    """A result of NumPy's own code on stand-ins, in the type that it would have on numbers."""
    if not (holds_booleans((*arguments, *keywords.values())) and isinstance(result, StandIn)):
        return result
    if isinstance(result, np.ndarray) and any(map(partial(_is_view, result), arguments)):
        return result
    outcome, _ = next(_trials(real, arguments, keywords))
    if np.asarray(outcome).dtype != bool:
        return retyped(result, as_number)
    return broadcast(lambda each: each if is_boolean(each) else _not_zero(each), result)


def _is_view(result: np.ndarray, argument: Any) -> bool:
    return isinstance(argument, np.ndarray) and np.may_share_memory(result, argument)


def _cast_for(real: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    """What turns the result on numbers into the one on Booleans; None if nothing here does."""
    equal = nonzero = True
    for outcome, on_numbers in _trials(real, arguments, keywords):
        if not hasattr(type(outcome), "__array__"):  # As a table's groups are no array.
            return partial(retyped, cast=as_number)
        outcome, on_numbers = np.asarray(outcome), np.asarray(on_numbers)
        if outcome.dtype.kind not in "biuf":  # As pandas makes of Booleans beside missing values.
            outcome, on_numbers = outcome.astype(float), on_numbers.astype(float)
        equal &= np.allclose(outcome, on_numbers, rtol=1e-6, equal_nan=True)
        nonzero &= np.array_equal(outcome, on_numbers != 0)
    if outcome.dtype != bool:
        return partial(retyped, cast=as_number) if equal else None
    if equal:
        return partial(retyped, cast=as_boolean)
    return partial(retyped, cast=_not_zero) if nonzero else None


def _trials(real: Callable[..., Any], arguments: Any, keywords: Any) -> Iterator[tuple[Any, Any]]:
    """The library's results on some Booleans, and on the same as numbers."""
    for seed, share in enumerate(_SHARES_TRUE):

        def outcome(dtype: type, seed: int = seed, share: float = share) -> Any:
            made = partial(_replaced, partial(_trial, np.random.default_rng(seed), share, dtype))
            given = [dtype if _is_bool_type(each) else each for each in made(arguments)]
            named = {k: dtype if _is_bool_type(v) else made(v) for k, v in keywords.items()}
            return real(*given, **named)

        on_booleans = outcome(bool)
        try:
            yield on_booleans, outcome(float)
        except (TypeError, ValueError):  # There they are a mask, and no arithmetic is done.
            yield on_booleans, on_booleans


def _is_bool_type(value: Any) -> bool:
    return isinstance(value, type | np.dtype | str) and value in (bool, np.bool_, "bool", "?")


def _trial(random: np.random.Generator, share: float, dtype: type, value: Any) -> Any:
    if isinstance(value, Labelled) and not isinstance(value.cells, StandIn):
        return value.as_pandas().infer_objects()
    draws = random.random(np.shape(value.cells) if isinstance(value, Selection) else value.shape)
    numbers = np.asarray(draws < share, dtype) if is_boolean(value) else 0.5 + draws
    if not isinstance(value, Labelled):
        return numbers[()]
    pandas = sys.modules["pandas"]
    return (pandas.Series if value.ndim == 1 else pandas.DataFrame)(numbers, *value.axes)


def _replaced(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_replaced(change, each) for each in value)
    holds_objects = isinstance(value, np.ndarray) and plain(value).dtype == object
    return change(value) if holds_objects or isinstance(value, _ARRAYS) else value


def _not_zero(count: Any) -> Any:
    """Whether an integer is not 0, with the jump standing clear of any rounding."""
    count = 0.0 if count is None else count  # As np.empty_like leaves it.
    if isinstance(count, Symbol) and count.expr.terms and least(count.expr) < 0:
        count = ELEMENTWISE["absolute"](count)
    return ELEMENTWISE["greater"](count, 0.5)
