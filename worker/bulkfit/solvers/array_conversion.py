"""Convert users' arrays and lists to NumPy arrays, without losing masks, units or time zones.

`numpy.asarray` alone would drop a mask, and so bring back a fill value such as -999. It would also
drop the units of a list of quantities. The types of other libraries are recognised by their
attributes, so that none of those libraries has to be imported.

A parameter `name` is the name of the user's argument, for error messages.
"""

from __future__ import annotations

import datetime
import sys
from typing import Any

import numpy as np

from bulkfit.errors import UsageError
from bulkfit.solvers.batch import Floats

_PLAIN_NUMBER_TYPES = {float, int, bool, np.float64, np.float32, np.int64, np.int32}


def to_floats(name: str, values: Any) -> Floats:
    """Convert values to float64, with NaN for missing ones. Dates and durations are refused."""
    array = to_array(name, values)
    if array.dtype.kind in "mM":
        raise UsageError(
            f"{name} holds times, whose unit would be hidden: pass numbers such as "
            "(t - t[0]) / numpy.timedelta64(1, 'D')"
        )
    return array


def to_array(name: str, values: Any) -> np.ndarray:
    """Convert values to float64, datetime64 in UTC, or timedelta64. Missing ones are NaN or NaT."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    try:
        return _convert(name, values)
    except UsageError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}") from None


def get_unit(values: Any) -> Any:
    """Return the unit of an astropy, pint or unyt quantity, or of a list of them, or else None."""
    if isinstance(values, list | tuple):
        return get_unit(values[0]) if values else None
    if hasattr(type(values), "dims"):  # xarray
        values = getattr(values, "data", None)
    if not hasattr(type(values), "to"):
        return None
    return getattr(values, "unit", None) or getattr(values, "units", None)


def check_unit(name: str, values: Any, other: str, unit: Any) -> None:
    """Raise UsageError if `values` has a unit that differs from `unit`, that of argument `other`.

    Converting is left to the user, because a difference of temperatures converts differently from a
    temperature.
    """
    actual = get_unit(values)
    if actual is not None and unit is not None and actual != unit:
        raise UsageError(f"{name} is in {actual}, and {other} in {unit}: convert one with .to()")


def _convert(name: str, values: Any) -> np.ndarray:
    """Convert values of any supported type to an array, unwrapping one layer at a time."""
    if isinstance(values, list | tuple) and not set(map(type, values)) <= _PLAIN_NUMBER_TYPES:
        return _stack_items(name, values)
    if hasattr(type(values), "dims") and hasattr(values, "attrs"):
        values = decode_variable(values).data
    if hasattr(type(values), "jd1"):  # astropy's Time and TimeDelta
        raise UsageError(f"{name} is astropy's time: choose a scale, as in t.utc.mjd or dt.sec")
    if hasattr(type(values), "unmasked"):  # astropy's Masked
        return _apply_mask(_convert(name, values.unmasked), values.mask)
    if hasattr(type(values), "magnitude"):  # pint
        return _convert(name, values.magnitude)
    if hasattr(type(values), "__dask_graph__"):  # dask, whose chunks may have masks
        return _convert(name, values.compute())
    if hasattr(type(values), "to_timestamp") and hasattr(values, "freqstr"):  # pandas' periods
        values = values.to_timestamp()
    if getattr(getattr(values, "dtype", None), "tz", None):  # pandas' times with a zone
        return np.asarray(values, f"datetime64[{values.dtype.unit}]")
    array = np.asanyarray(values)
    if isinstance(array, np.ma.MaskedArray):
        data = array.filled(np.nan) if array.dtype == object else array.data
        return _apply_mask(_convert(name, np.asarray(data)), np.ma.getmaskarray(array))
    if array.dtype.kind == "c":
        raise UsageError(f"{name} is complex: fit its real and imaginary parts one by one")
    if array.dtype == object and array.ndim:
        flat = _stack_items(name, array.ravel().tolist())
        if flat.ndim > 1:
            raise ValueError("it holds arrays as its cells: stack them, or join them with offsets")
        return flat.reshape(array.shape)
    return np.asarray(array, None if array.dtype.kind in "mM" else np.float64)


def decode_variable(variable: Any) -> Any:
    """Apply an xarray variable's fill values, scale and offset, if it was opened undecoded."""
    if not variable.attrs.keys() & {"_FillValue", "missing_value", "scale_factor", "add_offset"}:
        return variable
    xarray = sys.modules["xarray"]
    bare = xarray.Dataset({"": getattr(variable, "variable", variable)})
    unpacked = xarray.decode_cf(bare, decode_times=False, decode_timedelta=False)[""]
    result = variable.copy(data=unpacked.data)
    result.attrs = unpacked.attrs
    return result


def _stack_items(name: str, items: list[Any] | tuple[Any, ...]) -> np.ndarray:
    """Convert the items of a list and stack them. They must agree in unit, kind and shape."""
    if set(map(type, items)) <= _PLAIN_NUMBER_TYPES | {type(None)}:
        return np.array(items, np.float64)
    present = {index: item for index, item in enumerate(items) if not _is_missing(item)}
    units = [get_unit(item) for item in present.values()]
    if others := [unit for unit in units if unit != units[0]]:
        raise UsageError(
            f"{name} mixes the units {units[0] or 'none'} and {others[0] or 'none'}: "
            "convert them to one with .to()"
        )
    parts = [_convert(name, _convert_time(item)) for item in present.values()]
    if len({part.dtype.kind for part in parts}) > 1:
        raise ValueError("it mixes numbers, dates or durations")
    if len({part.shape for part in parts}) > 1:
        raise ValueError("its rows differ in length: join them end to end, and give offsets")
    stacked = np.array(parts)
    result = np.full((len(items), *stacked.shape[1:]), _make_missing_value(stacked), stacked.dtype)
    result[list(present)] = stacked
    return result


def _is_missing(item: Any) -> bool:
    """Return whether an item is None, NaN, masked, or pandas' NA or NaT."""
    if isinstance(item, float):
        return item != item
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def _convert_time(item: Any) -> Any:
    """Convert a date, time, duration or period to NumPy's type, in UTC. Leave other items alone."""
    if hasattr(type(item), "start_time"):  # one of pandas' periods
        item = item.start_time
    if hasattr(type(item), "asm8") and np.ndim(item) == 0:  # pandas, which keeps nanoseconds
        return item.asm8
    if isinstance(item, datetime.datetime) and item.utcoffset() is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def _make_missing_value(array: np.ndarray) -> np.ndarray:
    """Return NaN or NaT, in the dtype of an array."""
    return np.array("NaT" if array.dtype.kind in "mM" else np.nan, array.dtype)


def _apply_mask(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a copy of an array with NaN or NaT wherever the mask is true."""
    return np.where(mask, _make_missing_value(array), array)
