"""`bulkfit.fit_table`, which fits data frames and files in memory, and its result `TableFits`."""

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
from bulkfit.api.keywords import JobKeywords
from bulkfit.api.output_adapter import OutputAdapter
from bulkfit.api.result_methods import Frame, ResultMethods
from bulkfit.api.signatures import expand_options
from bulkfit.errors import InputError, reword_flags_as_keywords
from bulkfit.inputs.discovery import Data, wrap_frames
from bulkfit.inputs.job_input import inspect_input
from bulkfit.render import previews, terminal_tables
from bulkfit.results.evaluate import residuals
from bulkfit.results.figures import summaries
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec import Spec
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
@expand_options(JobKeywords)
@reword_flags_as_keywords
def fit_table(data: Data, **options: Unpack[JobKeywords]) -> TableFits[Any]:
    """Fit a polynomial to each series of a data frame or of files, and store nothing.

    This takes the same options as a job and gives the same fits, but needs no database. Notes on
    the input, such as a guessed encoding, are logged as warnings.

    Parameters
    ----------
    data : DataFrame or str or os.PathLike or list of these
        A polars or pandas frame, any object with ``__arrow_c_stream__``, or a file, folder, glob
        or URL.
    **options
        The columns to fit, the model, and how to parse files.

    Returns
    -------
    TableFits
        The fits. Its methods return pandas frames if `data` is pandas, and else polars frames.

    Raises
    ------
    UsageError
        An option is wrong, or a column or a path does not exist.
    InputError
        Any file or frame cannot be read as the options describe it.

    Examples
    --------
    >>> import bulkfit, polars as pl
    >>> readings = pl.DataFrame(
    ...     {"probe": list("aaabbb"), "celsius": [0, 1, 2, 0, 1, 2], "volts": [1, 3, 5, 4, 3, 2]}
    ... )
    >>> fits = bulkfit.fit_table(readings, x="celsius", y="volts", by="probe")
    >>> fits.results(columns=["probe", "coefficients"]).rows()
    [('a', [1.0, 2.0]), ('b', [4.0, -1.0])]
    """
    spec = Spec.from_options(options)
    items = list(data) if isinstance(data, list | tuple) else [data]
    # A path may be a pipe or a URL. That is copied, and the copy must last as long as the fits.
    has_paths = any(isinstance(item, str | os.PathLike) for item in items)
    scratch = TemporaryDirectory(prefix="bulkfit-") if has_paths else None
    job_input = inspect_input(
        wrap_frames(items), spec, Path(scratch.name if scratch else os.devnull)
    )
    provider = memory_job.fit_in_memory(job_input)
    status = provider.status()
    if status.failures:
        raise InputError("{what}: {cause}".format(**status.failures[0]))
    for note in (
        *terminal_tables.list_uncertain_guesses(status),
        *terminal_tables.list_notes(status),
    ):
        log.warning("%s", note)
    result_set = ResultSet(provider)
    return TableFits(result_set, OutputAdapter.for_data(result_set, items), scratch)


class TableFits(ResultMethods[Frame]):
    """The fits of a table, held in memory. Get one from `fit_table`.

    It has the same methods for reading fits as a `Job`, and its length is the number of series.
    Key columns keep the types that they had in the data.

    Examples
    --------
    >>> import bulkfit, polars as pl
    >>> data = pl.DataFrame({"k": [7, 7, 8, 8], "x": [0, 1, 0, 1], "y": [1, 3, 4, 3]})
    >>> fits = bulkfit.fit_table(data, by="k")
    >>> len(fits)
    2
    >>> fits.fit(7).coefficients
    [1.0, 2.0]
    """

    def __init__(
        self, result_set: ResultSet, adapter: OutputAdapter, scratch: TemporaryDirectory[str] | None
    ) -> None:
        """Wrap a result set. The `scratch` folder is removed when this object is collected."""
        self._results, self._adapter = result_set, adapter
        if scratch:
            weakref.finalize(self, scratch.cleanup)

    def status(self) -> JobStatus:
        """Summarise the fits, and how the input was read.

        Returns
        -------
        JobStatus
            The count of series for each status, the guesses and the notes. Its `id` is empty.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
        >>> bulkfit.fit_table(data).status().counts
        {'ok': 1}
        """
        return self._results.provider.status()

    def __len__(self) -> int:
        """Return the number of series, whether or not they could be fitted."""
        return self.status().series_done

    def __repr__(self) -> str:
        return previews.format_text(*self._preview)

    def _repr_html_(self) -> str:
        """Return the preview that a notebook shows."""
        return previews.format_html(*self._preview)

    @cached_property
    def _preview(self) -> tuple[str, pl.DataFrame, int]:
        """A title, the first few fits, and the number of all fits."""
        return summaries.build_preview(self._results)

    def _get_result_set(self) -> ResultSet:
        """Return the fits, which are in memory."""
        return self._results

    def _convert(self, rows: pl.DataFrame, key_names: Sequence[str] = ()) -> Frame:
        """Return rows in the data's own library, with keys in their original types."""
        frame: Frame = self._adapter.convert(rows, key_names)
        return frame

    def _compute_residuals(self, result_set: ResultSet, query: Query, fitted: bool) -> Frame:
        """Compute the residuals. A single frame also keeps its index and its columns' types."""
        if not self._adapter.is_one_frame:
            return super()._compute_residuals(result_set, query, fitted)
        rows = pl.concat(residuals.iter_residuals(result_set, query, fitted, numbered=True))
        frame: Frame = self._adapter.convert_residuals(rows)
        return frame
