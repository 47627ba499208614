"""The names that `--where` and `--sort` accept for one job, and the column behind each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from bulkfit.errors import UsageError
from bulkfit.fields import FieldType, ResultField
from bulkfit.ingest.values import dates
from bulkfit.results.query.derived_columns import (
    TIME_ORIGIN_SECONDS,
    name_key_column,
    to_epoch_seconds,
)
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.model import MAX_DEGREE
from bulkfit.spec.query import Operand

# For each field of type TIME, the derived column that has it as a number.
_SECONDS_COLUMNS = {"time_origin": TIME_ORIGIN_SECONDS}


class OperandType(Enum):
    """What a column holds, which decides what it can be compared with."""

    NUMBER = auto()
    TEXT = auto()
    KEY = auto()  # text that may be read as a number
    TIME = auto()  # seconds since 1970


class TypedOperand(NamedTuple):
    """An operand, and the type of its values."""

    operand: Operand
    type: OperandType


@dataclass(frozen=True)
class Vocabulary:
    """The names that users may write in a query of one job."""

    operands: Mapping[str, TypedOperand]  # by the name that users write
    listing: str  # the names, as an error message lists them
    read_options: ReadOptions  # used to read a date in a condition

    def find(self, name: str) -> TypedOperand | None:
        """Look up a name. Case is ignored unless a name matches exactly."""
        if name in self.operands:
            return self.operands[name]
        matches = (self.operands[known] for known in self.operands if known.lower() == name.lower())
        return next(matches, None)

    def resolve(self, option: str, name: str, absolute: bool) -> TypedOperand:
        """Return the operand for a name, or its absolute value. Errors mention `option`."""
        match = self.find(name)
        if match is None:
            raise UsageError(f"{option} {name!r} is no field: choose from {self.listing}")
        if not absolute:
            return match
        if match.type not in (OperandType.NUMBER, OperandType.KEY):
            raise UsageError(f"{option} takes abs() of numbers, and {name!r} holds none")
        is_key = match.type is OperandType.KEY
        operand = Operand(match.operand.column, absolute=True, as_number=is_key)
        return TypedOperand(operand, OperandType.NUMBER)

    def parse_time(self, text: str) -> float:
        """Read a date or time in a condition as seconds since 1970."""
        return float(
            to_epoch_seconds(dates.parse_date_option(text, self.read_options, "--where"))[0]
        )


def build_vocabulary(
    fields: Sequence[ResultField], key_names: Sequence[str], spec: Spec
) -> Vocabulary:
    """Return the vocabulary for these fields and keys. A key hides a field of its name."""
    operands = {}
    for field in fields:
        # A stored list has a column for every degree, which is null beyond that of the job.
        top_degree = MAX_DEGREE if field.is_stored else spec.model.highest_degree
        for name in field.column_names(top_degree):
            operands[name] = _build_operand(field, name)
    for index, name in enumerate(key_names):
        operands[name] = TypedOperand(Operand(name_key_column(index)), OperandType.KEY)
    scalars = [field.name for field in fields if not field.is_list]
    lists = [", ".join([*field.column_names(1), "..."]) for field in fields if field.is_list]
    return Vocabulary(operands, ", ".join([*scalars, *key_names, *lists]), spec.read_options)


def _build_operand(field: ResultField, column: str) -> TypedOperand:
    """Return the operand for one flat column of a field."""
    if field.type is FieldType.TIME:
        return TypedOperand(Operand(_SECONDS_COLUMNS[column]), OperandType.TIME)
    operand_type = OperandType.NUMBER if field.is_numeric else OperandType.TEXT
    return TypedOperand(Operand(column), operand_type)
