"""Stand-ins for numbers and arrays, which record what NumPy-style code does to them."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from dmdist.formula.algebra import OPERATIONS, multiply
from dmdist.formula.expression import Expr, Graph, combine

_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_BRANCHES = (
    "branches on a value (np.maximum, np.minimum and abs can be traced, "
    "and x * log(x) needs no guard at 0)"
)


class UntraceableError(Exception):
    """The code did something that a formula cannot hold. The message says what."""


class Symbol:
    """A scalar. Its arithmetic and its NumPy-named methods are attached below."""

    __slots__ = ("expr",)
    shape, ndim = (), 0

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _call_ufunc(ufunc, method, inputs, keywords)

    def __float__(self) -> float:
        if not self.expr.terms:
            return self.expr.constant
        _refuse([self], "turns a variable into a float, as math.log or a float array does")

    def _compare(self, *_: object) -> NoReturn:
        _refuse([self], _BRANCHES)

    def _itself(self) -> "Symbol":
        return self

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _compare
    sum = item = _itself


class Symbols(np.ndarray):
    """An array of symbols, and perhaps of plain numbers."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _call_ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, inputs: Any, keywords: Any) -> Any:
        if function is np.dot and all(np.ndim(operand) in (1, 2) for operand in inputs):
            return np.matmul(*inputs)
        return _wrapped(super().__array_function__(function, types, inputs, keywords))


def variables(graph: Graph) -> Symbols:
    """The vector x."""
    x = np.empty(len(graph.variables), dtype=object)
    x[:] = [Symbol(Expr(0.0, {node: 1.0})) for node in graph.variables]
    return x.view(Symbols)


def expression(value: Any) -> Expr:
    """The expression of a symbol or of a number."""
    if isinstance(value, Symbol):
        return value.expr
    if isinstance(value, float | numbers.Real | np.bool_):
        return Expr(float(value))
    raise UntraceableError(f"computes with {type(value).__name__}, not with real numbers")


def operate(name: str, *operands: Any) -> Any:
    """An operation of the algebra, element by element."""
    if all(isinstance(operand, Symbol | float | int) for operand in operands):
        return _lifted(name)(*operands)
    return _wrapped(_universal(name, len(operands))(*map(_plain, operands)))


def total(values: Any, axis: Any = None, keepdims: bool = False) -> Any:
    """The sum, in linear time."""
    array = _plain(values)
    if axis is None or array.ndim <= 1:
        result = Symbol(combine((1.0, expression(value)) for value in array.flat))
        return _wrapped(_plain(result).reshape([1] * array.ndim)) if keepdims else result
    summed = matmul(np.moveaxis(array, axis, -1), np.ones(array.shape[axis]))
    return np.expand_dims(summed, axis) if keepdims else summed


def matmul(left: Any, right: Any) -> Any:
    """The @ operator."""
    a, b = _plain(left), _plain(right)
    if not (a.ndim >= 1 and b.ndim in (1, 2) and a.shape[-1] == b.shape[0]):
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit for @")
    rows = [_operands(row) for row in a.reshape(-1, b.shape[0])]
    columns = [_operands(column) for column in b.reshape(b.shape[0], -1).T]
    result = np.empty(len(rows) * len(columns), dtype=object)
    result[:] = [Symbol(_dot(row, column)) for row in rows for column in columns]
    return _wrapped(result.reshape(a.shape[:-1] + b.shape[1:]))


def _operands(vector: np.ndarray) -> list[Any]:
    if vector.dtype == object:
        return list(map(expression, vector))
    return vector.astype(float).tolist()


def _dot(a: list[Any], b: list[Any]) -> Expr:
    if not (a and isinstance(a[0], Expr)):
        return combine(zip(a, b if b and isinstance(b[0], Expr) else map(Expr, b)))
    if not isinstance(b[0], Expr):
        return combine(zip(b, a))
    return combine((1.0, multiply(p, q)) for p, q in zip(a, b))


def _call_ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    name, out = ufunc.__name__, keywords.get("out")
    if keywords.get("where", True) is not True or "initial" in keywords or method == "at":
        _refuse(inputs, f"calls {name} with where=, initial= or .at")
    axes = {key: keywords[key] for key in ("axis", "keepdims") if key in keywords}
    if name == "matmul":
        result = matmul(*inputs)
    elif name in _COMPARISONS:
        _refuse(inputs, _BRANCHES)
    elif name not in OPERATIONS:
        _refuse(inputs, f"calls {name}, which a formula cannot hold")
    elif (name, method) == ("add", "reduce"):
        result = total(inputs[0], axes.get("axis", 0), axes.get("keepdims", False))
    else:
        call = getattr(_universal(name, ufunc.nin), method)
        result = _wrapped(call(*map(_plain, inputs), **axes))
    if out is None:
        return result
    out[0][...] = result
    return out[0]


@functools.cache
def _lifted(name: str) -> Callable[..., Symbol]:
    operation = OPERATIONS[name]
    return lambda *operands: Symbol(operation(*map(expression, operands)))


@functools.cache
def _universal(name: str, arity: int) -> Any:
    return np.frompyfunc(_lifted(name), arity, 1, identity=None)


def _plain(value: Any) -> np.ndarray:
    """An ordinary array, on which NumPy does not call back here."""
    return np.asarray(value)


def _wrapped(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Symbols) if result.ndim else result[()]
    return result


def _refuse(inputs: Any, reason: str) -> NoReturn:
    for operand in inputs:
        for value in _plain(operand).flat:
            if isinstance(value, Symbol) and value.expr.terms:
                next(iter(value.expr.terms)).graph.refusal = reason
    raise UntraceableError(reason)


def _attach_operators() -> None:
    def method(name: str, *, reflected: bool = False) -> Callable[..., Any]:
        return lambda *operands: operate(name, *(operands[::-1] if reflected else operands))

    binary = {
        "add": "add",
        "sub": "subtract",
        "mul": "multiply",
        "truediv": "divide",
        "pow": "power",
    }
    for short, name in binary.items():
        setattr(Symbol, f"__{short}__", method(name))
        setattr(Symbol, f"__r{short}__", method(name, reflected=True))
    for short, name in {"neg": "negative", "pos": "positive", "abs": "absolute"}.items():
        setattr(Symbol, f"__{short}__", method(name))
    for name in OPERATIONS:  # NumPy calls these on the elements of an ordinary object array.
        setattr(Symbol, name, method(name))


_attach_operators()
