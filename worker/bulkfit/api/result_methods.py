"""The ways to use fits, which a `Job` and the result of `fit_table` share."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from bulkfit.errors import NotFoundError, UsageError, naming_keywords

if TYPE_CHECKING:
    from datetime import date

    import polars as pl
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from bulkfit.inputs.discovery import Data
    from bulkfit.results.evaluate.eval_request import EvalRequest
    from bulkfit.results.evaluate.single_fit import Fit
    from bulkfit.results.query.result_set import ResultSet, Texts
    from bulkfit.spec.model import Span
    from bulkfit.spec.query import Query

Frame = TypeVar("Frame")


class ResultMethods(ABC, Generic[Frame]):
    """`series`, `source` and `where` choose fits wherever they appear. None chooses all."""

    @abstractmethod
    def _fitted(self) -> ResultSet: ...

    @abstractmethod
    def _delivered(self, rows: pl.DataFrame, keys: Sequence[str] = ()) -> Frame:
        """`keys` names the key columns, of which the rows may lack some."""

    @naming_keywords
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
        """One row a series. With `flat`, the columns c0, c1, ... stand for the lists.

        `where` is like ``"p1 < 0.05 and n >= 10"``, and `sort` like ``"r2"`` or ``"-abs(c1)"``.
        """
        fitted = self._fitted()
        query = fitted.query(series, status, where, sort, limit, source)
        return self._joined(fitted.results(query, flat, columns), fitted.key_names)

    @naming_keywords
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
        """`results` in batches, for a job that memory would not hold."""
        fitted = self._fitted()
        query = fitted.query(series, status, where, sort, limit, source)
        return (
            self._delivered(it, fitted.key_names) for it in fitted.results(query, flat, columns)
        )

    @naming_keywords
    def fit(self, series: object = None, *, source: str | None = None) -> Fit:
        """One series' fit. Either argument may be left out where it does not take it to tell."""
        from bulkfit.results.evaluate.single_fit import fit_of

        fitted = self._fitted()
        query = fitted.query(None if series is None else [series], limit=2, source=source)
        rows, title = fitted.rows(query, [*fitted.kept, "curve"]), fitted.provider.title
        if rows.is_empty():
            raise NotFoundError(f"{title} has no such fit: `results` lists those that exist")
        if len(rows) > 1:
            raise UsageError(f"{title} has several such fits: give the series and its source")
        return fit_of(fitted, rows)

    @naming_keywords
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
        **read_options: Any,
    ) -> Frame:
        """Values with confidence and prediction intervals: of each series `at` some x, or at the
        `points` of a file or frame, whose rows are matched to series by the job's key columns.

        `reading` says how to read them, with options such as `x`, `by`, `sheet` and `timezone`.
        """
        from bulkfit.results.evaluate import prediction

        fitted = self._fitted()
        question = prediction.question(fitted, level, derivative)
        query = fitted.query(series, where=where, source=source)
        return self._joined(answered(question, query, at, points, read_options), question.key_names)

    @naming_keywords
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
        within: Span | None = None,
        replicates: int | None = None,
        mean: bool = False,
        **read_options: Any,
    ) -> Frame:
        """The x at which each curve, or its `derivative`, has a given y, with an interval.

        There is a row for each root in the fitted range or `within` another, else for the nearest.
        y is the mean of `replicates` new readings (default 1), or with `mean` exact.
        """
        from bulkfit.results.evaluate import inversion

        fitted = self._fitted()
        question = inversion.question(fitted, level, derivative, within, replicates, mean)
        query = fitted.query(series, where=where, source=source)
        return self._joined(answered(question, query, at, points, read_options), question.key_names)

    @naming_keywords
    def residuals(
        self,
        *,
        series: Texts | None = None,
        source: str | None = None,
        where: Texts | None = None,
        fitted: bool = False,
    ) -> Frame:
        """The input, with the columns `fitted`, `residual` and `studentized`.

        With several y or a wide layout, each y is replaced by its residual, or its `fitted` value.
        """
        fits = self._fitted()
        return self._residuals(fits, fits.query(series, where=where, source=source), fitted)

    def _residuals(self, fitted: ResultSet, query: Query, curve: bool) -> Frame:
        from bulkfit.results.evaluate import residuals

        return self._joined(residuals.rows(fitted, query, curve))

    @naming_keywords
    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        series: Texts | None = None,
        *,
        source: str | None = None,
        where: Texts | None = None,
    ) -> Figure | None:
        """Draw some series, or else the worst fits, to a PNG, SVG or PDF file.

        Without a path, return the matplotlib figure.
        """
        from bulkfit.render import plots
        from bulkfit.results.figures import pictures

        if path is not None:
            plots.check_name(Path(path))
        fitted = self._fitted()
        figure = pictures.figure(fitted, fitted.query(series, where=where, source=source))
        if path is None:
            return figure
        plots.save(figure, Path(path))
        return None

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page about the fits."""
        from bulkfit.results.figures import pictures

        pictures.report(self._fitted(), Path(path))

    def _joined(self, batches: Iterator[pl.DataFrame], keys: Sequence[str] = ()) -> Frame:
        import polars as pl

        return self._delivered(pl.concat(batches), keys)


def answered(
    question: EvalRequest,
    query: Query,
    at: Any,
    points: Data | None,
    read_options: Mapping[str, Any],
) -> Iterator[pl.DataFrame]:
    """There is always a batch, if only an empty one."""
    from bulkfit.inputs.discovery import as_files, in_memory
    from bulkfit.inputs.job_input import tables_in

    if (at is None) == (points is None):
        raise UsageError(f"give the {question.role} to ask about, in either --at or --points")
    own = question.read_options(read_options, has_files=points is not None)
    if points is None:
        yield from question.at(query, at, own)
        return
    items = in_memory(points)
    has_paths = any(isinstance(item, str | os.PathLike) for item in items)
    with question.fitted.provider.scratch() if has_paths else nullcontext(os.devnull) as scratch:
        files = tables_in(as_files(items, Path(scratch), own), own)
        yield from question.in_files(query, files, own, named=read_options)
