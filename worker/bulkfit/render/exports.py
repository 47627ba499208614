"""Write batches of rows as they come, so that an export of any size needs little memory."""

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
from bulkfit.render import relay, xlsx_export
from bulkfit.render.safe_text import visible

Batches = Iterable[pl.DataFrame]

_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^\t"
_PLAIN_NUMBER = r"^[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?$"


FLAT = ("csv", "tsv", "xlsx")  # the formats that have no lists


def write(batches: Batches, format_: str, stream: IO[bytes]) -> None:
    """One batch is written while the next is being made. There must be one, if an empty one."""
    relay.hand_over(batches, partial(_write, format_, stream))


def _write(format_: str, stream: IO[bytes], batches: Batches) -> None:
    if format_ == "parquet":
        _parquet(batches, stream)
    elif format_ == "xlsx":
        xlsx_export.write((_cells(batch, _visible) for batch in batches), stream)
    elif format_ in ("csv", "tsv"):
        stream.writelines(_delimited(batches, "," if format_ == "csv" else "\t"))
    else:
        stream.writelines(_json(batches) if format_ == "json" else _jsonl(batches))


def _bytes(writer: Callable[[io.BytesIO], object]) -> bytes:
    buffer = io.BytesIO()
    writer(buffer)
    return buffer.getvalue()


def _jsonl(batches: Batches) -> Iterator[bytes]:
    return (_bytes(batch.write_ndjson) for batch in batches)


def _json(batches: Batches) -> Iterator[bytes]:
    separator = b"\n"
    yield b"["
    for lines in filter(None, _jsonl(batches)):
        yield separator + lines[:-1].replace(b"\n", b",\n")
        separator = b",\n"
    yield b"\n]\n"


def _delimited(batches: Batches, separator: str) -> Iterator[bytes]:
    for index, batch in enumerate(batches):
        rows = _cells(batch, _inert)
        yield _bytes(partial(rows.write_csv, include_header=index == 0, separator=separator))


def _cells(batch: pl.DataFrame, tamed: Callable[[pl.Series], pl.Series]) -> pl.DataFrame:
    """Only plain values, with all text and the names tamed."""
    columns = [tamed(it) if it.dtype == pl.String else it for it in map(plain, batch)]
    names = tamed(pl.Series(batch.columns, dtype=pl.String))
    return pl.DataFrame(dict(zip(make_unique(names), columns, strict=True)))


def plain(column: pl.Series) -> pl.Series:
    """A user's own column may be of any type."""
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    if column.dtype.is_nested():
        spell = partial(json.dumps, default=str, ensure_ascii=False)
        texts = [None if it is None else spell(it) for it in column.to_list()]
        return pl.Series(column.name, texts, pl.String)
    if column.dtype == pl.Duration:
        return column.dt.to_string()
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column


def _visible(texts: pl.Series) -> pl.Series:
    if len(rows := texts.str.contains(_CONTROL).arg_true()):
        return texts.clone().scatter(rows, [visible(text) for text in texts[rows]])
    return texts


def _kinds(texts: pl.Series) -> pl.Series:
    """Each text, but once for a run of equal ones."""
    return texts.filter(texts.ne_missing(texts.shift()))


def _inert(texts: pl.Series) -> pl.Series:
    """A spreadsheet must not run a key as a formula, nor a terminal as an escape sequence."""
    if not _kinds(texts).str.contains(f"{_CONTROL}|{_FORMULA}").any():
        return texts
    texts = _visible(texts)
    if not (formula := texts.str.contains(_FORMULA)).any():
        return texts
    formula &= ~texts.str.contains(_PLAIN_NUMBER)
    return ("'" + texts).zip_with(formula.fill_null(False), texts)


def _parquet(batches: Batches, stream: IO[bytes]) -> None:
    """On doubles, zstd saves a twelfth of the bytes and takes more than twice as long."""
    first = next(rest := iter(batches))
    rows = register_io_source(lambda *_: chain([first], rest), schema=first.schema)
    try:
        rows.sink_parquet(stream, compression="snappy")
    except pl.exceptions.ComputeError as error:  # which is what it makes of a full disk
        if code := re.search(r"\(os error (\d+)\)|\[Errno (\d+)\]", str(error)):
            raise OSError(number := int(code[1] or code[2]), os.strerror(number)) from None
        raise
