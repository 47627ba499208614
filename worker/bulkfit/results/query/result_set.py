"""A keeper's fits as users ask for them, and as they get them."""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from bulkfit.errors import NotFoundError, UsageError
from bulkfit.ingest.columns import keys
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.values import dates, origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.results.query import conditions, frame_query, inference
from bulkfit.results.query.conditions import FieldType, Vocabulary
from bulkfit.results.query.fields import (
    AFTER,
    BEFORE,
    LISTS,
    RESERVED,
    Y_COLUMN,
    kept_type,
    numbered,
)
from bulkfit.results.query.provider import ResultProvider
from bulkfit.results.query.series_labels import SeriesLabels, spellings
from bulkfit.solvers.curves import Curves
from bulkfit.spec import Spec
from bulkfit.spec.checks import number, texts
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.model import MAX_DEGREE
from bulkfit.spec.query import Query

Texts: TypeAlias = str | Iterable[Any]

# The columns that are worked out from the kept ones have names that no keeper's column has.
_DERIVED = ":"


@dataclass(frozen=True)
class ResultSet:
    provider: ResultProvider

    @property
    def spec(self) -> Spec:
        return self.provider.spec

    @cached_property
    def labels(self) -> SeriesLabels:
        return SeriesLabels(self.provider.roles, self.spec.read_options.layout)

    @cached_property
    def key_names(self) -> list[str]:
        return self.labels.key_names(RESERVED)

    @cached_property
    def is_dated(self) -> bool | None:
        """Is x a date? None while there is no fit to tell by."""
        first = self.rows(Query(limit=1), ["time_unit"])
        return first.item() is not None if len(first) else None

    @property
    def roles(self) -> ColumnRoles:
        return self.provider.roles

    @property
    def weight_column(self) -> str | None:
        """The name of the column of weights or sigmas in the first file, if it is known."""
        if self.roles.weight is not None:
            return self.roles.weight
        # The first release did not record it. Its option is a name unless it is a position.
        option = self.spec.read_options.weight or self.spec.read_options.sigma
        return option if number(option) is None else None

    def query(
        self,
        series: Texts | None = None,
        status: Texts | None = None,
        where: Texts | None = None,
        sort: Texts | None = None,
        limit: int | None = None,
        source: str | None = None,
    ) -> Query:
        """Asking for a series or a source that does not exist is an error, not an empty answer."""
        for name in _listed(status):
            conditions.check_choice("--status", "status", name)
        if limit is not None and not (hasattr(limit, "__index__") and 0 <= limit < 2**63):
            raise UsageError(f"--limit must be a whole number from 0 up, not {limit!r}")
        known = self._vocabulary
        query = Query(
            status=None if status is None else texts(status),
            source=None if source is None else self._source(str(source)),
            where=tuple(conditions.test(text, known) for text in _listed(where)),
            sort=tuple(it for text in _listed(sort) for it in conditions.orders(text, known)),
            limit=None if limit is None else operator.index(limit),
        )
        return query if series is None else replace(query, series=self._series(series))

    def _source(self, name: str) -> str:
        name = name.encode(errors="replace").decode().replace("\0", "\ufffd")
        if self.rows(Query(source=name, limit=1), ["source"]).is_empty():
            raise self._absent("source", name)
        return name

    def _series(self, given: Any) -> tuple[str, ...]:
        """With several y, a key stands for all of its series."""
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        asked = [spellings(key) for key in ([given] if is_one else given)]
        wanted = {name for names in asked for name in names}
        found = set(self.rows(Query(tuple(wanted)), ["series"])["series"])
        if wanted - found and self.labels.has_several_y and self.provider.roles.by:
            absent = pl.Series(list(wanted - found)).implode()
            for rows in self.batches(Query(), ["series", "keys"]):
                key = keys.label(self.labels.keys(rows))
                found |= {*rows["series"].filter(key.is_in(absent)), *key.filter(key.is_in(absent))}
        for names in asked:
            if found.isdisjoint(names):
                raise self._absent("series", names[0])
        return tuple(found)

    def _absent(self, field: str, name: str) -> NotFoundError:
        first = self.rows(Query(limit=10_000), [field])[field].unique(maintain_order=True)[:3]
        some = ", ".join(map(repr, first)) or "none yet"
        return NotFoundError(f"{self.provider.title} has no {field} {name!r}; its first are {some}")

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        plain = ["source", "series", *BEFORE, *AFTER]
        kept = [*plain, *numbered("c", MAX_DEGREE), *numbered("se", MAX_DEGREE)]
        fields = {
            n: (n, FieldType.TEXT if kept_type(n) == pl.String else FieldType.NUMBER) for n in kept
        }
        fields["time_origin"] = f"time_origin{_DERIVED}", FieldType.TIME
        for name in self._numbered("t", "p"):
            fields[name] = f"{name}{_DERIVED}", FieldType.NUMBER
        if self.labels.has_several_y:
            plain.append(Y_COLUMN)
            fields[Y_COLUMN] = f"{Y_COLUMN}{_DERIVED}", FieldType.TEXT
        for place, name in enumerate(self.key_names):
            plain.append(name)
            fields[name] = f"key{place}{_DERIVED}", FieldType.KEY

        def seconds(text: str) -> float:
            return float(_seconds(dates.instant(text, self.spec.read_options, "--where"))[0])

        listing = ", ".join([*plain, *(f"{it}0, {it}1, ..." for it in LISTS.values())])
        return Vocabulary(fields, listing, seconds)

    def mentioned(self, query: Query) -> list[str]:
        """The fields that a query tests or sorts by, as users call them."""
        names = {column: name for name, (column, _) in self._vocabulary.fields.items()}
        return [names[it] for it in query.mentioned if names[it] in self._all_fields]

    def _numbered(self, *prefixes: str) -> list[str]:
        return [name for it in prefixes for name in numbered(it, self.spec.model.top_degree)]

    @property
    def kept(self) -> list[str]:
        """The columns that `presented` needs."""
        return ["source", "series", "keys", *BEFORE, *self._numbered("c", "se"), *AFTER]

    def count(self, query: Query) -> int:
        """Whatever the query's limit."""
        query = replace(query, sort=(), limit=None)
        if any(name.endswith(_DERIVED) for name in query.mentioned):
            return sum(map(len, self.batches(query, ["position"])))
        return self.provider.count(query)

    def rows(self, query: Query, names: Sequence[str]) -> pl.DataFrame:
        return pl.concat(self.batches(query, names))

    def batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """The keeper carries out a query of its own columns. Any other is finished here."""
        derived = [name for name in query.mentioned if name.endswith(_DERIVED)]
        if not derived:
            return self.provider.batches(query, names)
        needed = [*names, *query.mentioned, *(it for name in derived for it in _needs(name))]
        needed = [name for name in dict.fromkeys(needed) if name not in derived]
        batches = (
            rows.with_columns(self._derived(rows, name).alias(name) for name in derived)
            for rows in self.provider.batches(
                Query(query.series, query.status, query.source), needed
            )
        )
        rest = Query(where=query.where, sort=query.sort, limit=query.limit)
        return (rows.select(names) for rows in frame_query.sifted(batches, rest))

    def _derived(self, rows: pl.DataFrame, name: str) -> pl.Series:
        name = name.removesuffix(_DERIVED)
        if name == Y_COLUMN:
            return self.labels.y_names(rows)
        if name.startswith("key"):
            return self.labels.keys(rows)[int(name[3:])]
        if name == "time_origin":
            return pl.Series(_seconds(origins.of(rows)), nan_to_null=True)
        if name[0] == "p":
            return pl.Series(inference.p_values(rows, int(name[1:]), self.spec), nan_to_null=True)
        return pl.Series(inference.t_values(rows, int(name[1:])), nan_to_null=True)

    def results(
        self, query: Query, flat: bool = False, columns: Texts | None = None
    ) -> Iterator[pl.DataFrame]:
        """`flat` gives each entry of a list a column. `columns` picks some of either form."""
        chosen = None if columns is None else self.picked(columns)
        return (self.presented(rows, flat, chosen) for rows in self.batches(query, self.kept))

    def picked(self, asked: Texts) -> list[str]:
        known = self._all_fields
        names = [
            part.strip() for it in texts(asked) for part in ([it] if it in known else it.split(","))
        ]
        for name in names or [""]:
            if name not in known:
                raise UsageError(
                    f"--columns {name!r} is no field: choose from {', '.join(dict.fromkeys(known))}"
                )
        return list(dict.fromkeys(names))

    @property
    def _all_fields(self) -> list[str]:
        return [*self._fields, *self._numbered(*LISTS.values())]

    @property
    def _fields(self) -> list[str]:
        later = ["tvalues", "pvalues", *[Y_COLUMN] * self.labels.has_several_y]
        return [*RESERVED[:2], *self.key_names, *RESERVED[2:], *later]

    def presented(
        self, rows: pl.DataFrame, flat: bool = False, columns: Collection[str] | None = None
    ) -> pl.DataFrame:
        """A key column keeps its name if a later field has it too, and that field is numbered."""
        by = {it.name: it for it in self.labels.key_columns(rows, RESERVED)}

        if "time_unit" in rows and (unit := self.roles.duration_unit):
            rows = rows.with_columns(time_unit=pl.lit(unit))

        def column(name: str) -> pl.Series:
            return (rows[name] if name in rows else self._derived(rows, name)).alias(name)

        found: list[pl.Series] = []
        for name in self._fields if columns is None else columns:
            if name in by:
                found.append(by.pop(name))
            elif name not in LISTS:
                found.append(column(name))
            elif flat:
                found += map(column, self._numbered(LISTS[name]))
            else:
                entries = pl.DataFrame(list(map(column, self._numbered(LISTS[name]))))
                defined = rows["c0" if name == "coefficients" else "se0"].is_not_null()
                found.append(_lists(entries, rows["degree"] + 1, defined).alias(name))
        return side_by_side(found)

    def curves(self, rows: pl.DataFrame) -> Curves:
        terms = rows["degree"].fill_null(0).to_numpy() + 1 - self.spec.model.lowest_degree
        if rows["curve"].dtype == pl.Array:
            condition, is_fitted = rows["condition"].to_numpy(), rows["degree"].is_not_null()
            curves = Curves(rows["curve"].to_numpy(), terms * is_fitted.to_numpy())
            return curves.as_packed(condition)
        return Curves.unpack(rows["curve"].to_list(), terms)


def side_by_side(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Where names repeat, the later ones are numbered."""
    return pl.DataFrame(dict(zip(distinct(it.name for it in columns), columns, strict=True)))


def _lists(entries: pl.DataFrame, lengths: pl.Series, defined: pl.Series) -> pl.Series:
    values = pl.concat_arr(pl.all()).arr.to_list()
    if (lengths < entries.width).any():
        values = values.list.head(pl.lit(lengths))
    return entries.select(values if defined.all() else pl.when(defined).then(values)).to_series()


def _seconds(times: Instants) -> np.ndarray:
    seconds: np.ndarray = times.seconds + times.nanos / 1e9
    return seconds


def _listed(values: Texts | None) -> tuple[str, ...]:
    return () if values is None else texts(values)


def _needs(derived: str) -> list[str]:
    """The kept columns from which it is worked out."""
    name = derived.removesuffix(_DERIVED)
    if name[1:].isdigit():
        return [f"c{name[1:]}", f"se{name[1:]}", "n", "degree"]
    return [name] if name == "time_origin" else ["series", "keys"]
