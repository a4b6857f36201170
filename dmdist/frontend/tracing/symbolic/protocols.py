"""The hooks by which Python and NumPy hand their work to the stand-ins."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic import selections, sharing, table_methods, tables
from dmdist.frontend.tracing.symbolic.booleans import typed_as, with_booleans
from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE, operate
from dmdist.frontend.tracing.symbolic.folded import REARRANGING, Folded
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS, ON_LONG_VECTORS
from dmdist.frontend.tracing.symbolic.products import matmul
from dmdist.frontend.tracing.symbolic.reductions import along, cumulative, reduce
from dmdist.frontend.tracing.symbolic.refusals import AliasError, graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.sparse_hooks import is_sparse
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    Symbol,
    Symbols,
    array_of,
    as_doubles,
    as_native,
    is_boolean,
    plain,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.undefined_values import check_defined
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper

_METHODS = (
    *("sum", "prod", "mean", "var", "std", "max", "min", "argmax", "argmin"),
    *("cumsum", "cumprod", "clip", "dot"),
)
# NumPy hands these to a table's own methods.
_SKIPPING_NAN = ("sum", "prod", "mean", "var", "std", "max", "min", "amax", "amin")
_SHAPES: dict[str, Callable[..., Any]] = {
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, *axis: a.shape[axis[0]] if axis else a.size,
}
_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
_ARITHMETIC |= {"pow": "power", "matmul": "matmul", "and": "logical_and", "or": "logical_or"}
_OTHER_OPERATORS = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
_OTHER_OPERATORS |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_OTHER_OPERATORS |= {"eq": "equal", "ne": "not_equal"}
_LOGIC = ("logical", "bitwise", "invert", "greater", "less", "equal", "not_equal")
_OF_BOOLEANS = {"add": "logical_or", "multiply": "logical_and"}
OF_MASKS: dict[str, Any] = {"select": selections.select, "piecewise": selections.piecewise}
"""Functions whose Booleans only pick, and take part in no arithmetic."""
_ROUNDING = (
    "Values have to change smoothly with x, or by np.where; for whole lots, give m or integer"
)
_WAYS_ROUND = {
    **dict.fromkeys(("floor", "ceil", "rint", "round", "around", "trunc", "remainder"), _ROUNDING),
    "argsort": "Use np.max, np.min or np.sort on the values",
    **dict.fromkeys(
        ("nonzero", "searchsorted", "unique", "digitize"), "Use np.where on the values"
    ),
    "roots": (
        "Make the root one more variable, and its equation a constraint. For an equation of state, "
        'see "Phase stability" in docs/recipes.md'
    ),
    **dict.fromkeys(("pinv", "lstsq", "cholesky"), "Use inv, solve, det or slogdet"),
    **dict.fromkeys(("svd", "svdvals"), "For the largest singular value, use norm(matrix, 2)"),
    **dict.fromkeys(("isnan", "isinf", "isfinite"), "Leave that check out"),
}


def refuse_call(name: str) -> Any:
    """Ends a trace at a function that has no place in a formula."""
    way_round = _WAYS_ROUND.get(name, "Write it with the functions that docs/reference.md lists")
    refuse(f"calls {name}, which a formula cannot hold. {way_round}")


def call(name: str, *operands: Any) -> Any:
    """A ufunc or an operator."""
    function = partial(_typed, name)
    picked = any(isinstance(each, selections.Selection) for each in operands)
    if any(map(tables.has_labels, operands)) and not picked:
        return tables.call(name, function, operands)
    return _as_matrix(function(*operands), operands)


def _typed(name: str, *operands: Any) -> Any:
    """Applies an operation to values without labels. Beside a number, a Boolean is 0 or 1."""
    function = matmul if name == "matmul" else partial(operate, name)
    operands = tuple(np.array(each) if _is_list_of_booleans(each) else each for each in operands)
    for operand in operands if name in ("fmax", "fmin") else ():
        check_defined(name, operand)
    booleans = all(map(is_boolean, operands))
    if name == "invert" and not booleans:
        refuse("applies ~ to a number, which inverts its bits. Apply it to a comparison")
    if not booleans or name.startswith(_LOGIC):
        return function(*operands)
    if name in _OF_BOOLEANS:
        return operate(_OF_BOOLEANS[name], *operands)
    return with_booleans(getattr(np, name, function), function, *operands)


def _is_list_of_booleans(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(map(is_boolean, value))


def _by_python(name: str, *operands: Any) -> Any:
    """Applies an operator as Python does, for whose own numbers a Boolean is an integer."""
    if not all(
        getattr(each, "native", type(each) in (float, int, bool)) is True for each in operands
    ):
        return call(name, *operands)
    if name == "invert":
        refuse("applies ~ to one of Python's Booleans, which inverts its bits. Use np.logical_not")
    return as_native(operate(name, *operands))


def _as_matrix(result: Any, operands: tuple[Any, ...]) -> Any:
    """What comes of an np.matrix is one, since its * is another product."""
    if np.matrix in map(type, operands) and np.ndim(result):
        return np.asmatrix(plain(result))
    return result


def call_function(name: str, *arguments: Any, **keywords: Any) -> Any:
    """Calls one of `FUNCTIONS`. They ignore labels, but for those that keep the shape."""
    out = keywords.pop("out", None)
    tables.check_order((*arguments, *keywords.values()))
    if name in OF_MASKS:
        return OF_MASKS[name](*map(_unlabelled, arguments), **keywords)
    real = getattr(np, name, None) or getattr(np.linalg, name, None)
    traced = partial(_function, name)
    if real is None:  # SciPy's make floats of any Booleans.
        return _written(out, traced(*arguments, **keywords))
    return _written(out, with_booleans(real, traced, *arguments, **keywords))


def _unlabelled(value: Any) -> Any:
    return (
        list(map(_unlabelled, value)) if type(value) in (list, tuple) else tables.values_of(value)
    )


def _function(name: str, *arguments: Any, **keywords: Any) -> Any:
    if arguments and keywords.get("dtype") is not None:
        as_doubles(tables.values_of(arguments[0]), keywords["dtype"])
    if name.startswith("nan") and arguments:
        check_defined(name, getattr(arguments[0], "cells", arguments[0]))
    if arguments and tables.has_labels(arguments[0]):
        table, rest = tables.Labelled.of(arguments[0]), arguments[1:]
        if name.removeprefix("nan") in _SKIPPING_NAN and len(rest) <= 1:
            axis = rest[0] if rest else keywords.pop("axis", None)
            return table_methods.reduced(name, table, axis, **keywords)
        if name in ("clip", "cumsum", "cumprod") and table.ndim == 1 and not keywords:
            return table_methods.METHODS[name](table, *rest)
    given = list(map(tables.values_of, arguments))
    result = FUNCTIONS[name](*given, **keywords)
    if any(result is each for each in given) and np.ndim(result):  # NumPy's own would be a copy.
        result = result.copy()
    return _as_matrix(result, arguments)


def _written(out: Any, result: Any) -> Any:
    """The result, once it is in the array that was given for it, if any."""
    if out is None:
        return result
    if isinstance(out, tables.Labelled):
        return out.store(result if tables.has_labels(result) else out.like(result))
    if isinstance(out, Folded) and isinstance(result, Folded):
        out.cells.store(result.cells)
        return out
    if isinstance(out, Wrapper):
        refuse(f"writes to a part of a long array. {sharing.REMEDY}", AliasError)
    if isinstance(out, Long):
        return out.store(tables.values_of(result))
    if isinstance(out, np.ndarray) and out.dtype == object:
        wrapped(out)[...] = tables.values_of(result)
        return out
    sharing.replaced(out)
    if np.shape(result) != out.shape:
        return operate("add", result, np.zeros(out.shape))
    return result if tables.has_labels(out) else tables.values_of(result)


def _array_ufunc(self: Any, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
    name, (out, *_) = ufunc.__name__, keywords.pop("out", (None,))
    if name not in ELEMENTWISE and name != "matmul":
        refuse_call(name)
    if method != "__call__":
        traced = partial(_ufunc_method, name, method)
        return _written(out, with_booleans(getattr(ufunc, method), traced, *inputs, **keywords))
    dtype, where = keywords.get("dtype"), keywords.get("where", True)
    result = call(name, *(_converted(each, dtype) for each in inputs))
    if where is not True:
        result = call_function("where", where, result, 0.0 if out is None else out)
    return _written(out, result)


def _converted(value: Any, dtype: Any) -> Any:
    if dtype is None or not tables.is_symbolic(value):
        return value
    return value.astype(dtype) if tables.has_labels(value) else as_doubles(value, dtype)


def _ufunc_method(name: str, method: str, *inputs: Any, **keywords: Any) -> Any:
    first, axis = tables.values_of(inputs[0]), keywords.get("axis", 0)
    as_doubles(first, keywords.get("dtype"))
    if method == "reduce":
        if (mask := keywords.get("where", True)) is not True:
            first = selections.Selection(first, tables.values_of(mask), packed=False)
        options = {key: keywords[key] for key in ("keepdims", "initial") if key in keywords}
        return reduce(name, first, axis, **options)
    if method == "accumulate":
        axes = inputs[0].axes if tables.has_labels(inputs[0]) else []
        return tables.labelled(along(partial(cumulative, name), first, axis), axes)
    if method != "outer":
        refuse(f"calls {name}.{method}. Write it with indexing and np.where")
    a, b = map(array_of, inputs)
    return operate(name, a[(..., *[None] * b.ndim)], b)


def _array_function(self: Any, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
    name = function.__name__
    if name in FUNCTIONS or name in OF_MASKS:
        return call_function(name, *arguments, **keywords)
    if name in REARRANGING and isinstance(arguments[0], Folded):
        return arguments[0].rearranged(lambda places: function(places, *arguments[1:], **keywords))
    if name == "real" and isinstance(arguments[0], Wrapper):
        return arguments[0]
    if name in _SHAPES and arguments and not isinstance(arguments[0], Symbols):
        return _SHAPES[name](*arguments, **keywords)
    tables.check_order(arguments)
    first = tables.values_of(arguments[0]) if arguments else None
    if name in _WAYS_ROUND or function.__module__.startswith(("numpy.linalg", "numpy.fft")):
        return refuse_call(name) if name != "multi_dot" else reduce_chain(first)
    if name in ON_LONG_VECTORS and isinstance(first, Long) and first.ndim == 1:
        return ON_LONG_VECTORS[name](first, *arguments[1:], **keywords)
    result = wrapped(function._implementation(*_unrolled(arguments), **keywords))
    return typed_as(function, result, arguments, keywords)


def reduce_chain(matrices: Any) -> Any:
    """The product of several matrices."""
    return (
        matrices[0]
        if len(matrices) == 1
        else call("matmul", matrices[0], reduce_chain(matrices[1:]))
    )


def _unrolled(value: Any) -> Any:
    """The arguments, with arrays of symbols in place of the other stand-ins."""
    if type(value) in (tuple, list):
        return type(value)(map(_unrolled, value))
    value = tables.values_of(value)
    return plain(value).view(Symbols) if isinstance(value, Long | Symbol | Wrapper) else value


def _long_attribute(self: Long, name: str) -> Any:
    """What an array has and a long one lacks is asked of its elements."""
    if name.startswith("_") or name in ("body", "iloc", "cells", "native"):
        raise AttributeError(name)
    if name == "T" and self.ndim == 1:
        return self
    if name == "astype":
        return partial(as_doubles, self)
    if name in ON_LONG_VECTORS and self.ndim == 1:
        return partial(ON_LONG_VECTORS[name], self)
    if not hasattr(np.ndarray, name):
        raise AttributeError(f"an array has no {name}", name=name, obj=self)
    return np.dtype(object) if name == "dtype" else getattr(wrapped(plain(self)), name)


def _astype(self: Any, dtype: Any, **keywords: Any) -> Any:
    if graph_in_use.get().passes_for_floats:
        return as_doubles(self, dtype)
    return np.ndarray.astype(self, dtype, **keywords)


def _sort_in_place(self: Any, axis: int = -1) -> None:
    ordered = call_function("sort", self, axis)
    if isinstance(self, Long):
        self.store(ordered)
    else:
        self[...] = ordered


def _method(function: Callable[..., Any], name: str) -> Any:
    return lambda *operands, **keywords: function(name, *operands, **keywords)


def _operator(name: str, *, reflected: bool = False) -> Any:
    """Makes an operator with a short cut for two numbers, which a loop may call very often."""
    single = ELEMENTWISE.get(name)

    def method(self: Any, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if not isinstance(other, Symbol | float | int) and is_sparse(other):
            return NotImplemented
        if name == "multiply" and isinstance(other, np.matrix) and np.ndim(self):
            return call("matmul", *operands)
        plain_number = type(self) is Symbol and not self.native
        if single and plain_number and isinstance(other, Symbol | float | int):
            return single(*operands)
        return _by_python(name, *operands)

    return method


def _in_place(name: str) -> Any:
    def method(self: Any, other: Any) -> Any:
        result = call(name, self, other)
        if isinstance(self, selections.Selection):  # It is a copy, and has no views.
            vars(self).update(vars(result))
            return self
        if isinstance(self, Long | Wrapper):
            return _written(self, result)
        return self.store(result.in_order_of(self))

    return method


def attach() -> None:
    """Gives the stand-ins their operators and methods."""
    for cls in (Symbol, Symbols, Long, Wrapper, tables.Labelled):
        cls.__array_ufunc__, cls.__array_function__ = _array_ufunc, _array_function  # type: ignore[union-attr,method-assign]
    for cls in (Symbol, Long, Wrapper, tables.Labelled):
        for short, name in _ARITHMETIC.items():
            setattr(cls, f"__{short}__", _operator(name))
            setattr(cls, f"__r{short}__", _operator(name, reflected=True))
        for short, name in _OTHER_OPERATORS.items():
            setattr(cls, f"__{short}__", _method(_by_python, name))
    for cls in (Long, Wrapper, tables.Labelled):
        for short, name in _ARITHMETIC.items():
            setattr(cls, f"__i{short}__", _in_place(name))
    for name in _WAYS_ROUND.keys() & dir(np.ndarray):
        setattr(Symbols, name, lambda *_, name=name, **__: refuse_call(name))
    Symbols.__mul__ = _operator("multiply")  # type: ignore[method-assign]
    for cls in (Symbol, Symbols, Long, Wrapper):
        for name in _METHODS:
            setattr(cls, name, _method(call_function, name))
    for name in ELEMENTWISE.keys() - _METHODS:  # NumPy calls these on an object array's elements.
        setattr(Symbol, name, _method(call, name))
    Symbol.item = as_native  # type: ignore[attr-defined]
    for name in ("copy", "squeeze"):
        setattr(Symbol, name, lambda self, *_: self)
    for name in ("__round__", "__floor__", "__ceil__", "__int__", "__mod__", "__floordiv__"):
        setattr(Symbol, name, lambda *_, name=name: refuse(f"calls {name.strip('_')}. {_ROUNDING}"))
    Symbol.astype, Symbols.astype = as_doubles, _astype  # type: ignore[attr-defined,method-assign,assignment]
    Symbols.sort = Long.sort = _sort_in_place  # type: ignore[attr-defined,method-assign,assignment]
    Long.__getattr__ = _long_attribute  # type: ignore[attr-defined]


attach()
