"""Operations element by element, with NumPy's broadcasting."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dmdist.atoms.maximum import Maximum
from dmdist.frontend.tracing.operations import OPERATIONS
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Requirement,
    Symbol,
    Truth,
    array_of,
    expression,
    is_long,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model import piecewise
from dmdist.model.algebra import ONE, add, applied, multiply, subtract
from dmdist.model.columns import least
from dmdist.model.expression import Expr, alone
from dmdist.model.piecewise import Test

_NUMBERS = float, int, np.integer


def operate(name: str, *operands: Any) -> Any:
    """Applies one of the `ELEMENTWISE` operations."""
    return broadcast(ELEMENTWISE[name], *operands)


def broadcast(function: Callable[..., Any], *operands: Any) -> Any:
    """A function of single symbols and numbers, applied to arrays of them."""
    for operand in operands:
        if not isinstance(operand, Symbol | float | int):
            break
    else:
        return function(*operands)
    for operand in operands:
        if isinstance(operand, Wrapper):
            return operand.elementwise(function, operands)
    arrays = list(map(array_of, operands))
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    apply = universal(function, len(arrays))
    if not _stays_long(arrays, shape):
        return wrapped(apply(*map(plain, arrays)))
    return Long(apply(*(_body(array, shape) for array in arrays)), shape[0])


@functools.lru_cache(maxsize=256)
def universal(function: Callable[..., Any], arity: int) -> Any:
    """The function as a ufunc on objects."""
    return np.frompyfunc(function, arity, 1, identity=None)


def _spans(array: Any, shape: tuple[int, ...]) -> bool:
    return bool(array.ndim == len(shape) and array.shape[0] == shape[0])


def _stays_long(arrays: list[Any], shape: tuple[int, ...]) -> bool:
    """Whether the rows are a long array's, or are many and differ in their data alone."""
    if long := [array for array in arrays if isinstance(array, Long)]:
        return all(_spans(array, shape) for array in long)
    if not (shape and all(shape) and is_long(shape[0])):
        return False
    return not any(array.dtype == object and _spans(array, shape) for array in arrays)


def _body(array: Any, shape: tuple[int, ...]) -> Any:
    if _spans(array, shape):
        return Long.of(array).body
    return array[0, ...] if array.ndim == len(shape) else array


def _truth(test: Test, side: float = 1.0, limit: float = 0.0) -> Truth:
    requirement = Requirement(test.lead, ">=" if test.inclusive else ">", side, limit)
    return Truth(test.outcome(), test, (requirement,))


def _side_and_limit(a: Expr, b: Expr, side: float) -> tuple[float, float]:
    """The side and the limit of a - b. If neither is a number, the difference is held to 0."""
    if a.terms and b.terms:
        return side, 0.0
    return (-1.0, float(a.constant)) if b.terms else (1.0, float(b.constant))


def _exceeds(a: Any, b: Any, *, inclusive: bool, side: float = 1.0) -> Truth:
    a, b = expression(a), expression(b)
    return _truth(Test(subtract(a, b), inclusive), *_side_and_limit(a, b, side))


def _equal(a: Any, b: Any) -> Truth:
    for one, other in ((a, b), (b, a)):
        if hasattr(one, "labels") and (truth := one.equals(other)) is not None:
            return truth  # type: ignore[no-any-return]
    lead = subtract(expression(a), expression(b))
    truth = _is_zero(lead, *_side_and_limit(expression(a), expression(b), 1.0))
    if len(lead.terms) == 1 and (step := next(iter(lead.terms))).atom.jumps:  # It has two values.
        at_0, at_1 = (1.0 * (lead.constant + k * lead.terms[step] == 0) for k in (0, 1))
        return Truth(add(Expr(at_0), alone(step).scaled(at_1 - at_0)), None, truth.requires)
    return truth


def _is_zero(lead: Expr, side: float, limit: float) -> Truth:
    for way in (1.0, -1.0) if lead.terms else ():
        if least(lead.scaled(way)) >= 0:
            return _truth(Test(lead.scaled(-way), True), -way * side, limit)
    both = _both(*(_truth(Test(each, True)) for each in (lead, lead.scaled(-1.0))))
    return Truth(both.expr, None, (Requirement(lead, "==", side, limit),))


def _as_truth(a: Any) -> Truth:
    return a if isinstance(a, Truth) else _not(_equal(a, 0.0))


def _outcome(a: Any) -> Any:
    """A column of data that stands for truths is 0 or 1 already."""
    return (
        a.expr
        if isinstance(a, Symbol) and a.expr.terms and not a.expr.degree()
        else _as_truth(a).expr
    )


def _not(a: Any) -> Truth:
    if isinstance(a, Truth) and a.test:
        return _truth(a.test.negated())
    return Truth(subtract(ONE, _outcome(a)))


def _both(a: Any, b: Any) -> Truth:
    parts = [getattr(each, "requires", ()) for each in (a, b) if each is not True]
    return Truth(multiply(_outcome(a), _outcome(b)), None, sum(parts, ()) if all(parts) else ())


def _either(a: Any, b: Any) -> Truth:
    sides: list[Sequence[Requirement]] = [getattr(each, "requires", ()) for each in (a, b)]
    requires: tuple[Requirement, ...] = ()
    if all([each.sign for each in side] == [">="] for side in sides):
        requires = (Requirement(applied(Maximum, sides[0][0].lead, sides[1][0].lead), ">="),)
    return Truth(subtract(add(_outcome(a), _outcome(b)), _both(a, b).expr), None, requires)


def _where(condition: Any, a: Any, b: Any) -> Any:
    if not expression(condition).terms:
        return a if expression(condition).constant else b
    if isinstance(condition, Truth) and condition.test:
        return Symbol(piecewise.choose(condition.test, expression(a), expression(b)))
    return Symbol(piecewise.blend(_outcome(condition), expression(a), expression(b)))


def _multiply(a: Any, b: Any) -> Any:
    """(t < 0) * t is a choice too."""
    if isinstance(a, Truth) != isinstance(b, Truth):
        return _where(a, b, 0.0) if isinstance(a, Truth) else _where(b, a, 0.0)
    return Symbol(multiply(expression(a), expression(b)))


def _lifted(operation: Callable[..., Any]) -> Callable[..., Symbol]:
    return lambda *operands: Symbol(operation(*map(expression, operands)))


def _with_origin(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a tree's thresholds be moved back through the operation, with its own rounding."""

    def noted(a: Any, b: Any) -> Any:
        result, symbol = operation(a, b), a if isinstance(b, _NUMBERS) else None
        if symbol is None and name != "divide" and isinstance(a, _NUMBERS):
            symbol = b
        if type(symbol) is Symbol and len(symbol.expr.terms) == 1:
            result.origin = name, (a, b)
        return result

    return noted


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _lifted(operation) for name, operation in OPERATIONS.items()},
    "multiply": _multiply,
    "where": _where,
    "greater": lambda a, b: _exceeds(a, b, inclusive=False),
    "greater_equal": lambda a, b: _exceeds(a, b, inclusive=True),
    "less": lambda a, b: _exceeds(b, a, inclusive=False),
    "less_equal": lambda a, b: _exceeds(b, a, inclusive=True, side=-1.0),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    **dict.fromkeys(("logical_not", "invert"), _not),
    **dict.fromkeys(("logical_and", "bitwise_and"), _both),
    **dict.fromkeys(("logical_or", "bitwise_or"), _either),
}
for _name in ("add", "subtract", "multiply", "divide", "maximum", "minimum"):
    ELEMENTWISE[_name] = _with_origin(_name, ELEMENTWISE[_name])
