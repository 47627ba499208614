"""Map Arrow's many types onto the few that cells have here: numbers, times and text."""

from __future__ import annotations

import json
import uuid
from typing import NamedTuple

import polars as pl
import pyarrow as pa
from pyarrow import types

from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import decoded_sizes
from bulkfit.ingest.values import periods
from bulkfit.ingest.values.cells import CellKind

# polars may fail on a list or a struct that holds one of these types.
_UNSAFE_TYPE_TESTS = (
    types.is_union,
    types.is_interval,
    types.is_decimal256,
    types.is_list_view,
    types.is_large_list_view,
    types.is_run_end_encoded,
    lambda type_: isinstance(type_, pa.BaseExtensionType),
    lambda type_: types.is_timestamp(type_) and type_.tz,
)


class _Extension(NamedTuple):
    """An Arrow extension type. Both fields are empty for an ordinary type."""

    name: str
    parameters: bytes


def find_kind(field: pa.Field) -> CellKind | None:
    """Return what a field's type says that its cells hold.

    Return None for strings and for pandas' periods. A string may hold a number or a date, so the
    caller must infer the kind from the cells. Any type that is neither a string, a number nor a
    time, such as bytes or a list, gives TEXT.
    """
    if _find_period_frequency(field):
        return None
    type_ = _unwrap(field.type)
    if types.is_timestamp(type_) or types.is_date(type_):
        return CellKind.DATE
    if types.is_duration(type_) or types.is_time(type_):
        return CellKind.DURATION
    if types.is_integer(type_) or types.is_floating(type_) or types.is_decimal(type_):
        return CellKind.NUMBER
    if types.is_null(type_):
        return CellKind.EMPTY
    return None if _is_text(type_) else CellKind.TEXT


def to_cells(field: pa.Field, array: pa.Array) -> pl.Series:
    """Convert an array of this field to a polars column. The array must have been validated.

    In Arrow's dictionary and run-end encodings, repeated text is shared between rows, not copied.
    """
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    type_ = array.type
    if types.is_dictionary(type_):
        values = to_cells(field.with_type(type_.value_type), array.dictionary)
        return values.gather(pl.Series(array.indices))
    if types.is_run_end_encoded(type_):
        run_values, indices = decoded_sizes.find_run_indices(array)
        return to_cells(field.with_type(type_.value_type), run_values).gather(indices)
    if types.is_nested(type_) or types.is_interval(type_):
        return _convert_nested(array)
    if frequency := _find_period_frequency(field):
        return periods.format_pandas_periods(pl.Series(array), frequency)
    if types.is_timestamp(type_) and type_.tz:
        return _convert_zoned_times(array)
    if types.is_decimal(type_) and not types.is_decimal128(type_):
        return pl.Series(array.cast(pa.string()))
    if types.is_float16(type_):
        return pl.Series(array.cast(pa.float32()))
    cells = pl.Series(array)
    return _format_binary_column(field, cells) if cells.dtype == pl.Binary else cells


def _convert_nested(array: pa.Array) -> pl.Series:
    """Convert lists, structs or intervals. These are never fitted, but `residuals` outputs them.

    A value that polars cannot hold becomes a list of one string. A plain string would be accepted
    as a key, whereas a list is refused like any other nested value.
    """
    if _has_unsafe_type(array.type):
        texts = [None if value is None else [str(value)] for value in array.to_pylist()]
        return pl.Series(texts, dtype=pl.List(pl.String))
    return pl.Series(array)


def _has_unsafe_type(type_: pa.DataType) -> bool:
    """Return whether polars may fail on this type, or on any type within it."""
    if any(is_unsafe(type_) for is_unsafe in _UNSAFE_TYPE_TESTS):
        return True
    if types.is_dictionary(type_):
        return _has_unsafe_type(type_.value_type)
    return any(_has_unsafe_type(type_.field(index).type) for index in range(type_.num_fields))


def _convert_zoned_times(array: pa.Array) -> pl.Series:
    """Convert timestamps, keeping their zone if polars knows it and using UTC if not."""
    times = pl.Series(array.view(pa.timestamp(array.type.unit, "UTC")))
    try:
        return times.dt.convert_time_zone(array.type.tz)
    except pl.exceptions.PolarsError as error:
        raise_unless_fault_of_file(error)
        return times  # the zone is an offset such as +05:30; the instants are the same


def _format_binary_column(field: pa.Field, cells: pl.Series) -> pl.Series:
    """Convert a column of bytes to text, formatting each distinct value once."""
    format_value = _format_uuid if _find_extension(field).name == "arrow.uuid" else _format_bytes
    values = cells.drop_nulls().unique()
    texts = pl.Series(list(map(format_value, values)), dtype=pl.String)
    return cells.replace_strict(values, texts, default=None, return_dtype=pl.String)


def _format_uuid(value: bytes) -> str:
    """Format sixteen bytes in the usual form of a UUID."""
    return str(uuid.UUID(bytes=value))


def _format_bytes(value: bytes) -> str:
    """Decode bytes that are printable text, and format any other bytes in hex.

    Some writers store text as bytes. The text "0xff" and the single byte 255 give the same result,
    and so are one key. Escaping such text would change the labels of stored fits.
    """
    text = value.decode(errors="surrogateescape")
    return text if text.isprintable() else "0x" + value.hex()


def is_text_or_bytes(type_: pa.DataType) -> bool:
    """Return whether a type is a plain string or binary of variable length."""
    is_bytes = types.is_binary(type_) or types.is_large_binary(type_) or types.is_binary_view(type_)
    return is_bytes or _is_text(type_)


def is_nested(type_: pa.DataType) -> bool:
    """Return whether a type's values are lists, structs or the like, however they are encoded."""
    return bool(types.is_nested(_unwrap(type_)))


def count_leaves(type_: pa.DataType) -> int:
    """Return the number of leaves in a type. Parquet stores each leaf as a separate column.

    A leaf is a value that is not nested, so a struct of two numbers has two leaves.
    """
    type_ = _unwrap(type_)
    if not type_.num_fields:
        return 1
    return sum(count_leaves(type_.field(index).type) for index in range(type_.num_fields))


def _is_text(type_: pa.DataType) -> bool:
    """Return whether a type is one of Arrow's three kinds of string."""
    return bool(
        types.is_string(type_) or types.is_large_string(type_) or types.is_string_view(type_)
    )


def _unwrap(type_: pa.DataType) -> pa.DataType:
    """Return the type of the values inside any extension, dictionary or run-end encoding."""
    if isinstance(type_, pa.BaseExtensionType):
        return _unwrap(type_.storage_type)
    if types.is_dictionary(type_) or types.is_run_end_encoded(type_):
        return _unwrap(type_.value_type)
    return type_


def _find_extension(field: pa.Field) -> _Extension:
    """Return a field's extension type. An unregistered extension is only in the metadata."""
    if isinstance(field.type, pa.ExtensionType):
        return _Extension(field.type.extension_name, field.type.__arrow_ext_serialize__())
    if isinstance(field.type, pa.BaseExtensionType):
        return _Extension(field.type.extension_name, b"")
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return _Extension(name, metadata.get(b"ARROW:extension:metadata", b""))


def _find_period_frequency(field: pa.Field) -> str | None:
    """Return the frequency, such as "M", of a field of pandas' periods, and None for any other."""
    name, parameters = _find_extension(field)
    return str(json.loads(parameters)["freq"]) if name == "pandas.period" else None
