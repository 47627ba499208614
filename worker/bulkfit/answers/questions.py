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

from bulkfit.answers import given, matching
from bulkfit.answers.fitted import Fitted, side_by_side
from bulkfit.answers.loaded import NO_FIT, Loaded
from bulkfit.answers.probes import BATCH, Pairs, Probes, take, weight_name
from bulkfit.errors import UsageError
from bulkfit.ingest import series
from bulkfit.ingest.columns.selection import Finder
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates
from bulkfit.ingest.values.dates import Instants
from bulkfit.solvers.batch import Floats, Indices
from bulkfit.spec import Reading, Spec
from bulkfit.spec.query import Query

log = logging.getLogger(__name__)

_OF_DATES = ("timezone", "date_order", "date_format")
_OF_THE_FIT = ("x", "y", "weight", "sigma", "layout", "time_unit", "time_origin", "combine")


# For some pairs: the pair that each row of the answer belongs to, and that answer's columns.
Answer = Callable[[Pairs], tuple[Indices | None, list[pl.Series]]]


@dataclass(frozen=True)
class Question:
    fitted: Fitted
    role: str  # what the values are: x or y
    answer: Answer
    taken: Sequence[str]  # the names of the answer's columns

    @property
    def key_names(self) -> list[str]:
        return self.fitted.labels.key_names(["source", "series", *self.taken])

    def rows(
        self, query: Query, at: Any, files: Sequence[File] | None, options: Mapping[str, Any]
    ) -> Iterator[pl.DataFrame]:
        """There is always a batch, if only an empty one."""
        if (at is None) == (files is None):
            raise UsageError(f"give the {self.role} to ask about, in either --at or --points")
        options = {name: value for name, value in options.items() if _is_given(value)}
        reading = self._reading(options, files is not None)
        if files is None:
            return self._at(query, at, reading)
        batches = self._in_files(query, files, reading, options)
        return matching.aligned(batches, self.fitted.keeper) if len(files) > 1 else batches

    def _reading(self, options: Mapping[str, Any], has_files: bool) -> Reading:
        """What the job's cells meant still holds. How its files were laid out need not."""
        usable = [it.name for it in fields(Reading) if it.name not in _OF_THE_FIT] + [self.role]
        for name in options:
            flag = f"--{name.replace('_', '-')}"
            if name not in usable:
                raise UsageError(f"{flag} is no option here: fit again to change the model")
            if not has_files and name not in _OF_DATES:
                raise UsageError(f"{flag} says how to read --points: leave it out with --at")
        job, columns = self.fitted.spec.reading, self.fitted.keeper.columns
        inherited = {
            name: getattr(job, name) for name in ("missing", "ignore_flags", "time", *_OF_DATES)
        }
        reading = Spec.of(inherited | {"by": columns["by"]} | dict(options)).reading
        dates.check_options(reading)
        if len(reading.by) != len(columns["by"]):
            raise UsageError(f"the fits have {len(columns['by'])} key columns: give as many --by")
        return reading

    def _at(self, query: Query, at: Any, reading: Reading) -> Iterator[pl.DataFrame]:
        is_dated = self.role == "x" and self.fitted.is_dated
        values: Floats | Instants
        if given.are_dates(at) if is_dated is None else is_dated:
            values = given.instants("--at", at, reading)
        else:
            values = given.numbers("--at", at, self.role)
        count = np.shape(values)[-1]
        for fits in Loaded.batches(self.fitted, query, max(1, BATCH // max(count, 1))):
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

    def _in_files(
        self, query: Query, files: Sequence[File], reading: Reading, options: Mapping[str, Any]
    ) -> Iterator[pl.DataFrame]:
        fits = Loaded.whole(self.fitted, query)
        index = matching.Index.of([it[:-1] for it in fits.keys]) if reading.by else None
        weight, unmatched = weight_name(self.fitted), 0
        for file in files:
            with series.naming(file):
                table = series.opened(file, reading)
                for name in reading.by if "by" in options else ():
                    Finder(table).one("by", name)
                probes = Probes.of(fits, self.role, table, reading, weight)
                for pairs in probes.pairs(index, keeps_strangers=not query.is_filtered):
                    unmatched += int(np.count_nonzero(pairs.which == NO_FIT))
                    yield self._table(pairs)
        if unmatched:
            log.warning("%d points have a key that no series has: they get no answer", unmatched)


def _is_given(value: Any) -> bool:
    return value is not None and value is not False and not (isinstance(value, tuple) and not value)
