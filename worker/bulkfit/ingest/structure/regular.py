"""The quick way from lines of text to a block: polars reads them, where every one is plain data."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from bulkfit.ingest.structure.body import Body
from bulkfit.ingest.structure.shape import SPACE, cell
from bulkfit.ingest.structure.text import count_of
from bulkfit.ingest.values.cells import SUBTOTAL, Kind

_FLOAT, _TEXT = pl.Float64(), pl.String()
_JUDGED = 1000  # distinct cells


@dataclass
class Regular:
    body: Body
    delimiter: str
    numbers: Collection[int]  # the columns that may come as floats
    mark: str
    gap: str | None  # the spelling of a missing number that polars is told

    def parse(self, block: bytes) -> tuple[pl.DataFrame, pl.Series | None] | None:
        """Every column, a row for each line, and which rows are not empty if some are.

        None if any line needs a closer look.
        """
        shape = self.body.shape
        comment = (shape.read_options.comment or "#").encode()
        if comment in block and (
            b"\n" + comment in block or b" " + comment in block or block.startswith(comment)
        ):
            return None
        quoted, aligned = b'"' in block, self.delimiter == SPACE
        if quoted and (aligned or (b" " in block and b' "' in block)):
            return None
        frame = self._read(_single_spaced(block) if aligned else block, shape.width + aligned)
        named = len(shape.columns)
        if (
            frame is None
            or (quoted and len(frame) != count_of(block, b"\n"))
            or any(frame[name].null_count() < len(frame) for name in frame.columns[named:])
            or (aligned and frame[str(named - 1)].null_count() > frame["0"].null_count())
            or self._has_words(frame)
            or self._has_totals(frame)
        ):
            return None
        filled = _filled_rows(frame)
        return (
            None if filled is not None and self._may_start_again(frame, filled) else (frame, filled)
        )

    def _read(self, block: bytes, width: int) -> pl.DataFrame | None:
        names = list(map(str, range(width)))
        # With a header of ours, polars neither takes its width from a short first row, nor
        # mistakes a first key such as x^2 for compressed data.
        source = self.delimiter.join(names).encode() + b"\n" + block

        def read(floats: Collection[int], gap: str | None) -> pl.DataFrame | None:
            try:
                return pl.read_csv(
                    source,
                    separator=self.delimiter,
                    schema={name: _FLOAT if int(name) in floats else _TEXT for name in names},
                    null_values=dict.fromkeys(map(str, floats), gap) if gap else None,
                    decimal_comma=bool(floats) and self.mark == ",",
                )
            except pl.exceptions.PolarsError:
                return None

        # Told of a decimal comma, polars still reads a point as one.
        is_clear = self.mark == "." or (self.mark == "," != self.delimiter and b"." not in block)
        if self.numbers and is_clear:
            # Between spaces an empty cell is one that is gone, which a marker must not look like.
            gap = None if self.delimiter == SPACE else self.gap
            frame = read(self.numbers, gap)
            if frame is None and gap is None and self.delimiter != SPACE and b"NA" in block:
                gap = self.gap = "NA"
                frame = read(self.numbers, gap)
            if frame is not None and (vast := _vast(frame, self.numbers)):
                self.numbers = set(self.numbers) - vast
                return self._read(block, width)
            # A row of markers alone would pass for an empty one, and not count as dropped.
            if frame is not None and not (gap and _filled_rows(frame) is not None):
                return frame
        return read((), None)

    def _has_words(self, frame: pl.DataFrame) -> bool:
        """Might a row be a title or a header? Not if it has a float where numbers belong."""
        shape = self.body.shape
        first = frame["0"]
        if self.body.has_numbers_for_names and first.dtype == pl.String:
            assert shape.header
            corners = first.fill_null("").str.strip_chars(" \t\ufeff") == cell(
                shape.header.cells, 0
            )
            if (corners & frame[str(shape.values[-1])].is_not_null()).any():
                return True
        probe = next((index for index in shape.values if frame[str(index)].dtype == _FLOAT), None)
        if probe is None:
            ends = shape.values[:1] + shape.values[-1:]
            if any(self._holds_word(frame[str(index)]) for index in ends):
                return True
            probe = ends[-1] if ends else 0
        if first.dtype == _FLOAT or not frame[str(probe)].has_nulls():
            return False
        gaps = frame.filter(frame[str(probe)].is_null())
        if (lead := gaps[str(shape.lead)]).dtype == pl.String and self._holds_word(lead):
            return True
        lone = gaps.filter(pl.all_horizontal(pl.exclude("0").is_null()))
        return shape.read_options.layout != "rows" and self._holds_word(lone["0"])

    def _has_totals(self, frame: pl.DataFrame) -> bool:
        shape = self.body.shape
        if not shape.keys or not (x := frame[str(shape.lead)]).has_nulls():
            return False
        keys = (frame[str(index)].filter(x.is_null()).cast(_TEXT) for index in shape.keys)
        return any(it.str.strip_chars().str.contains(SUBTOTAL).any() for it in keys)

    def _holds_word(self, cells: pl.Series) -> bool:
        odd = cells.filter(~cells.str.contains(r"^\s*[-+]?[.,]?[0-9]")).unique(maintain_order=True)
        return any(self.body.shape.kind(text) is Kind.TEXT for text in odd.head(_JUDGED))

    def _may_start_again(self, frame: pl.DataFrame, filled: pl.Series) -> bool:
        """Does the first row's x come again below an empty row?"""
        shape = self.body.shape
        below = frame.filter(filled & ~filled.shift(1, fill_value=True))
        for index in [*shape.keys, shape.lead]:
            cells, first = below[str(index)], cell(shape.first.cells, index)
            if cells.dtype == _FLOAT:
                start = pl.Series([first.replace(",", ".")]).cast(_FLOAT, strict=False)
                below = below.filter(cells == start)
            else:
                below = below.filter(cells.str.strip_chars() == first)
        return not below.is_empty()


def _vast(frame: pl.DataFrame, floats: Collection[int]) -> set[int]:
    """The columns to read as text, which shows whether a whole number was too long for a float."""
    if len(floats) > 8:  # one look at all is quicker than one at each
        together = pl.concat([frame[str(index)] for index in floats])
        return set(floats) if _is_vast(together) else set()
    return {index for index in floats if _is_vast(frame[str(index)])}


def _is_vast(values: pl.Series) -> bool:
    return any(isinstance(it, float) and abs(it) >= 2**53 for it in (values.min(), values.max()))


def _single_spaced(block: bytes) -> bytes:
    codes = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    blank = codes == ord(" ")
    blank[1:] &= blank[:-1] | (codes[:-1] == ord("\n"))
    return bytes(codes[~blank].data)


def _filled_rows(cells: pl.DataFrame) -> pl.Series | None:
    """Which rows hold anything. None if all do, which the last column, of numbers, mostly shows."""
    empty = pl.Series([True])
    for column in map(cells.to_series, reversed(range(cells.width))):
        is_text = column.dtype == pl.String
        if not is_text and not column.has_nulls():
            return None
        empty &= (column.str.strip_chars() == "").fill_null(True) if is_text else column.is_null()
        if not empty.any():
            return None
    return ~empty
