"""Compiles the functions that only kernels call, in a fraction of numba's time.

numba optimises each function together with all that it calls, and makes machine code of the whole.
A helper ten calls deep goes through that ten times, and only the last is ever run. Here a helper
stays intermediate code until it is linked into a kernel.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _WithoutEnvironments:
    """A code generator that gives no function the address of its Python objects.

    A helper uses none, and has no machine code in which to keep that address.
    """

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkedOnly(JITCodeLibrary):
    """Code that is optimised and run only as part of another library."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class HelperCompiler(Compiler):
    """numba's usual compiler, which puts its code into such a library."""

    def compile_extra(self, function: Any) -> Any:
        codegen = _WithoutEnvironments(self.state.targetctx.codegen())
        self.state.library = _LinkedOnly(codegen, function.__qualname__)
        return super().compile_extra(function)
