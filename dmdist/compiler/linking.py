"""A shortcut through Numba's pipeline for helpers, which halves the time of a first run.

Numba optimises each helper and turns it into machine code, then does both again for every caller.
A helper is only ever linked into a kernel, so its LLVM text is enough. This leans on Numba's
internals, so it is used only with releases on which the tests have run.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED_RELEASES = {(0, 68)}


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


def helper_options() -> dict[str, Any]:
    """Numba's options for a function that Python never calls in its compiled form."""
    tested = tuple(numba.version_info[:2]) in _TESTED_RELEASES
    return {"no_cpython_wrapper": True} | ({"pipeline_class": _TextOnlyCompiler} if tested else {})
