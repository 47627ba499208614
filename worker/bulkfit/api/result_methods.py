"""The methods for reading fits, such as `results` and `predict`, of `Job` and `TableFits`."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack

from bulkfit.api.keywords import InvertKeywords, PredictKeywords
from bulkfit.api.signatures import expand_options
from bulkfit.errors import NotFoundError, UsageError, reword_flags_as_keywords

if TYPE_CHECKING:
    from datetime import date

    import polars as pl
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from bulkfit.inputs.discovery import Data
    from bulkfit.results.evaluate.eval_request import EvalRequest
    from bulkfit.results.evaluate.single_fit import Fit
    from bulkfit.results.query.result_set import ResultSet, Texts
    from bulkfit.spec.model import RangeLike
    from bulkfit.spec.query import Query

Frame = TypeVar("Frame")


class ResultMethods(ABC, Generic[Frame]):
    """The base class of `Job` and `TableFits`. `Frame` is the type of table that it returns."""

    @abstractmethod
    def _get_result_set(self) -> ResultSet:
        """Return the fits that the public methods read."""

    @abstractmethod
    def _convert(self, rows: pl.DataFrame, key_names: Sequence[str] = ()) -> Frame:
        """Convert rows to the type that the user gets. The rows may lack some key columns."""

    @reword_flags_as_keywords
    def results(
        self,
        *,
        series: Texts | None = None,
        status: Texts | None = None,
        where: Texts | None = None,
        sort: Texts | None = None,
        limit: int | None = None,
        source: str | None = None,
        columns: Texts | None = None,
        flat: bool = False,
    ) -> Frame:
        """Return a table with one row for each series: its fit and diagnostics.

        Parameters
        ----------
        series : str or list, optional
            The series to include, each by its label, its key or a tuple of its keys. The default
            is all, and an empty list chooses none.
        status : str or list of str, optional
            Include only the series with this status, such as "ok" or "too_few_points".
        where : str or list of str, optional
            Include only the fits that pass these conditions, such as ``"p1 < 0.05 and n >= 10"``.
            They may use fields, key columns, ``abs()``, and c0, se0, t0, p0 and so on.
        sort : str or list of str, optional
            The fields to sort by, with a minus for descending order, such as ``"-abs(c1)"``. By
            default the series are in the order in which they first appear.
        limit : int, optional
            The most rows to return. By default there is no limit.
        source : str, optional
            Include only the series of this file, named as in the field `source`.
        columns : str or list of str, optional
            The fields to return. The default is all.
        flat : bool, default False
            Return the columns c0, c1, …, se0, se1, … and so on in place of the columns of lists.

        Returns
        -------
        DataFrame
            `source`, `series`, the key columns, and the fields that `Fit` describes. What is
            undefined is null.

        Raises
        ------
        UsageError
            An option is malformed, or names no field.
        NotFoundError
            A `series` or the `source` does not exist.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> fits.results(where="c1 < 0", columns=["k", "coefficients"]).rows()
        [('b', [4.0, -1.0])]
        """
        result_set = self._get_result_set()
        query = result_set.build_query(series, status, where, sort, limit, source)
        return self._concat(result_set.iter_results(query, flat, columns), result_set.key_names)

    @reword_flags_as_keywords
    def iter_results(
        self,
        *,
        series: Texts | None = None,
        status: Texts | None = None,
        where: Texts | None = None,
        sort: Texts | None = None,
        limit: int | None = None,
        source: str | None = None,
        columns: Texts | None = None,
        flat: bool = False,
    ) -> Iterator[Frame]:
        """Return the rows of `results` in batches, for a job that is too large for memory.

        Parameters
        ----------
        series : str or list, optional
            The series to include, each by its label, its key or a tuple of its keys. The default
            is all, and an empty list chooses none.
        status : str or list of str, optional
            Include only the series with this status, such as "ok" or "too_few_points".
        where : str or list of str, optional
            Include only the fits that pass these conditions, such as ``"p1 < 0.05 and n >= 10"``.
            They may use fields, key columns, ``abs()``, and c0, se0, t0, p0 and so on.
        sort : str or list of str, optional
            The fields to sort by, with a minus for descending order, such as ``"-abs(c1)"``. By
            default the series are in the order in which they first appear.
        limit : int, optional
            The most rows to return. By default there is no limit.
        source : str, optional
            Include only the series of this file, named as in the field `source`.
        columns : str or list of str, optional
            The fields to return. The default is all.
        flat : bool, default False
            Return the columns c0, c1, …, se0, se1, … and so on in place of the columns of lists.

        Returns
        -------
        iterator of DataFrame
            The batches, each with the columns of `results`.

        Raises
        ------
        UsageError
            An option is malformed, or names no field.
        NotFoundError
            A `series` or the `source` does not exist.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> sum(len(batch) for batch in fits.iter_results(status="ok"))
        2
        """
        result_set = self._get_result_set()
        query = result_set.build_query(series, status, where, sort, limit, source)
        batches = result_set.iter_results(query, flat, columns)
        return (self._convert(batch, result_set.key_names) for batch in batches)

    @reword_flags_as_keywords
    def fit(self, series: object = None, *, source: str | None = None) -> Fit:
        """Return the fit of one series.

        Parameters
        ----------
        series : str or tuple, optional
            The series' label, its key or a tuple of its keys. Omit it if there is only one series.
        source : str, optional
            The name of the series' file. Needed when several files contain the series.

        Returns
        -------
        Fit
            The series' coefficients and diagnostics. Call it to evaluate its curve.

        Raises
        ------
        NotFoundError
            No fit matches.
        UsageError
            Several fits match.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> fits.fit("a").coefficients
        [1.0, 2.0]
        """
        from bulkfit.results.evaluate.single_fit import build_fit_from_row

        result_set = self._get_result_set()
        query = result_set.build_query(None if series is None else [series], limit=2, source=source)
        rows = result_set.fetch_rows(query, [*result_set.stored_columns, "curve"])
        title = result_set.provider.title
        if rows.is_empty():
            raise NotFoundError(f"{title} has no such fit: `results` lists those that exist")
        if len(rows) > 1:
            raise UsageError(f"{title} has several such fits: give the series and its source")
        return build_fit_from_row(result_set, rows)

    @expand_options(PredictKeywords)
    @reword_flags_as_keywords
    def predict(
        self,
        at: ArrayLike | date | Sequence[float | str | date] | None = None,
        *,
        points: Data | None = None,
        series: Texts | None = None,
        source: str | None = None,
        where: Texts | None = None,
        level: float = 0.95,
        derivative: int = 0,
        **options: Unpack[PredictKeywords],
    ) -> Frame:
        """Evaluate the fitted curves, with confidence and prediction intervals.

        Give either `at` or `points`.
        The options from `missing` on say how to read `points`. Those for dates, `missing` and
        `ignore_flags` default to what they were when the data was fitted.

        Parameters
        ----------
        at : float or date or array_like, optional
            The x at which to evaluate every series. Give dates if x was dates.
        points : DataFrame or str or os.PathLike or list of these, optional
            A table of x values. If it has the key columns, each row is matched to its own series,
            and otherwise to every series. Its other columns are copied to the result.
        series : str or list, optional
            The series to include, each by its label, its key or a tuple of its keys. The default
            is all, and an empty list chooses none.
        source : str, optional
            Include only the series of this file, named as in the field `source`.
        where : str or list of str, optional
            Include only the fits that pass these conditions, such as ``"r2 > 0.99"``.
        level : float, default 0.95
            The confidence level of the intervals.
        derivative : int, default 0
            Evaluate this derivative of the curve. It needs a fit without a transform.
        **options
            How to read `points`. The options for dates also apply to `at`.

        Returns
        -------
        DataFrame
            `source`, `series`, the key columns, `x`, `y`, the curve's interval `ci_low` and
            `ci_high`, a new reading's interval `pi_low` and `pi_high`, and `extrapolated`. Dates
            add `time`. A row without a fit has nulls.

        Raises
        ------
        UsageError
            An option is wrong, or not exactly one of `at` and `points` is given.
        InputError
            `points` cannot be read.
        NotFoundError
            A `series` or the `source` does not exist.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> fits.predict(10).select("k", "y", "extrapolated").rows()
        [('a', 21.0, True), ('b', -6.0, True)]
        >>> fits.predict(points=pl.DataFrame({"k": ["b", "a"], "x": [1, 2]}))["y"].to_list()
        [3.0, 5.0]
        """
        from bulkfit.results.evaluate import prediction

        result_set = self._get_result_set()
        request = prediction.build_request(result_set, level, derivative)
        query = result_set.build_query(series, where=where, source=source)
        return self._concat(
            evaluate_request(request, query, at, points, options), request.key_names
        )

    @expand_options(InvertKeywords)
    @reword_flags_as_keywords
    def invert(
        self,
        at: ArrayLike | None = None,
        *,
        points: Data | None = None,
        series: Texts | None = None,
        source: str | None = None,
        where: Texts | None = None,
        level: float = 0.95,
        derivative: int = 0,
        within: RangeLike | None = None,
        replicates: int | None = None,
        mean: bool = False,
        **options: Unpack[InvertKeywords],
    ) -> Frame:
        """Find the x at which each curve has a given y, with an interval.

        Give either `at` or `points`.
        The options from `missing` on say how to read `points`. Those for dates, `missing` and
        `ignore_flags` default to what they were when the data was fitted.

        Parameters
        ----------
        at : float or array_like, optional
            The y to look for on every series.
        points : DataFrame or str or os.PathLike or list of these, optional
            A table of y values. If it has the key columns, each row is matched to its own series,
            and otherwise to every series. Its other columns are copied to the result.
        series : str or list, optional
            The series to include, each by its label, its key or a tuple of its keys. The default
            is all, and an empty list chooses none.
        source : str, optional
            Include only the series of this file, named as in the field `source`.
        where : str or list of str, optional
            Include only the fits that pass these conditions, such as ``"r2 > 0.99"``.
        level : float, default 0.95
            The confidence level of the interval.
        derivative : int, default 0
            Find where this derivative equals y, which is then taken as exact. For example,
            ``invert(0, derivative=1)`` finds peaks and troughs.
        within : str or tuple, optional
            The range of x to search, as "LOW..HIGH" or a pair with None for an open end. The
            default is the range that was fitted.
        replicates : int, optional
            The number of new readings of which y is the mean; default 1.
        mean : bool, default False
            Take y as exact, so that the interval reflects only the uncertainty of the curve.
        **options
            How to read `points`. The options for dates also apply to `at`.

        Returns
        -------
        DataFrame
            `source`, `series`, the key columns, `y`, `x`, `x_se`, `x_low`, `x_high` and
            `extrapolated`. Dates add `time`, `time_low` and `time_high`. There is one row for each
            root in the range. Failing that there is one for the nearest root, or with a null `x`.

        Raises
        ------
        UsageError
            An option is wrong, or not exactly one of `at` and `points` is given.
        InputError
            `points` cannot be read.
        NotFoundError
            A `series` or the `source` does not exist.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> fits.invert(4, series="a").select("y", "x").rows()
        [(4.0, 1.5)]
        """
        from bulkfit.results.evaluate import inversion

        result_set = self._get_result_set()
        request = inversion.build_request(result_set, level, derivative, within, replicates, mean)
        query = result_set.build_query(series, where=where, source=source)
        return self._concat(
            evaluate_request(request, query, at, points, options), request.key_names
        )

    @reword_flags_as_keywords
    def residuals(
        self,
        *,
        series: Texts | None = None,
        source: str | None = None,
        where: Texts | None = None,
        fitted: bool = False,
    ) -> Frame:
        """Return the rows of the input with their fitted values and residuals.

        `TableFits` reads its files again for this, so they must not have changed.

        Parameters
        ----------
        series : str or list, optional
            The series to include, each by its label, its key or a tuple of its keys. The default
            is all, and an empty list chooses none.
        source : str, optional
            Include only the series of this file, named as in the field `source`.
        where : str or list of str, optional
            Include only the fits that pass these conditions, such as ``"r2 > 0.99"``.
        fitted : bool, default False
            With several y or a wide layout, return the fitted values instead of the residuals.

        Returns
        -------
        DataFrame
            The input's columns, then `fitted`, `residual` and `studentized`. With several y or a
            wide layout the input keeps its shape instead, and each y is replaced by its residual.

        Raises
        ------
        UsageError
            `where` is malformed.
        InputError
            A file has changed since it was fitted.
        NotFoundError
            A `series` or the `source` does not exist.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> fits = bulkfit.fit_table(pl.DataFrame({"x": [0, 1, 2], "y": [0, 3, 0]}))
        >>> fits.residuals().select("fitted", "residual").rows()
        [(1.0, -1.0), (1.0, 2.0), (1.0, -1.0)]
        """
        result_set = self._get_result_set()
        query = result_set.build_query(series, where=where, source=source)
        return self._compute_residuals(result_set, query, fitted)

    @reword_flags_as_keywords
    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        series: Texts | None = None,
        *,
        source: str | None = None,
        where: Texts | None = None,
    ) -> Figure | None:
        """Draw some series with their curves, confidence bands and residuals.

        Parameters
        ----------
        path : str or os.PathLike, optional
            The PNG, SVG or PDF file to write. By default the figure is returned instead.
        series : str or list, optional
            Up to 48 series to draw, each by its label, its key or a tuple of its keys. The default
            is the twelve fits with the lowest r².
        source : str, optional
            Include only the series of this file, named as in the field `source`.
        where : str or list of str, optional
            Include only the fits that pass these conditions, such as ``"r2 > 0.99"``.

        Returns
        -------
        matplotlib.figure.Figure or None
            The figure, or None if it was written to `path`.

        Raises
        ------
        UsageError
            `path` has another extension, or `where` is malformed.
        NotFoundError
            A `series` or the `source` does not exist.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> fits.plot("a.png", series="a")
        >>> figure = fits.plot()
        >>> figure.savefig("worst.svg")
        """
        from bulkfit.render import plots
        from bulkfit.results.figures import pictures

        if path is not None:
            plots.check_plot_path(Path(path))
        result_set = self._get_result_set()
        figure = pictures.draw_figure(
            result_set, result_set.build_query(series, where=where, source=source)
        )
        if path is None:
            return figure
        plots.save_figure(figure, Path(path))
        return None

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page with the options, notes, counts and worst fits.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"k": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 3, 5, 4, 3, 2]})
        >>> fits = bulkfit.fit_table(data, by="k")
        >>> fits.report("report.html")
        """
        from bulkfit.results.figures import pictures

        pictures.write_report(self._get_result_set(), Path(path))

    def _compute_residuals(self, result_set: ResultSet, query: Query, fitted: bool) -> Frame:
        """Return the table of `residuals` for the fits that the query selects."""
        from bulkfit.results.evaluate import residuals

        return self._concat(residuals.iter_residuals(result_set, query, fitted))

    def _concat(self, batches: Iterator[pl.DataFrame], key_names: Sequence[str] = ()) -> Frame:
        """Join batches into one frame of the type that the user gets."""
        import polars as pl

        return self._convert(pl.concat(batches), key_names)


def evaluate_request(
    request: EvalRequest,
    query: Query,
    at: Any,
    points: Data | None,
    options: Mapping[str, Any],
) -> Iterator[pl.DataFrame]:
    """Yield the batches of a prediction or an inversion, for either `at` or `points`.

    `query` selects the fits, and `options` are the user's options for reading the points. At least
    one batch is yielded, though it may be empty.
    """
    from bulkfit.inputs.discovery import wrap_frames
    from bulkfit.inputs.job_input import find_tables

    if (at is None) == (points is None):
        raise UsageError(f"give the {request.role} to ask about, in either --at or --points")
    read_options = request.resolve_read_options(options, has_files=points is not None)
    if points is None:
        yield from request.evaluate_at(query, at, read_options)
        return
    items = wrap_frames(points)
    has_paths = any(isinstance(item, str | os.PathLike) for item in items)
    with request.result_set.provider.scratch() if has_paths else nullcontext(os.devnull) as scratch:
        files = find_tables(items, Path(scratch), read_options)
        yield from request.evaluate_files(query, files, read_options, user_options=options)
