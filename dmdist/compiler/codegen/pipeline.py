"""Shortcuts through Numba's pipeline, which would optimise and load every function by itself.

A function that is only ever linked into another needs no more than its LLVM text. The shortcuts
lean on Numba's internals, so they are used only with releases on which the tests have run.
"""

import functools
from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

IS_TESTED_RELEASE = tuple(numba.version_info[:2]) in {(0, 68)}
# They serve what no kernel has: closures, `with`, array expressions, Numba's own inlining, and
# references to drop, which is what legalisation adds.
_IDLE_PASSES = frozenset(
    {"with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function"}
    | {"nopython_rewrites", "inline_inlinables", "inline_overloads", "ir_legalization"}
)


class _LinkedText(JITCodeLibrary):
    """A function's code, together with that of all it calls."""

    def _optimize_final_module(self) -> None:
        """The caller's own optimisation covers this."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _BareText(JITCodeLibrary):
    """A function's code alone, as Numba wrote it. `whole_module` links it."""

    def _optimize_functions(self, module: Any) -> None:
        """The kernel's own optimisation covers this."""

    def finalize(self) -> None:
        self._finalized = True


@functools.cache
def _compiler_into(library: Any, skipped: frozenset[str]) -> type:
    class TextCompiler(Compiler):
        def define_pipelines(self) -> list[Any]:
            (pipeline,) = super().define_pipelines()
            pipeline.passes[:] = [each for each in pipeline.passes if each[0].name() not in skipped]
            pipeline.finalize()
            return [pipeline]

        def compile_extra(self, func: Any) -> Any:
            state = self.state
            state.library = library(state.targetctx.codegen(), func.__qualname__)
            state.flags.no_compile = True
            result = super().compile_extra(func)
            # Numba files a function under its entry point, for which any fresh builtin will do.
            entry_point = [result].copy
            state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
            return result._replace(entry_point=entry_point)

    return TextCompiler


def _options(library: Any, skipped: frozenset[str]) -> dict[str, Any]:
    options: dict[str, Any] = {"error_model": "numpy"}
    if IS_TESTED_RELEASE:
        options["pipeline_class"] = _compiler_into(library, skipped)
    return options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def callee_options() -> dict[str, Any]:
    """Numba's options for a function that only its own compiled code calls."""
    return _options(_LinkedText, frozenset())


def kernel_options() -> dict[str, Any]:
    """Numba's options for a kernel or its helper, which count no references."""
    return _options(_BareText, _IDLE_PASSES) | {"_nrt": False}


def whole_module(library: Any) -> binding.ModuleRef:
    """A new module with a function's code, and that of all it calls but for shared helpers."""
    if not isinstance(library, _BareText):
        return binding.parse_assembly(library.get_llvm_str())
    module, seen, waiting = library._final_module.clone(), {library}, [library]
    while waiting:
        for callee in waiting.pop()._linking_libraries:
            if callee not in seen:
                seen.add(callee)
                if isinstance(callee, _BareText):
                    waiting.append(callee)
                    module.link_in(callee._final_module, preserve=True)
                else:
                    module.link_in(callee._get_module_for_linking(), preserve=True)
    return module
