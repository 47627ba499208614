"""Open JSON records as a table, from either JSON Lines or a single JSON array.

An array is first rewritten as JSON Lines, which polars parses into cells of text. If polars rejects
some lines, Python's lenient parser rewrites them as strict JSON, and polars parses that. A value
thus becomes the same text on either path.

The columns are the JSON keys in the first block of records. A key that first appears in a later
block is ignored.
"""

from __future__ import annotations

import codecs
import io
import json
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain
from typing import Any

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest import limits
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.structure import text_blocks, unpacking
from bulkfit.ingest.structure.row_cells import classify_column
from bulkfit.ingest.table import PLACE, Column, File, Guesses, Table, check_width
from bulkfit.ingest.values.cells import escape_surrogates
from bulkfit.spec import ReadOptions

_DETECTION_BYTES = 1000
_SAMPLE_ROWS = 100  # this many first records decide what each column holds
_WHITESPACE = re.compile(r"\s*")


def detect_format(file: File) -> str | None:
    """Return "json" if a file starts like an array, "jsonl" if it starts like an object, or None.

    An array of arrays counts too, so that it is refused as JSON and not misread as text.
    """
    start = next(unpacking.read_pieces(file), b"")[:_DETECTION_BYTES]
    opening = "".join(start.decode(json.detect_encoding(start), "ignore").split())
    if opening.startswith('[{"') or opening == "[]" or re.match(r'\[\[[-0-9"]', opening):
        return "json"
    return "jsonl" if opening.startswith('{"') else None


def open_lines(file: File, options: ReadOptions) -> Table:
    """Open a file that has one record on each line."""
    guesses: Guesses = {"input-format": "jsonl"}
    return _make_table(
        lambda: text_blocks.read_text_blocks(file, options, guesses), "line", options, guesses
    )


def open_array(file: File, options: ReadOptions) -> Table:
    """Open a file that is one array of records."""

    def read_line_blocks() -> Iterator[bytes]:
        return _rewrite_array_as_lines(_decode_file(file, options))

    return _make_table(read_line_blocks, "record", options, {"input-format": "json"})


def _make_table(
    read_line_blocks: Callable[[], Iterator[bytes]],
    place_name: str,
    options: ReadOptions,
    guesses: Guesses,
) -> Table:
    """Make a table whose columns are the names that occur in the first block of records.

    `read_line_blocks` yields blocks of whole lines in UTF-8, and starts again at each call.
    """
    first_block = next((block for block in read_line_blocks() if block.strip()), b"")
    records = _parse_records(first_block, first_line=1)
    names = list(dict.fromkeys(chain.from_iterable(records)))
    if not names:
        raise InputError("it has no rows of data: check that the export finished")
    check_width(len(names))

    def read_blocks(
        columns: Sequence[int], _numeric_columns: Collection[int], _decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        line = 1
        for block in read_line_blocks():
            if block.strip():
                yield _parse_block(block, line, {index: names[index] for index in columns})
            line += block.count(b"\n")

    sample = _parse_block(first_block, 1, dict(enumerate(names))).head(_SAMPLE_ROWS)
    kinds = (classify_column(cells.drop_nulls(), options) for cells in sample.drop(PLACE))
    return Table(list(map(Column, names, kinds)), read_blocks, place_name, guesses)


def _parse_block(block: bytes, first_line: int, names_by_index: dict[int, str]) -> pl.DataFrame:
    """Parse lines of JSON into a block of text cells, with a column for each of the names."""
    lines = pl.Series(block.split(b"\n")[:-1], dtype=pl.Binary).cast(pl.String)
    line_numbers = (lines.str.strip_chars() != "").arg_true().cast(pl.Int64) + first_line
    frame = _parse_with_polars(block, names_by_index)
    if frame is None or len(frame) != len(line_numbers):
        frame = _parse_with_python(block, first_line, names_by_index)
    frame.columns = list(map(str, names_by_index))
    return frame.with_columns(line_numbers.alias(PLACE))


def _parse_with_polars(block: bytes, names_by_index: dict[int, str]) -> pl.DataFrame | None:
    """Parse lines of JSON quickly. Return None if polars rejects or garbles them."""
    try:
        frame = pl.read_ndjson(
            io.BytesIO(block), schema=dict.fromkeys(names_by_index.values(), pl.String)
        )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise_unless_fault_of_file(error)
        return None  # polars rejects NaN and Infinity, although Python's json module writes them
    # polars puts a NUL in place of half a surrogate pair.
    if b"\\u" in block and any(cells.str.contains("\0", literal=True).any() for cells in frame):
        return None
    return frame


def _parse_with_python(
    block: bytes, first_line: int, names_by_index: dict[int, str]
) -> pl.DataFrame:
    """Parse lines of JSON leniently, and pass the records to polars as strict JSON."""
    strict_lines = "\n".join(
        json.dumps(
            {index: _make_strict(record.get(name)) for index, name in names_by_index.items()}
        )
        for record in _parse_records(block, first_line)
    )
    schema = dict.fromkeys(map(str, names_by_index), pl.String)
    return pl.read_ndjson(io.BytesIO(strict_lines.encode()), schema=schema)


def _parse_records(block: bytes, first_line: int) -> Iterator[dict[str, Any]]:
    """Yield the object on each line that is not blank. Refuse any other line."""
    for line, content in enumerate(block.decode().split("\n"), start=first_line):
        if not content.strip():
            continue
        try:
            record = json.loads(content)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(
                f"line {line} is not one whole JSON object: write one record a line, or one "
                "array of records, and check whether the file is truncated"
            )
        yield {escape_surrogates(name): value for name, value in record.items()}


def _make_strict(value: object) -> object:
    """Return a value unchanged if polars' parser accepts it, and otherwise its JSON text."""
    if isinstance(value, str):
        return escape_surrogates(value)
    is_rejected = (
        isinstance(value, list | dict)
        or (isinstance(value, float) and not math.isfinite(value))
        or (isinstance(value, int) and abs(value) >= 2**63)
    )
    return json.dumps(value) if is_rejected else value


def _decode_file(file: File, options: ReadOptions) -> Iterator[str]:
    """Yield the text of a file in pieces, decompressed and decoded."""
    pieces = unpacking.read_pieces(file)
    first_piece = next(pieces, b"")
    encoding = options.encoding or json.detect_encoding(first_piece)
    try:
        yield from codecs.iterdecode(chain([first_piece], pieces), encoding)
    except UnicodeError:
        raise InputError(f"it is truncated, or not {encoding} text: name its --encoding") from None


def _rewrite_array_as_lines(pieces: Iterator[str]) -> Iterator[bytes]:
    """Yield the records of a JSON array as blocks of lines, never holding the whole array."""
    decode = json.JSONDecoder().raw_decode
    pending = ""  # the text after the last whole record
    record_count = 0
    separator = "["  # the character before the next record
    for piece in pieces:
        pending = (pending + piece).lstrip("\ufeff \t\r\n")
        position = 0
        lines = []
        while pending.startswith(separator, position):
            start = _skip_whitespace(pending, position + 1)
            try:
                record, end = decode(pending, start)
            except (ValueError, RecursionError):
                break  # the record may go on in the next piece
            if not isinstance(record, dict):
                break
            lines.append(pending[start:end].replace("\n", " ").replace("\r", " ") + "\n")
            position = _skip_whitespace(pending, end)
            record_count += 1
            separator = ","
        yield "".join(lines).encode()
        pending = pending[position:]
        if len(pending) > limits.LINE_BYTES:
            break
    _check_array_end(pending, record_count)


def _check_array_end(rest: str, record_count: int) -> None:
    """Refuse the file unless `rest`, the text after the last whole record, ends the array."""
    expected = "]" if record_count else "[]"  # only a record consumes the opening bracket
    if "".join(rest[: limits.LINE_BYTES].split()) == expected:
        return
    if len(rest) > limits.LINE_BYTES:
        raise InputError(
            f"record {record_count + 1} is longer than the limit of {limits.LINE_BYTES >> 20} MiB, "
            "or is not one whole JSON object: check that the file is one array of records, with "
            "one row a record"
        )
    raise InputError(
        f"record {record_count + 1} is not one whole JSON object, or the array has no end: "
        "check whether the file is truncated, and that it is one array of records"
    )


def _skip_whitespace(content: str, position: int) -> int:
    """Return the first position from this one on that holds no whitespace."""
    whitespace = _WHITESPACE.match(content, position)
    return whitespace.end() if whitespace else position
