"""The memory layout on which Python and the compiled kernels agree.

A kernel cannot take Python objects. It takes numbers and the addresses of arrays, grouped into the
named tuples at the end of this file. `native.call` packs their fields in order, eight bytes each,
and `kernels.entry` unpacks them by their annotations. Nothing checks that the two match.

The constants name the rows of the tables that the kernels fill, and the parts of a stored curve.
Any edit to this file makes every kernel compile again.
"""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

IntOrArray = TypeVar("IntOrArray", int, np.ndarray)

# Python passes a C-contiguous array of this dtype, and the kernel gets its address.
Doubles: TypeAlias = Annotated[Any, "float64"]
Integers: TypeAlias = Annotated[Any, "int64"]
Bytes: TypeAlias = Annotated[Any, "int8"]

LANES = 8  # doubles in a SIMD vector
MAX_TERMS = 31  # coefficients of a polynomial of the highest degree allowed

# A series of up to this many rows is "short", and takes one lane. A longer one is striped across
# all lanes. That depends on its length alone, so its fit does not depend on the other series.
MAX_SHORT_LENGTH = 1024

# What a batch's column `w` holds. REWEIGHT is like WEIGHT, but a row of weight zero still counts
# towards n and the range of x. All the rounds of a robust fit then scale x in the same way.
UNWEIGHTED, WEIGHT, SIGMA, REWEIGHT = range(4)

# The rows of the summary table, which the fitting kernels fill. It has a column for each series.
# `fallback.solve` reads INVALID_WEIGHT to ERROR_BOUND as one slice, and `kernels.diagnose` blanks
# the rows from RSS on where a fit failed, so the order matters.
SUMMARY_ROWS = 11
(
    N,  # the number of usable rows
    INVALID_WEIGHT,  # 1 if a weight is negative or a sigma is not positive, else 0
    OUT_OF_RANGE,  # 1 if a coefficient overflows or underflows float64, else 0
    ERROR_BOUND,  # bounds the worst coefficient's relative error; infinite after a breakdown
    X_MIN,
    X_MAX,
    RSS,
    RESIDUAL_NORM,  # √rss, which stays in range where rss does not
    MAX_RESIDUAL,
    R2,
    CONDITION,
) = range(SUMMARY_ROWS)

# Rounding to a double, and a comparison with the rounded exact answer, add this to ERROR_BOUND.
FINAL_ROUNDING = 2.3e-16

# The rows of the two tables that `kernels.diagnose` fills, with a column for each series.
MEASURE_ROWS = 4
RESIDUAL_SD, ADJUSTED_R2, AIC, BIC = range(MEASURE_ROWS)
COUNT_ROWS = 5
(
    USED,  # rows in the fit
    DROPPED,  # rows left out
    DOWNWEIGHTED,  # rows that a robust fit treats as outliers
    DIGITS,  # correct digits, by the error bound
    TERMS,  # free coefficients, or 0 if there is no fit
) = range(COUNT_ROWS)

# The rows of the scatter table, in which a robust fit describes its residuals. It has a column for
# each series. `kernels.reweight` defines the scale and ψ.
SCATTER_ROWS = 6
(
    ROBUST_SCALE,
    WEIGHT_CHANGE,  # the greatest change of a weight in the last round
    OUTLIERS,  # the number of points more than k scales from the curve
    SUM_PSI_SQUARED,  # Σ ψ²
    MEAN_PSI_PRIME,  # mean(ψ')
    MEAN_PSI_PRIME_SQUARED,  # mean(ψ'²)
) = range(SCATTER_ROWS)

# A curve is the scaled form of a fit with p free coefficients c, as a row of doubles. Let
# t = (x − CENTRE)·X_SCALE. Let g = x − ANCHOR for a fit through a fixed point, whose x is ANCHOR.
# For any other fit, ANCHOR is NaN and g = 1. Then:
#
#     value = Y_OFFSET + g·Σₖ cₖ tᵏ        standard error = STDERR_SCALE·|g|·‖Fᵀ(1, t, t², …)‖
#
# F is an upper triangle, a factor of the covariance of c. Both are double-doubles, each of which is
# the sum of a high and a low word. After the header come the high words of c, its low words, the
# high words of F column by column, and its low words.
#
# Databases hold curves, so this layout is frozen.
CURVE_HEADER = 5
CENTRE, X_SCALE, Y_OFFSET, ANCHOR, STDERR_SCALE = range(CURVE_HEADER)


def curve_length(terms: IntOrArray) -> IntOrArray:
    """Return the number of doubles in a curve with this many free coefficients."""
    length: IntOrArray = CURVE_HEADER + 2 * terms + terms * (terms + 1)
    return length


class Status(IntEnum):
    """How the fit of a series ended. Users see both the names and the numbers, so neither changes.

    `batch_fits.STATUS_MESSAGES` explains each.
    """

    ok = 0
    too_few_points = 1
    rank_deficient = 2
    invalid_weight = 3
    ill_conditioned = 4
    out_of_range = 5
    not_converged = 6


class BatchView(NamedTuple):
    """The points of a `Batch`. Every kernel but `diagnose` and `differentiate` takes this."""

    x: Doubles
    y: Doubles
    w: Doubles  # not read if `weighting` is UNWEIGHTED
    offsets: Integers  # series i is the rows from offsets[i] up to offsets[i + 1]
    shared_x: bool  # whether x has the length of one series, and serves them all
    weighting: int  # UNWEIGHTED, WEIGHT, SIGMA or REWEIGHT
    anchor_x: float  # the fixed point that every curve passes through, or NaN
    anchor_y: float
    # If a mapped file holds the points, these let a kernel release its pages. Else they are zero.
    madvise: int  # the address of the C library's function
    mapping: int  # the address of the mapping
    mapping_length: int  # in bytes


class SolutionTables(NamedTuple):
    """The arrays of `Solutions`. `normal`, `givens` and `refined` fill them for `diagnose`."""

    series_count: int
    width: int  # columns of coefficients, stderr and misfits
    curve_width: int  # columns of curves
    summary: Doubles  # a column for each series; the tables below have a row for each
    coefficients: Doubles
    stderr: Doubles
    curves: Doubles
    misfits: Doubles  # not written unless `wants_misfits`
    wants_misfits: bool


class DiagnosisInput(NamedTuple):
    """What the `diagnose` kernel reads besides the `SolutionTables`."""

    offsets: Integers  # the batch's offsets
    status: Bytes  # each series' `Status`
    degree: Integers  # each series' degree
    intercepts: int  # 1, or 0 for fits through a fixed point
    is_weighted: bool
    log_weights: Doubles  # Σ log w of each series; not read unless `is_weighted`
    is_robust: bool
    scatter: Doubles  # the scatter table; not read unless `is_robust`


class DiagnosisTables(NamedTuple):
    """The tables that the `diagnose` kernel fills, with a column for each series."""

    measures: Doubles  # the rows RESIDUAL_SD to BIC
    counts: Integers  # the rows USED to TERMS


class CurvesView(NamedTuple):
    """The arrays of `Curves`, which the `evaluate` kernel reads."""

    words: Doubles  # a row for each curve
    width: int  # columns of words
    terms: Integers  # the number of free coefficients of each curve
    is_guarded: bool  # whether a value that is lost to cancellation becomes NaN


class CurvePairs(NamedTuple):
    """The work of the `evaluate` kernel: curve `curves[i]` at the points of series `series[i]`."""

    length: int  # the length of both arrays
    series: Integers
    curves: Integers


class EvaluationOutput(NamedTuple):
    """The arrays that the `evaluate` kernel fills, with an entry for each row of the batch."""

    subtracts_y: bool
    values: Doubles  # curve(x), or curve(x) − y if `subtracts_y`
    wants_errors: bool
    errors: Doubles  # the standard error of curve(x); not written unless `wants_errors`


class RobustLoss(NamedTuple):
    """The loss function of a robust fit, for the `reweight` and `warm_start` kernels."""

    is_tukey: bool  # Tukey's biweight, or else Huber's loss
    k: float  # the tuning constant
    tolerance: float  # a fit has converged when no weight changes by more than this
    max_rounds: int


class ReweightArrays(NamedTuple):
    """The arrays that the `reweight` kernel reads and writes in one round of a robust fit."""

    series_count: int
    residuals: Doubles  # each row's residual from the last fit
    weights: Doubles  # each row's weight: the user's weight times the robust one
    workspace: Doubles  # as long as the longest series
    scatter: Doubles  # the scatter table


class WindowRanges(NamedTuple):
    """The windows that the `moving_window` kernel fits.

    Window i holds the points from starts[i] up to ends[i]. Neither array may ever decrease.
    """

    length: int  # the length of starts, ends and rows
    starts: Integers
    ends: Integers
    rows: Integers  # the row of `WindowTables` that gets each window's fit
    about: Doubles  # for each such row, the x about which the polynomial is expanded


class WindowTables(NamedTuple):
    """The arrays that the `moving_window` kernel fills, with a row for each point."""

    coefficients: Doubles
    stderr: Doubles
    rss: Doubles
    r2: Doubles
    # A bound on the worst coefficient's relative error. It is infinite after a breakdown, and NaN
    # where y is constant or varies too little to tell.
    error_bound: Doubles
