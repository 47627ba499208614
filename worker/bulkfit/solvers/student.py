"""Student's t distribution. Importing scipy for it takes as long as reading 200,000 fits.

With f whole degrees of freedom, a = f/2 and d the density at t, the two tails beyond ±t hold

    1 − 2·d·t·F(1, a + ½; 3/2; t²/(f + t²))     a power series, for small t
    2·d·(1/t + t/f)·F(1, ½; a + 1; −f/t²)       Gauss's continued fraction, for the others

where F is the hypergeometric function. All the terms of both are positive, so nothing cancels. How
many are taken depends on t and f alone, so a value does not depend on its neighbours.
"""

from __future__ import annotations

import math

import numpy as np

from bulkfit.solvers.batch import Floats

_NORMAL = 1e30  # degrees of freedom that stand for infinitely many
# From which t² on how many terms are enough, whatever f is.
_DEPTHS = {0: 104, 9: 54, 25: 28, 100: 14}
_SERIES_TERMS = 60
_AT_ONCE = 1 << 14  # values, which then stay in the cache
# The density at zero, for 1 to 199 degrees of freedom.
_PEAKS = np.array(
    [math.gamma((f + 1) / 2) / math.gamma(f / 2) / math.sqrt(math.pi * f) for f in range(1, 200)]
)


def tails(t: Floats, freedom: Floats) -> Floats:
    """The two-sided p-value. NaN without t, or without a degree of freedom."""
    t, f = np.broadcast_arrays(abs(t), np.minimum(freedom, _NORMAL))
    found = np.full(t.shape, np.nan)
    known = np.isfinite(t) & (f > 0)
    t, f = t[known], f[known]
    with np.errstate(all="ignore"):
        for first in range(0, len(t), _AT_ONCE):
            own = slice(first, first + _AT_ONCE)
            t[own] = _tails(t[own], f[own])
    found[known] = t
    return found


def t_critical(level: float, freedom: Floats) -> Floats:
    """The t such that this share lies between ±t.

    Newton's method finds it, on log p against log t. That curve is concave, so it converges.
    """
    f, which = np.unique(np.minimum(freedom, _NORMAL), return_inverse=True)
    t = np.where(f > 0, 2.0, np.nan)
    open_ = np.flatnonzero(f > 0)
    for _ in range(100):
        here, own = t[open_], f[open_]
        p = _tails(here, own)
        step = np.log(p / (1 - level)) * p / (2 * here * _density(here, own))
        t[open_] *= np.exp(step.clip(-1, 1))
        if not len(open_ := open_[abs(step) > 1e-9]):
            break
    return t[which]


def _tails(t: Floats, f: Floats) -> Floats:
    square, found = t * t, 2 * _density(t, f)
    kinds = np.where(square < np.minimum(f, 4), 0, np.searchsorted([*_DEPTHS], square, "right"))
    for kind, depth in enumerate([None, *_DEPTHS.values()]):
        if not len(own := np.flatnonzero(kinds == kind)):
            continue
        s, g = t[own], f[own]
        if depth is None:
            found[own] = 1 - found[own] * s * _series(g / 2, s * s / (g + s * s))
        else:
            found[own] *= (1 / s + s / g) / _fraction(g / 2, g / (s * s), depth)
    return found


def _series(a: Floats, y: Floats) -> Floats:
    total = np.ones(len(y))
    for n in reversed(range(_SERIES_TERMS)):
        total *= (a + (n + 0.5)) * y
        total *= 1 / (n + 1.5)
        total += 1
    return total


def _fraction(a: Floats, z: Floats, depth: int) -> Floats:
    """1 / F(1, ½; a + 1; −z)."""
    rest, term = a + depth, np.empty(len(z))
    for n in range(depth, 0, -1):  # rest = a + n − 1 + z·(n/2)·(a + (n − 1)/2) / rest
        np.add(a, (n - 1) / 2, term)
        term *= z
        term *= n / 2
        term /= rest
        np.add(a, n - 1, rest)
        rest += term
    return rest / a


def _density(t: Floats, f: Floats) -> Floats:
    peaks = _PEAKS[np.minimum(f, len(_PEAKS)).astype(int) - 1]
    if len(large := np.flatnonzero(f > len(_PEAKS))):  # by Stirling's series
        r = 1 / f[large]
        peaks[large] = np.exp(-r / 4 + r**3 / 24 - r**5 / 20) / math.sqrt(2 * math.pi)
    density: Floats = peaks * np.exp(-(f + 1) / 2 * np.log1p(t * t / f))
    return density
