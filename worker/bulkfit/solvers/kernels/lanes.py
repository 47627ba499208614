"""Eight doubles as one Numba value, so that a kernel reads like scalar code.

`Lanes` is LLVM's ``<8 x double>``, which becomes one AVX-512 register, two of AVX2 or four of SSE2
or NEON. Every operation is correctly rounded lane by lane, so all of them give the same bits.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bulkfit.solvers.kernels.translation import Translator
from bulkfit.solvers.layout import LANES

F = TypeVar("F", bound=Callable[..., Any])

# These stand for values that exist in compiled code alone, where Numba checks the types.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Pointer: TypeAlias = Any
if TYPE_CHECKING:
    Emit = Callable[..., ir.Value]

OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "pipeline_class": Translator,
}

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
BITS = ir.VectorType(ir.IntType(64), LANES)
FLAGS = ir.VectorType(ir.IntType(1), LANES)
INDICES = ir.VectorType(ir.IntType(32), LANES)


def inline(function: F) -> F:
    """Compile a function into each of its callers."""
    return cast(F, njit(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)(function))


def routine(function: F) -> F:
    """Compile a function once, and leave it to LLVM whether to call or to inline it."""
    return cast(F, njit(forceinline=False, no_cfunc_wrapper=True, **OPTIONS)(function))


def _declare_type(name: str, machine_type: ir.Type) -> Any:
    kind = type(name, (types.Type,), {})
    register_model(kind)(lambda manager, own: models.PrimitiveModel(manager, own, machine_type))
    return kind(name)


lanes = _declare_type("Lanes", VECTOR)
mask = _declare_type("Mask", FLAGS)
doubles = types.CPointer(types.float64)


def _widen(context: Any, builder: ir.IRBuilder, value: ir.Value, given: Any, wanted: Any) -> Any:
    if wanted != lanes or given == lanes:
        return context.cast(builder, value, given, wanted)
    number = context.cast(builder, value, given, types.float64)
    first = builder.insert_element(VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, INDICES([0] * LANES))


def _lowering(parameters: tuple[Any, ...], emit: Emit) -> Emit:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        triples = zip(values, signature.args, parameters, strict=True)
        value = emit(builder, *(_widen(context, builder, *triple) for triple in triples))
        return context.get_dummy_value() if value is None else value

    return lower


def primitive(result: Any, parameters: tuple[Any, ...], emit: Emit) -> Any:
    """Make a function of `emit`. Where it takes Lanes, a plain number fills all eight."""
    lower = _lowering(parameters, emit)
    typers: list[Callable[..., Any]] = [
        lambda _, a: (result(a), lower),
        lambda _, a, b: (result(a, b), lower),
        lambda _, a, b, c: (result(a, b, c), lower),
    ]
    return intrinsic(typers[len(parameters) - 1])


def _llvm(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return emit


def _load(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=8)


def _store(builder: ir.IRBuilder, address: ir.Value, value: ir.Value) -> None:
    builder.store(value, builder.bitcast(address, VECTOR.as_pointer()), align=8)


def _rotate(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.shuffle_vector(value, value, INDICES([*range(1, LANES), 0]))


def _delay(places: int) -> Emit:
    order = INDICES([index - places if index >= places else LANES for index in range(LANES)])
    return lambda builder, value: builder.shuffle_vector(value, VECTOR(None), order)


# 2⁵² + k, for a small whole k, is a double with k in its lowest bits.
_CARRIER = 2.0**52


def _exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    field = builder.lshr(builder.bitcast(value, BITS), BITS([52] * LANES))
    carried = builder.or_(field, builder.bitcast(VECTOR([_CARRIER] * LANES), BITS))
    return builder.fsub(builder.bitcast(carried, VECTOR), VECTOR([_CARRIER + 1022] * LANES))


def _two_to(builder: ir.IRBuilder, power: ir.Value) -> ir.Value:
    carried = builder.bitcast(builder.fadd(power, VECTOR([_CARRIER + 1023] * LANES)), BITS)
    return builder.bitcast(builder.shl(carried, BITS([52] * LANES)), VECTOR)


def _call(builder: ir.IRBuilder, function: ir.Value, a: ir.Value, b: ir.Value) -> None:
    kind = ir.FunctionType(ir.IntType(32), [a.type, b.type, ir.IntType(32)])
    madv_dontneed = ir.IntType(32)(4)
    builder.call(builder.inttoptr(function, kind.as_pointer()), [a, b, madv_dontneed])


def _prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    read, keep, data = map(ir.IntType(32), (0, 3, 1))
    kind = ir.FunctionType(ir.VoidType(), [address.type, *[read.type] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, read, keep, data])


def _everywhere(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    byte = ir.IntType(LANES)
    return builder.icmp_unsigned("==", builder.bitcast(flags, byte), byte(-1))


fill = primitive(lanes, (lanes,), lambda _, value: value)
fma = primitive(lanes, (lanes,) * 3, _llvm("llvm.fma.v8f64"))
sqrt = primitive(lanes, (lanes,), _llvm("llvm.sqrt.v8f64"))
magnitude = primitive(lanes, (lanes,), _llvm("llvm.fabs.v8f64"))
where = primitive(lanes, (mask, lanes, lanes), ir.IRBuilder.select)
everywhere = primitive(types.boolean, (mask,), _everywhere)
lane = primitive(types.float64, (lanes, types.int64), ir.IRBuilder.extract_element)
with_lane = primitive(lanes, (lanes, types.float64, types.int64), ir.IRBuilder.insert_element)
rotate = primitive(lanes, (lanes,), _rotate)
# Each lane takes the value of the one so many places before it, or zero.
delay_1, delay_2, delay_4 = (primitive(lanes, (lanes,), _delay(n)) for n in (1, 2, 4))
# at(pointer, i) is the address of pointer[i].
at = primitive(doubles, (doubles, types.int64), lambda builder, p, i: builder.gep(p, [i]))
load = primitive(lanes, (doubles,), _load)
store = primitive(types.void, (doubles, lanes), _store)
prefetch = primitive(types.void, (doubles,), _prefetch)
# exponent(a) is the least e with a < 2ᵉ, for a > 0; two_to(e) is 2ᵉ, for |e| ≤ 1022.
exponent = primitive(lanes, (lanes,), _exponent)
two_to = primitive(lanes, (lanes,), _two_to)
# evict(madvise, address, length) gives a file mapping's pages back to the system.
evict = primitive(types.void, (types.int64,) * 3, _call)


def _define_operator(symbol: Any, result: Any, operand: Any, emit: Emit) -> None:
    def resolve(a: Any, b: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (a, b))
        return result if fits and operand in (a, b) else None

    type_callable(symbol)(lambda _: resolve)
    for pair in ((operand, operand), (operand, types.Number), (types.Number, operand)):
        lower_builtin(symbol, *pair)(_lowering((operand, operand), emit))


def _comparison(relation: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


for _symbols, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
):
    for _symbol in _symbols:
        _define_operator(_symbol, lanes, lanes, _emit)
_define_operator(operator.lt, mask, lanes, _comparison("<"))
_define_operator(operator.le, mask, lanes, _comparison("<="))
_define_operator(operator.gt, mask, lanes, _comparison(">"))
_define_operator(operator.and_, mask, mask, ir.IRBuilder.and_)
_define_operator(operator.or_, mask, mask, ir.IRBuilder.or_)
negate = primitive(lanes, (lanes,), ir.IRBuilder.fneg)


def scratch(kind: Any, count: int) -> Any:
    """Make a function that reserves `count` values on its caller's stack."""

    def lower(context: Any, builder: ir.IRBuilder, *_: Any) -> ir.Value:
        with builder.goto_entry_block():
            return builder.alloca(context.get_data_type(kind), count)

    return intrinsic(lambda _: (types.CPointer(kind)(), lower))


@inline
def least(a: Lanes, b: Lanes) -> Lanes:
    return where(a < b, a, b)


@inline
def most(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)


@inline
def ldexp(value: Lanes, power: Lanes) -> Lanes:
    """value·2^power, in steps, so that only the result can leave the range of a double."""
    if everywhere(magnitude(power) <= 1000.0):
        return value * two_to(power)
    for _ in range(3):
        step = most(least(power, 1000.0), -1000.0)
        value, power = value * two_to(step), power - step
    return value


@inline
def total(value: Lanes) -> Lanes:
    """The sum of the eight lanes, in each of them."""
    result = 0.0
    for index in range(LANES):
        result += lane(value, index)
    return fill(result)


@inline
def highest(value: Lanes) -> Lanes:
    """The greatest of the eight lanes, in each of them."""
    for _ in range(LANES - 1):
        value = most(value, rotate(value))
    return value
