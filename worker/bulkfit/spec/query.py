"""Which fits to fetch, in a form that both a database and a data frame can carry out."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "<>": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


@dataclass(frozen=True)
class Field:
    name: str
    absolute: bool = False
    as_number: bool = False  # text, to be read as a number where it is one


@dataclass(frozen=True)
class Comparison:
    """With None on the right, `=` and `!=` ask whether the field is null."""

    left: Field
    relation: str
    right: Field | float | str | None


@dataclass(frozen=True)
class Junction:
    join: Callable[[Any, Any], Any]  # operator.and_ or operator.or_
    left: Test
    right: Test


Test: TypeAlias = Comparison | Junction


@dataclass(frozen=True)
class Order:
    field: Field
    descending: bool = False


@dataclass(frozen=True)
class Query:
    """None chooses all. Ties in the order are broken by the source, then by first appearance."""

    series: tuple[str, ...] | None = None
    status: tuple[str, ...] | None = None
    source: str | None = None
    where: tuple[Test, ...] = ()
    sort: tuple[Order, ...] = ()
    limit: int | None = None

    @property
    def is_filtered(self) -> bool:
        return (self.series, self.status, self.source, self.where) != (None, None, None, ())

    @property
    def mentioned(self) -> list[str]:
        """The fields that the tests and the order need."""
        tested = (field for test in self.where for field in _fields(test))
        return list(dict.fromkeys(it.name for it in (*tested, *(o.field for o in self.sort))))


def _fields(test: Test) -> Iterator[Field]:
    if isinstance(test, Junction):
        yield from _fields(test.left)
        yield from _fields(test.right)
    else:
        yield from (side for side in (test.left, test.right) if isinstance(side, Field))


def expression(test: Test, column: Callable[[Field], Any], literal: Callable[[Any], Any]) -> Any:
    """A test for SQLAlchemy or for polars, which agree on their operators and on nulls."""
    if isinstance(test, Junction):
        return test.join(*(expression(side, column, literal) for side in (test.left, test.right)))
    left, right = column(test.left), test.right
    if right is None:
        is_null = left.is_(None) if hasattr(left, "is_") else left.is_null()
        return is_null if test.relation == "=" else ~is_null
    other = column(right) if isinstance(right, Field) else literal(right)
    return RELATIONS[test.relation](left, other)
