"""What `predict` and `invert` share: pairing the user's values with fits, and labelling the output.

The values are x to predict at, or y to invert. They come from `--at`, where each is paired with
every fit, or from the rows of `--points` files, which are matched to fits by their keys.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest import series
from bulkfit.ingest.columns.column_finder import ColumnFinder
from bulkfit.ingest.table import File, Table
from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.render import terminal_tables
from bulkfit.render.safe_text import escape_controls, format_flags
from bulkfit.results.evaluate import coercion, matching
from bulkfit.results.evaluate.alignment import align_batches
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator
from bulkfit.results.evaluate.query_points import BATCH_PAIRS, Pairs, QueryPoints, take_values
from bulkfit.results.query.result_set import ResultSet, join_columns
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.query import Query

log = logging.getLogger(__name__)

# The read options that also apply to the values of --at.
_DATE_OPTIONS = ("timezone", "date_order", "date_format")
# The read options that a file of points inherits from the job, unless the user passes others.
_INHERITED_OPTIONS = ("missing", "ignore_flags", *_DATE_OPTIONS)
# The read options that say what was fitted. A request may set only the column of its own values.
_FIXED_OPTIONS = (
    *("x", "y", "time", "weight", "sigma"),
    *("layout", "time_unit", "time_origin", "combine"),
)


class Evaluation(NamedTuple):
    """What `predict` or `invert` computed for a batch of pairs."""

    columns: list[pl.Series]
    # The pair that each row belongs to. None means that there is one row for each pair.
    pair_indices: Indices | None = None


@dataclass(frozen=True)
class EvalRequest:
    """A prediction or an inversion whose options are settled, ready to be run on values."""

    result_set: ResultSet
    role: str  # what the user's values are: "x" or "y"
    evaluate: Callable[[Pairs], Evaluation]
    column_names: Sequence[str]  # every column that `evaluate` may return

    @property
    def key_names(self) -> list[str]:
        """The names of the key columns in the output."""
        return self.result_set.labels.name_keys(["source", "series", *self.column_names])

    def resolve_read_options(self, options: Mapping[str, Any], has_files: bool) -> ReadOptions:
        """Check the user's options for reading the values, and complete them from the job's.

        What the job's cells meant, such as their time zone, still holds. How its files were laid
        out, such as their delimiter, need not.
        """
        options = {name: value for name, value in options.items() if _is_set(value)}
        self._check_option_names(options, has_files)
        job_options, roles = self.result_set.spec.read_options, self.result_set.roles
        inherited = {name: getattr(job_options, name) for name in _INHERITED_OPTIONS}
        inherited |= {"by": roles.by, "time": roles.time}
        read_options = Spec.from_options(inherited | options).read_options
        dates.check_date_options(read_options)
        if len(read_options.by) != len(roles.by):
            raise UsageError(f"the fits have {len(roles.by)} key columns: give as many --by")
        return read_options

    def evaluate_at(self, query: Query, at: Any, options: ReadOptions) -> Iterator[pl.DataFrame]:
        """Evaluate every fit that the query chooses at every value of `at`, in batches."""
        values = self._convert_values(at, options)
        value_count = np.shape(values)[-1]
        fits_per_batch = max(1, BATCH_PAIRS // max(value_count, 1))
        for fits in FitEvaluator.load_batches(self.result_set, query, fits_per_batch):
            fit_indices, value_indices = np.divmod(
                np.arange(len(fits) * value_count), max(value_count, 1)
            )
            yield self._build_rows(Pairs(fits, fit_indices, take_values(values, value_indices)))

    def evaluate_files(
        self,
        query: Query,
        files: Sequence[File],
        options: ReadOptions,
        user_options: Mapping[str, Any],
    ) -> Iterator[pl.DataFrame]:
        """Evaluate the fits at the rows of some files, in batches that have the same columns.

        `user_options` are the options as the user passed them. A column named there must exist,
        whereas one that is only inherited from the job may be absent.
        """
        batches = self._evaluate_each_file(query, files, options, user_options)
        return align_batches(batches, self.result_set.provider) if len(files) > 1 else batches

    def _check_option_names(self, options: Mapping[str, Any], has_files: bool) -> None:
        """Raise UsageError for an option that does not apply to this request."""
        allowed = {field.name for field in fields(ReadOptions)} - set(_FIXED_OPTIONS)
        allowed.add(self.role)
        if self.role == "x" and self.result_set.is_dated is not False:
            allowed.add("time")
        for name in options:
            flag = f"--{name.replace('_', '-')}"
            if name not in allowed:
                raise UsageError(f"{flag} is no option here: fit again to change the model")
            if not has_files and name not in _DATE_OPTIONS:
                raise UsageError(f"{flag} says how to read --points: leave it out with --at")

    def _convert_values(self, values: Any, options: ReadOptions) -> Floats | Instants:
        """Convert the values of --at to dates or to numbers, whichever was fitted."""
        is_dated = self.role == "x" and self.result_set.is_dated
        if is_dated is None:  # there is no fit yet to tell by
            is_dated = coercion.has_dates(values)
        if is_dated:
            return coercion.to_instants("--at", values, options)
        unit = self.result_set.roles.duration_unit if self.role == "x" else None
        return coercion.to_numbers("--at", values, self.role, unit)

    def _evaluate_each_file(
        self,
        query: Query,
        files: Sequence[File],
        options: ReadOptions,
        user_options: Mapping[str, Any],
    ) -> Iterator[pl.DataFrame]:
        """Yield the output for each file, whose columns may differ, and log the notes."""
        fits = FitEvaluator.load(self.result_set, query)
        key_index = matching.KeyIndex.build([key[:-1] for key in fits.keys]) if options.by else None
        unmatched_count = 0
        for file in files:
            with series.name_file_in_errors(file):
                table = series.open_source(file, options)
                _check_named_columns(table, options, user_options)
                points = QueryPoints.from_table(fits, self.role, table, options)
                for pairs in points.iter_pairs(key_index, keeps_unmatched=not query.is_filtered):
                    unmatched_count += int(np.count_nonzero(pairs.fit_indices == NO_FIT))
                    yield self._build_rows(pairs)
            _log_notes(file, table)
        if unmatched_count:
            log.warning(
                "points with a key that no series has, and so no answer: %d", unmatched_count
            )

    def _build_rows(self, pairs: Pairs) -> pl.DataFrame:
        """Evaluate some pairs. Put the fits' labels in front, and the file's other columns last."""
        with np.errstate(all="ignore"):
            columns, pair_indices = self.evaluate(pairs)
        fits, fit_indices = pairs.fits, pairs.fit_indices
        file_labels, other_columns = pairs.file_labels, pairs.other_columns
        if pair_indices is not None:
            fit_indices = fit_indices[pair_indices]
            file_labels = [column[pair_indices] for column in file_labels]
            other_columns = [column[pair_indices] for column in other_columns]
        source, *labels = fits.gather_labels(fit_indices, self.key_names)
        if file_labels:  # a row that matches no fit shows its own label and keys
            labels = list(map(pl.Series.fill_null, labels, file_labels))
        if self.result_set.labels.has_several_y:
            columns += fits.gather(fit_indices, [fits.y_names])
        return join_columns([source, *labels, *columns, *other_columns])


def _check_named_columns(
    table: Table, options: ReadOptions, user_options: Mapping[str, Any]
) -> None:
    """Raise UsageError if the table lacks a --by or --time column that the user named."""
    if _is_set(user_options.get("by")):
        for name in options.by:
            ColumnFinder(table).require_one("by", name)
    if _is_set(user_options.get("time")):
        ColumnFinder(table).require_one("time", str(options.time))


def _log_notes(file: File, table: Table) -> None:
    """Warn of the doubtful guesses and the notes from reading a file of points."""
    doubtful = terminal_tables.select_uncertain_guesses(table.guesses)
    if doubtful and len(table.columns) > 1:
        log.warning("%s read as if with %s", escape_controls(file.name), format_flags(doubtful))
    for note in table.notes:
        log.warning("%s", escape_controls(f"{file.name}: {note}"))


def _is_set(value: Any) -> bool:
    """Tell whether the user passed an option. An absent one is None, False or an empty tuple."""
    return value is not None and value is not False and not (isinstance(value, tuple) and not value)
