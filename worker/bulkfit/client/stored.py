"""A job's fits as the database holds them, and as users get them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from bulkfit.client.services import Services
from bulkfit.errors import NotFoundError
from bulkfit.ingest.structure.shape import distinct
from bulkfit.solvers.curves import Curves
from bulkfit.spec import Spec
from bulkfit.spec.checks import texts
from bulkfit.store import results
from bulkfit.store.query import Query
from bulkfit.store.schema import MEASURES

_BEFORE = ("status", "message", "n", "n_dropped", "degree", "solver")
_AFTER = (*MEASURES, "digits", "n_downweighted", "time_unit", "time_origin")
FIELDS = ("source", "series", *_BEFORE, "coefficients", "stderr", *_AFTER)


@dataclass(frozen=True)
class Stored:
    services: Services
    job_id: str
    spec: Spec
    columns: dict[str, list[str]]  # the names of x, y and by

    def query(
        self,
        series: str | Sequence[str] = (),
        status: str | Sequence[str] = (),
        where: str | Sequence[str] = (),
        sort: str | Sequence[str] = (),
        limit: int | None = None,
        source: str | None = None,
    ) -> Query:
        """Asking for a series that does not exist is an error, not an empty answer."""
        query = Query(texts(series), texts(status), texts(where), texts(sort), limit, source)
        for name in query.series:
            if not self.count(Query([name])):
                some = ", ".join(map(repr, self.rows(Query(limit=3))["series"])) or "none yet"
                raise NotFoundError(
                    f"job {self.job_id} has no series {name!r}; its first are {some}"
                )
        return query

    def count(self, query: Query) -> int:
        return results.count(self.services.database, self.job_id, query)

    def batches(self, query: Query, *extra: str) -> Iterator[pl.DataFrame]:
        width = range(self.spec.model.top_degree + 1)
        numbered = [f"{prefix}{k}" for prefix in ("c", "se") for k in width]
        names = ["series", "keys", *_BEFORE, *numbered, *_AFTER, *extra]
        return results.batches(self.services.database, self.job_id, query, names)

    def rows(self, query: Query) -> pl.DataFrame:
        """With all that it takes to evaluate a fit, and to find its points."""
        return pl.concat(self.batches(query, "curve", "task_id", "source_id", "position"))

    def results(self, query: Query) -> Iterator[pl.DataFrame]:
        return map(self.presented, self.batches(query))

    def presented(self, rows: pl.DataFrame) -> pl.DataFrame:
        def listed(prefix: str) -> pl.Expr:
            values = pl.concat_list(f"{prefix}{k}" for k in range(self.spec.model.top_degree + 1))
            return pl.when(pl.col(f"{prefix}0").is_not_null()).then(
                values.list.head(pl.col("degree") + 1)
            )

        rows = rows.with_columns(coefficients=listed("c"), stderr=listed("se"))
        return rows.select(*FIELDS[:2], *self.key_columns(rows, FIELDS), *FIELDS[2:])

    def keys(self, rows: pl.DataFrame) -> list[pl.Series]:
        """The value of each --by column."""
        values = rows["keys"].str.json_decode(pl.List(pl.String))
        places = range(len(self.columns["by"]))
        return [values.list.get(i, null_on_oob=True).fill_null(rows["series"]) for i in places]

    def key_columns(self, rows: pl.DataFrame, taken: Sequence[str]) -> list[pl.Series]:
        """Each under its own name or, where a field has that, as by_<name>."""
        numbered = {f"{prefix}{k}" for prefix in ("c", "se") for k in range(31)}
        names = [f"by_{n}" if n in taken or n in numbered else n for n in self.columns["by"]]
        return [part.alias(n) for part, n in zip(self.keys(rows), distinct(names), strict=True)]

    def axis_names(self, series: str) -> tuple[str, str]:
        """What the user's file calls a series' x and y."""
        xs, ys = self.columns["x"], self.columns["y"]
        if not xs:
            return "x", "y"
        named = [name for name in ys if len(ys) == 1 or series.endswith(name)]
        return xs[0], max(named, key=len, default=series)

    def curves(self, rows: pl.DataFrame) -> Curves:
        terms = rows["degree"].fill_null(0).to_numpy() + 1 - self.spec.model.lowest_degree
        return Curves.unpack(rows["curve"].to_list(), terms)
