"""JSON records: one a line, or all in one array.

polars turns every record into cells, whichever way it came, so that a value has one spelling.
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
from bulkfit.ingest.structure import text, unpacking
from bulkfit.ingest.structure.shape import column_kind
from bulkfit.ingest.table import PLACE, Column, File, Guesses, Table, check_width
from bulkfit.ingest.values.cells import encodable
from bulkfit.spec import ReadOptions

_SAMPLE_ROWS = 100
_GAP = re.compile(r"\s*")


def detect(file: File) -> str | None:
    start = next(unpacking.pieces(file), b"")[:1000]
    opening = "".join(start.decode(json.detect_encoding(start), "ignore").split())
    if opening.startswith('[{"') or opening == "[]" or re.match(r'\[\[[-0-9"]', opening):
        return "json"
    return "jsonl" if opening.startswith('{"') else None


def open_lines(file: File, read_options: ReadOptions) -> Table:
    guesses: Guesses = {"input-format": "jsonl"}
    return _table(lambda: text.blocks(file, read_options, guesses), "line", read_options, guesses)


def open_array(file: File, read_options: ReadOptions) -> Table:
    guesses: Guesses = {"input-format": "json"}
    return _table(lambda: _as_lines(_decoded(file, read_options)), "record", read_options, guesses)


def _table(
    texts: Callable[[], Iterator[bytes]], place: str, read_options: ReadOptions, guesses: Guesses
) -> Table:
    head = next((block for block in texts() if block.strip()), b"")
    names = list({name: None for record in _records(head, 1) for name in record})
    if not names:
        raise InputError("it has no rows of data: check that the export finished")
    check_width(len(names))

    def blocks(used: Sequence[int], _: Collection[int], __: str) -> Iterator[pl.DataFrame]:
        line = 1
        for block in texts():
            if block.strip():
                yield _cells(block, line, {index: names[index] for index in used})
            line += block.count(b"\n")

    sample = _cells(head, 1, dict(enumerate(names))).head(_SAMPLE_ROWS)
    kinds = (column_kind(cells.drop_nulls(), read_options) for cells in sample.drop(PLACE))
    return Table(list(map(Column, names, kinds)), blocks, place, guesses)


def _cells(block: bytes, line: int, wanted: dict[int, str]) -> pl.DataFrame:
    lines = pl.Series(block.split(b"\n")[:-1], dtype=pl.Binary).cast(pl.String)
    places = (lines.str.strip_chars() != "").arg_true().cast(pl.Int64) + line
    try:
        frame = pl.read_ndjson(io.BytesIO(block), schema=dict.fromkeys(wanted.values(), pl.String))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise_unless_fault_of_file(error)
        frame = None  # NaN and Infinity, which Python writes, or a real fault
    if frame is None or len(frame) != len(places) or (b"\\u" in block and _holds_nul(frame)):
        strict = "\n".join(
            json.dumps({index: _strict(record.get(name)) for index, name in wanted.items()})
            for record in _records(block, line)
        )
        schema = dict.fromkeys(map(str, wanted), pl.String)
        frame = pl.read_ndjson(io.BytesIO(strict.encode()), schema=schema)
    frame.columns = list(map(str, wanted))
    return frame.with_columns(places.alias(PLACE))


def _holds_nul(frame: pl.DataFrame) -> bool:
    """polars puts one in the place of half a surrogate pair."""
    return any(cells.str.contains("\0", literal=True).any() for cells in frame)


def _records(block: bytes, first_line: int) -> Iterator[dict[str, Any]]:
    for line, content in enumerate(block.decode().split("\n"), start=first_line):
        if content.strip():
            try:
                record = json.loads(content)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(
                    f"line {line} is not one whole JSON object: write one record a line, or one "
                    "array of records, and check whether the file is truncated"
                )
            yield {encodable(name): value for name, value in record.items()}


def _strict(value: object) -> object:
    """What polars' parser would not take, as text."""
    if isinstance(value, str):
        return encodable(value)
    is_odd = (
        isinstance(value, list | dict)
        or (isinstance(value, float) and not math.isfinite(value))
        or (isinstance(value, int) and abs(value) >= 2**63)
    )
    return json.dumps(value) if is_odd else value


def _decoded(file: File, read_options: ReadOptions) -> Iterator[str]:
    pieces = unpacking.pieces(file)
    first = next(pieces, b"")
    encoding = read_options.encoding or json.detect_encoding(first)
    try:
        yield from codecs.iterdecode(chain([first], pieces), encoding)
    except UnicodeError:
        raise InputError(f"it is truncated, or not {encoding} text: name its --encoding") from None


def _as_lines(pieces: Iterator[str]) -> Iterator[bytes]:
    """The records of an array, one a line, without ever holding the whole array."""
    decode, rest, count = json.JSONDecoder().raw_decode, "", 0
    for piece in pieces:
        rest, at, lines = (rest + piece).lstrip("\ufeff \t\r\n"), 0, []
        while rest.startswith("," if count else "[", at):
            start = _after_gap(rest, at + 1)
            try:
                record, end = decode(rest, start)
            except (ValueError, RecursionError):
                break  # it may go on in the next piece
            if not isinstance(record, dict):
                break
            lines.append(rest[start:end].replace("\n", " ").replace("\r", " ") + "\n")
            at, count = _after_gap(rest, end), count + 1
        yield "".join(lines).encode()
        if len(rest := rest[at:]) > limits.LINE_BYTES:
            break
    if "".join(rest[: limits.LINE_BYTES].split()) != ("]" if count else "[]"):
        raise InputError(
            f"record {count + 1} is not one whole JSON object, or the array has no end: check "
            "whether the file is truncated, and that it is one array of records"
        )


def _after_gap(content: str, at: int) -> int:
    gap = _GAP.match(content, at)
    return gap.end() if gap else at
