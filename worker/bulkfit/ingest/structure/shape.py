"""What is known of a table once its top has been read, and the roles that its lines can have."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from bulkfit.ingest.table import Column, Row
from bulkfit.ingest.values import strptime
from bulkfit.ingest.values.cells import FLAG, Kind, folded, is_plain_number, kind_of
from bulkfit.spec import ReadOptions

UNNAMED_INDEX = "__index_level_0__"  # pandas' name for it
SPACE = " "  # as a delimiter, any run of spaces and tabs

_UNDETECTED = re.compile(r"n\.? ?[dq]\.?|b[dq]l|lo[dq]|tr(?:ace)?|not? detect.*", re.IGNORECASE)
_NUMBER = Kind.NUMBER  # looking up a member takes longer than judging a cell
_RULE = re.compile(r"[-=_+ ]*[-=_]{4}[-=_+ ]*")


class Role(Enum):
    TITLE = "title"
    HEADER = "header"
    UNITS = "units"  # or any other line between the header and the data
    DATA = "data"
    COMMENT = "comment"
    BLANK = "blank"
    FOOTER = "footer"


@dataclass(frozen=True)
class Shape:
    columns: list[Column]
    top: list[tuple[Role, Row]]  # the lines above the data
    first: Row  # of the data
    width: int  # of a typical row, trailing separators included
    least: int  # the cells that a row aligned with spaces must have
    delimiter: str | None  # None in a sheet, whose cells cannot slip
    read_options: ReadOptions
    gap: str | None  # how the first rows spell a missing number

    @cached_property
    def header(self) -> Row | None:
        return next((row for role, row in self.top if role is Role.HEADER), None)

    @cached_property
    def values(self) -> list[int]:
        """The columns of numbers and times, other than keys."""
        found = (index for index, column in enumerate(self.columns) if column.kind.is_value)
        return [index for index in found if index not in self.keys]

    @cached_property
    def keys(self) -> list[int]:
        found, is_x = self._named(self.read_options.by), kind_of(self.columns[0].name).is_value
        return found or [0] * (self.read_options.layout == "rows" and not is_x)

    @cached_property
    def lead(self) -> int:
        """The column of x, as far as can be told before columns are chosen."""
        return (self._named([self.read_options.x or "x"]) or self.values or [0])[0]

    def _named(self, names: Sequence[str]) -> list[int]:
        wanted = set(map(folded, names))
        return [
            index
            for index, column in enumerate(self.columns if wanted else ())
            if wanted & {str(index + 1), *map(folded, (column.name, *column.aliases))}
        ]

    def kind(self, cell: str) -> Kind:
        return kind_in(cell, self.read_options)

    def is_comment(self, cells: Sequence[str]) -> bool:
        """Unless --comment says so, a row such as ``#7,1,2`` is data where a key may stand."""
        if not is_hashed(cells, self.read_options):
            return self._is_rule(cells)
        if self.read_options.comment is not None or len(cells) < 2:
            return True
        if extent(cells) == 1 and cells[0].lstrip().startswith("# "):
            return True
        is_error = self.kind(cells[0]) is Kind.MISSING  # such as #N/A
        if extent(cells) > len(self.columns) or (0 in self.values and not is_error):
            return True
        found = {self.kind(cell(cells, index)) for index in self.values if index}
        is_full = len(cells) >= len(self.columns)
        return not (any(it.is_value for it in found) or (is_full and Kind.TEXT not in found))

    def _is_rule(self, cells: Sequence[str]) -> bool:
        if cells[0][-1:].isalnum() or not _RULE.fullmatch("".join(cells)):
            return False
        return Kind.TEXT in map(self.kind, cells)


def kind_in(text: str, read_options: ReadOptions) -> Kind:
    """What a cell holds, given what the user said of missing values and dates."""
    if is_plain_number(text):
        return _NUMBER
    kind = kind_of(text)
    if read_options.missing and kind in (Kind.TEXT, Kind.MARKED):
        bare = re.sub(f"{FLAG}$", "", text.strip()) if read_options.ignore_flags else text.strip()
        if text.strip() in read_options.missing or bare in read_options.missing:
            return Kind.MISSING
    if (
        read_options.date_format
        and kind is Kind.TEXT
        and strptime.fits(text, read_options.date_format)
    ):
        return Kind.DATE
    return kind


def column_kind(cells: Iterable[str], read_options: ReadOptions) -> Kind:
    """What most of a column's cells hold. On a tie, values win."""
    texts = list(cells)
    found = Counter(kind_in(text, read_options) for text in texts)
    found[Kind.NUMBER] += found[Kind.MARKED]
    if 0 < found[Kind.NUMBER] < found[Kind.TEXT]:
        found[Kind.TEXT] -= sum(bool(_UNDETECTED.fullmatch(text.strip())) for text in texts)
    kind = max((Kind.NUMBER, Kind.DATE, Kind.DURATION, Kind.TEXT), key=found.__getitem__)
    return kind if found[kind] else Kind.EMPTY


def is_hashed(cells: Sequence[str], read_options: ReadOptions) -> bool:
    mark = "#" if read_options.comment is None else read_options.comment
    return bool(mark) and cells[0].lstrip().startswith(mark)


def cell(cells: Sequence[str], index: int) -> str:
    return cells[index].strip() if index < len(cells) else ""


def number(text: str) -> float | None:
    """Roughly, for judging rows before the decimal mark is known."""
    digits = re.sub(r"[^-0-9.,eE]", "", text)
    mark = max(".,", key=digits.rfind)
    try:
        return float(digits.replace("," if mark == "." else ".", "").replace(",", "."))
    except ValueError:
        return None


def words(row: Row) -> str:
    """A row's text, whatever its delimiter and spacing."""
    return " ".join(" ".join(row.cells).replace("\ufeff", "").split())


def extent(cells: Sequence[str]) -> int:
    """How many cells a row has, up to its last one that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def usual(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]
