"""`ResultSet`: build queries of one job's fits, run them, and present the rows to the user.

A provider knows only the stored columns. A result set adds the derived ones, the key columns and
the lists, so that fits look the same wherever they are kept.
"""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import polars as pl

from bulkfit.errors import BulkfitError, NotFoundError, UsageError
from bulkfit.fields import (
    FIELDS_BY_NAME,
    FIRST_RELEASE_FIELDS,
    FIT_FIELDS,
    RESULT_FIELDS,
    ResultField,
    find_defining_list,
)
from bulkfit.ingest.columns import keys
from bulkfit.ingest.naming import make_unique
from bulkfit.results.query import conditions, frame_query
from bulkfit.results.query.derived_columns import DerivedColumn, define_derived_columns
from bulkfit.results.query.provider import ResultProvider
from bulkfit.results.query.series_labels import (
    SeriesLabels,
    list_possible_labels,
    replace_unstorable,
)
from bulkfit.results.query.vocabulary import Vocabulary, build_vocabulary
from bulkfit.solvers.curves import Curves
from bulkfit.spec import Spec
from bulkfit.spec.checks import parse_finite_float, to_strings
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.query import Query

# An argument that takes one value or several.
Texts: TypeAlias = str | Iterable[Any]

_RESERVED_NAMES = {field.name for field in FIRST_RELEASE_FIELDS}
_ROWS_SEARCHED_FOR_EXAMPLES = 10_000


@dataclass(frozen=True)
class ResultSet:
    """The fits of one job, wherever they are kept."""

    provider: ResultProvider

    @property
    def spec(self) -> Spec:
        """The model and the read options of the job."""
        return self.provider.spec

    @property
    def roles(self) -> ColumnRoles:
        """The names of the fitted columns."""
        return self.provider.roles

    @cached_property
    def labels(self) -> SeriesLabels:
        """The object that splits this job's labels into keys and y columns."""
        return SeriesLabels(self.roles, self.spec.read_options.layout)

    @cached_property
    def key_names(self) -> list[str]:
        """The names of the key columns in the results."""
        return self.labels.name_keys(_RESERVED_NAMES)

    @cached_property
    def is_dated(self) -> bool | None:
        """Whether x is a date, or None while there is no fit to tell by."""
        first = self.fetch_rows(Query(limit=1), ["time_unit"])
        return first.item() is not None if len(first) else None

    @property
    def weight_column(self) -> str | None:
        """The name of the column of weights or sigmas in the first file, if it is known."""
        if self.roles.weight is not None:
            return self.roles.weight
        # The first release did not record it. Its option is a name unless it is a position.
        option = self.spec.read_options.weight or self.spec.read_options.sigma
        return option if parse_finite_float(option) is None else None

    @property
    def stored_columns(self) -> list[str]:
        """The stored columns that `present` needs."""
        return ["keys", *self._flatten(field for field in RESULT_FIELDS if field.is_stored)]

    # Building queries

    def build_query(
        self,
        series: Texts | None = None,
        status: Texts | None = None,
        where: Texts | None = None,
        sort: Texts | None = None,
        limit: int | None = None,
        source: str | None = None,
    ) -> Query:
        """Check and parse the user's choice of fits.

        A series or a source that does not exist raises NotFoundError, and gives no empty answer.
        """
        for name in _list_texts(status):
            conditions.check_choice("--status", "status", name)
        if limit is not None and not (hasattr(limit, "__index__") and 0 <= limit < 2**63):
            raise UsageError(f"--limit must be a whole number from 0 up, not {limit!r}")
        vocabulary = self._vocabulary
        return Query(
            status=None if status is None else to_strings(status),
            source=None if source is None else self._resolve_source(str(source)),
            where=tuple(
                conditions.parse_condition(text, vocabulary) for text in _list_texts(where)
            ),
            sort=tuple(
                key
                for text in _list_texts(sort)
                for key in conditions.parse_sort_keys(text, vocabulary)
            ),
            limit=None if limit is None else operator.index(limit),
            series=None if series is None else self._resolve_series(series),
        )

    def list_queried_fields(self, query: Query) -> list[str]:
        """Return the output columns that a query tests or sorts by, under the users' names."""
        user_names = {
            typed.operand.column: name for name, typed in self._vocabulary.operands.items()
        }
        selectable = self._selectable_names
        return [user_names[name] for name in query.columns if user_names[name] in selectable]

    def _resolve_source(self, name: str) -> str:
        """Return a source's name as it is stored, or raise NotFoundError if it has no fit."""
        name = replace_unstorable(name)
        if self.fetch_rows(Query(source=name, limit=1), ["source"]).is_empty():
            raise self._build_not_found_error("source", name)
        return name

    def _resolve_series(self, series: Any) -> tuple[str, ...]:
        """Return the labels of the named series. With several y, a key names several series."""
        is_single = isinstance(series, str) or not isinstance(series, Iterable)
        candidates = [list_possible_labels(key) for key in ([series] if is_single else series)]
        wanted = {label for labels in candidates for label in labels}
        matched = set(self.fetch_rows(Query(series=tuple(wanted)), ["series"])["series"])
        if wanted - matched and self.labels.has_several_y and self.roles.by:
            unmatched = pl.Series(list(wanted - matched)).implode()
            for rows in self.fetch_batches(Query(), ["series", "keys"]):
                key_labels = keys.join_labels(self.labels.extract_keys(rows))
                is_wanted = key_labels.is_in(unmatched)
                matched |= {*rows["series"].filter(is_wanted), *key_labels.filter(is_wanted)}
        for labels in candidates:
            if matched.isdisjoint(labels):
                raise self._build_not_found_error("series", labels[0])
        return tuple(matched)

    def _build_not_found_error(self, field: str, value: str) -> NotFoundError:
        """Return the error for an unknown series or source, with some that do exist."""
        values = self.fetch_rows(Query(limit=_ROWS_SEARCHED_FOR_EXAMPLES), [field])[field]
        examples = ", ".join(map(repr, values.unique(maintain_order=True)[:3])) or "none yet"
        return NotFoundError(
            f"{self.provider.title} has no {field} {value!r}; its first are {examples}"
        )

    # Running queries

    def count(self, query: Query) -> int:
        """Count the fits that match the query's filters, ignoring its limit."""
        query = replace(query, sort=(), limit=None)
        if any(name in self._derived_columns for name in query.columns):
            return sum(map(len, self.fetch_batches(query, ["position"])))
        return self.provider.count(query)

    def fetch_rows(self, query: Query, names: Sequence[str]) -> pl.DataFrame:
        """Return the named stored columns of the fits that the query chooses."""
        return pl.concat(self.fetch_batches(query, names))

    def fetch_batches(self, query: Query, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield the named stored columns of the fits that the query chooses, in batches.

        The provider runs a query of stored columns. If the query uses a derived one, its
        conditions, order and limit are applied here instead.
        """
        derived = [name for name in query.columns if name in self._derived_columns]
        if not derived:
            return self.provider.batches(query, names)
        inputs = [column for name in derived for column in self._derived_columns[name].inputs]
        needed = dict.fromkeys([*names, *query.columns, *inputs])
        stored = [name for name in needed if name not in derived]
        provider_query = replace(query, where=(), sort=(), limit=None)
        batches = (
            rows.with_columns(self.build_column(rows, name) for name in derived)
            for rows in self.provider.batches(provider_query, stored)
        )
        remaining_query = Query(where=query.where, sort=query.sort, limit=query.limit)
        return (rows.select(names) for rows in frame_query.query_batches(batches, remaining_query))

    def check_exists(self) -> None:
        """Raise NotFoundError if another process has deleted the job."""
        self.fetch_rows(Query(limit=1), ["position"])

    @contextmanager
    def detecting_deletion(self) -> Iterator[None]:
        """Raise NotFoundError in place of an error that came of the job's deletion.

        Read the job's files and points within this. Once they are gone, they would seem damaged.
        """
        try:
            yield
        except BulkfitError:
            self.check_exists()
            raise

    def unpack_curves(self, rows: pl.DataFrame) -> Curves:
        """Return the curves of rows that have the columns `curve`, `degree` and `condition`."""
        terms = rows["degree"].fill_null(0).to_numpy() + 1 - self.spec.model.lowest_degree
        if rows["curve"].dtype != pl.Array:
            return Curves.unpack(rows["curve"].to_list(), terms)
        is_fitted = rows["degree"].is_not_null().to_numpy()
        curves = Curves(rows["curve"].to_numpy(), terms * is_fitted)
        return curves.as_packed(rows["condition"].to_numpy())

    # Presenting rows

    def iter_results(
        self, query: Query, flat: bool = False, columns: Texts | None = None
    ) -> Iterator[pl.DataFrame]:
        """Yield the fits that the query chooses as users see them, in batches. See `present`."""
        names = None if columns is None else self.parse_columns(columns)
        return (
            self.present(rows, flat, names)
            for rows in self.fetch_batches(query, self.stored_columns)
        )

    def parse_columns(self, columns: Texts) -> list[str]:
        """Check the user's choice of columns, and return their names. Commas may separate them."""
        selectable = self._selectable_names
        names = []
        for text in to_strings(columns):
            parts = [text] if text in selectable else text.split(",")
            names += [part.strip() for part in parts]
        for name in names or [""]:
            if name not in selectable:
                listing = ", ".join(dict.fromkeys(selectable))
                raise UsageError(f"--columns {name!r} is no field: choose from {listing}")
        return list(dict.fromkeys(names))

    def present(
        self, rows: pl.DataFrame, flat: bool = False, names: Collection[str] | None = None
    ) -> pl.DataFrame:
        """Turn stored rows into the output: every field and key, or those in `names`.

        With `flat`, each entry of a list gets its own column. If a key column has the name of a
        field, the first use of the name gives the key, and a second gives the field, numbered.
        """
        key_columns = {
            key.name: key for key in self.labels.extract_key_columns(rows, _RESERVED_NAMES)
        }
        columns: list[pl.Series] = []
        for name in self._output_names if names is None else names:
            field = FIELDS_BY_NAME.get(name)
            if name in key_columns:
                columns.append(key_columns.pop(name))
            elif field is None:  # one entry of a list
                columns.append(self.build_column(rows, name))
            elif flat:
                columns += self.build_flat_columns(rows, field)
            else:
                columns.append(self.build_field(rows, field))
        return join_columns(columns)

    def build_column(self, rows: pl.DataFrame, name: str) -> pl.Series:
        """Return one flat column of stored rows, which is computed if it is a derived one."""
        if name in self._derived_columns:
            return self._derived_columns[name].compute(rows).alias(name)
        if name == "time_unit" and self.roles.duration_unit:  # this unit is stored with the job
            return pl.repeat(self.roles.duration_unit, len(rows), eager=True).alias(name)
        return rows[name]

    def build_flat_columns(self, rows: pl.DataFrame, field: ResultField) -> list[pl.Series]:
        """Return a field of stored rows, with a column for each entry if it is a list."""
        return [self.build_column(rows, name) for name in self._flatten([field])]

    def build_field(self, rows: pl.DataFrame, field: ResultField) -> pl.Series:
        """Return a field of stored rows as one column. A list ends at each fit's own degree."""
        if not field.is_list:
            return self.build_column(rows, field.name)
        entries, lengths = pl.DataFrame(self.build_flat_columns(rows, field)), rows["degree"] + 1
        lists = pl.concat_arr(pl.all()).arr.to_list()
        if (lengths < entries.width).any():
            lists = lists.list.head(pl.lit(lengths))
        is_defined = rows[find_defining_list(field).column_names(0)[0]].is_not_null()
        if not is_defined.all():
            lists = pl.when(is_defined).then(lists)
        return entries.select(lists).to_series().alias(field.name)

    # The fields and columns of this job

    @property
    def _fields(self) -> Sequence[ResultField]:
        """The result fields, with `y_column` only if the job has several y."""
        return RESULT_FIELDS if self.labels.has_several_y else FIT_FIELDS

    @property
    def _output_names(self) -> list[str]:
        """The columns of the default output. The key columns follow `series`."""
        names = [field.name for field in self._fields]
        split = names.index("series") + 1
        return [*names[:split], *self.key_names, *names[split:]]

    @property
    def _selectable_names(self) -> list[str]:
        """What `--columns` accepts: the default output, and each entry of a list."""
        return self._output_names + self._flatten(field for field in self._fields if field.is_list)

    @cached_property
    def _derived_columns(self) -> dict[str, DerivedColumn]:
        """How to compute each column that is not stored."""
        return define_derived_columns(self.spec, self.labels)

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        """The names that `--where` and `--sort` accept."""
        return build_vocabulary(self._fields, self.key_names, self.spec)

    def _flatten(self, fields: Iterable[ResultField]) -> list[str]:
        """Return the flat columns of some fields, up to the job's highest degree."""
        return [
            name for field in fields for name in field.column_names(self.spec.model.highest_degree)
        ]


def join_columns(columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Put columns together in a frame. Where a name repeats, the later columns are numbered."""
    names = make_unique(column.name for column in columns)
    return pl.DataFrame(dict(zip(names, columns, strict=True)))


def _list_texts(values: Texts | None) -> tuple[str, ...]:
    """Return an argument as a tuple of texts, which is empty for None."""
    return () if values is None else to_strings(values)
