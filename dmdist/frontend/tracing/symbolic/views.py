"""A view of a user's object or class, through which each attribute is seen as its stand-in."""

from collections.abc import Callable
from inspect import getattr_static, ismethod
from typing import Any

# A view's own end must not be the original's: a fitted model frees its memory there.
_NOT_FORWARDED = frozenset({*dir(object), "__del__"})


def view_of(original: Any, stand_in: Callable[[str, Any], Any], construct: Any = None) -> Any:
    """A view that passes for the original, with its attributes. `construct` stands for a class."""

    def read(view: Any, name: str) -> Any:
        if type(found := getattr_static(type(original), name, None)) is property:
            return stand_in(name, found.fget)(view)
        return stand_in(name, getattr(original, name))

    def forward(name: str) -> Any:
        return lambda view, *arguments, **keywords: read(view, name)(*arguments, **keywords)

    special: dict[str, Any] = {"__getattribute__": read}
    special["__setattr__"] = lambda _, name, value: setattr(original, name, value)
    special["__eq__"] = lambda view, other: other is view or original == other
    special["__hash__"] = lambda _: hash(original)
    special["__str__"] = lambda _: str(original)
    if isinstance(original, type):
        make = construct or (lambda *given, **named: stand_in("", original(*given, **named)))
        special["__call__"] = lambda _, *given, **named: make(*given, **named)
        special["__instancecheck__"] = lambda _, other: isinstance(other, original)
    else:
        names = {name for name in dir(type(original)) if name[:2] == "__"} - _NOT_FORWARDED
        special |= {name: forward(name) for name in names if ismethod(getattr(original, name, 0))}
    return type(type(original).__name__, (), special)()
