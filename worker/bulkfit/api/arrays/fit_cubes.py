"""`bulkfit.fit_xarray`: one polynomial for each cell of a labelled cube."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from inspect import signature
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bulkfit.api.arrays.fit_arrays import fit
from bulkfit.errors import UsageError, naming_keywords
from bulkfit.ingest.formats import labelled
from bulkfit.solvers import wrappers
from bulkfit.solvers.solutions import Status
from bulkfit.spec.model import WEIGHT_FORMULAS

if TYPE_CHECKING:
    import xarray as xr

POWER = "power"
_FIELDS = (
    *("status", "n", "n_dropped", "degree", "coefficients", "stderr"),
    *("rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic"),
    *("x_min", "x_max", "condition", "digits", "n_downweighted"),
)
_OPTIONS = signature(fit).parameters.keys() - {"y", "axis", "offsets"}
_STATUSES = np.array([status.name for status in Status])
_AT_ONCE = 1 << 19  # points: these and their fits stay in the processor's cache


@naming_keywords
def fit_xarray(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable,
    degree: int | Literal["auto"] = 1,
    *,
    x: Any = None,
    weight: Any = None,
    sigma: Any = None,
    pvalues: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Fit along `dim`, which names a dimension or a coordinate along one.

    The result has the fields of `Fits` on the other dimensions, with their coordinates.
    `coefficients` and `stderr` also lie along ``power``, and so do `tvalues` and `pvalues` if
    `pvalues` asks for them. For a Dataset, each name starts with that of its variable.

    `x`, `weight` and `sigma` are each a DataArray, the name of one, or one row of values. x is by
    default the coordinate `dim`. The other options are those of `fit`.

    On dask arrays the result is lazy, and each chunk is fitted where it lies.
    """
    xr = labelled.extra()
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise UsageError(
            f"fit_xarray takes a DataArray or a Dataset, not {type(data).__name__}: use bulkfit.fit"
        )
    for name in options.keys() - _OPTIONS:
        raise UsageError(f"fit_xarray takes no {name}: choose from {', '.join(sorted(_OPTIONS))}")
    along = _dimension(data, dim)
    if isinstance(weight, str) and weight in WEIGHT_FORMULAS:
        options, weight = options | {"weight": weight}, None
    given = {"x": dim if x is None else x, "weight": weight, "sigma": sigma}
    beside = {k: _beside(data, along, k, v) for k, v in given.items() if v is not None}
    options = {"degree": degree, **options}
    if isinstance(data, xr.DataArray):
        return _fit_one(data, along, beside, options, pvalues)
    used = [it.name for it in beside.values()]
    parts = [
        _fit_one(variable, along, beside, options, pvalues, f"{name}_")
        for name, variable in data.data_vars.items()
        if along in variable.dims and name not in used and variable.dtype.kind in "fiub"
    ]
    if not parts:
        raise UsageError(f"no variable of the dataset holds numbers along {along!r}")
    return xr.merge(parts, compat="override", join="exact")


def _dimension(data: Any, dim: Hashable) -> Hashable:
    if dim in data.dims:
        return dim
    if dim in getattr(data, "variables", data.coords) and data[dim].ndim == 1:
        return data[dim].dims[0]  # type: ignore[no-any-return]
    raise UsageError(
        f"{dim!r} is no dimension, and no coordinate along a single one: "
        f"choose from {', '.join(map(repr, data.dims))}"
    )


def _beside(data: Any, along: Hashable, role: str, given: Any) -> xr.DataArray:
    xr = labelled.extra()
    if isinstance(given, xr.DataArray):
        found = given
    elif isinstance(given, str) or given is along:
        if given not in (*data.dims, *getattr(data, "variables", data.coords)):
            raise UsageError(f"{role}={given!r} names no coordinate or variable of the data")
        found = data[given]
    elif (values := wrappers.unwrapped(role, given)).shape in ((), (data.sizes[along],)):
        found = xr.DataArray(np.broadcast_to(values, data.sizes[along]), dims=[along])
    else:
        raise UsageError(f"{role} must be a DataArray, or one value for each {along!r}")
    try:
        xr.align(data, found, join="exact", copy=False)
    except ValueError:
        raise UsageError(
            f"{role} has other coordinates than the data: match them with .reindex_like()"
        ) from None
    if along not in found.dims:
        found = found.expand_dims({along: data.sizes[along]})
    return found


def _fit_one(
    data: xr.DataArray,
    along: Hashable,
    beside: dict[str, xr.DataArray],
    options: dict[str, Any],
    pvalues: bool,
    prefix: str = "",
) -> xr.Dataset:
    xr = labelled.extra()
    wrappers.check_unit("sigma", beside.get("sigma"), "the data", wrappers.unit_of(data))
    notes = {}
    if calendar := labelled.calendar_of(beside["x"]):
        options = dict(options)
        elapsed, origin = labelled.elapsed(beside["x"].values, options.pop("time_origin", None))
        beside = beside | {"x": beside["x"].copy(data=elapsed)}
        notes = {"time_origin": origin, "calendar": calendar}
    inputs = {"y": data, **beside}
    arrays = [_whole_series(wrappers.decoded(it).variable, along) for it in inputs.values()]

    # Fitting nothing refuses a bad option now, and not once the cluster has started.
    nothing: dict[str, Any] = {
        role: np.empty((0, 2), it.dtype) for role, it in zip(inputs, arrays, strict=True)
    }
    sample = fit(**nothing, **options)
    names = [*_FIELDS, *["time_origin"] * (sample.time_origin is not None)]
    names += ["tvalues", "pvalues"] * pvalues
    kinds = {name: getattr(sample, name) for name in names} | {"status": sample.status_code}
    coordinates = {
        name: coordinate
        for it in reversed(inputs.values())
        for name, coordinate in it.coords.variables.items()
        if along not in coordinate.dims
    }
    indexes = {k: v for it in inputs.values() for k, v in it.xindexes.items() if k in coordinates}
    others = {*coordinates, *(name for it in arrays for name in it.dims)} - {along}
    if clashes := others & {POWER, *(prefix + name for name in names)}:
        raise UsageError(f"the result needs the name {clashes.pop()!r}: rename yours first")

    width = sample.coefficients.shape[-1]
    found = xr.apply_ufunc(
        _fit_cells,
        *_chunked_alike(arrays),
        kwargs={"roles": list(inputs), "kinds": kinds, "options": options},
        input_core_dims=[[along]] * len(arrays),
        output_core_dims=[[POWER] * (kind.ndim - 1) for kind in kinds.values()],
        dask="parallelized",
        output_dtypes=[kind.dtype for kind in kinds.values()],
        dask_gufunc_kwargs={"output_sizes": {POWER: width}},
        keep_attrs=False,  # those of the data, such as its units, are untrue of a fit
    )
    fields = dict(zip(kinds, found, strict=True))
    fields["status"] = fields["status"].copy(data=_named(fields["status"].data))
    return xr.Dataset(
        {prefix + name: variable for name, variable in fields.items()},
        xr.Coordinates(coordinates, indexes).assign({POWER: np.arange(width)}),
        notes | ({"time_unit": sample.time_unit} if sample.time_unit else {}),
    )


def _named(statuses: Any) -> Any:
    """No wider than they must be: at its full width, the text is a quarter of the result."""
    if isinstance(statuses, np.ndarray):
        names = np.array(_STATUSES[: statuses.max(initial=0) + 1].tolist())
        return names[statuses.ravel()].reshape(statuses.shape)
    return statuses.map_blocks(partial(np.take, _STATUSES), meta=_STATUSES[:0])


def _whole_series(array: xr.Variable, along: Hashable) -> xr.Variable:
    """A series must lie within one chunk. Where chunks are joined for that, they get narrower."""
    if array.chunks is None or len(array.chunksizes[along]) == 1:
        return array
    return array.chunk({name: -1 if name == along else "auto" for name in array.dims})


def _chunked_alike(arrays: list[xr.Variable]) -> list[xr.Variable]:
    sizes = {dim: size for it in reversed(arrays) for dim, size in it.chunksizes.items()}
    if not sizes:
        return arrays
    return [it.chunk({dim: sizes.get(dim, -1) for dim in it.dims}) for it in arrays]


def _fit_cells(
    *arrays: Any, roles: list[str], kinds: dict[str, np.ndarray], options: dict[str, Any]
) -> tuple[np.ndarray, ...]:
    """The series lie along the last axis. `kinds` has an empty example of each field wanted."""
    arrays = tuple(
        array if type(array) is np.ndarray else wrappers.unwrapped(role, array)
        for role, array in zip(roles, arrays, strict=True)
    )
    *shape, length = np.broadcast_shapes(*(array.shape for array in arrays))
    count = int(np.prod(shape))
    rows = {
        role: array.reshape(length)
        if role != "y" and array.size == length
        else np.broadcast_to(array, (*shape, length)).reshape(count, length)
        for role, array in zip(roles, arrays, strict=True)
    }
    out = {name: np.empty((count, *kind.shape[1:]), kind.dtype) for name, kind in kinds.items()}
    step = max(8, _AT_ONCE // max(length, 1)) * options.get("threads", 1)
    for first in range(0, count, step):
        cells = slice(first, first + step)
        some: dict[str, Any] = {
            role: it if it.ndim == 1 else it[cells] for role, it in rows.items()
        }
        fits = fit(**some, **options)
        for name, values in out.items():
            values[cells] = fits.status_code if name == "status" else getattr(fits, name)
    return tuple(values.reshape((*shape, *values.shape[1:])) for values in out.values())
