"""`Lanes`, a SIMD vector of eight doubles, and the operations on it.

Numba has no vector type, so this module adds one. With it, a kernel reads like scalar code and fits
eight series at once. The operators +, −, *, /, <, <= and > work lane by lane, and a plain number
stands for the same value in every lane. A comparison gives a `Mask`, which is false for NaN. Masks
combine with & and |.

`Lanes` is LLVM's ``<8 x double>``. That becomes one register with AVX-512, two with AVX2, and four
with SSE2 or NEON. Every operation is correctly rounded in each lane, so all of these processors
give the same bits.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bulkfit.solvers.kernels.jit import inline
from bulkfit.solvers.layout import LANES

# For annotations. These values exist only in compiled code, where Numba checks their types.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any  # a boolean for each lane
if TYPE_CHECKING:
    # A function that takes LLVM's builder and some operands, and adds instructions to the builder.
    Emit = Callable[..., ir.Value]

# LLVM's types for vectors of doubles, of their bits, of booleans and of lane numbers.
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
BITS = ir.VectorType(ir.IntType(64), LANES)
FLAGS = ir.VectorType(ir.IntType(1), LANES)
INDICES = ir.VectorType(ir.IntType(32), LANES)


def _declare_type(name: str, machine_type: ir.Type) -> Any:
    """Register a new Numba type that is represented by an LLVM type, and return it."""
    kind = type(name, (types.Type,), {})
    register_model(kind)(
        lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, machine_type)
    )
    return kind(name)


lanes_type = _declare_type("Lanes", VECTOR)
mask_type = _declare_type("Mask", FLAGS)


def _convert(context: Any, builder: ir.IRBuilder, value: ir.Value, actual: Any, wanted: Any) -> Any:
    """Emit the conversion of a value between Numba types. A number becomes Lanes by broadcast."""
    if wanted != lanes_type or actual == lanes_type:
        return context.cast(builder, value, actual, wanted)
    number = context.cast(builder, value, actual, types.float64)
    first = builder.insert_element(VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, INDICES([0] * LANES))


def _make_lowering(parameters: tuple[Any, ...], emit: Emit) -> Emit:
    """Wrap `emit` as a Numba lowering, which first converts the arguments to these types."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        triples = zip(values, signature.args, parameters, strict=True)
        value = emit(builder, *(_convert(context, builder, *triple) for triple in triples))
        return context.get_dummy_value() if value is None else value

    return lower


def primitive(result: Any, parameters: tuple[Any, ...], emit: Emit) -> Any:
    """Return a function for kernels whose body is the LLVM instructions that `emit` adds.

    `result` and `parameters` are Numba types. There may be one to three parameters. A plain number
    may be passed for Lanes.
    """
    lower = _make_lowering(parameters, emit)
    typers: list[Callable[..., Any]] = [
        lambda _, a: (result(a), lower),
        lambda _, a, b: (result(a, b), lower),
        lambda _, a, b, c: (result(a, b, c), lower),
    ]
    return intrinsic(typers[len(parameters) - 1])


def _make_llvm_call(name: str) -> Emit:
    """Return an emitter that calls the LLVM intrinsic of this name, which must return Lanes."""

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return emit


def _rotate(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a shuffle that moves each lane down by one, and the first to the end."""
    return builder.shuffle_vector(value, value, INDICES([*range(1, LANES), 0]))


def _make_shift(places: int) -> Emit:
    """Return an emitter that moves each lane up by some places, and fills in zeros."""
    order = INDICES([index - places if index >= places else LANES for index in range(LANES)])
    return lambda builder, value: builder.shuffle_vector(value, VECTOR(None), order)


# For a small whole k, the double 2⁵² + k has k in its lowest bits. So adding this converts between
# doubles and integers. A double's exponent lies above 52 bits of fraction, with a bias of 1023.
_CARRIER = 2.0**52


def _exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit code that reads the binary exponent from the bits of positive doubles."""
    field = builder.lshr(builder.bitcast(value, BITS), BITS([52] * LANES))
    carried = builder.or_(field, builder.bitcast(VECTOR([_CARRIER] * LANES), BITS))
    return builder.fsub(builder.bitcast(carried, VECTOR), VECTOR([_CARRIER + 1022] * LANES))


def _exp2(builder: ir.IRBuilder, power: ir.Value) -> ir.Value:
    """Emit code that builds powers of two, by writing their exponent bits."""
    carried = builder.bitcast(builder.fadd(power, VECTOR([_CARRIER + 1023] * LANES)), BITS)
    return builder.bitcast(builder.shl(carried, BITS([52] * LANES)), VECTOR)


def _all_true(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
    """Emit a test of whether a mask is true in every lane."""
    byte = ir.IntType(LANES)
    return builder.icmp_unsigned("==", builder.bitcast(flags, byte), byte(-1))


def _print(builder: ir.IRBuilder, tag: ir.Value, value: ir.Value) -> None:
    """Emit a call to C's printf, with an integer and all lanes."""
    numbers = [builder.extract_element(value, ir.IntType(32)(index)) for index in range(LANES)]
    cgutils.printf(builder, "%lld:" + " %.17g" * LANES + "\n", tag, *numbers)


# broadcast(number) has that number in every lane.
broadcast = primitive(lanes_type, (lanes_type,), lambda _, value: value)
# fma(a, b, c) is a·b + c, rounded once.
fma = primitive(lanes_type, (lanes_type,) * 3, _make_llvm_call("llvm.fma.v8f64"))
sqrt = primitive(lanes_type, (lanes_type,), _make_llvm_call("llvm.sqrt.v8f64"))
absolute = primitive(lanes_type, (lanes_type,), _make_llvm_call("llvm.fabs.v8f64"))
negate = primitive(lanes_type, (lanes_type,), ir.IRBuilder.fneg)
# where(mask, a, b) is like numpy.where, and all_lanes(mask) is like numpy.all.
where = primitive(lanes_type, (mask_type, lanes_type, lanes_type), ir.IRBuilder.select)
all_lanes = primitive(types.boolean, (mask_type,), _all_true)
# get_lane(a, i) is lane i of a. with_lane(a, number, i) is a copy of a with that lane replaced.
get_lane = primitive(types.float64, (lanes_type, types.int64), ir.IRBuilder.extract_element)
with_lane = primitive(
    lanes_type, (lanes_type, types.float64, types.int64), ir.IRBuilder.insert_element
)
# Lane i of rotate_lanes(a) is lane i + 1 of a, and its last lane is the first of a.
rotate_lanes = primitive(lanes_type, (lanes_type,), _rotate)
# Lane i of shift_up_n(a) is lane i − n of a, or zero if there is none.
shift_up_1, shift_up_2, shift_up_4 = (
    primitive(lanes_type, (lanes_type,), _make_shift(n)) for n in (1, 2, 4)
)
# get_exponent(a) is the least e with a < 2ᵉ, for a > 0. exp2(e) is 2ᵉ, for a whole |e| ≤ 1022.
get_exponent = primitive(lanes_type, (lanes_type,), _exponent)
exp2 = primitive(lanes_type, (lanes_type,), _exp2)
# For debugging: print_lanes(tag, a) prints a line with an integer of your choice and all lanes.
print_lanes = primitive(types.void, (types.int64, lanes_type), _print)


def _define_operator(symbol: Any, result: Any, operand: Any, emit: Emit) -> None:
    """Define a binary operator for two operands of a type, or for one and a plain number."""

    def resolve(a: Any, b: Any) -> Any:
        is_accepted = all(kind == operand or isinstance(kind, types.Number) for kind in (a, b))
        return result if is_accepted and operand in (a, b) else None

    type_callable(symbol)(lambda _: resolve)
    for pair in ((operand, operand), (operand, types.Number), (types.Number, operand)):
        lower_builtin(symbol, *pair)(_make_lowering((operand, operand), emit))


def _make_comparison(relation: str) -> Emit:
    """Return an emitter that compares Lanes. The result is false where either is NaN."""
    return lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


for _symbols, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
):
    for _symbol in _symbols:
        _define_operator(_symbol, lanes_type, lanes_type, _emit)
_define_operator(operator.lt, mask_type, lanes_type, _make_comparison("<"))
_define_operator(operator.le, mask_type, lanes_type, _make_comparison("<="))
_define_operator(operator.gt, mask_type, lanes_type, _make_comparison(">"))
_define_operator(operator.and_, mask_type, mask_type, ir.IRBuilder.and_)
_define_operator(operator.or_, mask_type, mask_type, ir.IRBuilder.or_)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller value in each lane. Where either is NaN, return b."""
    return where(a < b, a, b)


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the greater value in each lane. Where either is NaN, return b."""
    return where(a > b, a, b)


@inline
def ldexp(value: Lanes, power: Lanes) -> Lanes:
    """Return value·2^power, even where 2^power itself is beyond the range of a double.

    A large power is applied in steps, so that only the result can overflow or underflow.
    """
    if all_lanes(absolute(power) <= 1000.0):
        return value * exp2(power)
    for _ in range(3):
        step = maximum(minimum(power, 1000.0), -1000.0)
        value, power = value * exp2(step), power - step
    return value


@inline
def sum_lanes(value: Lanes) -> Lanes:
    """Return the sum of the eight lanes, in every lane."""
    result = 0.0
    for index in range(LANES):
        result += get_lane(value, index)
    return broadcast(result)


@inline
def max_of_lanes(value: Lanes) -> Lanes:
    """Return the greatest of the eight lanes, in every lane."""
    for _ in range(LANES - 1):
        value = maximum(value, rotate_lanes(value))
    return value
