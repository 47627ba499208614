"""Formats that name and type their own columns: Parquet, Arrow and JSON Lines."""

from __future__ import annotations

import io
import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl

from bulkfit.errors import InputError
from bulkfit.ingest.structure import text
from bulkfit.ingest.structure.shape import column_kind
from bulkfit.ingest.table import PLACE, Column, File, Guesses, Table, check_width
from bulkfit.ingest.values.cells import Kind
from bulkfit.spec import Reading

_BLOCK_CELLS = 1_500_000
_SAMPLE_ROWS = 100
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


def open_parquet(file: File, reading: Reading) -> Table:
    with _refusing("Parquet"):
        return _typed_table(pl.scan_parquet(file.content, glob=False), "parquet", reading)


def open_arrow(file: File, reading: Reading) -> Table:
    with _refusing("Arrow"), file.open() as stream:
        if stream.read(6) == b"ARROW1":
            return _typed_table(pl.scan_ipc(file.content, glob=False), "arrow", reading)
        # polars would take a stream that was cut short for a shorter one.
        stream.seek(max(0, stream.seek(0, io.SEEK_END) - len(_END_OF_STREAM)))
        if stream.read() != _END_OF_STREAM:
            raise OSError("its end is missing")
        stream.seek(0)
        return _typed_table(pl.read_ipc_stream(stream).lazy(), "arrow", reading)


@contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"it is truncated, damaged or not {name} ({cause}): write or fetch it again"
        ) from None


def _typed_table(frame: pl.LazyFrame, name: str, reading: Reading) -> Table:
    names = frame.collect_schema().names()
    check_width(len(names))
    sample = frame.head(_SAMPLE_ROWS).collect()

    def blocks(used: Sequence[int], _: Collection[int], __: bool) -> Iterator[pl.DataFrame]:
        chosen = frame.select(pl.nth(index).alias(str(index)) for index in used)
        size, first = max(1, _BLOCK_CELLS // len(used)), 0
        with _refusing(name):
            while len(block := chosen.slice(first, size).collect()):
                yield _numbered(block, first + 1)
                first += len(block)

    return Table(_columns(sample, reading), blocks, "row", {"input-format": name})


def _numbered(block: pl.DataFrame, first: int) -> pl.DataFrame:
    block = block.with_columns(pl.selectors.by_dtype(pl.Categorical, pl.Enum).cast(pl.String))
    return block.with_columns(pl.int_range(first, first + len(block)).alias(PLACE))


def _columns(sample: pl.DataFrame, reading: Reading) -> list[Column]:
    if sample.is_empty():
        raise InputError("it has no rows of data: check that the export finished")

    def kind(column: pl.Series) -> Kind:
        if column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null):
            return column_kind(column.cast(pl.String).drop_nulls().to_list(), reading)
        if column.dtype in (pl.Date, pl.Datetime):
            return Kind.DATE
        return Kind.NUMBER if column.dtype.is_numeric() else Kind.TEXT

    return [Column(column.name, kind(column)) for column in sample]


def open_jsonl(file: File, reading: Reading) -> Table:
    guesses: Guesses = {"input-format": "jsonl"}
    head = next(text.blocks(file, reading, guesses), b"")
    names = list({name: None for record in _records(head, 1) for name in record})
    check_width(len(names))

    def parse(block: bytes, line: int, wanted: Sequence[str]) -> pl.DataFrame:
        lines = pl.Series(block.split(b"\n")[:-1], dtype=pl.Binary).cast(pl.String)
        places = (lines.str.strip_chars() != "").arg_true().cast(pl.Int64) + line
        schema = dict.fromkeys(wanted, pl.String)
        try:
            frame = pl.read_ndjson(io.BytesIO(block), schema=schema)
        except pl.exceptions.PolarsError:  # NaN and Infinity, which Python writes, or a real fault
            rows = [[_cell(it.get(name)) for name in wanted] for it in _records(block, line)]
            frame = pl.DataFrame(rows, schema=schema, orient="row")
        if len(frame) != len(places):
            list(_records(block, line))
        return frame.select(
            pl.nth(i).alias(str(names.index(n))) for i, n in enumerate(wanted)
        ).with_columns(places.alias(PLACE))

    def blocks(used: Sequence[int], _: Collection[int], __: bool) -> Iterator[pl.DataFrame]:
        line = 1
        for block in text.blocks(file, reading, guesses):
            if block.strip():
                yield parse(block, line, [names[index] for index in used])
            line += block.count(b"\n")

    sample = parse(head, 1, names).drop(PLACE).head(_SAMPLE_ROWS) if names else pl.DataFrame()
    sample.columns = names
    return Table(_columns(sample, reading), blocks, "line", guesses)


def _records(block: bytes, first_line: int) -> Iterator[dict[str, Any]]:
    for line, content in enumerate(block.split(b"\n"), start=first_line):
        if content.strip():
            try:
                record = json.loads(content)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(
                    f"line {line} is not one whole JSON object: JSON Lines holds one a line; "
                    "check whether the file is truncated"
                )
            yield record


def _cell(value: object) -> str | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # as polars spells it
    return value if value is None or isinstance(value, str) else json.dumps(value)
