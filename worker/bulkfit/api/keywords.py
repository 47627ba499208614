"""The keyword options of the public functions that take ``**options``.

This is the one place that gives each option its type and its documentation. Editors and type
checkers read these classes through `Unpack`. `signatures.expand_options` copies them into each
function's signature and docstring, for `help()`. In every option, None means the default.

The values are checked by `bulkfit.spec`. A new option needs a field there and an entry here, and
a test fails if the two disagree.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from bulkfit.spec.model import CriterionName, RangeLike, SolverName, TransformName
from bulkfit.spec.read_options import DateOrderName, InputFormatName, LayoutName

_Column = str | int
_Columns = _Column | Sequence[_Column]
_TimeUnit = Literal["s", "min", "h", "d", "y"]


class SeriesKeywords(TypedDict, total=False):
    """The options that choose the series of a table, and the degree to fit to them."""

    x: _Column | None
    """The column of x: numbers, dates or durations. Any column is given by its name or by its
    1-based position. Without `x` and `y`, they are the columns named x and y, or else the only
    two columns left."""

    y: _Columns | None
    """The column of y. With several, each makes its own series."""

    by: _Columns | None
    """The key columns. Each combination of their values is one series. By default there is no
    key, and each y column is one series."""

    degree: int | Literal["auto"] | None
    """The highest power, from 0 to 30; default 1. "auto" chooses the best degree for each series,
    up to `max_degree`."""

    layout: LayoutName | None
    """How the table holds its series. "long", the default, has one point a row. "columns" has one
    series a column. "rows" has one series a row, with x in the header."""

    combine: bool | None
    """Read all of `data` as one table, so that a series may continue from one file to the next.
    Default False."""

    weight: _Column | None
    """The column that multiplies each squared residual, or one of the formulas "1/x", "1/x^2",
    "1/y" and "1/y^2". A weight of zero drops the row. By default all weights are 1."""

    sigma: _Column | None
    """The column of the absolute uncertainty of y. The weight is then 1/sigma², the standard
    errors are not rescaled, and `rss` is χ². Cannot be combined with `weight`."""

    time: _Column | None
    """The column of the time of day, where x holds only the date."""

    time_unit: _TimeUnit | None
    """The unit in which dates and durations are counted; default "d". A year is 365.25 days."""

    time_origin: str | None
    """The date at which x is 0. The default is the earliest usable time of each series."""


class ModelKeywords(TypedDict, total=False):
    """The options that choose the model, apart from its degree."""

    max_degree: int | None
    """The highest degree that ``degree="auto"`` tries; default 8."""

    criterion: CriterionName | None
    """What ``degree="auto"`` minimises. The default, "bicc", is BIC with a correction that keeps
    short series from being overfitted."""

    solver: SolverName | None
    """The method: normal equations or Givens rotations. The default, "auto", takes for each series
    the fastest one that can guarantee 15 digits."""

    no_intercept: bool | None
    """Make the curve pass through the origin. With a transform, make the constant term zero."""

    through: tuple[float, float] | None
    """A point (x, y) through which the curve must pass. `r2` is then taken about its y."""

    robust: Literal["huber", "tukey", "clip", "baseline"] | None
    """How to resist outliers; by default they are not resisted. "huber" and "tukey" give them less
    weight. "clip" drops them and fits again. "baseline" finds a curve under the peaks. Cannot be
    combined with `sigma` or ``degree="auto"``."""

    tuning: float | None
    """The constant of the `robust` method. The defaults are 1.345 for "huber", 4.685 for "tukey",
    3 for "clip" and 1 for "baseline"."""

    x_transform: TransformName | None
    """Fit against this function of x. A row outside the function's domain is dropped."""

    y_transform: TransformName | None
    """Fit this function of y. With either transform, the coefficients and diagnostics are those
    of the transformed values, and all else is in the units of the data."""

    x_range: RangeLike | Sequence[RangeLike] | None
    """Fit only the rows whose x lies in this range or in one of these ranges, ends included. A
    range is "LOW..HIGH" or a pair, and an end that is empty or None is open. Where x is dates,
    the ends may be dates."""


class FileKeywords(TypedDict, total=False):
    """The options that say how to parse a file."""

    missing: str | float | Sequence[str | float] | None
    """Further markers of a missing value, beside empty cells, NA, null and the like. A number
    matches by value, so -200 finds "-200.0"."""

    ignore_flags: bool | None
    """Read flagged numbers such as "12.3*" as 12.3. By default they are refused."""

    timezone: str | None
    """The zone of the times that name none, such as "Europe/Paris"; default UTC."""

    date_order: DateOrderName | None
    """The order of day, month and year. Needed only if no date tells the day from the month."""

    date_format: str | None
    """The format of dates in strptime codes, such as "%Y%m%d". Common formats need none."""

    input_format: InputFormatName | None
    """The format of the files. By default their first bytes decide."""

    sheet: str | int | None
    """The sheet of a workbook, by name or position. The default is the first visible sheet that
    holds a table."""

    table: int | Literal["all"] | None
    """Which table to read, counting from 1, where a file holds several. "all" reads each table as
    a source of its own."""

    encoding: str | None
    """The encoding of a text file, such as "cp1252". Guessed by default."""

    delimiter: str | None
    """The character between cells, or "comma", "semicolon", "tab", "bar" or "space". Guessed by
    default."""

    decimal: Literal[".", ","] | None
    """The decimal mark. The other mark then separates thousands. Guessed by default."""

    comment: str | None
    """The text that starts the lines to skip, or "" to skip none. By default, lines that start
    with "#" are skipped unless they are the header or data."""

    header_line: int | None
    """The line that holds the column names, counting from 1, or 0 for none. Guessed by default."""

    data_line: int | None
    """The first line of data, counting from 1. Guessed by default."""

    footer_lines: int | None
    """How many lines to leave out at the end, up to 100, not counting empty ones. Guessed by
    default."""


class JobKeywords(SeriesKeywords, ModelKeywords, FileKeywords, total=False):
    """The options of `fit_table`, `Client.submit` and `Client.fit`."""


class CubeKeywords(ModelKeywords, total=False):
    """The options that `fit_xarray` passes on to `fit`."""

    time_unit: _TimeUnit | None
    """The unit in which dates and durations are counted; default "d". A year is 365.25 days."""

    time_origin: Any
    """The date at which x is 0, as text or a timestamp. By default each cell counts from its own
    earliest usable time, so give this to compare intercepts. In a model calendar, such as 360_day,
    the default is 1970-01-01."""

    threads: int | None
    """How many threads fit each chunk; default 1. The result is the same for any number."""


class PointsKeywords(FileKeywords, total=False):
    """The options that say how to read the `points` of both `predict` and `invert`."""

    by: _Columns | None
    """The key columns of `points`, by name or 1-based position. By default they have the names
    that they had in the fitted data."""


class PredictKeywords(PointsKeywords, total=False):
    """The options that say how to read the `points` of `predict`."""

    x: _Column | None
    """The column of `points` that holds x. By default it has the name of the fitted x."""

    time: _Column | None
    """The column of `points` that holds the time of day, where x holds only the date."""


class InvertKeywords(PointsKeywords, total=False):
    """The options that say how to read the `points` of `invert`."""

    y: _Column | None
    """The column of `points` that holds y. By default it has the name of the fitted y."""
