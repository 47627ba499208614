"""Arrow's many types, as the few that cells have here."""

from __future__ import annotations

import json
import uuid

import polars as pl
import pyarrow as pa

from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import decoded_sizes
from bulkfit.ingest.values import periods
from bulkfit.ingest.values.cells import Kind

_is = pa.types
_RARE = ("union", "interval", "decimal256", "_view<", "run_end", "extension", "tz=")  # to polars


def kind(field: pa.Field) -> Kind | None:
    """None for text and periods, which are judged by what they spell."""
    if _frequency(field):
        return None
    stored = _stored(field.type)
    if _is.is_timestamp(stored) or _is.is_date(stored):
        return Kind.DATE
    if _is.is_duration(stored) or _is.is_time(stored):
        return Kind.DURATION
    if _is.is_integer(stored) or _is.is_floating(stored) or _is.is_decimal(stored):
        return Kind.NUMBER
    if _is.is_null(stored):
        return Kind.EMPTY
    return None if _is_text(stored) else Kind.TEXT


def cells(field: pa.Field, array: pa.Array) -> pl.Series:
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if _is.is_dictionary(array.type):
        values = cells(field.with_type(array.type.value_type), array.dictionary)
        return values.gather(pl.Series(array.indices))
    if _is.is_run_end_encoded(array.type):
        values, indices = decoded_sizes.expand_runs(array)
        return cells(field.with_type(array.type.value_type), values).gather(indices)
    if _is.is_nested(array.type) or _is.is_interval(array.type):
        return _compound(array)
    if frequency := _frequency(field):
        return periods.labels(pl.Series(array), frequency)
    if _is.is_timestamp(array.type) and array.type.tz:
        times = pl.Series(array.view(pa.timestamp(array.type.unit, "UTC")))
        try:
            return times.dt.convert_time_zone(array.type.tz)
        except pl.exceptions.PolarsError as error:
            raise_unless_fault_of_file(error)
            return times  # an offset such as +05:30; the instants are the same
    if _is.is_decimal(array.type) and not _is.is_decimal128(array.type):
        array = array.cast(pa.string())
    found = pl.Series(array.cast(pa.float32()) if _is.is_float16(array.type) else array)
    if found.dtype != pl.Binary:
        return found
    spell = _uuid if _extension(field)[0] == "arrow.uuid" else _binary
    distinct = found.drop_nulls().unique()
    spelled = pl.Series(list(map(spell, distinct)), dtype=pl.String)
    return found.replace_strict(distinct, spelled, default=None, return_dtype=pl.String)


def _compound(array: pa.Array) -> pl.Series:
    """Never a number or a key, but an answer may carry it along."""
    if _is.is_interval(array.type) or any(map(str(array.type).count, _RARE)):
        return pl.Series([[str(value)] for value in array.to_pylist()])
    return pl.Series(array)


def _uuid(value: bytes) -> str:
    return str(uuid.UUID(bytes=value))


def _binary(value: bytes) -> str:
    """Some writers store text as bytes. Other bytes are spelled in hexadecimal."""
    text = value.decode(errors="surrogateescape")
    return text if text.isprintable() else "0x" + value.hex()


def _stored(type_: pa.DataType) -> pa.DataType:
    if isinstance(type_, pa.BaseExtensionType):
        return _stored(type_.storage_type)
    is_encoded = _is.is_dictionary(type_) or _is.is_run_end_encoded(type_)
    return _stored(type_.value_type) if is_encoded else type_


def _is_text(type_: pa.DataType) -> bool:
    return bool(_is.is_string(type_) or _is.is_large_string(type_) or _is.is_string_view(type_))


def is_text_or_bytes(type_: pa.DataType) -> bool:
    """Return whether a type is a plain string or binary of variable length."""
    is_bytes = _is.is_binary(type_) or _is.is_large_binary(type_) or _is.is_binary_view(type_)
    return is_bytes or _is_text(type_)


def is_nested(type_: pa.DataType) -> bool:
    """Return whether a type's values are lists, structs or the like, however they are encoded."""
    return bool(_is.is_nested(_stored(type_)))


def _extension(field: pa.Field) -> tuple[str, bytes]:
    """Its name and parameters. They stay in the metadata unless a library registered the type."""
    if isinstance(field.type, pa.ExtensionType):
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name, b""
    marks = field.metadata or {}
    name = marks.get(b"ARROW:extension:name", b"").decode()
    return name, marks.get(b"ARROW:extension:metadata", b"")


def _frequency(field: pa.Field) -> str | None:
    name, parameters = _extension(field)
    return str(json.loads(parameters)["freq"]) if name == "pandas.period" else None


def leaves(type_: pa.DataType) -> int:
    """How many of Parquet's columns it takes."""
    type_ = _stored(type_)
    return sum(leaves(type_.field(index).type) for index in range(type_.num_fields)) or 1
