"""The memory layout on which Python and the compiled kernels agree."""

from enum import IntEnum
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

Count = TypeVar("Count", int, np.ndarray)

# An array to Python, and its address to a kernel.
Doubles: TypeAlias = Annotated[Any, "float64"]
Integers: TypeAlias = Annotated[Any, "int64"]
Bytes: TypeAlias = Annotated[Any, "int8"]

LANES = 8
MAX_TERMS = 31

# A longer series is dealt out to all the lanes. That depends on its own length alone, so its fit
# does not depend on its neighbours.
LONGEST_IN_ONE_LANE = 1024

# What the third column holds. REWEIGHT is WEIGHT, except that a row of weight zero still counts
# towards n and the range of x, so that all the rounds of a robust fit share one scaled form.
UNWEIGHTED, WEIGHT, SIGMA, REWEIGHT = range(4)

# Rows of the summary, which has one column a series.
SUMMARY_ROWS = 11
(
    N,
    INVALID_WEIGHT,
    OUT_OF_RANGE,
    ERROR,  # bound on the worst coefficient's relative error; infinite if the solve broke down
    X_MIN,
    X_MAX,
    RSS,
    RESIDUAL_NORM,  # √rss, which stays in range where rss does not
    MAX_RESIDUAL,
    R2,
    CONDITION,
) = range(SUMMARY_ROWS)

# Rounding to a double, and a comparison with the rounded exact answer, add this to ERROR.
FINAL_ROUNDING = 2.3e-16

# Rows of the two tables of a diagnosis.
MEASURES, COUNTS = 4, 5
RESIDUAL_SD, ADJUSTED_R2, AIC, BIC = range(MEASURES)
USED, DROPPED, DOWNWEIGHTED, DIGITS, TERMS = range(COUNTS)

# A curve is the scaled form of a fit with p free coefficients. With t = (x − CENTRE)·X_SCALE, and
# g = x − ANCHOR, or 1 where ANCHOR is NaN:
#
#     value = Y_OFFSET + g·Σₖ cₖ tᵏ        standard error = SPREAD·|g|·‖Fᵀ(1, t, t², …)‖
#
# After the header come the high words of c, its low words, the high words of the upper triangle F
# column by column, and its low words. Databases hold curves, so this layout is frozen.
CURVE_HEADER = 5
CENTRE, X_SCALE, Y_OFFSET, ANCHOR, SPREAD = range(CURVE_HEADER)

# Rows of the scatter that a robust round reports, again one column a series.
SCATTER_ROWS = 6
SCALE, MOVEMENT, BEYOND, PSI_SQUARED, SLOPE, SLOPE_SQUARED = range(SCATTER_ROWS)


def curve_length(terms: Count) -> Count:
    length: Count = CURVE_HEADER + 2 * terms + terms * (terms + 1)
    return length


class Status(IntEnum):
    ok = 0
    too_few_points = 1
    rank_deficient = 2
    invalid_weight = 3
    ill_conditioned = 4
    out_of_range = 5
    not_converged = 6


class Points(NamedTuple):
    """A `Batch`, as a kernel takes it."""

    x: Doubles
    y: Doubles
    w: Doubles
    offsets: Integers
    shared_x: bool
    weighting: int
    anchor_x: float  # with anchor_y, the point that every curve passes through; or NaN
    anchor_y: float
    madvise: int  # the address of that function, and the file mapping to call it on; or zeros
    mapping: int
    mapping_length: int


class Tables(NamedTuple):
    """`Solutions`, as a kernel fills them."""

    series: int
    width: int  # of coefficients, stderr and misfits
    curve_width: int
    summary: Doubles
    coefficients: Doubles
    stderr: Doubles
    curves: Doubles
    misfits: Doubles
    wants_misfits: bool


class Outcome(NamedTuple):
    """What a diagnosis needs besides the tables."""

    offsets: Integers
    status: Bytes
    degree: Integers
    intercepts: int  # 1, or 0 through a fixed point
    is_weighted: bool
    log_weights: Doubles  # Σ log w of each series
    is_robust: bool
    scatter: Doubles


class Diagnosis(NamedTuple):
    measures: Doubles
    counts: Integers


class Stored(NamedTuple):
    """`Curves`, as a kernel takes them."""

    words: Doubles
    width: int
    terms: Integers
    is_guarded: bool


class Pairing(NamedTuple):
    """Which curve to evaluate at the points of which series."""

    total: int
    series: Integers
    curves: Integers


class Values(NamedTuple):
    """By point: the curve, less any y, and its standard error."""

    less_y: bool
    excess: Doubles
    wants_errors: bool
    errors: Doubles


class Loss(NamedTuple):
    """Of an M-estimate."""

    redescends: bool  # Tukey's does, and Huber's does not
    k: float
    tolerance: float
    max_rounds: int


class Round(NamedTuple):
    """The arrays of a robust fit: two by point, room for the longest series, and the scatter."""

    series: int
    residuals: Doubles
    weights: Doubles
    work: Doubles
    scatter: Doubles


class Windows(NamedTuple):
    """Window i holds the points from starts[i] up to ends[i]. Neither of these ever falls."""

    total: int
    starts: Integers
    ends: Integers
    rows: Integers  # where its fit goes
    about: Doubles  # by row: the x about which to give its coefficients


class Moving(NamedTuple):
    """The fits of windows, by row."""

    coefficients: Doubles
    stderr: Doubles
    rss: Doubles
    r2: Doubles
    error: Doubles  # bound on the worst coefficient's relative error; infinite after a breakdown
