"""Compile a kernel's helpers only as parts of that kernel.

Numba optimises every function and makes machine code of it, and does both again in each caller
that links it in. Ours nest several deep and are never called from Python, so that is half of the
wait for a first fit.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler


class _ForLinking(codegen.JITCodeLibrary):
    """Hands its functions to callers as they were written, and makes no machine code of them."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in _definitions(self._shared_module):
            if function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"
        for function in _definitions(self._final_module):
            function.linkage = "available_externally"


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


class HelperCompiler(compiler.Compiler):
    """The `pipeline_class` of a helper."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "wlcm_helper")
