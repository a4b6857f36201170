"""A view of a user's object or class, through which each attribute is seen as its stand-in."""

from collections.abc import Callable
from inspect import ismethod
from typing import Any


def view_of(original: Any, stand_in: Callable[[str, Any], Any]) -> Any:
    """It shares the original's attributes, and passes for it."""

    def read(view: Any, name: str) -> Any:
        return stand_in(name, getattr(original, name))

    def forward(name: str) -> Any:
        return lambda view, *arguments, **keywords: read(view, name)(*arguments, **keywords)

    special: dict[str, Any] = {"__getattribute__": read}
    special["__setattr__"] = lambda _, name, value: setattr(original, name, value)
    special["__eq__"] = lambda view, other: other is view or original == other
    special["__hash__"] = lambda _: hash(original)
    special["__str__"] = lambda _: str(original)
    if isinstance(original, type):
        special["__call__"] = lambda _, *given, **named: stand_in("", original(*given, **named))
        special["__instancecheck__"] = lambda _, other: isinstance(other, original)
    else:
        names = {name for name in dir(type(original)) if name[:2] == "__"} - set(dir(object))
        special |= {name: forward(name) for name in names if ismethod(getattr(original, name, 0))}
    return type(type(original).__name__, (), special)()
