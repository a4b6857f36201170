"""Shortcuts through Numba's pipeline, which would compile each helper anew for every caller.

A small helper is only ever linked into a kernel, so its LLVM text is enough. A large one is
compiled and cached by itself, and kernels call it by a symbol. These lean on Numba's internals, so
they are used only with releases on which the tests have run.
"""

import functools
import hashlib
import importlib
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import lower_builtin, type_callable

IS_TESTED_RELEASE = tuple(numba.version_info[:2]) in {(0, 68)}

_loaders: dict[tuple[str, str], Callable[[Any], Any]] = {}


class _TextOnlyLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel's own optimisation covers this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _TextOnlyCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.library = _TextOnlyLibrary(state.targetctx.codegen(), func.__qualname__)
        state.flags.no_compile = True
        result = super().compile_extra(func)
        # Numba files a function under its entry point, for which any fresh builtin will do.
        entry_point = [result].copy
        state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)


class _ScalarLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False)
        passes.run(self._final_module, builder)


class _ScalarCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _ScalarLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


def scalar_options() -> dict[str, Any]:
    """Numba's options for a kernel whose loops are not to be vectorised."""
    return {"pipeline_class": _ScalarCompiler} if IS_TESTED_RELEASE else {}


def helper_options() -> dict[str, Any]:
    """Numba's options for a function that Python never calls in its compiled form."""
    pipeline = {"pipeline_class": _TextOnlyCompiler} if IS_TESTED_RELEASE else {}
    return {"no_cpython_wrapper": True} | pipeline


def call_by_symbol(function: Callable[..., Any], load: Callable[[Any], Any]) -> None:
    """Has kernels call the machine code that `load` gives for the types of their arguments."""
    name = function.__module__, function.__name__
    _loaders[name] = load

    def typed(*arguments: Any) -> Any:
        return _linked(name, tuple(map(types.unliteral, arguments)))[1].signature

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, returned, taken = context.call_conv, signature.return_type, signature.args
        prototype = convention.get_function_type(returned, taken)
        callee = cgutils.get_or_insert_function(builder.module, prototype, _linked(name, taken)[0])
        # Numba calls this before it loads the caller from its cache.
        context.active_code_library._reload_init.add(functools.partial(_link, name, taken))
        status, value = convention.call_function(builder, callee, returned, taken, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    type_callable(function)(lambda _: functools.wraps(function)(typed))
    lower_builtin(function, types.VarArg(types.Any))(emit)


def _link(name: tuple[str, str], arguments: tuple[Any, ...]) -> None:
    importlib.import_module(name[0])
    _linked(name, arguments)


@functools.cache
def _linked(name: tuple[str, str], arguments: tuple[Any, ...]) -> tuple[str, Any]:
    """A symbol that is the same in every process, and the compiled function that it stands for."""
    compiled = _loaders[name](arguments)
    symbol = ".".join([*name, hashlib.sha256(str(arguments).encode()).hexdigest()[:16]])
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(symbol, address)
    return symbol, compiled
