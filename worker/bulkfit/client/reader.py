"""The ways to use fits, which a `Job` and the result of `fit_table` share."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from bulkfit.errors import NotFoundError, UsageError

if TYPE_CHECKING:
    from datetime import date

    import polars as pl

    from bulkfit.answers.fit import Fit
    from bulkfit.answers.fitted import Fitted, Texts
    from bulkfit.client.inputs import Data

Frame = TypeVar("Frame")


class Reader(ABC, Generic[Frame]):
    """`series`, `source` and `where` choose fits wherever they appear. None chooses all."""

    @abstractmethod
    def _fitted(self) -> Fitted: ...

    @abstractmethod
    def _delivered(self, rows: pl.DataFrame) -> Frame: ...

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
        return self._joined(fitted.results(query, flat, columns))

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
        return map(self._delivered, fitted.results(query, flat, columns))

    def fit(self, series: object = None, *, source: str | None = None) -> Fit:
        """One series' fit. Either argument may be left out where it does not take it to tell."""
        from bulkfit.answers.fit import Fit

        fitted = self._fitted()
        query = fitted.query(None if series is None else str(series), limit=2, source=source)
        rows, title = fitted.rows(query, [*fitted.kept, "curve"]), fitted.keeper.title
        if rows.is_empty():
            raise NotFoundError(f"{title} has no such fit: `results` lists those that exist")
        if len(rows) > 1:
            raise UsageError(f"{title} has several such fits: give the series and its source")
        return Fit._of(fitted, rows)

    def predict(
        self,
        at: float | str | date | Sequence[float | str | date] | None = None,
        *,
        points: Data | None = None,
        series: Texts | None = None,
        level: float = 0.95,
        **reading: Any,
    ) -> Frame:
        """Values with confidence and prediction intervals: of each series `at` some x, or at the
        `points` of a file or frame, whose rows are matched to series by the job's key columns.

        `reading` says how to read them, with options such as `x`, `by`, `sheet` and `timezone`.
        """
        from bulkfit.answers.prediction import predict
        from bulkfit.client.inputs import as_files

        fitted = self._fitted()
        with fitted.keeper.scratch() as scratch:
            files = None if points is None else as_files(points, Path(scratch))
            return self._joined(predict(fitted, fitted.query(series), at, files, level, reading))

    def plot(self, path: str | os.PathLike[str], series: Texts | None = None) -> None:
        """Draw some series, or else the worst fits, to a PNG, SVG or PDF file."""
        from bulkfit.answers.pictures import plot

        fitted = self._fitted()
        plot(fitted, fitted.query(series), Path(path))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page about the fits."""
        from bulkfit.answers.pictures import report

        report(self._fitted(), Path(path))

    def _joined(self, batches: Iterator[pl.DataFrame]) -> Frame:
        import polars as pl

        return self._delivered(pl.concat(batches))
