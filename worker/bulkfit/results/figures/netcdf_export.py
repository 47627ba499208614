"""Fits on a grid, with a dimension for each key column."""

from __future__ import annotations

import math
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from bulkfit.errors import UsageError
from bulkfit.ingest.formats import cubes, detection, grids, labelled
from bulkfit.ingest.values import origins
from bulkfit.results.query.fields import AFTER, LISTS, numbered
from bulkfit.results.query.result_set import ResultSet
from bulkfit.solvers.solutions import Status
from bulkfit.spec.query import Query

_COUNTS = ("n", "n_dropped", "n_downweighted", "degree", "digits")
_MEASURES = [name for name in AFTER if name not in (*_COUNTS, "time_unit", "time_origin")]
_SPARSEST = 100  # cells of a large grid for each fit


def write(fitted: ResultSet, query: Query, stream: IO[bytes], scratch: Path) -> None:
    """A cell with no fit holds the fill value. With several y, a name starts with that of its y."""
    xarray, labels = labelled.extra(), fitted.labels
    labelled.extra("netCDF4")
    rows = fitted.rows(query, fitted.kept)
    keys = dict(zip(fitted.provider.roles.by, labels.keys(rows), strict=True))
    if rows["source"].n_unique() > 1 and not fitted.spec.read_options.combine:
        keys = {"source": rows["source"]} | keys
    if fitted.spec.read_options.layout == "columns" or not (
        keys or labels.has_several_y or len(rows) < 2
    ):
        keys["series"] = labels.y_names(rows) if labels.has_several_y else rows["series"]
    coordinates, texts = _input_grid(fitted, keys)
    for name in keys.keys() - texts.keys():
        coordinates[name], texts[name] = _axis(name, keys[name])
    dims = [coordinates[name].dims[0] for name in keys]
    shape = [len(texts[name]) for name in keys]
    if math.prod(shape) > max(_SPARSEST * len(rows), 10**6) and len(keys) > 1 and query == Query():
        raise UsageError("the keys of these fits form no grid: write them as Parquet or CSV")

    cells = np.zeros(len(rows), np.int64)
    for name, key in keys.items():
        places = key.cast(pl.Enum(texts[name])).to_physical().to_numpy()
        cells = cells * len(texts[name]) + places
    fields = _fields(fitted, rows)
    has_prefix = labels.has_several_y and "series" not in keys
    prefixes = labels.y_names(rows) + "_" if has_prefix else pl.repeat("", len(rows), eager=True)
    variables = {}
    for prefix in prefixes.unique(maintain_order=True):
        own = (prefixes == prefix).to_numpy()
        if len(np.unique(cells[own])) < own.sum():
            raise UsageError("several fits share their keys: write them as Parquet or CSV")
        for name, values in fields.items():
            empty = np.array("NaT" if values.dtype.kind == "M" else np.nan, values.dtype)
            grid = np.full((math.prod(shape), *values.shape[1:]), empty)
            grid[cells[own]] = values[own]
            variable = xarray.Variable(
                [*dims, *["power"] * (name in LISTS)], grid.reshape((*shape, *values.shape[1:]))
            )
            variables[prefix + name] = _described(name, variable)
    coordinates["power"] = np.arange(fitted.spec.model.top_degree + 1)
    notes = {"time_unit": units[0]} if len(units := rows["time_unit"].drop_nulls()) else {}
    path = scratch / "fits.nc"
    try:
        xarray.Dataset(variables, coordinates, notes).to_netcdf(path, engine="netcdf4")
    except (ValueError, RuntimeError) as error:
        raise UsageError(
            f"these fits cannot be written as NetCDF ({error}): rename that column, or use Parquet"
        ) from None
    with path.open("rb") as written:
        shutil.copyfileobj(written, stream)


def _fields(fitted: ResultSet, rows: pl.DataFrame) -> dict[str, np.ndarray]:
    def numbers(names: list[str]) -> np.ndarray:
        return fitted.presented(rows, columns=names).cast(pl.Float64).to_numpy()

    codes = rows["status"].cast(pl.Enum([status.name for status in Status])).to_physical()
    found = {"status": codes.cast(pl.Float32).to_numpy()}
    top = fitted.spec.model.top_degree
    beyond = np.arange(top + 1) > numbers(["degree"])
    for name, prefix in LISTS.items():
        values = numbers(numbered(prefix, top))
        is_zero = beyond & ~np.isnan(values[:, :1]) & (name in ("coefficients", "stderr"))
        found[name] = np.where(is_zero, 0, values)
    found |= {name: numbers([name])[:, 0] for name in (*_COUNTS, *_MEASURES)}
    if rows["time_origin"].count():
        seconds, nanos = origins.of(rows)
        unit, rate = ("ns", 10**9) if np.any(nanos % 1000 > 0) else ("us", 10**6)
        found["time_origin"] = seconds.astype("M8[s]") + (nanos * rate / 1e9).astype(f"m8[{unit}]")
    return found


def _described(name: str, variable: Any) -> Any:
    if name == "status":
        variable.attrs["flag_values"] = np.array(list(Status), np.int8)
        variable.attrs["flag_meanings"] = " ".join(status.name for status in Status)
    if name in ("status", *_COUNTS):
        variable.encoding["dtype"] = "int64" if name.startswith("n") else "int8"
        variable.encoding["_FillValue"] = -1
    return variable


def _input_grid(
    fitted: ResultSet, keys: Mapping[str, pl.Series]
) -> tuple[dict[str, Any], dict[str, pl.Series]]:
    """The coordinates of the cube that was fitted, as they were, and their values as keys."""
    for _, file, read_options in fitted.provider.files():
        if (kind := detection.cube_kind(file, read_options)) is None:
            break
        with cubes.opened(file, kind) as dataset, cubes.library_errors(kind):
            grid = grids.grid_of(dataset, read_options)
            texts = {name: grids.key_texts(dataset[name]) for name in grid.by}
            if not all(keys[name].is_in(texts[name].implode()).all() for name in texts):
                break  # the other files have other cells
            names = [
                n for n, it in dataset[grid.ys[0]].coords.items() if grid.dims[-1] not in it.dims
            ]
            found = {name: dataset[name].variable.load() for name in (*grid.by, *names)}
        for variable in found.values():
            variable.encoding = {
                k: v for k, v in variable.encoding.items() if k in ("units", "calendar")
            }
        return found, texts
    return {}, {}


def _axis(name: str, keys: pl.Series) -> tuple[Any, pl.Series]:
    """Keys that are all numbers become numbers, in order, unless that would change one."""
    texts = values = keys.unique(maintain_order=True)
    for kind in (pl.Float64, pl.Int64):
        with suppress(pl.exceptions.InvalidOperationError):
            numbers = texts.cast(kind)
            if numbers.is_unique().all() and not texts.str.contains(r"^[+-]?0\d").any():
                values = numbers
    if values.dtype != pl.String:
        texts, values = texts.gather(values.arg_sort()), values.sort()
    return labelled.extra().Variable([name], values.to_numpy()), texts
