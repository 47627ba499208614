"""Write batches of rows as they come, so that an export of any size needs little memory."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import polars as pl

from bulkfit.render.text import visible

Batches = Iterable[pl.DataFrame]

_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"
_FORMULA = r"^\s*[=+\-@＝＋－＠]|^\t"
_PLAIN_NUMBER = r"^[+-][0-9]+(\.[0-9]+)?$"


def write(batches: Batches, format_: str, stream: IO[bytes], width: int, scratch: Path) -> None:
    """CSV gives a list of coefficients `width` columns. Parquet passes through `scratch`."""
    if format_ == "parquet":
        _parquet(batches, stream, scratch)
    else:
        pieces = {"csv": _csv(batches, width), "json": _json(batches), "jsonl": _jsonl(batches)}
        stream.writelines(pieces[format_])


def _bytes(writer: Callable[[io.BytesIO], None]) -> bytes:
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


def _csv(batches: Batches, width: int) -> Iterator[bytes]:
    prefixes = {"coefficients": "c", "stderr": "se"}
    for index, batch in enumerate(batches):
        columns = []
        for column in batch:
            if column.dtype == pl.List:
                name = prefixes[column.name]
                columns += [
                    column.list.get(k, null_on_oob=True).alias(f"{name}{k}") for k in range(width)
                ]
            elif column.dtype == pl.String:
                columns.append(_inert(column).alias(_inert(pl.Series([column.name]))[0]))
            else:
                columns.append(column)
        buffer = io.BytesIO()
        pl.DataFrame(columns).write_csv(buffer, include_header=index == 0)
        yield buffer.getvalue()


def _inert(texts: pl.Series) -> pl.Series:
    """A spreadsheet must not run a key as a formula, nor a terminal as an escape sequence."""
    if len(rows := texts.str.contains(_CONTROL).arg_true()):
        texts = texts.clone().scatter(rows, [visible(text) for text in texts[rows]])
    formula = texts.str.contains(_FORMULA) & ~texts.str.contains(_PLAIN_NUMBER)
    return ("'" + texts).zip_with(formula.fill_null(False), texts)


def _parquet(batches: Batches, stream: IO[bytes], scratch: Path) -> None:
    parts = []
    for index, batch in enumerate(batches):
        parts.append(scratch / f"{index}.arrow")
        batch.write_ipc(parts[-1])
    pl.scan_ipc(parts, glob=False).sink_parquet(stream)
