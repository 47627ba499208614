"""The input again, row for row, beside what the fits make of it.

A studentized residual measures a point against the fit of all the others. With r the residual, s²/w
its variance, h = w·var ŷ/s² its leverage and f the degrees of freedom, that is

    e·√((f − 1)/(f − e²))        where e = r·√w / (s·√(1 − h))

With --sigma the variance is known, and e is all. A clipped point is no part of the fit, so for it
the same measure is r/√(s²/w + var ŷ). An M-estimate offers only r·√w over its robust scale.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np
import polars as pl

from bulkfit.errors import NotFoundError
from bulkfit.ingest import series
from bulkfit.ingest.columns import labels
from bulkfit.ingest.columns.points import Points
from bulkfit.ingest.columns.selection import Selection, select
from bulkfit.ingest.table import PLACE, File, Table
from bulkfit.ingest.values import origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.evaluate import matching, stored_points
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator, finite
from bulkfit.results.query.derived_columns import compute_row_dof
from bulkfit.results.query.result_set import ResultSet, side_by_side
from bulkfit.solvers import preparation
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import ReadOptions
from bulkfit.spec.query import Query

# The number of each row in its table, where that is asked for. No user's column can have this name.
ROW = "\0row"
_ADDED = "\0added "

# f − e² cancels when one point is nearly all of the misfit. Below this share of f, it is rounding.
_CANCELLED = 2.0**-48
_FULL_LEVERAGE = 1 - 1e-10


def rows(
    fitted: ResultSet, query: Query, curve: bool = False, numbered: bool = False
) -> Iterator[pl.DataFrame]:
    """With several y, `curve` puts the fit in the place of each, and not the residual."""
    fits = FitEvaluator.whole(fitted, query, "source_id", "position", "task_id", "n_downweighted")
    several = fitted.provider.status().files > 1
    judge = _Judge(fits, query.is_filtered, curve, numbered, several)
    batches = chain.from_iterable(judge.file(*it) for it in fitted.provider.files())
    if not (first := list(islice(batches, 1))):
        raise NotFoundError(f"{fitted.provider.title} has read no file: see its status")
    batches = chain(first, batches)
    return map(_named, matching.aligned(batches, fitted.provider) if several else batches)


def _named(rows: pl.DataFrame) -> pl.DataFrame:
    """The added columns follow those of every file, and are numbered where one has their name."""
    columns = sorted(rows, key=lambda it: it.name.startswith(_ADDED))
    return side_by_side([it.alias(it.name.removeprefix(_ADDED)) for it in columns])


@dataclass(frozen=True)
class _Judge:
    fits: FitEvaluator
    is_filtered: bool  # so that what has no fit is left out
    curve: bool
    numbered: bool
    names_source: bool

    def file(self, number: int, file: File, read_options: ReadOptions) -> Iterator[pl.DataFrame]:
        with series.naming(file):
            table = series.opened(file, read_options)
            chosen = select(table, read_options)
            finder = (
                self._shared if read_options.combine else self._finder(self._by_source.get(number))
            )
            for it, which in finder.blocks(table, chosen, read_options):
                own, added = self._columns(it, which, chosen, read_options)
                if self.names_source:
                    added.append(pl.repeat(file.name, len(it.block), eager=True).alias("source"))
                if self.numbered:
                    added.append(it.block[PLACE].alias(ROW))
                rows = pl.DataFrame([*own, *(new.alias(_ADDED + new.name) for new in added)])
                yield rows.filter((which != NO_FIT).any(axis=1)) if self.is_filtered else rows

    @cached_property
    def _by_source(self) -> dict[int, Indices]:
        groups = self.fits.rows[:-1].select("source_id").with_row_index().group_by("source_id")
        return {int(str(key)): it["index"].cast(pl.Int64).to_numpy() for (key,), it in groups}

    @cached_property
    def _shared(self) -> _Finder:
        return self._finder(np.arange(len(self.fits)))

    def _finder(self, members: Indices | None) -> _Finder:
        return _Finder(self.fits, np.zeros(0, np.int64) if members is None else members)

    def _columns(
        self, it: Points, which: Indices, chosen: Selection, read_options: ReadOptions
    ) -> tuple[list[pl.Series], list[pl.Series]]:
        """The file's, with the fitted numbers as numbers, and those added. `which` is like y."""
        columns = {
            i: it.block[str(i)].alias(name)
            for i, name in enumerate(chosen.labels)
            if str(i) in it.block
        }
        is_wide = read_options.layout != "long" or len(chosen.ys) > 1
        parsed = {chosen.w: it.w} | dict(
            zip(chosen.xs, it.x, strict=False) if chosen.xs else [(chosen.x, it.x)]
        )
        parsed |= {} if is_wide else {chosen.ys[0]: it.y[:, 0]}
        for index in chosen.numbers & parsed.keys():
            if columns[index].dtype == pl.String:
                columns[index] = pl.Series(chosen.labels[index], parsed[index], nan_to_null=True)
        with np.errstate(all="ignore"):
            if not is_wide:
                return list(columns.values()), self._long(it, which[:, 0])
            replaced = self._wide(it, which, read_options.layout == "rows")
        for place, index in enumerate(chosen.ys):
            columns[index] = finite(chosen.labels[index], replaced[place])
        if self.is_filtered and read_options.layout != "rows":
            for index, name in zip(chosen.ys, labels.y_names(chosen, read_options), strict=True):
                if name not in self._y_names:
                    del columns[index]
        return list(columns.values()), []

    @cached_property
    def _y_names(self) -> set[str]:
        return set(self.fits.y_names[:-1])

    def _wide(self, it: Points, which: Indices, by_rows: bool) -> Floats:
        """A row for each column of y. Neighbours in memory share a fit, which is fastest."""
        y, which = (it.y, which) if by_rows else (it.y.T, which.T)
        spread = [
            np.broadcast_to(part, y.shape).ravel()
            for part in (it.x if isinstance(it.x, Instants) else [it.x])
        ]
        x = self.fits.numbers(which.ravel(), Instants(*spread) if len(spread) > 1 else spread[0])
        if self.curve:
            u = self.fits.x_scale.forward(x)
            found = self.fits.y_scale.back(self.fits.curves.each(which.ravel(), u))
        else:
            found = stored_points.residuals(self.fits, which.ravel(), x, y.ravel())
        return found.reshape(y.shape).T.copy() if by_rows else found.reshape(y.shape)

    def _long(self, it: Points, which: Indices) -> list[pl.Series]:
        fits, model = self.fits, self.fits.fitted.spec.model
        x, y = fits.numbers(which, it.x), it.y[:, 0]
        value, error = fits.band(which, x)
        scaled = -fits.curves.each(which, fits.x_scale.forward(x), fits.y_scale.forward(y))
        value = fits.y_scale.back(value)
        noise = fits.noise(which, x, y, it.w)
        clipped = (
            stored_points.among(self._outliers, which, x, y, it.w)
            if model.robust == "clip"
            else None
        )
        studentized = self._studentized(which, scaled / noise, error / noise, clipped)
        if model.x_range:
            studentized[~preparation.inside(x, self._ranges, which)] = np.nan
        return [
            finite("fitted", value),
            finite("residual", y - value if model.y_transform else scaled + 0.0),
            finite("studentized", studentized),
            *([] if clipped is None else [pl.Series("clipped", clipped)]),
        ]

    def _studentized(
        self, which: Indices, z: Floats, error: Floats, clipped: np.ndarray | None
    ) -> Floats:
        """The residual `z` and the curve's `error` are in standard deviations of the reading."""
        spec = self.fits.fitted.spec
        if spec.model.robust in ("huber", "tukey"):
            return z
        leverage = error**2
        found: Floats = z / np.sqrt(np.where(leverage < _FULL_LEVERAGE, 1 - leverage, np.nan))
        if spec.read_options.sigma is None:
            f = self._freedom[which]
            found *= np.sqrt((f - 1) / np.maximum(f - found**2, _CANCELLED * f))
        return found if clipped is None else np.where(clipped, z / np.hypot(1, error), found)

    @cached_property
    def _freedom(self) -> Floats:
        freedom = compute_row_dof(self.fits.rows, self.fits.fitted.spec)
        return np.where(freedom > 1, freedom, np.nan)

    @cached_property
    def _ranges(self) -> preparation.Ranges:
        spec = self.fits.fitted.spec
        spans = spec.model.x_range if len(self.fits) else ()
        return origins.ranges("--x-range", spans, self.fits.rows, spec.read_options)

    @cached_property
    def _outliers(self) -> pl.DataFrame:
        return stored_points.clipped(self.fits)


@dataclass(frozen=True)
class _Finder:
    """Finds the fit of each y of a table, among the `members`."""

    fits: FitEvaluator
    members: Indices

    def blocks(
        self, table: Table, chosen: Selection, read_options: ReadOptions
    ) -> Iterator[tuple[Points, Indices]]:
        blocks = matching.whole_rows(table, chosen, read_options)
        if read_options.layout == "rows" and not read_options.combine:
            yield from self._by_position(blocks)
            return
        lookup = self._lookup(chosen, read_options)
        for it in blocks:
            key = (
                self._index.find(table, it.block, chosen.by)
                if chosen.by
                else np.zeros(len(it.y), int)
            )
            yield it, np.broadcast_to(lookup[key], it.y.shape)

    def _by_position(self, blocks: Iterator[Points]) -> Iterator[tuple[Points, Indices]]:
        """Each row is a series of its own, even where a key repeats."""
        positions, first = self.fits.column("position")[self.members], 0
        for it in blocks:
            which = np.full(len(it.y), NO_FIT)
            low, high = np.searchsorted(positions, [first, first + len(which)])
            which[positions[low:high].astype(int) - first] = self.members[low:high]
            first += len(which)
            yield it, np.broadcast_to(which[:, None], it.y.shape)

    @cached_property
    def _index(self) -> matching.Index:
        return matching.Index.of([part[self.members] for part in self.fits.keys])

    def _lookup(self, chosen: Selection, read_options: ReadOptions) -> Indices:
        """The fit of each key and column of y. The last row is for an unknown key."""
        keys = self._index.numbers if chosen.by else np.zeros(len(self.members), np.int64)
        names, places = [""], np.zeros(len(keys), np.int64)
        if read_options.layout == "columns" or (
            read_options.layout == "long" and len(chosen.ys) > 1
        ):
            names = labels.y_names(chosen, read_options)
            own = self.fits.y_names[self.members]
            found = own.replace_strict(names, range(len(names)), default=-1, return_dtype=pl.Int64)
            places = found.to_numpy()
        lookup = np.full((keys.max(initial=0) + 2, len(names) + 1), NO_FIT)
        lookup[keys, places] = self.members
        return lookup[:, :-1]
