"""Wrap a kernel in an entry point that C can call, and translate it to LLVM IR.

The entry point takes one pointer, to the eight-byte words that `native.call` has packed. The
kernel's annotations say how to read them. Each must be int, bool, float, an array type of `layout`,
or a named tuple of these.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, get_type_hints

from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic

from bulkfit.solvers.kernels.jit import OPTIONS, inline
from bulkfit.solvers.kernels.memory import doubles_type, integers_type
from bulkfit.solvers.layout import Bytes, Doubles, Integers

# The Numba type for each annotation that stands for one eight-byte word.
_NUMBA_TYPES = {
    Doubles: doubles_type,
    Integers: integers_type,
    Bytes: types.CPointer(types.int8),
    int: types.int64,
    bool: types.int64,
    float: types.float64,
}


def _get_member_types(annotated: Any) -> list[Any]:
    """Return the Numba types of a kernel's parameters, or of a named tuple's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    return [
        _NUMBA_TYPES.get(hint) or types.BaseTuple.from_types(_get_member_types(hint), hint)
        for name, hint in hints.items()
        if name != "return"
    ]


def translate_to_ir(kernel: Callable[..., None]) -> tuple[str, str]:
    """Return a kernel's LLVM IR, and the name of its entry point there.

    The entry point returns 1. If the kernel raises, Numba prints the exception and returns 0.
    """
    arguments = types.Tuple(_get_member_types(kernel))

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        """Emit code that loads all the arguments from the packed words, as a tuple."""
        positions = count()

        def read_argument(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read_argument(member) for member in kind])
            word = builder.gep(values[0], [ir.IntType(64)(next(positions))])
            return builder.load(builder.bitcast(word, context.get_value_type(kind).as_pointer()))

        return read_argument(arguments)

    unpack, body = intrinsic(lambda _, words: (arguments(words), lower)), inline(kernel)

    def run(words: Any) -> int:
        """Unpack the arguments, run the kernel, and return 1."""
        body(*unpack(words))
        return 1

    compiled = cfunc(types.int64(integers_type), forceinline=True, **OPTIONS)(run)
    return compiled.inspect_llvm(), compiled.native_name
