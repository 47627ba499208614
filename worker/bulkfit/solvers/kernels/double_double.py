"""Double-double arithmetic on Lanes: a number is the unevaluated sum of two doubles.

The algorithms are those of Dekker (1971) and of Hida, Li and Bailey (2001). With u = 2⁻⁵³, a
product or a reciprocal errs by a few u² of its result, and a sum by a few u² of its operands.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import types

from bulkfit.solvers.kernels.lanes import (
    Lanes,
    Mask,
    fill,
    fma,
    inline,
    lanes,
    negate,
    primitive,
    rotate,
    sqrt,
    where,
)

U2 = 2.0**-106


class DD(NamedTuple):
    hi: Lanes
    lo: Lanes


dd = types.NamedUniTuple(lanes, 2, DD)
_dds = types.CPointer(dd)
dds_at = primitive(_dds, (_dds, types.int64), lambda builder, p, i: builder.gep(p, [i]))


@inline
def exact(value: Lanes | float) -> DD:
    return DD(fill(value), fill(0.0))


@inline
def two_sum(a: Lanes, b: Lanes) -> DD:
    """a + b, exactly."""
    hi = a + b
    b_part = hi - a
    return DD(hi, (a - (hi - b_part)) + (b - b_part))


@inline
def normalised(a: DD) -> DD:
    hi = a.hi + a.lo
    return DD(hi, a.lo - (hi - a.hi))


@inline
def loose_add(a: DD, b: DD) -> DD:
    """A sum whose low word is left to grow, for short chains that end in a normalisation."""
    high = two_sum(a.hi, b.hi)
    return DD(high.hi, high.lo + (a.lo + b.lo))


@inline
def loose_mul(a: DD, b: DD) -> DD:
    hi = a.hi * b.hi
    return DD(hi, fma(a.lo, b.hi, fma(a.hi, b.lo, fma(a.hi, b.hi, negate(hi)))))


@inline
def add(a: DD, b: DD) -> DD:
    # The full two_sum makes adding zero the identity, bit for bit, which padding relies on.
    rough = loose_add(a, b)
    return two_sum(rough.hi, rough.lo)


@inline
def mul(a: DD, b: DD) -> DD:
    return normalised(loose_mul(a, b))


@inline
def minus(a: DD) -> DD:
    return DD(negate(a.hi), negate(a.lo))


@inline
def mul_add(a: DD, b: DD, c: DD) -> DD:
    return add(loose_mul(a, b), c)


@inline
def scaled(a: DD, power_of_two: Lanes) -> DD:
    return DD(a.hi * power_of_two, a.lo * power_of_two)


@inline
def reciprocal(a: DD) -> DD:
    guess = 1.0 / a.hi
    shortfall = fma(negate(a.lo), guess, fma(negate(a.hi), guess, 1.0))
    return normalised(DD(guess, guess * shortfall))


@inline
def root(a: DD) -> DD:
    guess = sqrt(a.hi)
    correction = (fma(negate(guess), guess, a.hi) + a.lo) / (guess + guess)
    return DD(guess, where(guess > 0.0, correction, 0.0))


@inline
def choose(condition: Mask, a: DD, b: DD) -> DD:
    return DD(where(condition, a.hi, b.hi), where(condition, a.lo, b.lo))


@inline
def rotated(a: DD) -> DD:
    return DD(rotate(a.hi), rotate(a.lo))
