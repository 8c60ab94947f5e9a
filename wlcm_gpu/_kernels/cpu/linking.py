"""Compile a kernel's helpers only as parts of that kernel.

Numba optimises every function and makes machine code of it, and does both again in each caller
that links it in. Ours nest several deep and are never called from Python, so that is half of the
wait for a first fit.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler
from numba.core.types.misc import unliteral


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


class _HelperCompiler(compiler.Compiler):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.state.library = _ForLinking(self.state.targetctx.codegen(), "wlcm_helper")


def for_linking(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit` for a function that only compiled code calls."""
    helper = numba.njit(
        no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=_HelperCompiler, **options
    )(function)
    # Numba would compile it again for each constant that it is called with.
    specialise = helper.get_call_template
    helper.get_call_template = lambda args, named: specialise([*map(unliteral, args)], named)
    return helper
