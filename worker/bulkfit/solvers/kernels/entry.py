"""The boundary of a kernel: its annotations say how to read the words that `native.call` packs."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, get_type_hints

from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic

from bulkfit.solvers.kernels.lanes import OPTIONS, doubles, inline, primitive
from bulkfit.solvers.layout import Bytes, Doubles, Integers

_integers = types.CPointer(types.int64)
_WORDS = {
    Doubles: doubles,
    Integers: _integers,
    Bytes: types.CPointer(types.int8),
    int: types.int64,
    bool: types.int64,
    float: types.float64,
}

integers_at = primitive(
    _integers, (_integers, types.int64), lambda builder, p, i: builder.gep(p, [i])
)


def _members(annotated: Any) -> list[Any]:
    """The Numba types of a kernel's parameters, or of the fields of a named group of them."""
    hints = get_type_hints(annotated, include_extras=True)
    return [
        _WORDS.get(hint) or types.BaseTuple.from_types(_members(hint), hint)
        for name, hint in hints.items()
        if name != "return"
    ]


def translate(kernel: Callable[..., None]) -> tuple[str, str]:
    """Return a kernel's LLVM IR, and the name of its entry point there.

    The entry point returns 1. If the kernel raises, Numba prints the exception and returns 0.
    """
    arguments = types.Tuple(_members(kernel))

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        places = count()

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(member) for member in kind])
            word = builder.gep(values[0], [ir.IntType(64)(next(places))])
            return builder.load(builder.bitcast(word, context.get_value_type(kind).as_pointer()))

        return read(arguments)

    unpack, body = intrinsic(lambda _, words: (arguments(words), lower)), inline(kernel)

    def run(words: Any) -> int:
        body(*unpack(words))
        return 1

    compiled = cfunc(types.int64(_integers), forceinline=True, **OPTIONS)(run)
    return compiled.inspect_llvm(), compiled.native_name
