"""Choose which variables of a NetCDF or Zarr dataset are x, y, the weights and the keys."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest.formats import xarray_support
from bulkfit.ingest.table import quote_text
from bulkfit.ingest.values.cells import normalize_name
from bulkfit.spec import ReadOptions

_NUMERIC_DTYPE_KINDS = "fiub"  # numpy's letters for floats, integers and booleans
_MAX_LISTED = 40  # the most variables that a message names


@dataclass(frozen=True)
class CubeRoles:
    """The names of the variables that a fit uses.

    The name of a dimension without a coordinate stands for its indices.
    """

    x: str
    ys: list[str]
    by: list[str]  # one key for each dimension but that of x
    dims: list[str]  # the dimension of each key, and last that of x
    weights: list[str]  # the variable of --weight or --sigma, if there is one


def choose_roles(dataset: Any, options: ReadOptions) -> CubeRoles:
    """Choose the roles of a dataset's variables from the options, and check that they fit.

    --y may be left out if only one variable could be y. --x may be left out if y has only one
    dimension, or only one dimension of times.
    """
    if options.layout != "long":
        raise UsageError("a cube has dimensions, and no --layout: leave it out")
    weights = [
        _find_variable(dataset, option, name)
        for option, name in (("weight", options.weight), ("sigma", options.sigma))
        if name is not None
    ]
    x = None if options.x is None else _find_variable(dataset, "x", options.x)
    by = [_find_variable(dataset, "by", name) for name in options.by]
    ys = list(dict.fromkeys(_find_variable(dataset, "y", name) for name in options.y))
    if not ys:
        ys = [_infer_y(dataset, taken=[x, *weights, *by])]
    if not x:
        x = _infer_x(dataset, list(dataset[ys[0]].dims))

    _check_values(dataset, x, ys, weights)
    keys, x_dim = _assign_dimensions(dataset, x, ys, by)
    return CubeRoles(x, ys, list(keys.values()), [*keys, x_dim], weights)


def _check_values(dataset: Any, x: str, ys: list[str], weights: list[str]) -> None:
    """Check that the variables hold numbers, or times for x, and share the first y's grid."""
    dims = dataset[ys[0]].dims
    for name in (*ys, *weights, x):
        variable = dataset[name]
        is_time = name == x and (
            variable.dtype.kind in "mM" or xarray_support.find_calendar(variable)
        )
        if variable.dtype.kind not in _NUMERIC_DTYPE_KINDS and not is_time:
            raise UsageError(f"{quote_text(name)} holds no numbers; {_list_variables(dataset)}")
        # x and the weights may lack some of the dimensions, and are then broadcast.
        if not set(variable.dims) <= set(dims) or (name in ys and variable.ndim < len(dims)):
            raise UsageError(
                f"{quote_text(name)} and {quote_text(ys[0])} lie on different grids; "
                f"{_list_variables(dataset)}"
            )
    if not dataset[ys[0]].size:
        raise InputError(f"{quote_text(ys[0])} has no cells: check that the export finished")


def _assign_dimensions(
    dataset: Any, x: str, ys: list[str], by: list[str]
) -> tuple[dict[str, str], str]:
    """Return the name of the key for each dimension that has one, and the dimension of x.

    The keys of ``--by`` come first. Each remaining dimension is its own key.
    """
    dims = dataset[ys[0]].dims
    for name in by:
        if dataset[name].ndim != 1 or dataset[name].dims[0] not in dims:
            raise UsageError(
                f"--by {quote_text(name)} must lie along one dimension of {quote_text(ys[0])}: "
                "leave it out, and every dimension but that of x is a key"
            )
    keys = {dataset[name].dims[0]: name for name in by}
    x_dims = [dim for dim in dataset[x].dims if dim not in keys]
    if len(x_dims) != 1 or len(keys) < len(by) or x in ys:
        raise UsageError(
            f"--x {quote_text(x)} must lie along one dimension "
            "that --by does not name, and --by may "
            f"name each of the others once; {_list_variables(dataset)}"
        )
    keys |= {dim: dim for dim in dims if dim not in keys and dim not in x_dims}
    return keys, x_dims[0]


def _find_variable(dataset: Any, option: str, name: str) -> str:
    """Return the variable or dimension that an option names, despite case and spacing."""
    names = list(dict.fromkeys(map(str, [*dataset.variables, *dataset.dims])))
    if name in names:
        return name
    matches = [
        candidate for candidate in names if normalize_name(candidate) == normalize_name(name)
    ]
    if len(matches) != 1:
        raise UsageError(
            f"--{option} {quote_text(name)} names no variable; {_list_variables(dataset)}"
        )
    return matches[0]


def _infer_y(dataset: Any, taken: Collection[str | None]) -> str:
    """Return the only array of numbers that has no other role, or ask for ``--y``."""
    candidates = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if name not in taken and variable.ndim and variable.dtype.kind in _NUMERIC_DTYPE_KINDS
    ]
    if len(candidates) != 1:
        raise UsageError(f"say which variable to fit with --y; {_list_variables(dataset)}")
    return candidates[0]


def _infer_x(dataset: Any, dims: list[str]) -> str:
    """Return the only dimension of times or else the only dimension, or ask for ``--x``."""
    time_dims = [
        dim
        for dim in dims
        if dataset[dim].dtype.kind == "M" or xarray_support.find_calendar(dataset[dim])
    ]
    candidates = time_dims or dims
    if len(candidates) != 1:
        raise UsageError(f"say along what to fit with --x; {_list_variables(dataset)}")
    return candidates[0]


def _list_variables(dataset: Any) -> str:
    """Describe the variables and their dimensions, for the end of a message."""
    variables = [
        f"{name}({', '.join(variable.dims)})" for name, variable in dataset.variables.items()
    ]
    listed = ", ".join(map(quote_text, variables[:_MAX_LISTED]))
    return f"the variables are {listed or 'none in its root group'}"


def format_keys(coordinate: Any) -> pl.Series:
    """Format the values of a one-dimensional variable as keys. Refuse a key that repeats."""
    values = coordinate.values
    if values.dtype.kind in _NUMERIC_DTYPE_KINDS:
        texts = pl.Series(values.astype(values.dtype.newbyteorder("="))).cast(pl.String)
    elif values.dtype.kind == "M":
        texts = pl.Series(np.datetime_as_string(values, "auto"))
    else:
        items = coordinate.to_index() if values.dtype.kind == "m" else values.tolist()
        texts = pl.Series(list(map(_format_item, items)), dtype=pl.String)
    texts = texts.str.strip_chars().str.normalize("NFC")
    repeated = texts.filter(texts.is_duplicated())
    if len(repeated):
        raise InputError(
            f"{quote_text(str(coordinate.name))} "
            f"has the value {quote_text(repeated[0])} twice, so its cells "
            "cannot be told apart: mend it, or name another variable along it with --by"
        )
    return texts


def _format_item(item: object) -> str:
    """Return a value as text, reading bytes as UTF-8."""
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)
