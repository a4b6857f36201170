"""How to mark a kernel and its helpers.

Kernels allocate nothing: their caller hands them every array. That lets Numba leave out
reference counting, so that named tuples of arrays cost nothing to pass.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, TypeVar, cast

from numba.core import types
from numba.extending import models, overload_method, register_jitable, register_model, typeof_impl

from dmdist.compiler.interpreter import helpers
from dmdist.compiler.linking import (
    IS_TESTED_RELEASE,
    call_by_symbol,
    helper_options,
    scalar_options,
)
from dmdist.compiler.variants import Variant

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS = _OPTIONS | helper_options()
_methods: set[str] = set()


def inline(function: Function) -> Function:
    """A small helper, compiled into each kernel that calls it. Python can call it too."""
    helpers.add(function)
    return cast(Function, register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def routine(function: Function) -> Function:
    """A helper too large to be worth inlining."""
    helpers.add(function)
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def shared(function: Function) -> Function:
    """A large helper of several kernels, which is compiled once for them all."""
    if not IS_TESTED_RELEASE:
        return routine(function)
    helpers.add(function)
    variant = functools.cache(lambda: Variant(function, "shared", _OPTIONS))
    call_by_symbol(function, lambda signature: variant().load(signature))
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


class _ModelType(types.NamedTuple):
    """Numba's type for our named tuples with methods, so that no one else's gains any."""


register_model(_ModelType)(models.TupleModel)


def _type_of_model(model: tuple[Any, ...], context: Any) -> Any:
    return _ModelType([typeof_impl(item, context) for item in model], type(model))


def compiled_methods(cls: Class) -> Class:
    """Lets kernels call the public methods of a named tuple, chosen by its class."""
    typeof_impl.register(cls)(_type_of_model)
    for name, member in vars(cls).items():
        if isinstance(member, FunctionType) and not name.startswith("_"):
            helpers.add(member)
            if name not in _methods:
                _methods.add(name)
                _register_method(member)
    return cls


def _register_method(example: FunctionType) -> None:
    """Methods of one name share one signature, which Numba reads from the example."""

    options = _HELPER_OPTIONS | {"forceinline": True}

    @overload_method(_ModelType, example.__name__, jit_options=options, strict=False)
    @functools.wraps(example)
    def method_of(receiver: Any, *_: Any) -> Any:
        return getattr(receiver.instance_class, example.__name__, None)


def kernel(function: Function) -> Function:
    """An entry point from Python: compiled once a machine, when that proves worth while."""
    return cast(Function, _Kernel(function, {}))


def scalar_kernel(function: Function) -> Function:
    """A kernel whose loops are so short that vectorising them would slow it down."""
    return cast(Function, _Kernel(function, scalar_options()))


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, _OPTIONS | {"nogil": True} | options
        self._variants: dict[str, Variant] = {}

    def __call__(self, model: tuple[Any, ...], *arguments: Any) -> Any:
        return self.variant(_classes(model))(model, *arguments)

    def variant(self, name: str) -> Variant:
        if name not in self._variants:
            self._variants.setdefault(name, Variant(self._function, name, self._options))
        return self._variants[name]


def _classes(value: Any) -> str:
    """The classes in a nest of named tuples: each such nest is compiled on its own."""
    inner = [_classes(item) for item in value if isinstance(item, tuple)]
    return "-".join([type(value).__name__, *inner]) if inner else type(value).__name__
