"""One round of iteratively reweighted least squares: from residuals to new weights.

With z = √w·r / scale, and scale = median|√w·r| / Φ⁻¹(¾):

    Huber   weight = min(1, k/|z|)            ψ' = 1 within k, else 0
    Tukey   weight = (1 − (z/k)²)² within k    ψ' = (1 − (z/k)²)·(1 − 5(z/k)²) within k
"""

from __future__ import annotations

from math import inf, isfinite, nan, sqrt

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.lanes import Pointer, at, inline, routine
from bulkfit.solvers.layout import UNWEIGHTED, Integers, Loss, Points, Round

NORMAL_QUARTILE = 0.6744897501960817


@routine
def _select(values: Pointer, count: int, rank: int) -> float:
    """Quickselect: reorder the values around the one of this rank, and return it."""
    low, high = 0, count - 1
    seed = 1
    while low < high:
        seed = seed * 48271 % 2147483647
        pivot = values[low + seed % (high - low + 1)]
        # Two sweeps without a branch to mispredict: the smaller values first, then the equal ones.
        below = low
        for index in range(low, high + 1):
            value = values[index]
            values[index], values[below] = values[below], value
            below += value < pivot
        if rank < below:
            high = below - 1
            continue
        low = below
        for index in range(below, high + 1):
            value = values[index]
            values[index], values[low] = values[low], value
            low += value == pivot
        if rank < low:
            break
    return values[rank]  # type: ignore[no-any-return]


@inline
def _median(values: Pointer, count: int) -> float:
    upper = _select(values, count, count // 2)
    if count % 2:
        return upper
    lower = values[0]
    for index in range(count // 2):
        lower = max(lower, values[index])
    return 0.5 * lower + 0.5 * upper  # type: ignore[no-any-return]


def kernel(batch: Points, chosen: Integers, count: int, loss: Loss, arrays: Round) -> None:
    """Overwrite the chosen series' `weights`, with NaN for a dropped row, and their `scatter`."""
    series_count, residuals, weights, work, scatter = arrays
    y, prior, has_prior, offsets = batch.y, batch.w, batch.weighting != UNWEIGHTED, batch.offsets
    redescends, k = loss.redescends, loss.k
    for index in range(count):
        series = chosen[index]
        start, end = offsets[series], offsets[series + 1]
        n, finest = 0, inf
        for row in range(start, end):
            w = prior[row] if has_prior else 1.0
            if isfinite(residuals[row]) and isfinite(w) and w > 0.0:
                # Where most points lie on the curve, the scale would shrink to nothing, and take
                # the points that are off by their own rounding for outliers.
                work[n] = sqrt(w) * max(abs(residuals[row]), 2.0**-52 * abs(y[row]))
                n += 1
                size = min(abs(y[row]), 1.0) if y[row] else 1.0  # a zero has no rounding to go by
                finest = min(finest, sqrt(w) * 2.0**-52 * size)
            else:
                residuals[row] = weights[row] = nan
        scale = max(_median(work, n), finest) / NORMAL_QUARTILE

        movement = beyond = psi_squared = slopes = slope_squares = 0.0
        for row in range(start, end):
            if not isfinite(residuals[row]):
                continue
            w = prior[row] if has_prior else 1.0
            distance = sqrt(w) * abs(residuals[row])
            z = distance / scale if distance > 0.0 else 0.0
            if z > k:
                weight, slope = 0.0 if redescends else k / z, 0.0
                psi_squared += 0.0 if redescends else k * k
                beyond += 1.0
            else:
                near = (z / k) ** 2 if redescends else 0.0
                weight, slope = (1.0 - near) ** 2, (1.0 - near) * (1.0 - 5.0 * near)
                psi_squared += (z * weight) ** 2
            # However light, a point pulls on a Huber fit, so there the relative change counts.
            change = abs(weight - weights[row] / w)
            movement = max(movement, change if redescends else change / weight)
            weights[row] = w * weight
            slopes, slope_squares = slopes + slope, slope_squares + slope * slope

        column = at(scatter, series)
        column[layout.SCALE * series_count] = scale
        column[layout.MOVEMENT * series_count] = movement
        column[layout.BEYOND * series_count] = beyond
        column[layout.PSI_SQUARED * series_count] = psi_squared
        column[layout.SLOPE * series_count] = slopes / n
        column[layout.SLOPE_SQUARED * series_count] = slope_squares / n
