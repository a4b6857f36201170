"""pandas has no hooks like NumPy's. So while a trace lasts, it hands symbols, only, here."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from dmdist.formula.symbolic.symbols import StandIn, check_doubles, graph_in_use, plain
from dmdist.formula.symbolic.table_methods import METHODS
from dmdist.formula.symbolic.tables import Labelled, is_symbolic

_ARITHMETIC = ("add", "sub", "mul", "truediv")
_OPERATORS = (*_ARITHMETIC, "lt", "le", "gt", "ge")
_NEEDED_BY_PANDAS = frozenset({"astype", "to_numpy", "all", "any"})

_lock = threading.Lock()
_originals: dict[tuple[Any, str], Any] = {}
_tracers = 0


@contextmanager
def pandas_deferring() -> Iterator[None]:
    """Threads that are not tracing see no change."""
    global _tracers
    with _lock:
        _tracers += 1
        if (pandas := sys.modules.get("pandas")) and not _originals:
            _divert_all(pandas)
    try:
        yield
    finally:
        with _lock:
            _tracers -= 1
            while _originals and not _tracers:
                (owner, name), original = _originals.popitem()
                setattr(owner, name, original) if original else delattr(owner, name)


def _divert_all(pandas: Any) -> None:
    methods = METHODS | {f"__{name}__": METHODS[name] for name in _OPERATORS}
    methods |= {f"__i{name}__": METHODS[name] for name in _ARITHMETIC}  # These rebind the name.
    for cls in (pandas.DataFrame, pandas.Series):
        for name in methods.keys() - _NEEDED_BY_PANDAS:
            if hasattr(cls, name):
                _divert(cls, name, partial(_computed, methods[name]))
        _divert(cls, "astype", _converted)
        for name in ("__init__", "__setitem__"):
            _divert(cls, name, _built)
    _divert(pandas, "concat", _built)


def _divert(owner: Any, name: str, ours: Callable[..., Any]) -> None:
    original, _originals[owner, name] = getattr(owner, name), vars(owner).get(name)

    def diverted(*arguments: Any, **keywords: Any) -> Any:
        if graph_in_use.get(None):
            return ours(original, *arguments, **keywords)
        return original(*arguments, **keywords)

    setattr(owner, name, diverted)


def _computed(method: Any, original: Any, table: Any, *arguments: Any, **keywords: Any) -> Any:
    if is_symbolic((table, *arguments, *keywords.values())):
        return method(Labelled.of(table), *arguments, **keywords)
    return original(table, *arguments, **keywords)


def _converted(original: Any, table: Any, dtype: Any, *arguments: Any, **keywords: Any) -> Any:
    if is_symbolic(table):
        check_doubles(dtype)
        return table.copy()
    return original(table, dtype, *arguments, **keywords)


def _built(original: Any, *arguments: Any, **keywords: Any) -> Any:
    """A true table is made of single symbols."""
    data = [*arguments[1:2], keywords.get("data")]
    if keywords.get("dtype") and is_symbolic(data):
        check_doubles(keywords.pop("dtype"))
    return original(*map(_singly, arguments), **{k: _singly(v) for k, v in keywords.items()})


def _singly(value: Any) -> Any:
    if type(value) is dict:
        return {key: _singly(each) for key, each in value.items()}
    if type(value) is list:
        return list(map(_singly, value))
    if isinstance(value, Labelled):
        return value.as_pandas()
    return plain(value) if isinstance(value, StandIn) and value.ndim else value  # type: ignore[attr-defined]
