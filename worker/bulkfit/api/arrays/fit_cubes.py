"""`bulkfit.fit_xarray`, which fits one polynomial to each cell of an xarray cube.

A cell is one position on all the dimensions but the fitted one, so it holds one series. The arrays
that go into a fit are known by their roles: "y", "x", "weight" and "sigma".
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from bulkfit.api.arrays.fit_arrays import fit
from bulkfit.api.arrays.fits import Fits
from bulkfit.api.keywords import CubeKeywords
from bulkfit.api.signatures import expand_options
from bulkfit.errors import UsageError, reword_flags_as_keywords
from bulkfit.fields import GRID_FIELDS
from bulkfit.ingest.formats import xarray_support
from bulkfit.solvers import array_conversion
from bulkfit.solvers.solutions import Status
from bulkfit.spec.model import WEIGHT_FORMULAS

if TYPE_CHECKING:
    import xarray as xr

POWER = "power"  # the result's dimension for the coefficients
_OPTIONS = {"degree", "x", "weight", "sigma", *CubeKeywords.__annotations__}
_STATUS_NAMES = np.array([status.name for status in Status])  # indexed by status code
# Cells are fitted in blocks of about this many points, which stay in the cache with their fits.
_BLOCK_POINTS = 1 << 19
_MIN_BLOCK_CELLS = 8


@expand_options(CubeKeywords)
@reword_flags_as_keywords
def fit_xarray(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable,
    degree: int | Literal["auto"] = 1,
    *,
    x: Any = None,
    weight: Any = None,
    sigma: Any = None,
    pvalues: bool = False,
    **options: Unpack[CubeKeywords],
) -> xr.Dataset:
    """Fit a polynomial along one dimension of an xarray object, for each cell of the others.

    This needs the extra ``bulkfit[xarray]``. On dask arrays the result is lazy, and each chunk is
    fitted on the worker that holds it.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The values to fit. Of a Dataset, each numeric variable along `dim` is fitted.
    dim : hashable
        The dimension along which each series runs, or the name of a 1-D coordinate along it.
    degree : int or {"auto"}, default 1
        The highest power, from 0 to 30. "auto" chooses the best degree for each series, up to
        `max_degree`.
    x : xarray.DataArray or str or array_like, optional
        Numbers, dates or durations: a DataArray, the name of a coordinate or variable, or one
        value for each position along `dim`. The default is the coordinate `dim`.
    weight : xarray.DataArray or str or array_like, optional
        Multiplies each squared residual. It is given as `x` is, or as one of the formulas "1/x",
        "1/x^2", "1/y" and "1/y^2". By default all weights are 1.
    sigma : xarray.DataArray or str or array_like, optional
        The absolute uncertainty of the data, given as `x` is. Cannot be combined with `weight`.
    pvalues : bool, default False
        Also compute `tvalues` and `pvalues`.
    **options
        The options of the model and of times, as in `fit`.

    Returns
    -------
    xarray.Dataset
        The fields of `Fits`, on the other dimensions and with their coordinates. `coefficients`,
        `stderr`, `tvalues` and `pvalues` also have the dimension "power". If `data` is a Dataset,
        each name starts with that of its variable, as in ``sst_coefficients``.

    Raises
    ------
    UsageError
        An option or a name is wrong, the coordinates do not match, or xarray is not installed.

    Examples
    --------
    >>> import bulkfit, xarray as xr
    >>> cube = xr.DataArray(
    ...     [[10, 11, 12], [5, 3, 1]], {"site": ["north", "south"], "year": [2020, 2021, 2022]}
    ... )
    >>> trends = bulkfit.fit_xarray(cube, "year")
    >>> trends.coefficients.sel(power=1).values
    array([ 1., -2.])
    """
    xr = xarray_support.import_extra()
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise UsageError(
            f"fit_xarray takes a DataArray or a Dataset, not {type(data).__name__}: use bulkfit.fit"
        )
    if unknown := sorted(options.keys() - _OPTIONS):
        raise UsageError(
            f"fit_xarray takes no {unknown[0]}: choose from {', '.join(sorted(_OPTIONS))}"
        )
    fit_dim = _find_dimension(data, dim)
    fit_options: dict[str, Any] = {"degree": degree}
    fit_options |= {name: value for name, value in options.items() if value is not None}
    if isinstance(weight, str) and weight in WEIGHT_FORMULAS:
        fit_options["weight"], weight = weight, None
    arguments = {"x": dim if x is None else x, "weight": weight, "sigma": sigma}
    inputs = {
        role: _resolve_argument(data, fit_dim, role, argument)
        for role, argument in arguments.items()
        if argument is not None
    }
    if isinstance(data, xr.DataArray):
        return _fit_variable({"y": data, **inputs}, fit_dim, fit_options, pvalues)
    input_names = [array.name for array in inputs.values()]
    results = [
        _fit_variable({"y": variable, **inputs}, fit_dim, fit_options, pvalues, f"{name}_")
        for name, variable in data.data_vars.items()
        if fit_dim in variable.dims and name not in input_names and variable.dtype.kind in "fiub"
    ]
    if not results:
        raise UsageError(f"no variable of the dataset holds numbers along {fit_dim!r}")
    return xr.merge(results, compat="override", join="exact")


def _find_dimension(data: Any, dim: Hashable) -> Hashable:
    """Return `dim` if it is a dimension, or else the dimension of the 1-D coordinate it names."""
    if dim in data.dims:
        return dim
    if dim in getattr(data, "variables", data.coords) and data[dim].ndim == 1:
        return data[dim].dims[0]  # type: ignore[no-any-return]
    raise UsageError(
        f"{dim!r} is no dimension, and no coordinate along a single one: "
        f"choose from {', '.join(map(repr, data.dims))}"
    )


def _resolve_argument(data: Any, dim: Hashable, role: str, argument: Any) -> xr.DataArray:
    """Return x, weight or sigma as a DataArray that has `dim` and is aligned with the data."""
    xr = xarray_support.import_extra()
    if isinstance(argument, xr.DataArray):
        array = argument
    elif isinstance(argument, str) or argument is dim:
        if argument not in (*data.dims, *getattr(data, "variables", data.coords)):
            raise UsageError(f"{role}={argument!r} names no coordinate or variable of the data")
        array = data[argument]
    elif (values := array_conversion.to_array(role, argument)).shape in ((), (data.sizes[dim],)):
        array = xr.DataArray(np.broadcast_to(values, data.sizes[dim]), dims=[dim])
    else:
        raise UsageError(f"{role} must be a DataArray, or one value for each {dim!r}")
    try:
        xr.align(data, array, join="exact", copy=False)
    except ValueError:
        raise UsageError(
            f"{role} has other coordinates than the data: match them with .reindex_like()"
        ) from None
    return array if dim in array.dims else array.expand_dims({dim: data.sizes[dim]})


def _fit_variable(
    inputs: dict[str, xr.DataArray],
    dim: Hashable,
    options: dict[str, Any],
    pvalues: bool,
    prefix: str = "",
) -> xr.Dataset:
    """Fit one variable, given its arrays by role. `prefix` starts each name in the result."""
    xr = xarray_support.import_extra()
    array_conversion.check_unit(
        "sigma", inputs.get("sigma"), "the data", array_conversion.get_unit(inputs["y"])
    )
    attrs = {}
    if calendar := xarray_support.find_calendar(inputs["x"]):
        # numpy cannot hold the dates of a model calendar, so they are fitted as durations.
        options = dict(options)
        elapsed, origin = xarray_support.measure_since_origin(
            inputs["x"].values, options.pop("time_origin", None)
        )
        inputs = inputs | {"x": inputs["x"].copy(data=elapsed)}
        attrs = {"time_origin": origin, "calendar": calendar}
    arrays = [
        _join_chunks(array_conversion.decode_variable(array).variable, dim)
        for array in inputs.values()
    ]

    # A fit of no series refuses a bad option now, and not once a cluster has started to compute.
    # It also shows the dtype and the shape of each field.
    no_series: dict[str, Any] = {
        role: np.empty((0, 2), array.dtype) for role, array in zip(inputs, arrays, strict=True)
    }
    empty_fits = fit(**no_series, **options)
    templates = {name: _get_field(empty_fits, name) for name in _list_fields(empty_fits, pvalues)}
    width = empty_fits.coefficients.shape[-1]
    if empty_fits.time_unit:
        attrs["time_unit"] = empty_fits.time_unit

    coordinates = _collect_coordinates(list(inputs.values()), dim)
    used_names = {*coordinates, *(name for array in arrays for name in array.dims)} - {dim}
    if clashes := used_names & {POWER, *(prefix + name for name in templates)}:
        raise UsageError(f"the result needs the name {clashes.pop()!r}: rename yours first")

    outputs = xr.apply_ufunc(
        _fit_cells,
        *_align_chunks(arrays),
        kwargs={"roles": list(inputs), "templates": templates, "options": options},
        input_core_dims=[[dim]] * len(arrays),
        output_core_dims=[[POWER] if field.ndim > 1 else [] for field in templates.values()],
        dask="parallelized",
        output_dtypes=[field.dtype for field in templates.values()],
        dask_gufunc_kwargs={"output_sizes": {POWER: width}},
        keep_attrs=False,  # the data's attributes, such as its units, are not true of a fit
    )
    variables = dict(zip(templates, outputs, strict=True))
    variables["status"] = variables["status"].copy(data=_name_statuses(variables["status"].data))
    return xr.Dataset(
        {prefix + name: variable for name, variable in variables.items()},
        coordinates.assign({POWER: np.arange(width)}),
        attrs,
    )


def _list_fields(fits: Fits, pvalues: bool) -> list[str]:
    """List the fields that go into the Dataset. `time_origin` is among them only for dates."""
    omitted = set() if pvalues else {"tvalues", "pvalues"}
    if fits.time_origin is None:
        omitted.add("time_origin")
    return [field.name for field in GRID_FIELDS if field.name not in omitted]


def _get_field(fits: Fits, name: str) -> np.ndarray:
    """Return a field's array. Statuses stay as codes until the whole cube has been fitted."""
    return fits.status_code if name == "status" else getattr(fits, name)


def _collect_coordinates(arrays: list[xr.DataArray], dim: Hashable) -> xr.Coordinates:
    """Return the arrays' coordinates that do not run along `dim`, with their indexes."""
    variables = {
        name: coordinate
        for array in reversed(arrays)  # where names repeat, the first array's coordinate is kept
        for name, coordinate in array.coords.variables.items()
        if dim not in coordinate.dims
    }
    indexes = {
        name: index
        for array in arrays
        for name, index in array.xindexes.items()
        if name in variables
    }
    return xarray_support.import_extra().Coordinates(variables, indexes)


def _name_statuses(codes: Any) -> Any:
    """Replace status codes by their names, in a numpy or a dask array."""
    if not isinstance(codes, np.ndarray):
        return codes.map_blocks(partial(np.take, _STATUS_NAMES), meta=_STATUS_NAMES[:0])
    # Keep the strings as narrow as possible: at full width they are a quarter of the result.
    names = np.array(_STATUS_NAMES[: codes.max(initial=0) + 1].tolist())
    return names[codes.ravel()].reshape(codes.shape)


def _join_chunks(array: xr.Variable, dim: Hashable) -> xr.Variable:
    """Rechunk a dask array so that each series lies in one chunk, narrowing the chunks to suit."""
    if array.chunks is None or len(array.chunksizes[dim]) == 1:
        return array
    return array.chunk({name: -1 if name == dim else "auto" for name in array.dims})


def _align_chunks(arrays: list[xr.Variable]) -> list[xr.Variable]:
    """Chunk all the arrays alike, if any is chunked. On each dimension the first one decides."""
    sizes = {dim: size for array in reversed(arrays) for dim, size in array.chunksizes.items()}
    if not sizes:
        return arrays
    return [array.chunk({dim: sizes.get(dim, -1) for dim in array.dims}) for array in arrays]


def _fit_cells(
    *arrays: Any, roles: list[str], templates: dict[str, np.ndarray], options: dict[str, Any]
) -> tuple[np.ndarray, ...]:
    """Fit the cells of one chunk, whose series run along the last axis of `arrays`.

    `templates` has an empty array for each field to return, which gives its dtype and shape.
    """
    arrays = tuple(
        array if type(array) is np.ndarray else array_conversion.to_array(role, array)
        for role, array in zip(roles, arrays, strict=True)
    )
    *shape, length = np.broadcast_shapes(*(array.shape for array in arrays))
    cell_count = int(np.prod(shape))
    inputs = {}
    for role, array in zip(roles, arrays, strict=True):
        if role != "y" and array.size == length:  # one row that all cells share
            inputs[role] = array.reshape(length)
        else:
            inputs[role] = np.broadcast_to(array, (*shape, length)).reshape(cell_count, length)
    outputs = {
        name: np.empty((cell_count, *template.shape[1:]), template.dtype)
        for name, template in templates.items()
    }
    step = max(_MIN_BLOCK_CELLS, _BLOCK_POINTS // max(length, 1)) * options.get("threads", 1)
    for first in range(0, cell_count, step):
        cells = slice(first, first + step)
        block: dict[str, Any] = {
            role: array if array.ndim == 1 else array[cells] for role, array in inputs.items()
        }
        fits = fit(**block, **options)
        for name, values in outputs.items():
            values[cells] = _get_field(fits, name)
    return tuple(values.reshape((*shape, *values.shape[1:])) for values in outputs.values())
