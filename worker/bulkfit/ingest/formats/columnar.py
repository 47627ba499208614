"""Formats that name and type their own columns: Parquet and Arrow.

pyarrow reads them, since it checks a page's checksum and opens any valid schema. A column is
converted only when it is used.
"""

from __future__ import annotations

import atexit
import io
import json
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import polars as pl
import pyarrow as pa

from bulkfit.errors import InputError
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import arrow_types, decoded_sizes
from bulkfit.ingest.structure.shape import UNNAMED_INDEX, column_kind
from bulkfit.ingest.table import PLACE, Blocks, Column, File, Split, Table, check_width
from bulkfit.ingest.values.cells import Kind
from bulkfit.spec import ReadOptions

_BLOCK_CELLS = 1_500_000
_SAMPLE_ROWS = 100
_COPIED_BYTES = 16 << 20
_UNCHECKED_READ_BYTES = 256 << 20
_END_OF_STREAM = b"\0\0\0\0"

# Reads the given fields, which ascend, at most so many rows at a time.
_Batches = Callable[[Sequence[int], int], Iterator[pa.RecordBatch]]


def open_parquet(file: File, read_options: ReadOptions) -> Table:
    from pyarrow import parquet

    from bulkfit.ingest.formats.parquet_batches import BatchReader

    with _opened(file, "Parquet") as stream:
        opened = parquet.ParquetFile(stream)
        schema, footer = opened.schema_arrow, opened.metadata
        groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
        first_rows = [0, *accumulate(group.num_rows for group in groups)]

    def batches(split: Split, fields: Sequence[int], rows: int) -> Iterator[pa.RecordBatch]:
        with _refusing("Parquet"), ExitStack() as stack:
            reader = BatchReader(
                lambda: stack.enter_context(_opened(file, "Parquet")), footer, schema, fields
            )
            count = 0
            for batch in reader.read(range(*split), rows):
                count += len(batch)
                yield batch
            if count != first_rows[split.end] - first_rows[split.start]:
                raise OSError("rows are missing")

    def splits(size: int) -> list[Split]:
        cuts, held = [0], 0
        for index, group in enumerate(groups):
            if held >= size:
                cuts.append(index)
                held = 0
            held += max(group.total_byte_size, 8 * group.num_rows)
        return list(map(Split, cuts, [*cuts[1:], len(groups)]))

    def stretch(split: Split) -> Blocks:
        return replace(typed, batches=partial(batches, split), start=first_rows[split.start]).blocks

    whole = partial(batches, Split(0, len(groups)))
    typed = _Typed("Parquet", schema, _arranged(schema, footer.num_rows), whole)
    return replace(typed.table(read_options), splits=splits, stretch=stretch)


def open_arrow(file: File, read_options: ReadOptions) -> Table:
    with _opened(file, "Arrow") as stream:
        is_stream = stream.read(6) != b"ARROW1"
        stream.seek(max(0, stream.seek(0, io.SEEK_END) - len(_END_OF_STREAM)))
        is_ended = not is_stream or stream.read() == _END_OF_STREAM
        stream.seek(0)
        schema = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(stream).schema

    def batches(fields: Sequence[int], rows: int) -> Iterator[pa.RecordBatch]:
        options = pa.ipc.IpcReadOptions(included_fields=list(fields), use_threads=False)
        with _opened(file, "Arrow") as stream:
            if is_stream:
                stored = pa.ipc.open_stream(stream, options=options)
            else:
                reader = pa.ipc.open_file(stream, options=options)
                stored = map(reader.get_batch, range(reader.num_record_batches))
            for batch in stored:
                batch.validate()
                yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))

    count = sum(map(len, batches([0], _BLOCK_CELLS))) if _ranges(schema) else 0
    table = _Typed("Arrow", schema, _arranged(schema, count), batches).table(read_options)
    if not is_ended:
        table.notes.append("The Arrow stream has no end marker: check that it was not cut short.")
    return table


@contextmanager
def _opened(file: File, name: str) -> Iterator[Any]:
    """Where it can be, as a file that Arrow reads and lets go of without the GIL."""
    content = file.content
    with file.open() as stream, _refusing(name, stream):
        if isinstance(content, Path) and str(content).isascii():
            with pa.OSFile(str(content)) as native:
                yield native
        elif isinstance(content, bytes) and len(content) <= _COPIED_BYTES:
            (copy := pa.BufferOutputStream()).write(content)
            yield pa.BufferReader(copy.getvalue())
        else:
            if name == "Arrow":
                _linger_at_exit()
            yield _BoundedReads(stream)


class _BoundedReads:
    """A stream that never sets aside much more memory for a read than the file has left.

    Python's streams allocate all that is asked for, and a damaged file may ask for petabytes.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def read(self, size: int = -1) -> bytes:
        """Read up to `size` bytes."""
        if size > _UNCHECKED_READ_BYTES:
            position = self._stream.tell()
            size = min(size, max(0, self._stream.seek(0, io.SEEK_END) - position))
            self._stream.seek(position)
        return self._stream.read(size)


@cache
def _linger_at_exit() -> None:
    """A thread of Arrow's reads the footer, and then needs the GIL to free what Python gave it.

    A busy process may keep it waiting to the end, and aborts if Python has by then shut down.
    """
    atexit.register(time.sleep, 0.05)


@contextmanager
def _refusing(name: str, stream: BinaryIO | None = None) -> Iterator[None]:
    faults = (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException)
    try:
        yield
    except (*faults, OSError, ValueError, KeyError, OverflowError) as error:
        file_bytes = None
        if stream is not None and isinstance(error, MemoryError):
            file_bytes = stream.seek(0, io.SEEK_END)
        raise_unless_fault_of_file(error, file_bytes=file_bytes)
        cause = "".join(filter(str.isprintable, str(error).partition("\n")[0]))[:200]
        raise InputError(
            f"it is truncated, damaged or not {name} ({cause}): write or fetch it again"
        ) from None


class _Slot(NamedTuple):
    """A column of the table: one of the file's fields, or an index that pandas only described."""

    name: str
    source: int | range


def _pandas_indexes(schema: pa.Schema) -> list[Any]:
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (KeyError, TypeError, ValueError):
        return []


def _ranges(schema: pa.Schema) -> list[_Slot]:
    """pandas' evenly spaced indexes, unless they merely count the rows."""
    found = []
    for index in _pandas_indexes(schema):
        try:
            name, values = index["name"], range(index["start"], index["stop"], index["step"])
        except (KeyError, TypeError, ValueError):
            continue
        if name is not None or (values.start, values.step) != (0, 1):
            found.append(_Slot(UNNAMED_INDEX if name is None else str(name), values))
    return found


def _arranged(schema: pa.Schema, rows: int) -> list[_Slot]:
    """pandas stores its index last. It comes first here, unless it is integers without a name."""
    with _refusing("Parquet or Arrow"):
        slots = [_Slot(name, place) for place, name in enumerate(schema.names)]
    indexes = _pandas_indexes(schema)
    first = [slot for name in indexes for slot in slots if slot.name == name]
    rest = [slot for slot in slots if slot not in first]
    # Another program may have dropped rows, and left pandas' description as it was.
    first += [
        it for it in _ranges(schema) if isinstance(it.source, range) and _has(it.source, rows)
    ]
    if len(first) == 1 and first[0].name == UNNAMED_INDEX:
        source = first[0].source
        if isinstance(source, range) or pa.types.is_integer(schema.field(source).type):
            return rest + first
        return [_Slot("index", source), *rest]
    return [_Slot(name.replace("__index_", "").removesuffix("__"), at) for name, at in first] + rest


def _has(values: range, count: int) -> bool:
    return max(map(abs, (values.start, values.stop))) < 2**62 and len(values) == count


@dataclass(frozen=True)
class _Typed:
    format: str
    schema: pa.Schema
    slots: list[_Slot]
    batches: _Batches
    start: int = 0  # rows above the first batch

    def table(self, read_options: ReadOptions) -> Table:
        check_width(len(self.slots))
        with _refusing(self.format):
            kinds = [
                Kind.NUMBER if isinstance(at, range) else arrow_types.kind(self.schema.field(at))
                for _, at in self.slots
            ]
        texts = [index for index, kind in enumerate(kinds) if kind is None]
        samples = (block for block, _ in self._read(texts, _SAMPLE_ROWS)) if texts else iter(())
        sample = next(samples, pl.DataFrame())
        if not self.slots or (texts and sample.is_empty()):
            raise InputError("it has no rows of data: check that the export finished")
        columns = []
        for index, (slot, kind) in enumerate(zip(self.slots, kinds, strict=True)):
            if kind is None:
                kind = column_kind(sample[str(index)].drop_nulls(), read_options)
            aliases = ("index",) if slot.name == UNNAMED_INDEX else ()
            columns.append(Column(slot.name, kind, aliases))
        return Table(columns, self.blocks, "row", {"input-format": self.format.lower()})

    def blocks(self, used: Sequence[int], _: Collection[int], __: str) -> Iterator[pl.DataFrame]:
        size, held = max(1, _BLOCK_CELLS // len(used)), list[pl.DataFrame]()
        count = held_bytes = 0
        for block, decoded_bytes in self._read(used, size):  # a stream's batches may be a row each
            if held and len(block) >= size // 8:  # joining would copy a block that is large enough
                yield pl.concat(held, rechunk=True)
                held, count, held_bytes = [], 0, 0
            held.append(block)
            count, held_bytes = count + len(block), held_bytes + decoded_bytes
            if count >= size // 8 or held_bytes >= decoded_sizes.BLOCK_BYTES // 8:
                yield pl.concat(held, rechunk=True)
                held, count, held_bytes = [], 0, 0
        if held:
            yield pl.concat(held, rechunk=True)

    def _read(self, used: Sequence[int], rows: int) -> Iterator[tuple[pl.DataFrame, int]]:
        slots = {str(index): self.slots[index] for index in used}
        fields = sorted(at for _, at in slots.values() if isinstance(at, int)) or [0]
        first = self.start
        for batch in self.batches(fields, rows):
            arrays, last = dict(zip(fields, batch.columns, strict=True)), first + len(batch)
            if last == first:
                continue
            with _refusing(self.format):
                flat, nested = {PLACE: _counted(range(first + 1, last + 1))}, {}
                for name, (_, at) in slots.items():
                    if isinstance(at, range):
                        flat[name] = _counted(at[first:last])
                        continue
                    arrays[at].validate(full=True)  # Arrow trusts offsets and UTF-8 until asked
                    if arrow_types.is_nested(arrays[at].type):
                        nested[name] = at
                    else:
                        flat[name] = arrow_types.cells(self.schema.field(at), arrays[at])
                texts = [column for column in flat.values() if column.dtype == pl.String]
                for start, end, size in decoded_sizes.cut_to_budget(
                    len(batch), texts, [arrays[at] for at in nested.values()]
                ):
                    columns = {name: column[start:end] for name, column in flat.items()}
                    for name, at in nested.items():
                        array = arrays[at][start:end]
                        columns[name] = arrow_types.cells(self.schema.field(at), array)
                    yield pl.DataFrame({name: columns[name] for name in (*slots, PLACE)}), size
            first = last


def _counted(values: range) -> pl.Series:
    return pl.int_range(values.start, values.stop, values.step, eager=True)
