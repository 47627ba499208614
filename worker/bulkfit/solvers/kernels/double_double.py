"""Double-double arithmetic, which holds a number as the sum of two doubles, for about 32 digits.

The algorithms are those of Dekker (1971) and of Hida, Li and Bailey (2001). With u = 2⁻⁵³, a
product or a reciprocal errs by a few u² of its result, and a sum by a few u² of its operands.

Every function works on eight numbers at once, one in each lane. A number is normalised if its low
word is within the rounding of its high word. The `loose_` functions save time by not normalising.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.jit import inline
from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Mask,
    broadcast,
    fma,
    lanes_type,
    negate,
    rotate_lanes,
    sqrt,
    where,
)
from bulkfit.solvers.kernels.memory import make_pointer_offset

U2 = 2.0**-106  # u², the unit roundoff of a double-double


class DD(NamedTuple):
    """A double-double in each lane. Its value is hi + lo: the high word plus the low word."""

    hi: Lanes
    lo: Lanes


dd_type = types.NamedUniTuple(lanes_type, 2, DD)
# dds_at(pointer, i) points to pointer[i], in an array of double-doubles.
dds_at = make_pointer_offset(types.CPointer(dd_type))


@inline
def to_dd(value: Lanes | float) -> DD:
    """Convert a double to a double-double."""
    return DD(broadcast(value), broadcast(0.0))


@inline
def two_sum(a: Lanes, b: Lanes) -> DD:
    """Return a + b exactly, as the rounded sum and its rounding error."""
    hi = a + b
    b_part = hi - a
    return DD(hi, (a - (hi - b_part)) + (b - b_part))


@inline
def normalise(a: DD) -> DD:
    """Return the same number with as much as possible in the high word. Needs |hi| ≥ |lo|."""
    hi = a.hi + a.lo
    return DD(hi, a.lo - (hi - a.hi))


@inline
def loose_add(a: DD, b: DD) -> DD:
    """Return a + b, not normalised. Use it in short chains that end in a normalisation."""
    high = two_sum(a.hi, b.hi)
    return DD(high.hi, high.lo + (a.lo + b.lo))


@inline
def loose_mul(a: DD, b: DD) -> DD:
    """Return a·b, not normalised."""
    hi = a.hi * b.hi
    return DD(hi, fma(a.lo, b.hi, fma(a.hi, b.lo, fma(a.hi, b.hi, negate(hi)))))


@inline
def add(a: DD, b: DD) -> DD:
    """Return a + b."""
    # With the full two_sum, adding zero changes no bit. Rows of padding rely on that.
    rough = loose_add(a, b)
    return two_sum(rough.hi, rough.lo)


@inline
def mul(a: DD, b: DD) -> DD:
    """Return a·b."""
    return normalise(loose_mul(a, b))


@inline
def neg(a: DD) -> DD:
    """Return −a."""
    return DD(negate(a.hi), negate(a.lo))


@inline
def mul_add(a: DD, b: DD, c: DD) -> DD:
    """Return a·b + c."""
    return add(loose_mul(a, b), c)


@inline
def mul_power_of_two(a: DD, power_of_two: Lanes) -> DD:
    """Return a times a power of two, which needs no rounding."""
    return DD(a.hi * power_of_two, a.lo * power_of_two)


@inline
def reciprocal(a: DD) -> DD:
    """Return 1/a, by one step of Newton's method from the reciprocal of the high word."""
    guess = 1.0 / a.hi
    shortfall = fma(negate(a.lo), guess, fma(negate(a.hi), guess, 1.0))
    return normalise(DD(guess, guess * shortfall))


@inline
def dd_sqrt(a: DD) -> DD:
    """Return √a, by one step of Newton's method from the root of the high word."""
    guess = sqrt(a.hi)
    correction = (fma(negate(guess), guess, a.hi) + a.lo) / (guess + guess)
    return DD(guess, where(guess > 0.0, correction, 0.0))


@inline
def dd_where(condition: Mask, a: DD, b: DD) -> DD:
    """Return a in the lanes where the condition holds, and b in the others."""
    return DD(where(condition, a.hi, b.hi), where(condition, a.lo, b.lo))


@inline
def dd_rotate(a: DD) -> DD:
    """Move each lane down by one, and the first to the end."""
    return DD(rotate_lanes(a.hi), rotate_lanes(a.lo))
