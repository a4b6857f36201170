"""Taking stand-ins back out of the user's objects, where the traced code has stored them."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from dmdist.oracles.user_functions import names_in

LEFT_ALONE = frozenset({"numpy", "scipy", "pandas", "numba", "dmdist", *sys.stdlib_module_names})
MODEL_LIBRARIES = frozenset({"sklearn", "xgboost", "lightgbm"})
_MOST_OBJECTS, _MOST_ITEMS = 20_000, 1000
_PLAIN = frozenset({float, int, bool, str, bytes, type(None), np.float64})
_ABSENT = object()
_OF_STAND_INS = "dmdist.frontend.tracing.", "dmdist.model."


def package_of(module: Any) -> str:
    """The top package of a module's name."""
    return str(module).partition(".")[0]


@contextmanager
def restoring(function: Any) -> Iterator[None]:
    """Afterwards, whatever the function can reach holds no stand-in. Other changes stay."""
    before = [(each, state) for each, state in _with_states(function) if state is not None]
    try:
        yield
    finally:
        for each, state in before:
            _restore(each, state)


def reachable(root: Any) -> Iterator[Any]:
    """The objects that a function or any other object leads to, but not through libraries."""
    return (each for each, _ in _with_states(root))


def _with_states(root: Any) -> Iterator[tuple[Any, Any]]:
    waiting, seen = deque([root]), {id(root): root}
    while waiting:
        yield (value := waiting.popleft()), (state := _state(value))
        for part in () if _is_opaque(value) else _parts(value, state):
            if type(part) not in _PLAIN and id(part) not in seen and len(seen) < _MOST_OBJECTS:
                seen[id(part)] = part
                waiting.append(part)


def _parts(value: Any, state: Any) -> Iterator[Any]:
    if isinstance(value, MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, FunctionType) and _is_own(value):
        yield from (*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__)
    elif isinstance(value, list | tuple | deque):
        yield from islice(reversed(value), _MOST_ITEMS)
    elif isinstance(value, set | frozenset | dict):
        yield from islice(value, _MOST_ITEMS)
    yield from filter(_is_own, value.__bases__ if isinstance(value, type) else [type(value)])
    if isinstance(state, dict):
        yield from islice(reversed(state.values()), _MOST_ITEMS)
    elif isinstance(state, np.ndarray):
        yield from state.flat[:_MOST_ITEMS]


def _is_own(value: Any) -> bool:
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return package_of(name) not in LEFT_ALONE and package_of(name) not in MODEL_LIBRARIES


def _is_opaque(value: Any) -> bool:
    """Tracing only reads a library's model, and a forest is made of many thousands of objects."""
    return _is_stand_in(value) or package_of(type(value).__module__) in MODEL_LIBRARIES


def _is_stand_in(value: Any) -> bool:
    return str(type(value).__module__).startswith(_OF_STAND_INS)


def _is_tainted(value: Any) -> bool:
    return type(value) not in _PLAIN and any(map(_is_stand_in, reachable(value)))


def _state(value: Any) -> Any:
    """A shallow copy of what a write could change: by key, as a list, or as an array."""
    if _is_stand_in(value):
        return None
    if isinstance(value, dict | list | deque | set):
        return dict(value) if isinstance(value, dict) else list(value)
    if isinstance(value, np.ndarray):
        return value.copy() if value.dtype == object else None
    if hasattr(type(value), "iloc"):
        return _table_state(value)
    if isinstance(value, CellType):
        return {"cell_contents": value.cell_contents} if value != CellType() else {}
    if isinstance(value, FunctionType | type | ModuleType) and not _is_own(value):
        return None
    if isinstance(value, FunctionType):
        scope = value.__globals__
        return vars(value) | {(k,): scope.get(k, _ABSENT) for k in names_in(value.__code__)}
    return _attributes(value)


def _table_state(table: Any) -> Any:
    """A table can take a symbol only in a column of objects, which a write would have to add."""
    if table.ndim == 1:
        return {"values": table.to_numpy()} if table.dtype == object else {}
    kinds = zip(table.columns, table.dtypes)
    return {name: table[name].to_numpy() for name, dtype in kinds if dtype == np.dtype(object)}


def _attributes(value: Any) -> dict[Any, Any] | None:
    found: dict[Any, Any] = {}
    with suppress(Exception):  # A proxy may refuse to be looked into.
        found |= vars(value)
    for cls in filter(lambda cls: "__slots__" in vars(cls), type(value).__mro__):
        for name, slot in vars(cls).items():
            if isinstance(slot, MemberDescriptorType):
                found[name] = getattr(value, name, _ABSENT)
    return found if found or hasattr(value, "__dict__") else None


def _restore(value: Any, before: Any) -> None:
    now = _state(value)
    if isinstance(before, np.ndarray):
        for place in range(before.size):
            if now.flat[place] is not before.flat[place] and _is_tainted(now.flat[place]):
                value.flat[place] = before.flat[place]
    elif isinstance(before, list):
        known = set(map(id, before))
        if spoilt := {id(each) for each in now if id(each) not in known and _is_tainted(each)}:
            added = [each for each in now if id(each) not in known and id(each) not in spoilt]
            value.clear()
            (value.update if isinstance(value, set) else value.extend)([*before, *added])
    else:
        known = set(map(id, before))
        for key, item in now.items():
            if id(key) not in known and _is_tainted(key):
                _drop_key(value, key)
            elif item is not before.get(key, _ABSENT) and _is_tainted(item):
                _put_back(value, key, before.get(key, _ABSENT))


def _drop_key(mapping: Any, key: Any) -> None:
    with suppress(KeyError):
        del mapping[key]


def _put_back(owner: Any, key: Any, item: Any) -> None:
    if isinstance(owner, FunctionType) and isinstance(key, tuple):
        owner, (key,) = owner.__globals__, key
    if isinstance(owner, dict) or hasattr(type(owner), "iloc"):
        _drop_key(owner, key) if item is _ABSENT else owner.__setitem__(key, item)
        return
    plain: Any = type if isinstance(owner, type) else object
    with suppress(AttributeError, TypeError):
        plain.__delattr__(owner, key) if item is _ABSENT else plain.__setattr__(owner, key, item)
