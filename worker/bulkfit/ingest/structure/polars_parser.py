"""Parse a block of lines with polars, provided that every line is a plain row of data.

This is the fast path. It declines a block that may hold a comment, a title, a total or a row of the
wrong width. Such a block goes through `body` and `row_by_row` instead, so declining is always safe.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.structure.body import BodyFilter
from bulkfit.ingest.structure.row_cells import SPACE, cell_at
from bulkfit.ingest.structure.text_blocks import count_byte
from bulkfit.ingest.values.cells import SUBTOTAL, CellKind

_FLOAT, _TEXT = pl.Float64(), pl.String()
_CHECKED_TEXTS = 1000  # the most distinct cells of a column that are checked for words
_MAX_SEPARATE_CHECKS = 8  # with more columns, one check of all is quicker than one of each
_EXACT_INTEGER_LIMIT = 2**53  # from here on, a float may be a rounded whole number


class ParsedBlock(NamedTuple):
    """A block of lines as polars has read it."""

    frame: pl.DataFrame  # a row for each line, and every column, named by its index
    is_filled: pl.Series | None  # which rows are not empty; None if that is all of them


@dataclass
class PolarsParser:
    """Parses the blocks of one table. Parsing may change `float_columns` and `missing_marker`."""

    body: BodyFilter
    delimiter: str
    decimal_mark: str
    float_columns: Collection[int]  # the indices of the columns that may be read as floats
    missing_marker: str | None  # the one text, such as NA, that polars reads as a null

    def parse(self, block: bytes) -> ParsedBlock | None:
        """Return a block's rows, or None if any of its lines needs a closer look."""
        is_spaced = self.delimiter == SPACE
        has_quotes = b'"' in block
        if self._may_have_comment(block):
            return None
        # polars does not see a quote that follows a space. One byte is found faster than two.
        if has_quotes and (is_spaced or (b" " in block and b' "' in block)):
            return None
        width = self.body.structure.width
        if is_spaced:  # a space at the end of a line makes one more cell
            frame = self._read_frame(_collapse_spaces(block), width + 1)
        else:
            frame = self._read_frame(block, width)
        if frame is None or (has_quotes and len(frame) != count_byte(block, b"\n")):
            return None
        if self._has_wrong_width(frame) or self._may_have_text_row(frame) or self._has_total(frame):
            return None
        is_filled = _find_filled_rows(frame)
        if is_filled is not None and self._may_restart(frame, is_filled):
            return None
        return ParsedBlock(frame, is_filled)

    def _may_have_comment(self, block: bytes) -> bool:
        """Tell whether the comment mark starts a line or follows a space."""
        mark = (self.body.structure.options.comment or "#").encode()
        return mark in block and (
            b"\n" + mark in block or b" " + mark in block or block.startswith(mark)
        )

    def _read_frame(self, block: bytes, width: int) -> pl.DataFrame | None:
        """Read a block with floats where that is safe, and else as text. Return None on failure."""
        names = list(map(str, range(width)))
        # With this added header, polars neither takes the width from a short first row, nor
        # mistakes a first key such as x^2 for compressed data.
        csv = self.delimiter.join(names).encode() + b"\n" + block
        if self._can_read_floats(block):
            frame = self._read_with_floats(csv, names, block)
            if frame is not None:
                return frame
        return self._read_csv(csv, names, floats=(), marker=None)

    def _can_read_floats(self, block: bytes) -> bool:
        """Tell whether polars would honour the decimal mark in this block."""
        if not self.float_columns:
            return False
        if self.decimal_mark == ",":
            # Even when it is given a decimal comma, polars reads a point as a decimal mark too.
            return self.delimiter != "," and b"." not in block
        return self.decimal_mark == "."

    def _read_with_floats(self, csv: bytes, names: list[str], block: bytes) -> pl.DataFrame | None:
        """Read `csv`, a block with its header, with floats. Return None if it must be text."""
        # Between spaces, a null must mean that a row is short, so no marker may become one.
        is_spaced = self.delimiter == SPACE
        marker = None if is_spaced else self.missing_marker
        frame = self._read_csv(csv, names, self.float_columns, marker)
        if frame is None and marker is None and not is_spaced and b"NA" in block:
            marker = self.missing_marker = "NA"
            frame = self._read_csv(csv, names, self.float_columns, marker)
        if frame is None:
            return None
        if huge_columns := _find_huge_columns(frame, self.float_columns):
            self.float_columns = set(self.float_columns) - huge_columns
            return self._read_with_floats(csv, names, block) if self.float_columns else None
        # A row of nothing but markers would pass for an empty row, and not be counted as dropped.
        return None if marker and _find_filled_rows(frame) is not None else frame

    def _read_csv(
        self, csv: bytes, names: list[str], floats: Collection[int], marker: str | None
    ) -> pl.DataFrame | None:
        """Call polars, and return None if the text does not fit the columns and their types."""
        try:
            return pl.read_csv(
                csv,
                separator=self.delimiter,
                schema={name: _FLOAT if int(name) in floats else _TEXT for name in names},
                null_values=dict.fromkeys(map(str, floats), marker) if marker else None,
                decimal_comma=bool(floats) and self.decimal_mark == ",",
            )
        except pl.exceptions.PolarsError as error:
            # This message quotes a cell, and a log file's cell may well say "out of memory".
            if not str(error).startswith("could not parse"):
                raise_unless_fault_of_file(error)
            return None

    def _has_wrong_width(self, frame: pl.DataFrame) -> bool:
        """Tell whether a row has a cell beyond the last column, or lacks one between spaces."""
        count = len(self.body.structure.columns)
        if any(frame[name].null_count() < len(frame) for name in frame.columns[count:]):
            return True
        is_spaced = self.delimiter == SPACE
        return is_spaced and frame[str(count - 1)].null_count() > frame["0"].null_count()

    def _may_have_text_row(self, frame: pl.DataFrame) -> bool:
        """Tell whether a row might be a title or a header.

        A row with a float in a value column is neither, unless the header itself holds values.
        """
        if self._may_have_header_of_values(frame):
            return True
        columns = self.body.structure.value_columns
        checked = next((index for index in columns if frame[str(index)].dtype == _FLOAT), None)
        if checked is None:
            if any(self._has_word(frame[str(index)]) for index in columns[:1] + columns[-1:]):
                return True
            checked = columns[-1] if columns else 0
        if frame["0"].dtype == _FLOAT or not frame[str(checked)].has_nulls():
            return False
        return self._may_have_title(frame.filter(frame[str(checked)].is_null()))

    def _may_have_header_of_values(self, frame: pl.DataFrame) -> bool:
        """Tell whether the header holds values, and a full row starts with its first cell.

        With ``--layout rows``::

            site,2020,2021
            mill,1,2
            site,2020,2021    <- polars reads this as floats
            farm,5,6
        """
        structure, first_column = self.body.structure, frame["0"]
        if not self.body.has_values_as_names or first_column.dtype != pl.String:
            return False
        assert structure.header
        corner = cell_at(structure.header.cells, 0)
        has_corner = first_column.fill_null("").str.strip_chars(" \t\ufeff") == corner
        return (has_corner & frame[str(structure.value_columns[-1])].is_not_null()).any()

    def _may_have_title(self, rows: pl.DataFrame) -> bool:
        """Tell whether one of these rows, which lack a value, has a word for x or nothing else.

        For example::

            k,t,v
            a,1,2
            a,2,3
            Second trial    <- polars reads this as a key with missing numbers
            a,1,5
        """
        structure = self.body.structure
        x = rows[str(structure.x_column)]
        if x.dtype == pl.String and self._has_word(x):
            return True
        lone_cells = rows.filter(pl.all_horizontal(pl.exclude("0").is_null()))["0"]
        return structure.options.layout != "rows" and self._has_word(lone_cells)

    def _has_total(self, frame: pl.DataFrame) -> bool:
        """Tell whether a row has no x, and a key such as "East Total"."""
        structure = self.body.structure
        if not structure.key_columns or not (x := frame[str(structure.x_column)]).has_nulls():
            return False
        columns = (frame[str(i)].filter(x.is_null()).cast(_TEXT) for i in structure.key_columns)
        return any(keys.str.strip_chars().str.contains(SUBTOTAL).any() for keys in columns)

    def _has_word(self, cells: pl.Series) -> bool:
        """Tell whether a column of text has a cell that is neither a value nor missing."""
        starts_like_number = cells.str.contains(r"^\s*[-+]?[.,]?[0-9]")
        others = cells.filter(~starts_like_number).unique(maintain_order=True).head(_CHECKED_TEXTS)
        return any(self.body.structure.classify(text) is CellKind.TEXT for text in others)

    def _may_restart(self, frame: pl.DataFrame, is_filled: pl.Series) -> bool:
        """Tell whether the key and the x of the table's first row come again below an empty row."""
        structure = self.body.structure
        rows = frame.filter(is_filled & ~is_filled.shift(1, fill_value=True))
        for index in [*structure.key_columns, structure.x_column]:
            cells, first_text = rows[str(index)], cell_at(structure.first_row.cells, index)
            if cells.dtype == _FLOAT:
                first_number = pl.Series([first_text.replace(",", ".")]).cast(_FLOAT, strict=False)
                rows = rows.filter(cells == first_number)
            else:
                rows = rows.filter(cells.str.strip_chars() == first_text)
        return not rows.is_empty()


def _find_huge_columns(frame: pl.DataFrame, float_columns: Collection[int]) -> set[int]:
    """Return the columns to read as text, since only text shows if a whole number was rounded.

    If there are many columns, they are checked together, and either all or none are returned.
    """
    if len(float_columns) > _MAX_SEPARATE_CHECKS:
        together = pl.concat([frame[str(index)] for index in float_columns])
        return set(float_columns) if _has_huge_number(together) else set()
    return {index for index in float_columns if _has_huge_number(frame[str(index)])}


def _has_huge_number(numbers: pl.Series) -> bool:
    """Tell whether any number is so large that floats skip whole numbers around it."""
    return any(
        isinstance(extreme, float) and abs(extreme) >= _EXACT_INTEGER_LIMIT
        for extreme in (numbers.min(), numbers.max())
    )


def _collapse_spaces(block: bytes) -> bytes:
    """Reduce spaces and tabs to one space between cells, and to none at the start of a line."""
    codes = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    is_surplus = codes == ord(" ")
    is_surplus[1:] &= is_surplus[:-1] | (codes[:-1] == ord("\n"))
    return bytes(codes[~is_surplus].data)


def _find_filled_rows(frame: pl.DataFrame) -> pl.Series | None:
    """Return which rows hold anything, or None if all do.

    The last column is checked first. It mostly holds floats and no null, which settles the matter.
    """
    is_empty = pl.Series([True])
    for column in map(frame.to_series, reversed(range(frame.width))):
        if column.dtype == pl.String:
            is_empty &= (column.str.strip_chars() == "").fill_null(True)
        elif column.has_nulls():
            is_empty &= column.is_null()
        else:
            return None
        if not is_empty.any():
            return None
    return ~is_empty
