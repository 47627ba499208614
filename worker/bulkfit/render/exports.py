"""Write rows as CSV, TSV, JSON, JSON Lines, Parquet or xlsx.

Batches are written as they come, so an export of any size needs little memory.
"""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import IO

import polars as pl
from polars.io.plugins import register_io_source

from bulkfit.ingest.naming import make_unique
from bulkfit.render import writer_thread, xlsx_export
from bulkfit.render.safe_text import escape_controls

Batches = Iterable[pl.DataFrame]

FLAT_FORMATS = ("csv", "tsv", "xlsx")  # the formats whose cells cannot hold lists

_CONTROL_CHARACTER = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"  # all but tab and newline
_FORMULA_START = r"^\s*[=+\-@＝＋－＠]|^\t"
_SIGNED_NUMBER = r"^[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?$"


def write_batches(batches: Batches, format_: str, stream: IO[bytes]) -> None:
    """Write batches of rows to a stream. A thread writes one batch while the next is computed.

    There must be at least one batch, which may be empty, because it supplies the columns.
    """
    writer_thread.write_in_thread(batches, partial(_write_format, format_, stream))


def _write_format(format_: str, stream: IO[bytes], batches: Batches) -> None:
    """Write all the batches in the calling thread."""
    if format_ == "parquet":
        _write_parquet(batches, stream)
    elif format_ == "xlsx":
        xlsx_export.write_xlsx((_to_cells(batch, _escape_column) for batch in batches), stream)
    elif format_ in ("csv", "tsv"):
        stream.writelines(_encode_delimited(batches, "," if format_ == "csv" else "\t"))
    elif format_ == "json":
        stream.writelines(_encode_json(batches))
    else:
        stream.writelines(_encode_jsonl(batches))


def _capture_bytes(writer: Callable[[io.BytesIO], object]) -> bytes:
    """Return what a function writes to the stream that it is given."""
    buffer = io.BytesIO()
    writer(buffer)
    return buffer.getvalue()


def _encode_jsonl(batches: Batches) -> Iterator[bytes]:
    """Yield each batch as JSON Lines."""
    return (_capture_bytes(batch.write_ndjson) for batch in batches)


def _encode_json(batches: Batches) -> Iterator[bytes]:
    """Yield the pieces of one JSON array, with a row on each line."""
    separator = b"\n"
    yield b"["
    for lines in filter(None, _encode_jsonl(batches)):
        yield separator + lines[:-1].replace(b"\n", b",\n")
        separator = b",\n"
    yield b"\n]\n"


def _encode_delimited(batches: Batches, separator: str) -> Iterator[bytes]:
    """Yield each batch as CSV or TSV, the first of them with the header."""
    for index, batch in enumerate(batches):
        rows = _to_cells(batch, _escape_with_formulas)
        yield _capture_bytes(
            partial(rows.write_csv, include_header=index == 0, separator=separator)
        )


def _to_cells(batch: pl.DataFrame, escape: Callable[[pl.Series], pl.Series]) -> pl.DataFrame:
    """Convert a batch to values that fit in cells, and escape its text and its column names."""
    columns = [
        escape(column) if column.dtype == pl.String else column
        for column in map(to_cell_values, batch)
    ]
    names = escape(pl.Series(batch.columns, dtype=pl.String))
    return pl.DataFrame(dict(zip(make_unique(names), columns, strict=True)))


def to_cell_values(column: pl.Series) -> pl.Series:
    """Convert a column to text if a cell cannot hold its type, and otherwise return it as it is.

    Columns that are copied from a user's input may have any type. Bytes become hexadecimal, and
    lists and structs become JSON.
    """
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    if column.dtype.is_nested():
        to_json = partial(json.dumps, default=str, ensure_ascii=False)
        texts = [None if value is None else to_json(value) for value in column.to_list()]
        return pl.Series(column.name, texts, pl.String)
    if column.dtype == pl.Duration:
        return column.dt.to_string()
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column


def _escape_column(texts: pl.Series) -> pl.Series:
    """Escape the texts that contain control characters, which a terminal would act on."""
    indices = texts.str.contains(_CONTROL_CHARACTER).arg_true()
    if indices.is_empty():
        return texts
    return texts.clone().scatter(indices, [escape_controls(text) for text in texts[indices]])


def _escape_with_formulas(texts: pl.Series) -> pl.Series:
    """Escape control characters, and put an apostrophe before text that looks like a formula.

    A spreadsheet would otherwise run such text. A signed number such as -5 is left as it is.
    """
    # Keys come in runs of equal values, so searching the first of each run is quicker.
    run_starts = texts.filter(texts.ne_missing(texts.shift()))
    if not run_starts.str.contains(f"{_CONTROL_CHARACTER}|{_FORMULA_START}").any():
        return texts
    texts = _escape_column(texts)
    is_formula = texts.str.contains(_FORMULA_START)
    if not is_formula.any():
        return texts
    is_formula &= ~texts.str.contains(_SIGNED_NUMBER)
    return ("'" + texts).zip_with(is_formula.fill_null(False), texts)


def _write_parquet(batches: Batches, stream: IO[bytes]) -> None:
    """Write the batches as one Parquet file."""
    remaining = iter(batches)
    first = next(remaining)
    rows = register_io_source(lambda *_: chain([first], remaining), schema=first.schema)
    try:
        # On doubles, zstd saves a twelfth of the bytes and takes more than twice as long.
        rows.sink_parquet(stream, compression="snappy")
    except pl.exceptions.ComputeError as error:
        # Polars reports a failed write, such as on a full disk, with the errno in its message.
        if match := re.search(r"\(os error (\d+)\)|\[Errno (\d+)\]", str(error)):
            code = int(match[1] or match[2])
            raise OSError(code, os.strerror(code)) from None
        raise
