"""A copy of the user's function that sees NumPy, SciPy, pandas and math through stand-ins.

NumPy's hooks miss an array built by hand, `matrix.dot(x)` and most of SciPy. Only the copy's own
view of its globals is changed, so nothing that another thread can see is touched.
"""

import builtins
import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from dmdist.frontend.fitted import stand_ins
from dmdist.frontend.tracing.symbolic import (
    pandas_hooks,
    protocols,
    scalars,
    selections,
    sparse_hooks,
    tables,
)
from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE, operate
from dmdist.frontend.tracing.symbolic.functions import FUNCTIONS
from dmdist.frontend.tracing.symbolic.restoring import LEFT_ALONE, package_of
from dmdist.frontend.tracing.symbolic.symbols import (
    Long,
    StandIn,
    Symbols,
    as_boolean,
    as_doubles,
    as_number,
    check_doubles,
    is_boolean,
    of_one_type,
    retyped,
    wrapped,
)
from dmdist.frontend.tracing.symbolic.views import view_of
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.labels import aligned
from dmdist.oracles.user_functions import names_in

_LIBRARIES = ("numpy", "scipy", "pandas")
_PLAIN_BASES = frozenset(
    {"ABC", "Generic", "Protocol", "SimpleNamespace", "Namespace", "_AttributeHolder"}
)
_CACHED = type(functools.cache(int))
_CONVERSIONS = ("array", "asarray", "asanyarray", "ascontiguousarray", "fromiter")
_BUFFERS = ("zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like")
_LARGE_DATA, _MOST_ITEMS = 600, 1000


class _Data(np.ndarray):
    """Numbers whose `dot` goes through NumPy's hooks, and that a comparison may pick from."""

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if not isinstance(first, StandIn):
            return super().__getitem__(index)
        return selections.selected(np.asarray(self)[(slice(None), *rest)], tables.values_of(first))

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


class Copier:
    """Copies functions so that they see stand-ins. With `buffers`, new arrays take symbols, and
    any array takes a mask.

    With `floats`, code that asks for a plain float is given its symbol back. Any axis of a table
    that holds just the `names` is put in their order.
    """

    def __init__(
        self, *, buffers: bool = False, floats: bool = False, names: Sequence[str] = ()
    ) -> None:
        self._buffers, self._scalars, self._names = buffers, floats, names
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._scopes: dict[int, dict[str, Any]] = {}

    def stand_in(self, value: Any) -> Any:
        """What the copy sees in place of a value."""
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if self._scalars and (value is float or value is np.float64):
            return scalars.DOUBLES[value]
        if self._scalars and value is math:
            return _Library(value, self)
        if self._scalars and isinstance(value, BuiltinFunctionType) and value.__self__ is math:
            return functools.partial(scalars.of_math, value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if type(value) is np.ndarray:
            is_large = value.size >= _LARGE_DATA and value.ndim >= 2
            return value.view(_Data) if is_large or (self._buffers and value.ndim) else value
        if sparse_hooks.is_sparse(value):
            return sparse_hooks.deferring(value)
        if type(value) in (list, tuple, set) or isinstance(value, dict) or _is_named_tuple(value):
            return self._collection(value)
        if hasattr(type(value), "iloc"):
            self._copies[id(value)] = value, self._table(value)
            return self._copies[id(value)][1]
        if pandas_hooks.is_table_class(value):
            return view_of(value, self.attribute, functools.partial(self._new_table, value))
        if own := stand_ins.stand_in(value):
            return own
        if isinstance(value, _CACHED):
            return functools.partial(self._cached, value)
        package = package_of(getattr(value, "__module__", None) or type(value).__module__)
        if isinstance(value, type) or not callable(value):
            return self._object(value)
        if package in _LIBRARIES:
            return _Library(value, self)
        if isinstance(value, functools.partial):
            function, given, named = map(self.stand_in, (value.func, value.args, value.keywords))
            return functools.partial(function, *given, **named)
        if isinstance(value, MethodType):
            return MethodType(self.stand_in(value.__func__), self._object(value.__self__))
        if isinstance(value, FunctionType):  # One that `exec` made may have no module.
            return value if package_of(value.__module__) in LEFT_ALONE else self._copy(value)
        compiled = package == "numba" or hasattr(type(value), "py_func")
        return self.stand_in(value.py_func) if compiled else self._object(value)

    def keys(self) -> Iterator[Any]:
        """What the copy's dicts and sets hold as keys, or as parts of keys."""
        for _, items in self._copies.values():
            for key in items if type(items) is set or issubclass(type(items), dict) else ():
                yield from key if type(key) is tuple else (key,)

    def _module(self, module: ModuleType) -> Any:
        package = package_of(module.__name__)
        if package in _LIBRARIES:
            return _Library(module, self)
        return module if package in LEFT_ALONE else view_of(module, self.attribute)

    def _table(self, table: Any) -> Any:
        return pandas_hooks.deferring(aligned(table, self._names) if self._names else table)

    def _new_table(self, cls: type, *arguments: Any, **keywords: Any) -> Any:
        return self._table(pandas_hooks.deferring_class(cls)(*arguments, **keywords))

    def _cached(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        """A function under `functools.cache`, whose cache gets no symbols."""
        if tables.is_symbolic((*arguments, *keywords.values())):
            return self.stand_in(function.__wrapped__)(*arguments, **keywords)
        return self.stand_in(function(*arguments, **keywords))

    def _collection(self, items: Any) -> Any:
        """A copy, so that a history which the function keeps gets no symbols."""
        self._copies[id(items)] = items, items  # It may hold itself.
        values: Any = items.values() if isinstance(items, dict) else items
        if len(items) <= _MOST_ITEMS and type(items) is not set:
            values = [each if type(each) is float else self.stand_in(each) for each in values]
        if isinstance(items, dict):
            dict.update(own := copy.copy(items), zip(items, values))
        else:
            own = getattr(items, "_make", type(items))(values)
        self._copies[id(items)] = items, own
        return own

    def _object(self, value: Any) -> Any:
        """A class of the user's own, or an object of one, as a view whose methods are copies."""
        if id(value) not in self._copies:
            classes = (value if isinstance(value, type) else type(value)).__mro__[:-1]
            foreign = [cls for cls in classes if package_of(cls.__module__) in LEFT_ALONE]
            own = all(cls.__name__ in _PLAIN_BASES for cls in foreign)
            own = own and not (isinstance(value, type) and value in foreign)
            seen = view_of(value, self.attribute) if classes and own else value
            self._copies[id(value)] = value, seen
        return self._copies[id(value)][1]

    def attribute(self, name: str, value: Any) -> Any:
        """The stand-in for an attribute. isinstance and super still get the true class."""
        return value if name == "__class__" else self.stand_in(value)

    def call(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        """A library's function."""
        name = getattr(function, "__name__", "")
        if name == "fromiter" and len(arguments) + len(keywords) == 2:  # With no count, it ends.
            arguments = list(arguments[0]), *arguments[1:]
        if not any(map(tables.is_symbolic, (*arguments, *keywords.values()))):
            result = function(*arguments, **keywords)
            buffer = self._buffers and name in _BUFFERS and result.dtype == np.float64
            if tables.has_labels(result):
                return self._table(result)
            if buffer:
                return result.astype(object).view(Symbols)
            is_data = sparse_hooks.is_sparse(result) or (
                self._buffers and type(result) is np.ndarray
            )
            return self.stand_in(result) if is_data else result
        if package_of(getattr(function, "__module__", None)) == "pandas":
            return pandas_hooks.built(function, *arguments, **keywords)
        if name in _CONVERSIONS:
            return _as_array(*arguments, **{"copy": name in ("array", "fromiter")} | keywords)
        if name in _BUFFERS:
            return _buffer(function, *arguments, **keywords)
        if np.matrix in map(type, arguments):  # NumPy's own loops keep to its rules.
            return function(*arguments, **keywords)
        arguments = tuple(map(_hooked, arguments))
        if (name in FUNCTIONS or name in protocols.OF_MASKS) and not isinstance(
            function, MethodType
        ):
            return protocols.call_function(name, *arguments, **keywords)
        if type(getattr(function, "__self__", None)).__name__ == "norm_gen":
            return _normal(function.__self__, name, *arguments, **keywords)
        if (
            package_of(getattr(function, "__module__", None) or "") == "scipy"
            and name not in ELEMENTWISE
        ):
            protocols.refuse_call(name)
        return wrapped(function(*arguments, **keywords))

    def _copy(self, function: FunctionType) -> FunctionType:
        original = function.__globals__
        if id(original) not in self._scopes:
            own = vars(builtins) | {"__import__": self._import}
            own |= scalars.BUILTINS if self._scalars else {}
            self._scopes[id(original)] = original | {"__builtins__": own}
        scope, cells = self._scopes[id(original)], function.__closure__ or ()
        closure = tuple(CellType() for _ in cells)
        clone = FunctionType(function.__code__, scope, None, None, closure)
        self._copies[id(function)], clone.__dict__ = (function, clone), function.__dict__
        clone.__defaults__ = self.stand_in(function.__defaults__)
        clone.__kwdefaults__ = self.stand_in(function.__kwdefaults__)
        for name in original.keys() & names_in(function.__code__):
            scope[name] = self.stand_in(original[name])
        for name, old, new in zip(function.__code__.co_freevars, cells, closure):
            if old != new:  # An empty cell stays so.
                new.cell_contents = self.attribute(name, old.cell_contents)
        return clone

    def _import(self, *arguments: Any) -> Any:
        return self.stand_in(builtins.__import__(*arguments))


class _Library:
    """A module of NumPy's, SciPy's or pandas', or one of its functions."""

    def __init__(self, original: Any, copier: Copier) -> None:
        self._original, self._copier = original, copier

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        method = isinstance(self._original, np.ufunc) and callable(found)
        stand_in = _Library(found, self._copier) if method else self._copier.stand_in(found)
        setattr(self, name, stand_in)
        return stand_in

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._copier.call(self._original, *arguments, **keywords)


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_make")


def _as_array(value: Any, dtype: Any = None, *, copy: Any, ndmin: int = 0, **_: Any) -> Any:
    value = tables.values_of(value)
    if isinstance(value, Wrapper) and value.ndim >= ndmin:
        value = value.to_numpy() if hasattr(type(value), "to_numpy") else value
        value = value if dtype is None else value.astype(dtype)
        return value.like(value.cells.copy()) if copy else value
    if not isinstance(value, Long | np.ndarray):
        value = of_one_type(np.array(value, dtype=object, ndmin=1)).reshape(np.shape(value))
    if dtype is not None and (is_boolean(value) or np.dtype(dtype) != np.float64):
        value = as_doubles(value, dtype)
    if isinstance(value, Long) and value.ndim >= ndmin:
        return value.copy() if copy else value
    return np.array(value, dtype=object, copy=copy or None, ndmin=ndmin).view(Symbols)


def _buffer(function: Any, first: Any, *arguments: Any, **keywords: Any) -> Any:
    """np.zeros_like and its like, or np.full of a symbol."""
    like = function.__name__ != "full"
    dtype = keywords.pop("dtype", bool if like and is_boolean(first) else None)
    if like and dtype is not None and np.dtype(dtype) == bool:
        return retyped(function(np.empty(np.shape(first), dtype=bool)).astype(object), as_boolean)
    check_doubles(dtype)
    first = np.empty(np.shape(first), dtype=object) if like else first
    return retyped(function(first, *arguments, **keywords | {"dtype": object}), _filled)


def _filled(value: Any) -> Any:
    return 0.0 if value is None else as_number(value)


def _hooked(value: Any) -> Any:
    """An argument, such that NumPy calls back here if it holds symbols."""
    if isinstance(value, StandIn) or not tables.is_symbolic(value):
        return value
    if tables.has_labels(value):
        return tables.Labelled.of(value)
    if isinstance(value, np.ndarray) or not any(map(np.ndim, value)):
        return _as_array(value, copy=False)
    return type(value)(map(_hooked, value))


def _log_density(z: Any, scale: Any) -> Any:
    return -0.5 * z**2 - operate("log", scale) - 0.5 * math.log(math.tau)


_NORMAL: dict[str, Callable[[Any, Any], Any]] = {
    "cdf": lambda z, scale: operate("ndtr", z),
    "sf": lambda z, scale: operate("ndtr", -z),
    "logsf": lambda z, scale: operate("log_ndtr", -z),
    "logcdf": lambda z, scale: operate("log_ndtr", z),
    "pdf": lambda z, scale: operate("exp", -0.5 * z**2) / scale / math.sqrt(math.tau),
    "logpdf": _log_density,
}


def _normal(law: Any, name: str, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    """A method of scipy.stats.norm."""
    x, loc, scale = map(tables.values_of, (x, loc, scale))
    if name == "ppf" and not tables.is_symbolic(x):
        return operate("add", loc, operate("multiply", scale, law.ppf(x)))
    if name not in _NORMAL:
        protocols.refuse_call(name)
    return _NORMAL[name](operate("divide", operate("subtract", x, loc), scale), scale)
