"""`residuals`: give back a job's input, row for row, with fitted values and residuals.

A table with one y gains the columns `fitted`, `residual` and `studentized`. In a wide table, which
has several y or another layout, each y is replaced by its residual or its fitted value.

A studentized residual measures a point against the fit of all the others. With r the residual, s²/w
its variance, h = w·var ŷ/s² its leverage and f the degrees of freedom, that is

    e·√((f − 1)/(f − e²))        where e = r·√w / (s·√(1 − h))

With --sigma the variance is known, and the measure is e itself. A clipped point is no part of the
fit, so its measure is r/√(s²/w + var ŷ). Huber and Tukey fits give r·√w over their robust scale.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import polars as pl

from bulkfit.errors import NotFoundError
from bulkfit.ingest import series
from bulkfit.ingest.columns import labelling
from bulkfit.ingest.columns.point_blocks import PointBlock
from bulkfit.ingest.columns.selection import ColumnSelection, select_columns
from bulkfit.ingest.table import PLACE, File
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.evaluate.alignment import align_batches
from bulkfit.results.evaluate.clipped_points import find_clipped_points, is_clipped
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator, build_finite_column
from bulkfit.results.evaluate.input_matching import InputMatcher
from bulkfit.results.query.derived_columns import compute_row_dof
from bulkfit.results.query.result_set import ResultSet, join_columns
from bulkfit.solvers import preparation
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import ReadOptions
from bulkfit.spec.query import Query

# No user's column has a NUL in its name, so these cannot clash with one.
ROW_NUMBER_COLUMN = "\0row"  # the column of each row's number in its table
_ADDED_PREFIX = "\0added "  # marks the added columns until those of every file are known

# f − e² cancels when one point is nearly all of the misfit. Below this share of f, it is rounding.
_MIN_REMAINING_SHARE = 2.0**-48
# From here on the curve must pass through the point, which then has no studentized residual.
_FULL_LEVERAGE = 1 - 1e-10


def iter_residuals(
    result_set: ResultSet, query: Query, curve: bool = False, numbered: bool = False
) -> Iterator[pl.DataFrame]:
    """Yield the job's input with its residuals, in batches.

    If the query has a filter, only the rows of its fits are kept. In a wide table, `curve` puts the
    fitted value in the place of each y, and not the residual. `numbered` adds each row's number.
    """
    provider = result_set.provider
    extra_columns = ("source_id", "position", "task_id", "n_downweighted")
    fits = FitEvaluator.load(result_set, query, *extra_columns)
    has_several_files = provider.status().files > 1
    builder = _ResidualsBuilder(
        fits,
        is_filtered=query.is_filtered,
        gives_fitted_values=curve,
        adds_row_numbers=numbered,
        adds_source=has_several_files,
    )
    batches = builder.process_files()
    first = next(batches, None)
    if first is None:
        raise NotFoundError(f"{provider.title} has read no file: see its status")
    batches = chain([first], batches)
    return map(_name_columns, align_batches(batches, provider) if has_several_files else batches)


def _name_columns(batch: pl.DataFrame) -> pl.DataFrame:
    """Move the added columns to the end and unmark them. A name that is taken gets a number."""
    columns = sorted(batch, key=lambda column: column.name.startswith(_ADDED_PREFIX))
    return join_columns([col.alias(col.name.removeprefix(_ADDED_PREFIX)) for col in columns])


@dataclass(frozen=True)
class _ResidualsBuilder:
    """Builds the output of one call of `residuals`, a file at a time."""

    fits: FitEvaluator
    is_filtered: bool  # leave out the rows and the y columns that have none of these fits
    gives_fitted_values: bool  # in a wide table, in place of the residuals
    adds_row_numbers: bool
    adds_source: bool

    def process_files(self) -> Iterator[pl.DataFrame]:
        """Yield the output for each of the job's sources in turn."""
        result_set = self.fits.result_set
        with result_set.detecting_deletion():
            for source_id, file, options in result_set.provider.files():
                yield from self._process_file(source_id, file, options)

    def _process_file(
        self, source_id: int, file: File, options: ReadOptions
    ) -> Iterator[pl.DataFrame]:
        """Read one source again, and yield its output a block at a time."""
        with series.name_file_in_errors(file):
            table = series.open_source(file, options)
            selection = select_columns(table, options)
            matcher = self._combined_matcher if options.combine else self._build_matcher(source_id)
            for points, fit_indices in matcher.read_blocks(table, selection, options):
                columns, added = self._build_columns(points, fit_indices, selection, options)
                if self.adds_source:
                    source = pl.repeat(file.name, len(points.block), eager=True)
                    added.append(source.alias("source"))
                if self.adds_row_numbers:
                    added.append(points.block[PLACE].alias(ROW_NUMBER_COLUMN))
                marked = [column.alias(_ADDED_PREFIX + column.name) for column in added]
                batch = pl.DataFrame([*columns, *marked])
                if self.is_filtered:
                    batch = batch.filter((fit_indices != NO_FIT).any(axis=1))
                yield batch

    def _build_matcher(self, source_id: int) -> InputMatcher:
        """Return a matcher for the fits of one source."""
        return InputMatcher(self.fits, self._fits_by_source.get(source_id, np.zeros(0, np.int64)))

    def _build_columns(
        self,
        points: PointBlock,
        fit_indices: Indices,
        selection: ColumnSelection,
        options: ReadOptions,
    ) -> tuple[list[pl.Series], list[pl.Series]]:
        """Return a block's own columns, and those to add. `fit_indices` has the shape of y."""
        is_wide = options.layout != "long" or len(selection.ys) > 1
        columns = _copy_input_columns(points, selection, is_wide)
        with np.errstate(all="ignore"):
            if not is_wide:
                return list(columns.values()), self._compute_long(points, fit_indices[:, 0])
            replacements = self._compute_wide(points, fit_indices, options.layout == "rows")
        for index, values in zip(selection.ys, replacements, strict=True):
            columns[index] = build_finite_column(selection.column_names[index], values)
        if self.is_filtered and options.layout != "rows":
            for index, name in zip(
                selection.ys, labelling.name_y_columns(selection, options), strict=True
            ):
                if name not in self._y_names:
                    del columns[index]
        return list(columns.values()), []

    def _compute_wide(
        self, points: PointBlock, fit_indices: Indices, is_row_layout: bool
    ) -> Floats:
        """Return the residuals or the fitted values of a wide block, a row for each y column."""
        # Evaluation is fastest when neighbours in memory share a fit, so each series becomes a row.
        y = points.y if is_row_layout else points.y.T
        flat_indices = (fit_indices if is_row_layout else fit_indices.T).ravel()

        def repeat_for_each_y(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, y.shape).ravel()

        if isinstance(points.x, Instants):
            x = self.fits.to_numbers(flat_indices, Instants(*map(repeat_for_each_y, points.x)))
        else:
            x = repeat_for_each_y(points.x)
        if self.gives_fitted_values:
            scaled_x = self.fits.x_scale.forward(x)
            values = self.fits.y_scale.inverse(self.fits.curves.each(flat_indices, scaled_x))
        else:
            values = self.fits.compute_residuals(flat_indices, x, y.ravel())
        return values.reshape(y.shape).T.copy() if is_row_layout else values.reshape(y.shape)

    def _compute_long(self, points: PointBlock, fit_indices: Indices) -> list[pl.Series]:
        """Return the columns to add to a block with one y. `--robust clip` adds `clipped`."""
        fits, model = self.fits, self.fits.spec.model
        x, y = fits.to_numbers(fit_indices, points.x), points.y[:, 0]
        scaled_fitted, error = fits.evaluate(fit_indices, x)
        fitted = fits.y_scale.inverse(scaled_fitted)
        scaled_residuals = fits.compute_scaled_residuals(fit_indices, x, y)
        # Adding zero turns -0.0 into 0.0.
        residuals = y - fitted if model.y_transform else scaled_residuals + 0.0
        noise = fits.compute_noise(fit_indices, x, y, points.w)
        clipped = None
        if model.robust == "clip":
            clipped = is_clipped(self._clipped_points, fit_indices, x, y, points.w)
        studentized = self._studentize(
            fit_indices, scaled_residuals / noise, error / noise, clipped
        )
        if model.x_range:
            studentized[~preparation.is_in_ranges(x, self._x_ranges, fit_indices)] = np.nan
        columns = [
            build_finite_column("fitted", fitted),
            build_finite_column("residual", residuals),
            build_finite_column("studentized", studentized),
        ]
        return columns if clipped is None else [*columns, pl.Series("clipped", clipped)]

    def _studentize(
        self, fit_indices: Indices, z: Floats, error: Floats, clipped: np.ndarray | None
    ) -> Floats:
        """Return the studentized residuals, by the formulas at the top of this file.

        The residual `z` and the curve's standard `error` are in standard deviations of the reading.
        """
        spec = self.fits.spec
        if spec.model.robust in ("huber", "tukey"):
            return z
        leverage = error**2
        e: Floats = z / np.sqrt(np.where(leverage < _FULL_LEVERAGE, 1 - leverage, np.nan))
        if spec.read_options.sigma is None:
            f = self._dof[fit_indices]
            e *= np.sqrt((f - 1) / np.maximum(f - e**2, _MIN_REMAINING_SHARE * f))
        return e if clipped is None else np.where(clipped, z / np.hypot(1, error), e)

    @cached_property
    def _fits_by_source(self) -> dict[int, Indices]:
        """The indices of the fits of each source_id."""
        groups = self.fits.rows[:-1].select("source_id").with_row_index().group_by("source_id")
        return {
            int(str(source_id)): group["index"].cast(pl.Int64).to_numpy()
            for (source_id,), group in groups
        }

    @cached_property
    def _combined_matcher(self) -> InputMatcher:
        """The matcher that every source shares under --combine."""
        return InputMatcher(self.fits, np.arange(len(self.fits)))

    @cached_property
    def _y_names(self) -> set[str]:
        """The y columns that have any of these fits."""
        return set(self.fits.y_names[:-1])

    @cached_property
    def _dof(self) -> Floats:
        """Each fit's degrees of freedom. NaN if none would remain without one of its points."""
        dof = compute_row_dof(self.fits.rows, self.fits.spec)
        return np.where(dof > 1, dof, np.nan)

    @cached_property
    def _x_ranges(self) -> preparation.Ranges:
        """The ranges of --x-range, in each fit's own x."""
        spec = self.fits.spec
        spans = spec.model.x_range if len(self.fits) else ()
        return origins.parse_ranges_by_series("--x-range", spans, self.fits.rows, spec.read_options)

    @cached_property
    def _clipped_points(self) -> pl.DataFrame:
        """The points that `--robust clip` left out."""
        return find_clipped_points(self.fits)


def _copy_input_columns(
    points: PointBlock, selection: ColumnSelection, is_wide: bool
) -> dict[int, pl.Series]:
    """Return a block's columns by index. Text that was fitted as numbers is given as numbers."""
    columns = {
        index: points.block[str(index)].alias(name)
        for index, name in enumerate(selection.column_names)
        if str(index) in points.block
    }
    parsed: dict[int | None, np.ndarray | Instants | None] = {selection.w: points.w}
    if selection.xs:
        parsed.update(zip(selection.xs, points.x, strict=False))
    else:
        parsed[selection.x] = points.x
    if not is_wide:  # in a wide table, the y columns are about to be replaced
        parsed[selection.ys[0]] = points.y[:, 0]
    for index in selection.numeric_columns & parsed.keys():
        if columns[index].dtype == pl.String:
            columns[index] = pl.Series(
                selection.column_names[index], parsed[index], nan_to_null=True
            )
    return columns
