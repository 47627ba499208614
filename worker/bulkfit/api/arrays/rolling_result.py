"""`bulkfit.Rolling`, the result of a rolling fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bulkfit.solvers.rolling_fits import RollingFits

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Rolling(RollingFits):
    """The fit of each point's window, as arrays. `rolling` returns one.

    Where a point's window has no fit, all arrays but `n` hold NaN.

    Attributes
    ----------
    coefficients : ndarray, shape y.shape + (degree + 1,)
        Ascending powers of the distance from the point's own x. So the first is the smoothed
        value, and the second is the slope.
    stderr : ndarray, shape y.shape + (degree + 1,)
        The standard error of each coefficient.
    n : ndarray of int, shape y.shape
        The number of usable rows in the window.
    rss : ndarray, shape y.shape
        The weighted sum of squared residuals in the window.
    r2 : ndarray, shape y.shape
        The coefficient of determination. NaN where y is constant in the window.
    time_unit : str or None
        The unit of x if it was dates or durations, in which case slopes are per this unit.

    Examples
    --------
    >>> import bulkfit
    >>> moving = bulkfit.rolling([0, 1, 2, 3], [0, 1, 4, 9], window=2)
    >>> smoothed, slope = moving.coefficients.T
    >>> slope
    array([nan,  1.,  3.,  5.])
    """

    time_unit: str | None

    def __len__(self) -> int:
        """Return the length of y's first axis."""
        return len(self.n)

    def to_frame(self) -> pl.DataFrame:
        """Return the fits as a table with one row for each point.

        Returns
        -------
        polars.DataFrame
            The columns n, c0, c1, …, se0, se1, …, rss and r2, with null in place of NaN. The
            rows are in the order of ``y.ravel()``.

        Examples
        --------
        >>> import bulkfit
        >>> table = bulkfit.rolling([0, 1, 2, 3], [0, 1, 4, 9], window=2).to_frame()
        >>> table.select("n", "c0", "c1").rows()
        [(1, None, None), (2, 1.0, 1.0), (2, 4.0, 3.0), (2, 9.0, 5.0)]
        """
        return self._build_frame(slice(None))

    def _build_frame(self, rows: slice) -> pl.DataFrame:
        """Return these rows of `to_frame`."""
        import polars as pl

        columns: dict[str, np.ndarray] = {"n": self.n}
        for prefix, values in (("c", self.coefficients), ("se", self.stderr)):
            columns |= {f"{prefix}{k}": values[..., k] for k in range(values.shape[-1])}
        columns |= {"rss": self.rss, "r2": self.r2}
        flat = {name: values.reshape(-1)[rows] for name, values in columns.items()}
        return pl.DataFrame(flat, nan_to_null=True)

    def __repr__(self) -> str:
        from bulkfit.render import previews

        return previews.format_text(*self._build_preview())

    def _repr_html_(self) -> str:
        """Return the preview that a notebook shows."""
        from bulkfit.render import previews

        return previews.format_html(*self._build_preview())

    def _build_preview(self) -> tuple[str, pl.DataFrame, int]:
        """Return a title, a few rows from the first fit on, and the number of rows from there."""
        from bulkfit.render import previews

        has_fit = ~np.isnan(self.coefficients[..., 0].ravel())
        first = int(has_fit.argmax()) if len(has_fit) else 0
        title = f"Rolling fits at {has_fit.sum():,} of {self.n.size:,} points, about each one's x"
        if self.time_unit:
            title += f", in {previews.TIME_UNIT_NAMES[self.time_unit]}"
        rows = self._build_frame(slice(first, first + previews.MAX_ROWS))
        return title, rows.with_row_index("point", first), self.n.size - first
