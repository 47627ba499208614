"""Two-sided p-values and critical values of Student's t distribution.

SciPy has these, but importing it takes as long as reading 200,000 fits.

For a whole number f of degrees of freedom, let a = f/2 and let d be the density at t. The
probability beyond ±t is then either of

    1 − 2·d·t·F(1, a + ½; 3/2; t²/(f + t²))     a power series, used for small t
    2·d·(1/t + t/f)·F(1, ½; a + 1; −f/t²)       Gauss's continued fraction, used otherwise

where F is the hypergeometric function. All the terms of both are positive, so nothing cancels. The
number of terms depends on t and f alone, so a result does not depend on the rest of the array.
"""

from __future__ import annotations

import math

import numpy as np

from bulkfit.solvers.batch import Floats

_INFINITE_FREEDOM = 1e30  # with this many degrees of freedom, t is normally distributed
# From each t² on, this many terms of the continued fraction are enough for any f.
_FRACTION_DEPTHS = {0: 104, 9: 54, 25: 28, 100: 14}
_SERIES_TERMS = 60
_SERIES_LIMIT = 4  # the series is used where t² is below both this and f
_MAX_NEWTON_STEPS = 100
# A step in log t below this ends the search; the error is about its square.
_NEWTON_TOLERANCE = 1e-9
_BLOCK_VALUES = 1 << 14  # values computed together, few enough to stay in the CPU cache
# The density at zero, for 1 to 199 degrees of freedom.
_DENSITIES_AT_ZERO = np.array(
    [math.gamma((f + 1) / 2) / math.gamma(f / 2) / math.sqrt(math.pi * f) for f in range(1, 200)]
)


def compute_p_values(t: Floats, freedom: Floats) -> Floats:
    """Return the two-sided p-value of each t, or NaN unless t is finite and `freedom` > 0."""
    t, f = np.broadcast_arrays(abs(t), np.minimum(freedom, _INFINITE_FREEDOM))
    p = np.full(t.shape, np.nan)
    is_defined = np.isfinite(t) & (f > 0)
    t, f = t[is_defined], f[is_defined]
    with np.errstate(all="ignore"):
        for first in range(0, len(t), _BLOCK_VALUES):
            block = slice(first, first + _BLOCK_VALUES)
            t[block] = _compute_tails(t[block], f[block])
    p[is_defined] = t
    return p


def t_critical(level: float, freedom: Floats) -> Floats:
    """Return the t for which the probability between −t and t is `level`, for each `freedom`.

    Newton's method finds it, on log p against log t. That curve is concave, so the method
    converges.
    """
    f, which = np.unique(np.minimum(freedom, _INFINITE_FREEDOM), return_inverse=True)
    t = np.where(f > 0, 2.0, np.nan)
    pending = np.flatnonzero(f > 0)
    for _ in range(_MAX_NEWTON_STEPS):
        t_pending, f_pending = t[pending], f[pending]
        p = _compute_tails(t_pending, f_pending)
        step = (
            np.log(p / (1 - level)) * p / (2 * t_pending * _compute_density(t_pending, f_pending))
        )
        t[pending] *= np.exp(step.clip(-1, 1))
        pending = pending[abs(step) > _NEWTON_TOLERANCE]
        if not len(pending):
            break
    return t[which]


def _compute_tails(t: Floats, f: Floats) -> Floats:
    """Return the probability beyond ±t, for finite t ≥ 0 and f > 0."""
    square, p = t * t, 2 * _compute_density(t, f)
    # Method 0 is the series. The others are the continued fraction, at each of its depths.
    uses_series = square < np.minimum(f, _SERIES_LIMIT)
    methods = np.where(uses_series, 0, np.searchsorted([*_FRACTION_DEPTHS], square, "right"))
    for method, depth in enumerate([None, *_FRACTION_DEPTHS.values()]):
        rows = np.flatnonzero(methods == method)
        if not len(rows):
            continue
        t_rows, f_rows = t[rows], f[rows]
        if depth is None:
            series = _sum_series(f_rows / 2, t_rows * t_rows / (f_rows + t_rows * t_rows))
            p[rows] = 1 - p[rows] * t_rows * series
        else:
            fraction = _evaluate_fraction(f_rows / 2, f_rows / (t_rows * t_rows), depth)
            p[rows] *= (1 / t_rows + t_rows / f_rows) / fraction
    return p


def _sum_series(a: Floats, y: Floats) -> Floats:
    """Return F(1, a + ½; 3/2; y), by its power series."""
    total = np.ones(len(y))
    for n in reversed(range(_SERIES_TERMS)):
        total *= (a + (n + 0.5)) * y
        total *= 1 / (n + 1.5)
        total += 1
    return total


def _evaluate_fraction(a: Floats, z: Floats, depth: int) -> Floats:
    """Return 1 / F(1, ½; a + 1; −z), by `depth` terms of its continued fraction."""
    rest, term = a + depth, np.empty(len(z))
    for n in range(depth, 0, -1):  # rest = a + n − 1 + z·(n/2)·(a + (n − 1)/2) / rest
        np.add(a, (n - 1) / 2, term)
        term *= z
        term *= n / 2
        term /= rest
        np.add(a, n - 1, rest)
        rest += term
    return rest / a


def _compute_density(t: Floats, f: Floats) -> Floats:
    """Return the probability density at t, for f degrees of freedom."""
    at_zero = _DENSITIES_AT_ZERO[np.minimum(f, len(_DENSITIES_AT_ZERO)).astype(int) - 1]
    if len(large := np.flatnonzero(f > len(_DENSITIES_AT_ZERO))):  # by Stirling's series
        r = 1 / f[large]
        at_zero[large] = np.exp(-r / 4 + r**3 / 24 - r**5 / 20) / math.sqrt(2 * math.pi)
    density: Floats = at_zero * np.exp(-(f + 1) / 2 * np.log1p(t * t / f))
    return density
