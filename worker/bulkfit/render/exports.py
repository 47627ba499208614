"""Write batches of rows as they come, so that an export of any size needs little memory."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import polars as pl

from bulkfit.ingest.structure.shape import distinct
from bulkfit.render import workbook
from bulkfit.render.text import visible

Batches = Iterable[pl.DataFrame]

_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^\t"
_PLAIN_NUMBER = r"^[+-][0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?$"


FLAT = ("csv", "tsv", "xlsx")  # the formats that have no lists


def write(batches: Batches, format_: str, stream: IO[bytes], scratch: Path) -> None:
    """Parquet passes through `scratch`."""
    if format_ == "parquet":
        _parquet(batches, stream, scratch)
    elif format_ == "xlsx":
        workbook.write((_cells(batch, _visible) for batch in batches), stream)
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
    return pl.DataFrame(dict(zip(distinct(names), columns, strict=True)))


def plain(column: pl.Series) -> pl.Series:
    """A user's own column may be of any type."""
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    if column.dtype == pl.Duration:
        return column.dt.to_string()
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column


def _visible(texts: pl.Series) -> pl.Series:
    if len(rows := texts.str.contains(_CONTROL).arg_true()):
        return texts.clone().scatter(rows, [visible(text) for text in texts[rows]])
    return texts


def _inert(texts: pl.Series) -> pl.Series:
    """A spreadsheet must not run a key as a formula, nor a terminal as an escape sequence."""
    texts = _visible(texts)
    if not (formula := texts.str.contains(_FORMULA)).any():
        return texts
    formula &= ~texts.str.contains(_PLAIN_NUMBER)
    return ("'" + texts).zip_with(formula.fill_null(False), texts)


def _parquet(batches: Batches, stream: IO[bytes], scratch: Path) -> None:
    parts = []
    for index, batch in enumerate(batches):
        parts.append(scratch / f"{index}.arrow")
        batch.write_ipc(parts[-1])
    pl.scan_ipc(parts, glob=False).sink_parquet(stream)
