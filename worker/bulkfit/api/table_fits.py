"""`bulkfit.fit_table`: a job's options and answers, with no database."""

from __future__ import annotations

import logging
import os
import weakref
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Unpack, overload

import polars as pl

from bulkfit.api import memory_job
from bulkfit.api.output_adapter import OutputAdapter
from bulkfit.api.result_methods import Frame, ResultMethods
from bulkfit.errors import InputError, naming_keywords
from bulkfit.inputs.discovery import Data, in_memory
from bulkfit.inputs.job_input import inspect_input
from bulkfit.render import previews, terminal_tables
from bulkfit.results.evaluate import residuals
from bulkfit.results.figures import summaries
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec import JobKeywords, Spec
from bulkfit.spec.query import Query

if TYPE_CHECKING:
    from bulkfit.status import JobStatus

log = logging.getLogger(__name__)


@overload
def fit_table(
    data: str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame, **options: Unpack[JobKeywords]
) -> TableFits[pl.DataFrame]: ...
@overload
def fit_table(data: Data, **options: Unpack[JobKeywords]) -> TableFits[Any]: ...
@naming_keywords
def fit_table(data: Data, **options: Unpack[JobKeywords]) -> TableFits[Any]:
    """Fit each series of a data frame, a file, or a list of them, and store nothing.

    The options are those of a job. A pandas frame is answered in pandas, and all else in polars.
    Any object with ``__arrow_c_stream__`` is a frame. An input that is refused raises InputError.
    """
    spec, items = Spec.of(options), list(data) if isinstance(data, list | tuple) else [data]
    # A path may be a pipe or a URL, whose copy must last as long as the fits.
    has_paths = any(isinstance(item, str | os.PathLike) for item in items)
    scratch = TemporaryDirectory(prefix="bulkfit-") if has_paths else None
    job_input = inspect_input(in_memory(items), spec, Path(scratch.name if scratch else os.devnull))
    held = memory_job.fit(job_input)
    status = held.status()
    if status.failures:
        raise InputError("{what}: {cause}".format(**status.failures[0]))
    for note in (*terminal_tables.doubts(status), *terminal_tables.notes(status)):
        log.warning("%s", note)
    fitted = ResultSet(held)
    return TableFits(fitted, OutputAdapter.of(fitted, items), scratch)


class TableFits(ResultMethods[Frame]):
    """Get one from `fit_table`. It is read as a `Job` is, and its length is that of `results`."""

    def __init__(
        self, fitted: ResultSet, adapter: OutputAdapter, scratch: TemporaryDirectory[str] | None
    ) -> None:
        self._fits, self._likeness = fitted, adapter
        if scratch:
            weakref.finalize(self, scratch.cleanup)

    def status(self) -> JobStatus:
        """The counts by status, and the guesses and notes, as a job has them."""
        return self._fits.provider.status()

    def __len__(self) -> int:
        return self.status().series_done

    def __repr__(self) -> str:
        return previews.text(*self._preview)

    def _repr_html_(self) -> str:
        return previews.html(*self._preview)

    @cached_property
    def _preview(self) -> tuple[str, pl.DataFrame, int]:
        return summaries.preview(self._fits)

    def _fitted(self) -> ResultSet:
        return self._fits

    def _delivered(self, rows: pl.DataFrame, keys: Sequence[str] = ()) -> Frame:
        frame: Frame = self._likeness.answer(rows, keys)
        return frame

    def _residuals(self, fitted: ResultSet, query: Query, curve: bool) -> Frame:
        if not self._likeness.is_one_frame:
            return super()._residuals(fitted, query, curve)
        rows = pl.concat(residuals.rows(fitted, query, curve, numbered=True))
        frame: Frame = self._likeness.overlaid(rows)
        return frame
