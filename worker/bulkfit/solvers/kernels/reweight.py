"""The kernel that turns residuals into new weights, in iteratively reweighted least squares.

With residuals r and the user's weights w, let scale = median|√w·r| / Φ⁻¹(¾) and z = √w·r / scale.
For |z| ≤ k, the tuning constant, and then for |z| > k, the robust weights are:

    Huber    1, then k/|z|             ψ' = 1, then 0
    Tukey    (1 − (z/k)²)², then 0     ψ' = (1 − (z/k)²)·(1 − 5(z/k)²), then 0

ψ = z·weight is the influence function, from which `solvers.robust` computes standard errors.
"""

from __future__ import annotations

from math import inf, isfinite, nan, sqrt

from bulkfit.solvers import layout
from bulkfit.solvers.kernels.jit import inline, routine
from bulkfit.solvers.kernels.memory import Pointer, doubles_at
from bulkfit.solvers.layout import UNWEIGHTED, BatchView, Integers, ReweightArrays, RobustLoss

NORMAL_QUARTILE = 0.6744897501960817  # Φ⁻¹(¾)
EPSILON = 2.0**-52  # the relative spacing of doubles


@routine
def _select(values: Pointer, count: int, rank: int) -> float:
    """Return the value of this rank, by quickselect. No greater value is left before it."""
    low, high = 0, count - 1
    seed = 1
    while low < high:
        seed = seed * 48271 % 2147483647  # the MINSTD random number generator
        pivot = values[low + seed % (high - low + 1)]
        # Move the smaller values to the front, and then the equal ones. Neither sweep has a branch
        # for the processor to mispredict.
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
    """Return the median of the first `count` values, which are reordered."""
    upper = _select(values, count, count // 2)
    if count % 2:
        return upper
    lower = values[0]
    for index in range(count // 2):
        lower = max(lower, values[index])
    return 0.5 * lower + 0.5 * upper  # type: ignore[no-any-return]


def kernel(
    batch: BatchView, selected: Integers, count: int, loss: RobustLoss, arrays: ReweightArrays
) -> None:
    """Compute new weights for `count` selected series, and fill their columns of the scatter table.

    An unusable row gets NaN as its weight and as its residual.
    """
    series_count, residuals, weights, workspace, scatter = arrays
    y, prior, has_prior, offsets = batch.y, batch.w, batch.weighting != UNWEIGHTED, batch.offsets
    is_tukey, k = loss.is_tukey, loss.k
    for index in range(count):
        series = selected[index]
        start, end = offsets[series], offsets[series + 1]
        n, min_median = 0, inf
        for row in range(start, end):
            w = prior[row] if has_prior else 1.0
            if isfinite(residuals[row]) and isfinite(w) and w > 0.0:
                # A residual counts as no less than the rounding of its y. Otherwise, if most points
                # lay on the curve, the scale would be zero and mere rounding would make outliers.
                workspace[n] = sqrt(w) * max(abs(residuals[row]), EPSILON * abs(y[row]))
                n += 1
                size = min(abs(y[row]), 1.0) if y[row] else 1.0  # a y of zero suggests no size
                min_median = min(min_median, sqrt(w) * EPSILON * size)
            else:
                residuals[row] = weights[row] = nan
        scale = max(_median(workspace, n), min_median) / NORMAL_QUARTILE

        max_change = outliers = sum_psi_squared = sum_psi_prime = sum_psi_prime_squared = 0.0
        for row in range(start, end):
            if not isfinite(residuals[row]):
                continue
            w = prior[row] if has_prior else 1.0
            distance = sqrt(w) * abs(residuals[row])
            z = distance / scale if distance > 0.0 else 0.0
            if z > k:
                weight, psi_prime = 0.0 if is_tukey else k / z, 0.0
                sum_psi_squared += 0.0 if is_tukey else k * k
                outliers += 1.0
            else:
                ratio_squared = (z / k) ** 2 if is_tukey else 0.0
                weight = (1.0 - ratio_squared) ** 2
                psi_prime = (1.0 - ratio_squared) * (1.0 - 5.0 * ratio_squared)
                sum_psi_squared += (z * weight) ** 2
            # Even a point of tiny weight pulls on a Huber fit, so there the relative change counts.
            change = abs(weight - weights[row] / w)
            max_change = max(max_change, change if is_tukey else change / weight)
            weights[row] = w * weight
            sum_psi_prime += psi_prime
            sum_psi_prime_squared += psi_prime * psi_prime

        column = doubles_at(scatter, series)
        column[layout.ROBUST_SCALE * series_count] = scale
        column[layout.WEIGHT_CHANGE * series_count] = max_change
        column[layout.OUTLIERS * series_count] = outliers
        column[layout.SUM_PSI_SQUARED * series_count] = sum_psi_squared
        column[layout.MEAN_PSI_PRIME * series_count] = sum_psi_prime / n
        column[layout.MEAN_PSI_PRIME_SQUARED * series_count] = sum_psi_prime_squared / n
