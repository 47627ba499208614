"""Open NetCDF or Zarr as a table in the long layout, with one row for each cell of y.

Every dimension but that of x becomes a key column. The cube is read a box at a time, where a box
is a slice along each dimension.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bulkfit.ingest.formats import cube_files, cube_roles, xarray_support
from bulkfit.ingest.formats.cube_roles import CubeRoles
from bulkfit.ingest.table import BLOCK_CELLS, PLACE, Column, File, Table, quote_text
from bulkfit.ingest.values.cells import CellKind
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import SECONDS_PER_UNIT

_WORKING_BYTES_PER_CELL = 32  # a double in four copies: packed, unpacked, unshuffled, decoded

_Box = dict[str, slice]  # a slice for each dimension, in the order of `CubeRoles.dims`


def open_table(file: File, options: ReadOptions, format_name: str) -> Table:
    """Open a cube as a table whose columns are the keys, x, each y and the weights."""
    with (
        cube_files.open_dataset(file, format_name) as dataset,
        cube_files.guard_library(format_name),
    ):
        roles = cube_roles.choose_roles(dataset, options)
        keys = [cube_roles.format_keys(dataset[name]) for name in roles.by]
        x_kind = CellKind.DATE if dataset[roles.x].dtype.kind == "M" else CellKind.NUMBER
        calendar = xarray_support.find_calendar(dataset[roles.x])
        note = _explain_x(dataset[roles.x], calendar, options)

    columns = [
        *(Column(name, CellKind.TEXT) for name in roles.by),
        Column(roles.x, x_kind),
        *(Column(name, CellKind.NUMBER) for name in (*roles.ys, *roles.weights)),
    ]
    names = [column.name for column in columns]
    reader = _CubeReader(file, format_name, options, roles=roles, names=names, keys=keys)
    table = Table(columns, reader.read_blocks, "cell", {"input-format": format_name})
    table.format_options.update(x=roles.x, y=roles.ys, by=roles.by)
    if calendar:  # the reader applies the unit and the origin, and delivers x as plain numbers
        table.format_options.update(time_unit=None, time_origin=None)
    if not options.x:
        table.guesses["x"] = roles.x
    if not options.y:
        table.guesses["y"] = roles.ys[0]
    if note:
        table.add_note(note)
    return table


def _explain_x(x: Any, calendar: str | None, options: ReadOptions) -> str | None:
    """Return a note if x holds times that are fitted as plain numbers."""
    if calendar:
        first_time = x[(0,) * x.ndim].values.reshape(1)
        _, origin = xarray_support.measure_since_origin(first_time, options.time_origin)
        return (
            f"its calendar is {calendar}, so x is a plain number: the time since {origin} "
            f"in the unit {options.time_unit or 'd'}"
        )
    units = str(x.attrs.get("units"))
    if "since" in units:
        return f"x has no dates, and is fitted as it is stored: in {quote_text(units)}"
    return None


@dataclass(frozen=True)
class _CubeReader:
    """Reads the cells of a cube as rows."""

    file: File
    format_name: str
    options: ReadOptions
    roles: CubeRoles
    names: list[str]  # the variable behind each column; the keys come first
    keys: list[pl.Series]  # the text of each key, along its dimension

    def read_blocks(
        self, columns: Sequence[int], _numeric_columns: Collection[int], _decimal_mark: str
    ) -> Iterator[pl.DataFrame]:
        """Yield the rows in blocks, as `ReadBlocks` describes."""
        first_cell = 1
        with cube_files.open_dataset(self.file, self.format_name) as dataset:
            for box in _plan_boxes(dataset[self.roles.ys[0]], self.roles.dims):
                # Values come before keys, so that a false size fails where it is refused as damage.
                values = {
                    index: self._read_values(dataset[self.names[index]], box)
                    for index in columns
                    if index >= len(self.keys)
                }
                block = {
                    str(index): values[index] if index in values else self._repeat_key(index, box)
                    for index in columns
                }
                cell_count = math.prod(_measure_box(box).values())
                block[PLACE] = pl.int_range(first_cell, first_cell + cell_count, eager=True)
                yield from pl.DataFrame(block).iter_slices(BLOCK_CELLS)
                first_cell += cell_count

    def _repeat_key(self, axis: int, box: _Box) -> pl.Series:
        """Return the key along one axis for each cell of a box."""
        shape = list(_measure_box(box).values())
        start = box[self.roles.dims[axis]].start
        indices = np.indices(shape, np.uint32, sparse=True)[axis] + start
        return self.keys[axis].gather(np.broadcast_to(indices, shape).ravel())

    def _read_values(self, array: Any, box: _Box) -> pl.Series:
        """Return a variable's value for each cell of a box, repeated along dimensions it lacks."""
        with cube_files.guard_library(self.format_name, _estimate_working_bytes(array, box)):
            variable = array.variable.isel(box, missing_dims="ignore")
            variable = variable.copy(data=self._convert(variable.values))
        return pl.Series(variable.set_dims(_measure_box(box)).values.ravel())

    def _convert(self, values: np.ndarray) -> np.ndarray:
        """Convert values to float64, or to times in a unit that polars has."""
        if values.dtype == object:  # times in a model's calendar
            durations, _ = xarray_support.measure_since_origin(values, self.options.time_origin)
            microseconds_per_unit = SECONDS_PER_UNIT[self.options.time_unit or "d"] * 1e6
            return durations.astype(np.int64) / microseconds_per_unit
        if values.dtype.kind not in "mM":
            return values.astype(np.float64, copy=False)
        is_in_seconds = np.datetime_data(values.dtype)[0] == "s"
        return values.astype(f"{values.dtype.kind}8[ms]") if is_in_seconds else values


def _measure_box(box: _Box) -> dict[str, int]:
    """Return the length of a box along each dimension."""
    return {dim: span.stop - span.start for dim, span in box.items()}


def _estimate_working_bytes(array: Any, box: _Box) -> int:
    """Return the most memory that reading one box of a variable should take."""
    encoding = array.encoding
    chunk_shape = encoding.get("shards") or encoding.get("chunks") or encoding.get("chunksizes")
    cell_count = max(math.prod(_measure_box(box).values()), math.prod(chunk_shape or ()))
    return _WORKING_BYTES_PER_CELL * cell_count


def _plan_boxes(array: Any, dims: list[str]) -> Iterator[_Box]:
    """Cover a variable with boxes of whole stored chunks, so that each chunk is unpacked once.

    A box grows to about BLOCK_CELLS, first along the last dimension, which is that of x. A box
    thus holds whole series where possible, and such series need no sorting.
    """
    chunk_lengths = array.encoding.get("preferred_chunks", {})
    lengths = [array.sizes[dim] for dim in dims]
    steps = [min(chunk_lengths.get(dim, 1), array.sizes[dim]) for dim in dims]
    for axis in reversed(range(len(dims))):
        growth = max(1, BLOCK_CELLS // math.prod(steps))
        steps[axis] = min(lengths[axis], steps[axis] * growth)
    slices_by_axis = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for step, length in zip(steps, lengths, strict=True)
    ]
    for slices in itertools.product(*slices_by_axis):
        yield dict(zip(dims, slices, strict=True))
