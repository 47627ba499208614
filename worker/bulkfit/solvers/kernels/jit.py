"""The decorators `inline` and `routine`, which mark a function as part of a kernel.

Only other kernel code can call such a function. Python cannot.

Both decorators make Numba translate the function to LLVM IR and stop there. By default, Numba also
optimises each function together with all that it calls, and makes machine code of it. That code
would never run, because `solvers.native` compiles the whole kernel once. Skipping the work halves
the wait for a kernel that is not cached.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

F = TypeVar("F", bound=Callable[..., Any])


class _UnoptimisedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Numba's container for a function's code, changed to neither optimise nor emit that code."""

    def _optimize_final_module(self) -> None:
        """Skip Numba's optimisation passes."""
        pass

    def _finalize_final_module(self) -> None:
        """Emit the module's variables, which Numba will write to, but none of its functions."""
        full_module = self._final_module  # type: ignore[has-type]
        self._final_module = full_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = full_module


class _TranslateOnly(Compiler):  # type: ignore[misc]
    """Numba's compiler, with its output sent to an `_UnoptimisedLibrary`."""

    def compile_extra(self, function: Any) -> Any:
        """Translate a function to LLVM IR."""
        self.state.library = _UnoptimisedLibrary(
            self.state.targetctx.codegen(), function.__qualname__
        )
        return super().compile_extra(function)


OPTIONS = {
    "error_model": "numpy",  # a division by zero gives inf or NaN, and does not raise
    "_nrt": False,  # leave out Numba's runtime, which manages memory on the heap
    "no_cpython_wrapper": True,  # Python never calls these functions
    "pipeline_class": _TranslateOnly,
}


def inline(function: F) -> F:
    """Compile a function into each of its callers."""
    return cast(F, njit(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)(function))


def routine(function: F) -> F:
    """Compile a function once, and leave it to LLVM whether to call or to inline it."""
    return cast(F, njit(forceinline=False, no_cfunc_wrapper=True, **OPTIONS)(function))
