"""A query of fits: which to fetch, in what order, and how many.

`results.query.conditions` parses one from the user's text. `store.db.sql_query` runs it on a
database, and `results.query.frame_query` on data frames, with the same outcome.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

# A parser tries these in order, so each comes before any that is a prefix of it.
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
class Operand:
    """A column of the fits, as a comparison or a sort key uses it."""

    column: str
    absolute: bool = False  # take its absolute value
    as_number: bool = False  # it holds text: read that as a number, or as null if it is none


@dataclass(frozen=True)
class Comparison:
    """A test of a column against another column or a value.

    With None on the right, `=` and `!=` ask whether the column is null.
    """

    left: Operand
    relation: str  # a key of `RELATIONS`
    right: Operand | float | str | None


@dataclass(frozen=True)
class Junction:
    """Two conditions joined by "and" or "or"."""

    join: Callable[[Any, Any], Any]  # operator.and_ or operator.or_
    left: Condition
    right: Condition


Condition: TypeAlias = Comparison | Junction


@dataclass(frozen=True)
class SortKey:
    """A column to sort by. Nulls come last in either direction."""

    operand: Operand
    descending: bool = False


@dataclass(frozen=True)
class Query:
    """A choice of fits. A fit must pass every filter, and a filter that is None passes all.

    Fits that tie on the sort keys are ordered by source, and then as their series first appear.
    """

    series: tuple[str, ...] | None = None  # labels
    status: tuple[str, ...] | None = None
    source: str | None = None
    where: tuple[Condition, ...] = ()
    sort: tuple[SortKey, ...] = ()
    limit: int | None = None

    @property
    def is_filtered(self) -> bool:
        """Whether the query has any filter. A limit is not one."""
        return (self.series, self.status, self.source, self.where) != (None, None, None, ())

    @property
    def columns(self) -> list[str]:
        """The columns that `where` and `sort` refer to, each once."""
        operands = [operand for condition in self.where for operand in _iter_operands(condition)]
        operands += [key.operand for key in self.sort]
        return list(dict.fromkeys(operand.column for operand in operands))


def _iter_operands(condition: Condition) -> Iterator[Operand]:
    """Yield the operands of a condition, from left to right."""
    if isinstance(condition, Junction):
        yield from _iter_operands(condition.left)
        yield from _iter_operands(condition.right)
    else:
        yield from (side for side in (condition.left, condition.right) if isinstance(side, Operand))


def build_expression(
    condition: Condition,
    build_operand: Callable[[Operand], Any],
    build_literal: Callable[[Any], Any],
) -> Any:
    """Translate a condition for SQLAlchemy or polars, given that library's columns and literals.

    One function serves both, since they agree on their operators and on how nulls compare.
    """
    if isinstance(condition, Junction):
        return condition.join(
            build_expression(condition.left, build_operand, build_literal),
            build_expression(condition.right, build_operand, build_literal),
        )
    left, right = build_operand(condition.left), condition.right
    if right is None:
        is_null = left.is_(None) if hasattr(left, "is_") else left.is_null()
        return is_null if condition.relation == "=" else ~is_null
    other = build_operand(right) if isinstance(right, Operand) else build_literal(right)
    return RELATIONS[condition.relation](left, other)
