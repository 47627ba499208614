"""Which fits to fetch, as SQL. Field names come from a fixed list, and values are always bound."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from bulkfit.errors import UsageError
from bulkfit.solvers.solutions import Status
from bulkfit.store.schema import COUNTS, MEASURES, fits, sources

_TEXTS = {"source": sources.c.name, **{n: fits.c[n] for n in ("series", "status", "solver")}}
_NUMBERS = (*COUNTS, "degree", *MEASURES, "digits")
_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "<>": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_CONDITION = re.compile(
    rf"""\s*(?P<field>\w+)\s*(?:is\s+(?P<not>not\s+)?null|(?P<relation>{"|".join(_RELATIONS)})\s*"""
    r"""(?:'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<bare>[^\s'"]+)))\s*(?:$|and\s+(?=\S))""",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Query:
    series: Sequence[str] = ()
    status: Sequence[str] = ()
    where: Sequence[str] = ()
    sort: Sequence[str] = ()
    limit: int | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        if unknown := set(self.status) - Status.__members__.keys():
            choices = ", ".join(Status.__members__)
            raise UsageError(f"--status {unknown.pop()!r} is unknown: choose from {choices}")
        if self.limit is not None and not (isinstance(self.limit, int) and 0 <= self.limit < 2**63):
            raise UsageError(f"--limit must be a whole number from 0 up, not {self.limit!r}")
        self.ordered("", True, fits.c.series)  # refuses a bad --where or --sort before any output

    def filtered(self, job_id: str, *columns: Any) -> sa.Select[Any]:
        own = (sources.c.job_id == fits.c.job_id) & (sources.c.id == fits.c.source_id)
        select = sa.select(*columns).select_from(fits.join(sources, own))
        select = select.where(fits.c.job_id == job_id)
        if self.series:
            # Asked plainly, SQLite would rather walk the whole job in order than use the index.
            named = fits.alias()
            places = sa.select(named.c.source_id, named.c.position).where(
                named.c.job_id == job_id, named.c.series.in_(list(map(_as_stored, self.series)))
            )
            select = select.where(sa.tuple_(fits.c.source_id, fits.c.position).in_(places))
        if self.source is not None:
            select = select.where(sources.c.name == self.source)
        if self.status:
            select = select.where(fits.c.status.in_(self.status))
        return select.where(*(part for text in self.where for part in _conditions(text)))

    def ordered(self, job_id: str, is_sqlite: bool, *columns: Any) -> sa.Select[Any]:
        order = [
            *(_order(text, is_sqlite) for text in self.sort),
            fits.c.source_id,
            fits.c.position,
        ]
        return self.filtered(job_id, *columns).order_by(*order).limit(self.limit)


def _as_stored(text: str) -> str:
    encodable = text.encode(errors="replace").decode().replace("\0", "\ufffd")
    return unicodedata.normalize("NFC", encodable.strip())


def _field(option: str, name: str) -> sa.ColumnElement[Any]:
    name = name.lower()
    if name in _TEXTS:
        return _TEXTS[name]
    if name in _NUMBERS or (re.fullmatch(r"(c|se)\d+", name) and name in fits.c):
        return fits.c[name]
    known = ", ".join([*_TEXTS, *_NUMBERS])
    raise UsageError(
        f"{option} {name!r} is no field: choose from {known}, c0, c1, ..., se0, se1, ..."
    )


def _conditions(text: str) -> list[sa.ColumnElement[bool]]:
    conditions: list[sa.ColumnElement[bool]] = []
    start = 0
    while start < len(text) or not conditions:
        if not (found := _CONDITION.match(text, start)):
            raise UsageError(
                f"--where {text!r} is not understood: write comparisons such as 'r2 < 0.9' or "
                "'r2 is null', joined by 'and'"
            )
        start, column = found.end(), _field("--where", found["field"])
        if not found["relation"]:
            conditions.append(column.is_not(None) if found["not"] else column.is_(None))
            continue
        value = found["bare"] or found["single"] or found["double"] or ""
        bound = _as_stored(value) if isinstance(column.type, sa.Text) else _number(value, text)
        conditions.append(_RELATIONS[found["relation"]](column, bound))
    return conditions


def _number(value: str, text: str) -> sa.ColumnElement[float]:
    try:
        if math.isfinite(number := float(value)):
            return sa.literal(number, sa.Double)
    except ValueError:
        pass
    raise UsageError(f"--where {text!r} compares with {value!r}: give a finite number there")


def _order(text: str, is_sqlite: bool) -> sa.ColumnElement[Any]:
    found = re.fullmatch(r"\s*(-)?(\w+)(?:[\s:]+(asc|desc))?\s*", text, re.IGNORECASE)
    column = _field("--sort", found[2] if found else text)
    if isinstance(column.type, sa.Text) and not is_sqlite:
        column = column.collate("C")  # by code point, as SQLite sorts
    descending = found and (found[1] or (found[3] or "").lower() == "desc")
    return (column.desc() if descending else column.asc()).nulls_last()
