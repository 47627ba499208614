"""The values at which fits are asked something: x to predict at, or y to read back.

They come from an argument or from the rows of files, and leave here paired with their fits.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest import series
from bulkfit.ingest.columns.selection import Finder
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.render import terminal_tables
from bulkfit.render.safe_text import flags, visible
from bulkfit.results.evaluate import coercion, matching
from bulkfit.results.evaluate.evaluator import NO_FIT, FitEvaluator
from bulkfit.results.evaluate.query_points import BATCH, Pairs, QueryPoints, take
from bulkfit.results.query.result_set import ResultSet, side_by_side
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.query import Query

log = logging.getLogger(__name__)

_OF_DATES = ("timezone", "date_order", "date_format")
_OF_THE_FIT = (
    *("x", "y", "time", "weight", "sigma"),
    *("layout", "time_unit", "time_origin", "combine"),
)


# For some pairs: the pair that each row of the answer belongs to, and that answer's columns.
Answer = Callable[[Pairs], tuple[Indices | None, list[pl.Series]]]


@dataclass(frozen=True)
class EvalRequest:
    fitted: ResultSet
    role: str  # what the values are: x or y
    answer: Answer
    taken: Sequence[str]  # the names of the answer's columns

    @property
    def key_names(self) -> list[str]:
        return self.fitted.labels.name_keys(["source", "series", *self.taken])

    def read_options(self, options: Mapping[str, Any], has_files: bool) -> ReadOptions:
        """What the job's cells meant still holds. How its files were laid out need not."""
        options = {name: value for name, value in options.items() if _is_given(value)}
        usable = [it.name for it in fields(ReadOptions) if it.name not in _OF_THE_FIT] + [self.role]
        if self.role == "x" and self.fitted.is_dated is not False:
            usable.append("time")
        for name in options:
            flag = f"--{name.replace('_', '-')}"
            if name not in usable:
                raise UsageError(f"{flag} is no option here: fit again to change the model")
            if not has_files and name not in _OF_DATES:
                raise UsageError(f"{flag} says how to read --points: leave it out with --at")
        job, roles = self.fitted.spec.read_options, self.fitted.provider.roles
        inherited = {name: getattr(job, name) for name in ("missing", "ignore_flags", *_OF_DATES)}
        inherited |= {"by": roles.by, "time": self.fitted.roles.time}
        read_options = Spec.of(inherited | options).read_options
        dates.check_options(read_options)
        if len(read_options.by) != len(roles.by):
            raise UsageError(f"the fits have {len(roles.by)} key columns: give as many --by")
        return read_options

    def at(self, query: Query, at: Any, read_options: ReadOptions) -> Iterator[pl.DataFrame]:
        is_dated = self.role == "x" and self.fitted.is_dated
        values: Floats | Instants
        if coercion.has_dates(at) if is_dated is None else is_dated:
            values = coercion.to_instants("--at", at, read_options)
        else:
            unit = self.fitted.roles.duration_unit if self.role == "x" else None
            values = coercion.numbers("--at", at, self.role, unit)
        count = np.shape(values)[-1]
        for fits in FitEvaluator.batches(self.fitted, query, max(1, BATCH // max(count, 1))):
            which, point = np.divmod(np.arange(len(fits) * count), max(count, 1))
            yield self._table(Pairs(fits, which, take(values, point)))

    def _table(self, pairs: Pairs) -> pl.DataFrame:
        with np.errstate(all="ignore"):
            repeats, columns = self.answer(pairs)
        fits, which, strangers, others = pairs.fits, pairs.which, pairs.strangers, pairs.others
        if repeats is not None:
            which = which[repeats]
            strangers, others = ([it[repeats] for it in part] for part in (strangers, others))
        names = fits.names(which, self.key_names)
        if strangers:
            names[1:] = map(pl.Series.fill_null, names[1:], strangers)
        if self.fitted.labels.has_several_y:
            columns += fits.gathered(which, [fits.y_names])
        return side_by_side([*names, *columns, *others])

    def in_files(
        self,
        query: Query,
        files: Sequence[File],
        read_options: ReadOptions,
        named: Mapping[str, Any],
    ) -> Iterator[pl.DataFrame]:
        """A column that the user has `named` must exist. One that the job had may be absent."""
        batches = self._in_files(query, files, read_options, named)
        return matching.aligned(batches, self.fitted.provider) if len(files) > 1 else batches

    def _in_files(
        self,
        query: Query,
        files: Sequence[File],
        read_options: ReadOptions,
        named: Mapping[str, Any],
    ) -> Iterator[pl.DataFrame]:
        fits = FitEvaluator.whole(self.fitted, query)
        index = matching.Index.of([it[:-1] for it in fits.keys]) if read_options.by else None
        unmatched = 0
        for file in files:
            with series.naming(file):
                table = series.opened(file, read_options)
                for option, names in (("by", read_options.by), ("time", [str(read_options.time)])):
                    for name in names if _is_given(named.get(option)) else ():
                        Finder(table).one(option, name)
                probes = QueryPoints.of(fits, self.role, table, read_options)
                for pairs in probes.pairs(index, keeps_strangers=not query.is_filtered):
                    unmatched += int(np.count_nonzero(pairs.which == NO_FIT))
                    yield self._table(pairs)
            if (doubtful := terminal_tables.doubtful(table.guesses)) and len(table.columns) > 1:
                log.warning("%s read as if with %s", visible(file.name), flags(doubtful))
            for note in table.notes:
                log.warning("%s", visible(f"{file.name}: {note}"))
        if unmatched:
            log.warning("points with a key that no series has, and so no answer: %d", unmatched)


def _is_given(value: Any) -> bool:
    return value is not None and value is not False and not (isinstance(value, tuple) and not value)
