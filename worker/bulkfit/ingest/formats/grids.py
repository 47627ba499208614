"""NetCDF and Zarr as a long table: one row a cell, and a key for every dimension but that of x."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest.formats import cubes, labelled
from bulkfit.ingest.table import PLACE, Column, File, Table, shown
from bulkfit.ingest.values.cells import Kind, folded
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_options import SECONDS_IN

_BLOCK_CELLS = 1_500_000
_WORKING_BYTES_PER_CELL = 32  # a double that is packed, unpacked, unshuffled and decoded


@dataclass(frozen=True)
class Grid:
    """Names of variables. A dimension without a coordinate stands for its indices."""

    x: str
    ys: list[str]
    by: list[str]
    dims: list[str]  # that of each key, then that of x
    weights: list[str]


def open_table(file: File, read_options: ReadOptions, kind: str) -> Table:
    with cubes.opened(file, kind) as dataset, cubes.library_errors(kind):
        grid = grid_of(dataset, read_options)
        texts = [key_texts(dataset[name]) for name in grid.by]
        x_type, calendar = dataset[grid.x].dtype, labelled.calendar_of(dataset[grid.x])
        units = dataset[grid.x].attrs.get("units")
        origin = calendar and labelled.elapsed(_first(dataset[grid.x]), read_options.time_origin)[1]
    names = [*grid.by, grid.x, *grid.ys, *grid.weights]

    def numbers(values: np.ndarray) -> np.ndarray:
        if values.dtype == object:
            micros = labelled.elapsed(values, read_options.time_origin)[0].astype(np.int64)
            return micros / (SECONDS_IN[read_options.time_unit or "d"] * 1e6)
        if values.dtype.kind not in "mM":
            return values.astype(np.float64, copy=False)
        is_coarse = np.datetime_data(values.dtype)[0] == "s"
        return values.astype(f"{values.dtype.kind}8[ms]") if is_coarse else values

    def blocks(used: Sequence[int], _: Collection[int], __: object) -> Iterator[pl.DataFrame]:
        first = 1
        with cubes.opened(file, kind) as dataset:
            for box in _boxes(dataset[grid.ys[0]], grid.dims):
                places = dict(zip(grid.dims, box, strict=True))
                shape = {dim: part.stop - part.start for dim, part in places.items()}
                columns = {}
                for index in used:
                    if index < len(texts):
                        own = np.indices(list(shape.values()), np.uint32, sparse=True)[index]
                        rows = np.broadcast_to(own + box[index].start, list(shape.values()))
                        columns[str(index)] = texts[index].gather(rows.ravel())
                        continue
                    with cubes.library_errors(kind, _working_bytes(dataset[names[index]], shape)):
                        part = dataset[names[index]].variable.isel(places, missing_dims="ignore")
                        part = part.copy(data=numbers(part.values))
                    columns[str(index)] = pl.Series(part.set_dims(shape).values.ravel())
                count = math.prod(shape.values())
                columns[PLACE] = pl.int_range(first, first + count, eager=True)
                yield from pl.DataFrame(columns).iter_slices(_BLOCK_CELLS)
                first += count

    kinds = dict.fromkeys(grid.by, Kind.TEXT) | {grid.x: _KINDS.get(x_type.kind, Kind.NUMBER)}
    columns = [Column(name, kinds.get(name, Kind.NUMBER)) for name in names]
    table = Table(columns, blocks, "cell", {"input-format": kind})
    table.options.update(x=grid.x, y=grid.ys, by=grid.by)
    table.guesses.update({} if read_options.x else {"x": grid.x})
    table.guesses.update({} if read_options.y else {"y": grid.ys[0]})
    if calendar:
        table.options.update(time_unit=None, time_origin=None)
        table.notes.append(
            f"its calendar is {calendar}, so x is a plain number: the time since {origin} "
            f"in the unit {read_options.time_unit or 'd'}"
        )
    elif "since" in str(units):
        table.notes.append(f"x has no dates, and is fitted as it is stored: in {shown(str(units))}")
    return table


_KINDS = {"M": Kind.DATE}


def _working_bytes(variable: Any, box_shape: dict[str, int]) -> int:
    """Return the most memory that reading one box of a variable should take."""
    chunk_shape = variable.encoding.get("shards") or variable.encoding.get("chunks")
    chunk_shape = chunk_shape or variable.encoding.get("chunksizes") or ()
    cells = max(math.prod(box_shape.values()), math.prod(chunk_shape))
    return _WORKING_BYTES_PER_CELL * cells


def _first(variable: Any) -> np.ndarray:
    return variable[(0,) * variable.ndim].values.reshape(1)  # type: ignore[no-any-return]


def grid_of(dataset: Any, read_options: ReadOptions) -> Grid:
    if read_options.layout != "long":
        raise UsageError("a cube has dimensions, and no --layout: leave it out")
    weights = [it for it in (read_options.weight, read_options.sigma) if it is not None]
    weights = [_named(dataset, "weight" if read_options.weight else "sigma", it) for it in weights]
    x = None if read_options.x is None else _named(dataset, "x", read_options.x)
    by = [_named(dataset, "by", name) for name in read_options.by]
    ys = [_named(dataset, "y", name) for name in read_options.y]
    ys = list(dict.fromkeys(ys)) or [_only_y(dataset, [x, *weights, *by])]
    dims = list(dataset[ys[0]].dims)
    x = x or _only_x(dataset, dims)

    for name in (*ys, *weights, x):
        variable = dataset[name]
        is_time = name == x and (variable.dtype.kind in "mM" or labelled.calendar_of(variable))
        if variable.dtype.kind not in "fiub" and not is_time:
            raise UsageError(f"{shown(name)} holds no numbers; {_listing(dataset)}")
        if not set(variable.dims) <= set(dims) or (name in ys and variable.ndim < len(dims)):
            raise UsageError(
                f"{shown(name)} and {shown(ys[0])} lie on different grids; {_listing(dataset)}"
            )
    if not dataset[ys[0]].size:
        raise InputError(f"{shown(ys[0])} has no cells: check that the export finished")
    for name in by:
        if dataset[name].ndim != 1 or dataset[name].dims[0] not in dims:
            raise UsageError(
                f"--by {shown(name)} must lie along one dimension of {shown(ys[0])}: "
                "leave it out, and every dimension but that of x is a key"
            )
    keys = {dataset[name].dims[0]: name for name in by}
    free = [dim for dim in dataset[x].dims if dim not in keys]
    if len(free) != 1 or len(keys) < len(by) or x in ys:
        raise UsageError(
            f"--x {shown(x)} must lie along one dimension that --by does not name, and --by may "
            f"name each of the others once; {_listing(dataset)}"
        )
    keys |= {dim: dim for dim in dims if dim not in keys and dim not in free}
    return Grid(x, ys, list(keys.values()), [*keys, *free], weights)


def _named(dataset: Any, option: str, name: str) -> str:
    known = list(dict.fromkeys(map(str, [*dataset.variables, *dataset.dims])))
    found = [name] if name in known else [it for it in known if folded(it) == folded(name)]
    if len(found) != 1:
        raise UsageError(f"--{option} {shown(name)} names no variable; {_listing(dataset)}")
    return found[0]


def _only_y(dataset: Any, taken: Collection[str | None]) -> str:
    found = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if name not in taken and variable.ndim and variable.dtype.kind in "fiub"
    ]
    if len(found) != 1:
        raise UsageError(f"say which variable to fit with --y; {_listing(dataset)}")
    return found[0]


def _only_x(dataset: Any, dims: list[str]) -> str:
    times = [d for d in dims if dataset[d].dtype.kind == "M" or labelled.calendar_of(dataset[d])]
    if len(found := times or dims) != 1:
        raise UsageError(f"say along what to fit with --x; {_listing(dataset)}")
    return found[0]


def _listing(dataset: Any) -> str:
    variables = [f"{name}({', '.join(it.dims)})" for name, it in dataset.variables.items()]
    return f"the variables are {', '.join(map(shown, variables[:40])) or 'none in its root group'}"


def key_texts(coordinate: Any) -> pl.Series:
    values = coordinate.values
    if values.dtype.kind in "fiub":
        texts = pl.Series(values.astype(values.dtype.newbyteorder("="))).cast(pl.String)
    elif values.dtype.kind == "M":
        texts = pl.Series(np.datetime_as_string(values, "auto"))
    else:
        items = coordinate.to_index() if values.dtype.kind == "m" else values.tolist()
        words = [it.decode(errors="replace") if isinstance(it, bytes) else str(it) for it in items]
        texts = pl.Series(words, dtype=pl.String)
    texts = texts.str.strip_chars().str.normalize("NFC")
    if len(repeated := texts.filter(texts.is_duplicated())):
        raise InputError(
            f"{shown(str(coordinate.name))} has the value {shown(repeated[0])} twice, so its cells "
            "cannot be told apart: mend it, or name another variable along it with --by"
        )
    return texts


def _boxes(variable: Any, dims: list[str]) -> Iterator[tuple[slice, ...]]:
    """Cover a variable with boxes of whole stored chunks, so that each is unpacked once.

    Within that, a box takes whole series if it can, which then need no sorting.
    """
    stored = variable.encoding.get("preferred_chunks", {})
    lengths = [variable.sizes[dim] for dim in dims]
    steps = [min(stored.get(dim, 1), length) for dim, length in zip(dims, lengths, strict=True)]
    for axis in reversed(range(len(dims))):
        steps[axis] = min(lengths[axis], steps[axis] * max(1, _BLOCK_CELLS // math.prod(steps)))
    return itertools.product(
        *(
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for step, length in zip(steps, lengths, strict=True)
        )
    )
