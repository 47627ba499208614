"""The boundary of a kernel: its annotations are its C signature."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from numba import cfunc, types

from bulkfit.solvers.kernels.lanes import OPTIONS, doubles, primitive

Doubles: TypeAlias = Any
Integers: TypeAlias = Any

_integers = types.CPointer(types.int64)
_C_TYPES = {
    "Doubles": doubles,
    "Integers": _integers,
    "int": types.int64,
    "bool": types.int64,
    "float": types.float64,
}

integers_at = primitive(
    _integers, (_integers, types.int64), lambda builder, p, i: builder.gep(p, [i])
)


def translate(kernel: Callable[..., None]) -> tuple[str, str]:
    """Return a kernel's optimised LLVM IR, and the name of its entry point there."""
    parameters = inspect.signature(kernel).parameters.values()
    signature = types.void(*(_C_TYPES[parameter.annotation] for parameter in parameters))
    compiled = cfunc(signature, forceinline=True, **OPTIONS)(kernel)
    return compiled.inspect_llvm(), compiled.native_name
