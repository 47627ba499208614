"""Order the columns of a Parquet or Arrow file, restoring the index of a pandas frame.

pandas stores an index as the last fields, and lists those fields in the schema's metadata. A
RangeIndex has no field: the metadata holds its start, stop and step.
"""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import pyarrow as pa

from bulkfit.ingest.formats.arrow_streams import refuse_damage
from bulkfit.ingest.structure.row_cells import UNNAMED_INDEX

_MAX_RANGE_BOUND = 2**62  # so that a range's values and length fit in 64 bits


class SchemaColumn(NamedTuple):
    """A column of the table, and where its values come from."""

    name: str
    origin: int | range  # the position of a field in the schema, or the values of a RangeIndex


def arrange_columns(schema: pa.Schema, row_count: int) -> list[SchemaColumn]:
    """Return the table's columns, with the levels of a pandas index first.

    An index of integers without a name may be left over from filtering, so it comes last.
    `row_count` is needed only if `find_range_indexes` finds an index.
    """
    with refuse_damage("Parquet or Arrow"):  # a name may be invalid UTF-8
        fields = [SchemaColumn(name, position) for position, name in enumerate(schema.names)]
    levels = [
        field for entry in _read_index_entries(schema) for field in fields if field.name == entry
    ]
    others = [field for field in fields if field not in levels]
    # Another program may have dropped rows, and left pandas' description as it was.
    levels += [
        SchemaColumn(name, values)
        for name, values in find_range_indexes(schema)
        if max(abs(values.start), abs(values.stop)) < _MAX_RANGE_BOUND and len(values) == row_count
    ]
    if len(levels) == 1 and levels[0].name == UNNAMED_INDEX:
        origin = levels[0].origin
        if isinstance(origin, range) or pa.types.is_integer(schema.field(origin).type):
            return others + levels
        return [SchemaColumn("index", origin), *others]
    # pandas stores a level without a name as "__index_level_0__", which becomes "level_0".
    renamed_levels = [
        SchemaColumn(name.replace("__index_", "").removesuffix("__"), origin)
        for name, origin in levels
    ]
    return renamed_levels + others


def find_range_indexes(schema: pa.Schema) -> list[tuple[str, range]]:
    """Return the name and values of each RangeIndex, except any that only counts the rows."""
    indexes = []
    for entry in _read_index_entries(schema):
        try:
            name, values = entry["name"], range(entry["start"], entry["stop"], entry["step"])
        except (KeyError, TypeError, ValueError):
            continue
        if name is not None or (values.start, values.step) != (0, 1):
            indexes.append((UNNAMED_INDEX if name is None else str(name), values))
    return indexes


def _read_index_entries(schema: pa.Schema) -> list[Any]:
    """Return pandas' entry for each level of the index: a field's name, or a range as a dict."""
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])["index_columns"])
    except (KeyError, TypeError, ValueError):
        return []
