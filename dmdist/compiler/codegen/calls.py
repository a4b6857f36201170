"""Calls of helpers and methods, each typed and lowered once for a set of argument types."""

import functools
import inspect
import sys
import typing
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
from numba.core import cgutils, types
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
    signature,
)
from numba.extending import lower_builtin

from dmdist.compiler.codegen.pipeline import IS_TESTED_RELEASE, kernel_options
from dmdist.compiler.codegen.structs import NUMBER_TYPES, StructType, numba_spelling, numba_type
from dmdist.compiler.interpreter import helpers
from dmdist.compiler.signatures import symbol_for
from dmdist.stopping import check_stop

Function = Callable[..., Any]

shared_calls: dict[str, tuple[Function, tuple[Any, ...]]] = {}
"""The shared helper and the argument types that each symbol stands for."""

on_shared_call: ContextVar[Callable[[str], None] | None] = ContextVar("shared", default=None)
"""What is told of a symbol when the first call of it is lowered."""


@functools.cache
def lowered(function: Function, arguments: tuple[Any, ...]) -> Any:
    """Numba's result for a function, with its signature and its LLVM code."""
    check_stop()
    for helper in list(helpers):  # A module that was imported since may have added some.
        _template(helper)
    dispatcher = numba.njit(forceinline=helpers.get(function) == "inline", **kernel_options())(
        function
    )
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def declared_result(function: Function) -> Any:
    """The type that a shared helper returns, which its callers need before it is compiled."""

    def of(hint: Any) -> Any:
        if hint is type(None):
            return types.none
        if hint in NUMBER_TYPES:
            return NUMBER_TYPES[hint]
        if fields := typing.get_args(hint):
            return types.BaseTuple.from_types([*map(of, fields)])
        return types.BaseTuple.from_types([*map(of, typing.get_type_hints(hint).values())], hint)

    return of(typing.get_type_hints(function)["return"])


def _is_shared(function: Function) -> bool:
    return IS_TESTED_RELEASE and helpers[function] == "shared"


@functools.cache
def _template(function: Function) -> Any:
    """Tells Numba of a helper, and returns the class that types its calls."""
    parameters = inspect.signature(function)

    class Call(AbstractTemplate):
        key, this = function, None

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = parameters.bind(*filter(None, [self.this]), *arguments, **keywords).args
            taken = tuple(map(types.unliteral, given))
            if _is_shared(function):
                returned = declared_result(function)
            else:
                returned = lowered(function, taken).signature.return_type
            typed = signature(returned, *taken).replace(pysig=parameters)
            return typed.as_method() if self.this else typed

    infer_global(function, types.Function(Call))
    lower_builtin(function, types.VarArg(types.Any))(functools.partial(_emit_call, function))
    return Call


def _emit_call(function: Function, context: Any, builder: Any, typed: Any, values: Any) -> Any:
    if _is_shared(function):
        # The calling convention is Numba's own, so code from another release is not to be called.
        spelt = numba.__version__, sys.version_info[:2], *map(numba_spelling, typed.args)
        name = symbol_for(function, repr(spelt))
        if name not in shared_calls:
            shared_calls[name] = function, typed.args
            if listener := on_shared_call.get():
                listener(name)
    else:
        callee = lowered(function, typed.args)
        context.add_linking_libs([callee.library])
        name = callee.fndesc.mangled_name
    status, value = call(context, builder, name, typed, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value


def call(context: Any, builder: Any, name: str, typed: Any, values: Any) -> tuple[Any, Any]:
    """Emits a call of the function with this symbol, and gives its status and its value."""
    convention, returned = context.call_conv, typed.return_type
    prototype = convention.get_function_type(returned, typed.args)
    callee = cgutils.get_or_insert_function(builder.module, prototype, name)
    status, value = convention.call_function(builder, callee, returned, typed.args, values)
    return status, value


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, owner: StructType, name: str) -> Any:
        if name in owner.fields:
            return numba_type(owner.fields[name][0])
        method = getattr(owner.struct.cls, name, None)
        return types.BoundFunction(_template(method), owner) if method in helpers else None
