"""Export fits as NetCDF: a grid with a dimension for each key column, and a variable a field."""

from __future__ import annotations

import math
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from bulkfit import system
from bulkfit.errors import UsageError
from bulkfit.fields import GRID_FIELDS, Y_COLUMN, FieldType, ResultField, list_fields_through
from bulkfit.ingest.formats import cube_files, cube_roles, detection, xarray_support
from bulkfit.ingest.values import origins
from bulkfit.render.output_files import build_write_error
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers.solutions import Status
from bulkfit.spec.query import Query

# Keys form no grid if it would have more cells than both of these limits allow.
_MAX_CELLS_PER_FIT = 100
_SMALL_GRID_CELLS = 10**6

_PROBE_BYTES = 1 << 20  # how much is written to find out whether a disk is full
_INTEGER_ENCODINGS = {FieldType.COUNT: "int64", FieldType.SMALL_INTEGER: "int8"}
_TYPE_ORDER = (FieldType.COUNT, FieldType.SMALL_INTEGER, FieldType.FLOAT, FieldType.TIME)


@dataclass(frozen=True)
class _FitGrid:
    """The grid on which some fits are laid out."""

    coordinates: dict[str, Any]  # xarray variables, by name
    dims: list[str]
    shape: list[int]
    cells: np.ndarray  # each fit's index into the flattened grid


def write_netcdf(result_set: ResultSet, query: Query, stream: IO[bytes], scratch: Path) -> None:
    """Write the fits that the query chooses to a stream, by way of a file in `scratch`.

    A cell with no fit holds the fill value. With several y, the name of each variable starts with
    that of its y.
    """
    xarray, labels = xarray_support.import_extra(), result_set.labels
    xarray_support.import_extra("netCDF4")
    rows = result_set.fetch_rows(query, result_set.stored_columns)
    keys = _choose_keys(result_set, rows)
    grid = _lay_out(result_set, keys, len(rows), is_whole_job=query == Query())
    arrays = _build_arrays(result_set, rows)
    has_prefix = labels.has_several_y and "series" not in keys
    prefixes = (
        labels.extract_y_names(rows) + "_" if has_prefix else pl.repeat("", len(rows), eager=True)
    )
    variables = {}
    for prefix in prefixes.unique(maintain_order=True):
        is_member = (prefixes == prefix).to_numpy()
        cells = grid.cells[is_member]
        if len(np.unique(cells)) < len(cells):
            raise UsageError("several fits share their keys: write them as Parquet or CSV")
        for field, values in arrays.items():
            variables[prefix + field.name] = _build_variable(field, values[is_member], cells, grid)
    coordinates = grid.coordinates | {"power": np.arange(result_set.spec.model.highest_degree + 1)}
    units = rows["time_unit"].drop_nulls()
    attributes = {"time_unit": units[0]} if len(units) else {}

    path = scratch / "fits.nc"
    try:
        _save(xarray.Dataset(variables, coordinates, attributes), path)
    except (ValueError, RuntimeError, OSError) as error:
        _check_free_space(path)
        if isinstance(error, OSError):
            raise build_write_error(path, error) from None
        raise UsageError(
            f"these fits cannot be written as NetCDF ({error}): rename that column, or use Parquet"
        ) from None
    with path.open("rb") as written:
        shutil.copyfileobj(written, stream)


def _save(dataset: Any, path: Path) -> None:
    """Write a Dataset to a NetCDF file."""
    if system.netcdf_can_open(path):
        dataset.to_netcdf(path, engine="netcdf4")
    else:  # through memory, which loses the order of the variables
        in_memory = xarray_support.import_extra("netCDF4").Dataset(path.name, "w", memory=0)
        dataset.dump_to_store(xarray_support.import_extra().backends.NetCDF4DataStore(in_memory))
        path.write_bytes(in_memory.close())


def _check_free_space(path: Path) -> None:
    """Raise an error that names `path` if its disk has no room for a little more.

    The NetCDF library reports a full disk as "HDF error" or "Permission denied". Writing beside its
    file brings out the system's own error.
    """
    try:
        path.with_suffix(".probe").write_bytes(bytes(_PROBE_BYTES))
    except OSError as error:
        raise build_write_error(path, error) from None


def _choose_keys(result_set: ResultSet, rows: pl.DataFrame) -> dict[str, pl.Series]:
    """Return the columns that become dimensions: the keys, and `source` or `series` if needed."""
    labels, options = result_set.labels, result_set.spec.read_options
    keys = dict(zip(result_set.roles.by, labels.extract_keys(rows), strict=True))
    if rows["source"].n_unique() > 1 and not options.combine:
        keys = {"source": rows["source"]} | keys
    are_distinguished = keys or labels.has_several_y or len(rows) < 2
    if options.layout == "columns" or not are_distinguished:
        keys["series"] = labels.extract_y_names(rows) if labels.has_several_y else rows["series"]
    return keys


def _lay_out(
    result_set: ResultSet, keys: Mapping[str, pl.Series], fit_count: int, is_whole_job: bool
) -> _FitGrid:
    """Find the grid that the keys span, and the cell of each fit."""
    with result_set.detecting_deletion():
        coordinates, axis_keys = _read_input_grid(result_set, keys)
    result_set.check_exists()  # a deleted job has no files, and would lose its coordinates
    for name in keys.keys() - axis_keys.keys():
        coordinates[name], axis_keys[name] = _build_axis(name, keys[name])
    shape = [len(axis_keys[name]) for name in keys]
    is_sparse = math.prod(shape) > max(_MAX_CELLS_PER_FIT * fit_count, _SMALL_GRID_CELLS)
    if is_sparse and len(keys) > 1 and is_whole_job:
        raise UsageError("the keys of these fits form no grid: write them as Parquet or CSV")
    cells = np.zeros(fit_count, np.int64)
    for name, key in keys.items():
        indices = key.cast(pl.Enum(axis_keys[name])).to_physical().to_numpy()
        cells = cells * len(axis_keys[name]) + indices
    return _FitGrid(coordinates, [coordinates[name].dims[0] for name in keys], shape, cells)


def _order_fields() -> list[ResultField]:
    """Return the fields in the order of the file's variables.

    The released order is the status, the lists, and then the others by type. Later fields follow.
    """
    released = list_fields_through(Y_COLUMN)
    status, *others = (field for field in GRID_FIELDS if field in released)
    others.sort(key=lambda field: (not field.is_list, _TYPE_ORDER.index(field.type)))
    return [status, *others, *(field for field in GRID_FIELDS if field not in released)]


def _build_arrays(result_set: ResultSet, rows: pl.DataFrame) -> dict[ResultField, np.ndarray]:
    """Return each field's values, with a row for each fit. Numbers are floats, to allow NaN."""
    arrays = {}
    for field in _order_fields():
        if field.name == "status":
            codes = rows["status"].cast(pl.Enum([status.name for status in Status])).to_physical()
            arrays[field] = codes.cast(pl.Float32).to_numpy()
        elif field.is_numeric:
            arrays[field] = _build_numbers(result_set, rows, field)
        elif field.name == "time_origin" and rows["time_origin"].count():
            arrays[field] = _build_time_origins(rows)
    return arrays


def _build_numbers(result_set: ResultSet, rows: pl.DataFrame, field: ResultField) -> np.ndarray:
    """Return a numeric field. A stored list is zero beyond a fit's own degree, as in `Fits`."""
    values = pl.DataFrame(result_set.build_flat_columns(rows, field)).cast(pl.Float64).to_numpy()
    if not field.is_list:
        return values[:, 0]
    if not field.is_stored:
        return values
    is_beyond_degree = np.arange(values.shape[1]) > rows["degree"].to_numpy()[:, None]
    return np.where(is_beyond_degree & ~np.isnan(values[:, :1]), 0, values)


def _build_time_origins(rows: pl.DataFrame) -> np.ndarray:
    """Return the time origins in microseconds, or in nanoseconds if any needs them."""
    seconds, nanos = origins.parse_origins(rows)
    unit, per_second = ("ns", 10**9) if np.any(nanos % 1000 > 0) else ("us", 10**6)
    times: np.ndarray = seconds.astype("M8[s]") + (nanos * per_second / 1e9).astype(f"m8[{unit}]")
    return times


def _build_variable(
    field: ResultField, values: np.ndarray, cells: np.ndarray, grid: _FitGrid
) -> Any:
    """Return an xarray variable with the values in their cells, and its encoding in the file."""
    missing = np.array("NaT" if values.dtype.kind == "M" else np.nan, values.dtype)
    filled = np.full((math.prod(grid.shape), *values.shape[1:]), missing)
    filled[cells] = values
    dims = [*grid.dims, "power"] if field.is_list else grid.dims
    variable = xarray_support.import_extra().Variable(
        dims, filled.reshape((*grid.shape, *values.shape[1:]))
    )
    integer_dtype = _INTEGER_ENCODINGS.get(field.type)
    if field.name == "status":  # a flag variable, in the CF conventions
        variable.attrs["flag_values"] = np.array(list(Status), np.int8)
        variable.attrs["flag_meanings"] = " ".join(status.name for status in Status)
        integer_dtype = "int8"
    if integer_dtype:
        variable.encoding.update(dtype=integer_dtype, _FillValue=-1)
    return variable


def _read_input_grid(
    result_set: ResultSet, keys: Mapping[str, pl.Series]
) -> tuple[dict[str, Any], dict[str, pl.Series]]:
    """Return the coordinates of the job's first file, and the key of each step along its axes.

    Both are empty unless that file is a cube whose grid holds all the fits.
    """
    for _, file, options in result_set.provider.files():
        cube_kind = detection.detect_cube_format(file, options)
        if cube_kind is None:
            break
        with (
            cube_files.open_dataset(file, cube_kind) as dataset,
            cube_files.guard_library(cube_kind),
        ):
            grid = cube_roles.choose_roles(dataset, options)
            axis_keys = {name: cube_roles.format_keys(dataset[name]) for name in grid.by}
            if not all(keys[name].is_in(axis_keys[name].implode()).all() for name in axis_keys):
                break  # the other files have other cells
            fitted_dim = grid.dims[-1]
            names = [
                name
                for name, coordinate in dataset[grid.ys[0]].coords.items()
                if fitted_dim not in coordinate.dims
            ]
            coordinates = {name: dataset[name].variable.load() for name in (*grid.by, *names)}
        for variable in coordinates.values():
            variable.encoding = {
                key: value
                for key, value in variable.encoding.items()
                if key in ("units", "calendar")
            }
        return coordinates, axis_keys
    return {}, {}


def _build_axis(name: str, keys: pl.Series) -> tuple[Any, pl.Series]:
    """Return the coordinate for a key column, and the key of each step along it.

    Keys that are all numbers become sorted numbers, unless that would merge two keys or drop a
    leading zero.
    """
    texts = values = keys.unique(maintain_order=True)
    for dtype in (pl.Float64, pl.Int64):
        with suppress(pl.exceptions.InvalidOperationError):
            numbers = texts.cast(dtype)
            if numbers.is_unique().all() and not texts.str.contains(r"^[+-]?0\d").any():
                values = numbers
    if values.dtype != pl.String:
        texts, values = texts.gather(values.arg_sort()), values.sort()
    return xarray_support.import_extra().Variable([name], values.to_numpy()), texts
