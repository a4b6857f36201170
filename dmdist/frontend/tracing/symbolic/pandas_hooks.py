"""pandas has no hooks like NumPy's. So traced code sees its tables as subclasses that have some.

Nothing of pandas' own is changed, and whatever is made from such a table is one too.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from dmdist.frontend.tracing.symbolic import sharing
from dmdist.frontend.tracing.symbolic.refusals import refuse
from dmdist.frontend.tracing.symbolic.symbols import (
    StandIn,
    as_boolean,
    check_doubles,
    retyped,
)
from dmdist.frontend.tracing.symbolic.table_methods import MENDING, METHODS, typed_method
from dmdist.frontend.tracing.symbolic.tables import Labelled, is_symbolic, singly
from dmdist.frontend.tracing.symbolic.undefined_values import check_defined

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
_OPERATORS = (*_ARITHMETIC, "lt", "le", "gt", "ge")
_NEEDED_BY_PANDAS = frozenset({"astype", "to_numpy", "all", "any"})
_OF_GROUPS = ("mean", "median", "std", "var", "max", "min", "prod")
_CONSTRUCTORS = ("_constructor", "_constructor_sliced", "_constructor_expanddim")


def deferring(table: Any) -> Any:
    """A shallow copy of a table, which hands symbols over."""
    copy = table.copy(deep=False)
    object.__setattr__(copy, "__class__", deferring_class(copy.__class__))
    return copy


@functools.cache
def deferring_class(cls: type) -> type:
    """The subclass of a class of tables that hands symbols over."""
    if cls.__module__ == __name__:
        return cls
    hooks: dict[str, Callable[..., Any]] = {
        **{name: partial(_computed, name) for name in METHODS.keys() - _NEEDED_BY_PANDAS},
        **{f"__{name}__": partial(_computed, name) for name in _OPERATORS},
        **{f"__i{name}__": partial(_in_place, name) for name in _ARITHMETIC},
        **{name: partial(_mended, name) for name in MENDING},
        **{"astype": _converted, "__init__": built, "__setitem__": built, "groupby": _grouped},
        "__getitem__": _picked,
    }
    members = {name: _hooked(cls, name, hook) for name, hook in hooks.items() if hasattr(cls, name)}
    members |= {name: _constructor(cls, name) for name in _CONSTRUCTORS if hasattr(cls, name)}
    return type(cls.__name__, (cls,), members | {"__module__": __name__})


@functools.cache
def _deferring_groups(cls: type) -> type:
    """Makes a table's groups defer to symbols, since pandas would reduce them itself."""
    members = {name: _hooked(cls, name, partial(_by_group, name)) for name in _OF_GROUPS}
    members["_gotitem"] = _hooked(cls, "_gotitem", _grouped)
    return type(cls.__name__, (cls,), members | {"__module__": __name__})


def _grouped(original: Any, *arguments: Any, **keywords: Any) -> Any:
    groups = original(*arguments, **keywords)
    if type(groups).__module__ != __name__:
        groups.__class__ = _deferring_groups(groups.__class__)
    return groups


def _by_group(name: str, original: Any, groups: Any, *arguments: Any, **keywords: Any) -> Any:
    if not is_symbolic(groups.obj):
        return original(groups, *arguments, **keywords)
    own = {key: keywords[key] for key in ("ddof", "skipna") if key in keywords}
    if keywords.get("min_count", 0) > 0 or (arguments and name not in ("std", "var")):
        refuse(f"calls {name} on groups with arguments that a formula cannot hold. Leave them out")
    own |= {"ddof": arguments[0]} if arguments else {}
    reduced = groups.agg(lambda part: getattr(deferring(part), name)(**own))
    boolean = name in ("max", "min") and vars(groups).get("of_booleans")
    return retyped(Labelled.of(reduced), as_boolean) if boolean else reduced


def _hooked(cls: type, name: str, hook: Callable[..., Any]) -> Any:
    original = getattr(cls, name)

    def method(*arguments: Any, **keywords: Any) -> Any:
        return hook(original, *arguments, **keywords)

    # pandas reads it, to see whether a method that is given by its name takes an axis.
    method.__signature__ = inspect.signature(original)  # type: ignore[attr-defined]
    return method


def _constructor(cls: type, name: str) -> property:
    def get(table: Any) -> Any:
        made = getattr(super(deferring_class(cls), table), name)
        return deferring_class(made) if isinstance(made, type) else made

    return property(get)


def _computed(name: str, original: Any, table: Any, *arguments: Any, **keywords: Any) -> Any:
    if is_symbolic((table, *arguments, *keywords.values())):
        return typed_method(name, Labelled.of(table), *arguments, **keywords)
    return original(table, *arguments, **keywords)


def _picked(original: Any, table: Any, key: Any) -> Any:
    return cast(Any, Labelled.of(table))[key] if isinstance(key, StandIn) else original(table, key)


def _mended(name: str, original: Any, table: Any, *arguments: Any, **keywords: Any) -> Any:
    if is_symbolic(table):
        check_defined(name, table.to_numpy())
    return original(table, *arguments, **keywords)


def _in_place(name: str, original: Any, table: Any, other: Any) -> Any:
    if is_symbolic((table, other)):
        sharing.replaced(table)
        return typed_method(name, Labelled.of(table), other).in_order_of(table)
    return original(table, other)


def _converted(original: Any, table: Any, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
    if is_symbolic(table):
        return typed_method("astype", Labelled.of(table), dtype).as_pandas()
    return original(table, dtype, *arguments, **keywords)


def built(original: Any, *arguments: Any, **keywords: Any) -> Any:
    """A call that makes a true table, or stores in one. That holds its symbols singly."""
    data = [*arguments[1:2], keywords.get("data")]
    if keywords.get("dtype") and is_symbolic(data):
        check_doubles(keywords.pop("dtype"))
    return original(*map(singly, arguments), **{k: singly(v) for k, v in keywords.items()})


def is_table_class(value: Any) -> bool:
    """Whether it is pandas' Series or DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.Series or value is pandas.DataFrame)
