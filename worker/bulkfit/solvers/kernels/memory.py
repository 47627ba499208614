"""Pointers, stack arrays and hints about memory, for use inside kernels.

A kernel sees an array as a bare pointer, which it can index but which has no length. It cannot
allocate on the heap, so its working arrays are on the stack and have a fixed size. By convention, a
function named `new_…` reserves such an array; see `scratch`.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bulkfit.solvers.kernels.lanes import VECTOR, lanes_type, primitive

# For annotations. A pointer exists only in compiled code, where Numba checks what it points to.
Pointer: TypeAlias = Any

doubles_type = types.CPointer(types.float64)
integers_type = types.CPointer(types.int64)


def make_pointer_offset(pointer_type: Any) -> Any:
    """Return a function for kernels that takes a pointer and i, and returns &pointer[i]."""
    return primitive(
        pointer_type, (pointer_type, types.int64), lambda builder, p, i: builder.gep(p, [i])
    )


def _load(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """Emit a load of eight doubles, which need no more alignment than one."""
    return builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=8)


def _store(builder: ir.IRBuilder, address: ir.Value, value: ir.Value) -> None:
    """Emit a store of eight doubles, which need no more alignment than one."""
    builder.store(value, builder.bitcast(address, VECTOR.as_pointer()), align=8)


def _prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Emit a prefetch of an address that is about to be read."""
    for_reading, keep_cached, data_cache = map(ir.IntType(32), (0, 3, 1))
    kind = ir.FunctionType(ir.VoidType(), [address.type, *[for_reading.type] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, for_reading, keep_cached, data_cache])


def _madvise(
    builder: ir.IRBuilder, function: ir.Value, address: ir.Value, length: ir.Value
) -> None:
    """Emit a call of madvise(address, length, MADV_DONTNEED), through the function's address."""
    kind = ir.FunctionType(ir.IntType(32), [address.type, length.type, ir.IntType(32)])
    madv_dontneed = ir.IntType(32)(4)
    builder.call(builder.inttoptr(function, kind.as_pointer()), [address, length, madv_dontneed])


def scratch(kind: Any, count: int) -> Any:
    """Return a function for kernels that reserves `count` values of a Numba type on the stack.

    That function returns a pointer to uninitialised memory, which lasts until its caller returns. A
    call inside a loop gives the same memory each time.
    """

    def lower(context: Any, builder: ir.IRBuilder, *_: Any) -> ir.Value:
        with builder.goto_entry_block():
            return builder.alloca(context.get_data_type(kind), count)

    return intrinsic(lambda _: (types.CPointer(kind)(), lower))


# doubles_at(pointer, i) points to pointer[i]. It serves where Python would slice, as in array[i:].
doubles_at = make_pointer_offset(doubles_type)
integers_at = make_pointer_offset(integers_type)
# load(pointer) reads eight consecutive doubles as Lanes, and store(pointer, lanes) writes them.
load = primitive(lanes_type, (doubles_type,), _load)
store = primitive(types.void, (doubles_type, lanes_type), _store)
# prefetch(pointer) asks the processor to bring that address into its cache.
prefetch = primitive(types.void, (doubles_type,), _prefetch)
# release_pages(madvise, address, length) gives a file mapping's pages back to the system.
release_pages = primitive(types.void, (types.int64,) * 3, _madvise)
