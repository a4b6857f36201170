"""How to mark a kernel and its helpers. The marks need no Numba; `codegen/` reads them.

Kernels allocate nothing: their caller hands them every array. So their machine code needs no
runtime, and can be made ahead of time.
"""

import inspect
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, TypeVar, cast

from dmdist.compiler.interpreter import helpers
from dmdist.compiler.signatures import Struct, type_of
from dmdist.compiler.variants import Entry, Variant

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


def inline(function: Function) -> Function:
    """A small helper, compiled into each place that calls it. Python can call it too."""
    helpers[function] = "inline"
    return function


def routine(function: Function) -> Function:
    """A helper too large to be worth inlining."""
    helpers[function] = "routine"
    return function


def shared(function: Function) -> Function:
    """A large helper, which is compiled once for all kernels. Its annotation gives its result."""
    helpers[function] = "shared"
    return function


def switch(cases: Mapping[int, Callable[..., Any]]) -> Callable[..., Any]:
    """A helper f(code, ...) that calls the function with that code. They share one signature.

    Numba has no cheap table of functions, so this writes the chain of tests out.
    """
    codes: dict[Callable[..., Any], list[int]] = {}
    for code, function in cases.items():
        codes.setdefault(function, []).append(code)
    functions = sorted(codes, key=lambda function: len(codes[function]))
    arguments = ", ".join(inspect.signature(functions[0]).parameters)
    lines = [f"def switch(code, {arguments}):"]
    for k, function in enumerate(functions[:-1]):
        test = " or ".join(f"code == {code}" for code in codes[function])
        lines.append(f"    if {test}: return case_{k}({arguments})")
    lines.append(f"    return case_{len(functions) - 1}({arguments})")
    scope: dict[str, Any] = {f"case_{k}": inline(case) for k, case in enumerate(functions)}
    scope["__name__"] = __name__
    exec("\n".join(lines), scope)
    return inline(scope["switch"])


def compiled_methods(cls: Class) -> Class:
    """Lets kernels call the public methods of a named tuple that Python hands them."""
    for name, member in vars(cls).items():
        if isinstance(member, FunctionType) and not name.startswith("_"):
            inline(member)
    return cls


def kernel(function: Function) -> Function:
    """An entry point from Python, which is compiled for each set of types that it is given."""
    return cast(Function, Kernel(function))


class Kernel:
    """Calls the machine code that takes the arguments, or else finds their variant."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._entries: list[Entry] = []
        self._variants: dict[Struct, Variant] = {}

    def __call__(self, *arguments: Any) -> Any:
        for call, expected in self._entries:
            if (returned := call(arguments, expected)) is not expected:
                return returned
        variant = self.variant(type_of(arguments))
        returned = variant(*arguments)
        if variant.entry:
            self._entries.append(variant.entry)
        return returned

    def variant(self, signature: Struct) -> Variant:
        """The kernel for arguments of these types."""
        if signature not in self._variants:
            made = Variant(self._function, signature)
            self._variants.setdefault(signature, made)
        return self._variants[signature]
