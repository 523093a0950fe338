"""Compiling a function that only other compiled code calls.

Numba optimises each function and makes machine code of it. Then it copies the function into every
caller, and does both again there. Only the caller's copy ever runs.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinkingOnly(JITCodeLibrary):
    """Should a later Numba rename these two steps, it does them as usual."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM makes no machine code for these
        super()._finalize_specific()


class CalleeCompiler(Compiler):
    """Leaves optimising and machine code to the callers."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _ForLinkingOnly(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()
