"""Take the numbers or times out of whatever holds them, and lose nothing that they mean.

`numpy.asarray` alone would drop a mask, and so bring back the -999 that it hid, and would drop the
units of a list of quantities. Libraries are known here by what they offer, and never imported.
"""

from __future__ import annotations

import datetime
import sys
from typing import Any

import numpy as np

from bulkfit.errors import UsageError
from bulkfit.solvers.batch import Floats

_PLAIN = {float, int, bool, np.float64, np.float32, np.int64, np.int32}


def numbers(name: str, values: Any) -> Floats:
    """As float64, with NaN for what is missing."""
    array = unwrapped(name, values)
    if array.dtype.kind in "mM":
        raise UsageError(
            f"{name} holds times, whose unit would be hidden: pass numbers such as "
            "(t - t[0]) / numpy.timedelta64(1, 'D')"
        )
    return array


def unwrapped(name: str, values: Any) -> np.ndarray:
    """As float64, datetime64 in UTC, or timedelta64. What is missing is NaN or NaT."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    try:
        return _array(name, values)
    except UsageError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}") from None


def unit_of(values: Any) -> Any:
    """The unit of a quantity of astropy, pint or unyt, or of a list of them; else None."""
    if isinstance(values, list | tuple):
        return unit_of(values[0]) if values else None
    if hasattr(type(values), "dims"):  # xarray
        values = getattr(values, "data", None)
    if not hasattr(type(values), "to"):
        return None
    return getattr(values, "unit", None) or getattr(values, "units", None)


def check_unit(name: str, values: Any, other: str, unit: Any) -> None:
    """A conversion is left to the user: a difference of temperatures converts unlike a reading."""
    own = unit_of(values)
    if own is not None and unit is not None and own != unit:
        raise UsageError(f"{name} is in {own}, and {other} in {unit}: convert one with .to()")


def _array(name: str, values: Any) -> np.ndarray:
    if isinstance(values, list | tuple) and not set(map(type, values)) <= _PLAIN:
        return _stacked(name, values)
    if hasattr(type(values), "dims") and hasattr(values, "attrs"):
        values = decoded(values).data
    if hasattr(type(values), "jd1"):  # astropy's Time and TimeDelta
        raise UsageError(f"{name} is astropy's time: choose a scale, as in t.utc.mjd or dt.sec")
    if hasattr(type(values), "unmasked"):  # astropy's Masked
        return _hidden(_array(name, values.unmasked), values.mask)
    if hasattr(type(values), "magnitude"):  # pint
        return _array(name, values.magnitude)
    if hasattr(type(values), "__dask_graph__"):  # whose chunks may have masks
        return _array(name, values.compute())
    if hasattr(type(values), "to_timestamp") and hasattr(values, "freqstr"):  # pandas' periods
        values = values.to_timestamp()
    if getattr(getattr(values, "dtype", None), "tz", None):  # pandas' times with a zone
        return np.asarray(values, f"datetime64[{values.dtype.unit}]")
    array = np.asanyarray(values)
    if isinstance(array, np.ma.MaskedArray):
        data = array.filled(np.nan) if array.dtype == object else array.data
        return _hidden(_array(name, np.asarray(data)), np.ma.getmaskarray(array))
    if array.dtype.kind == "c":
        raise UsageError(f"{name} is complex: fit its real and imaginary parts one by one")
    if array.dtype == object and array.ndim:
        flat = _stacked(name, array.ravel().tolist())
        if flat.ndim > 1:
            raise ValueError("it holds arrays as its cells: stack them, or join them with offsets")
        return flat.reshape(array.shape)
    return np.asarray(array, None if array.dtype.kind in "mM" else np.float64)


def decoded(variable: Any) -> Any:
    """An xarray variable that was opened undecoded still has its fill values and its packing."""
    if not variable.attrs.keys() & {"_FillValue", "missing_value", "scale_factor", "add_offset"}:
        return variable
    xarray = sys.modules["xarray"]
    bare = xarray.Dataset({"": getattr(variable, "variable", variable)})
    found = xarray.decode_cf(bare, decode_times=False, decode_timedelta=False)[""]
    result = variable.copy(data=found.data)
    result.attrs = found.attrs
    return result


def _stacked(name: str, items: list[Any] | tuple[Any, ...]) -> np.ndarray:
    if set(map(type, items)) <= _PLAIN | {type(None)}:
        return np.array(items, np.float64)
    present = {index: item for index, item in enumerate(items) if not _is_missing(item)}
    units = [unit_of(item) for item in present.values()]
    if others := [unit for unit in units if unit != units[0]]:
        raise UsageError(
            f"{name} mixes the units {units[0] or 'none'} and {others[0] or 'none'}: "
            "convert them to one with .to()"
        )
    parts = [_array(name, _as_numpy(item)) for item in present.values()]
    if len({part.dtype.kind for part in parts}) > 1:
        raise ValueError("it mixes numbers, dates or durations")
    if len({part.shape for part in parts}) > 1:
        raise ValueError("its rows differ in length: join them end to end, and give offsets")
    found = np.array(parts)
    whole = np.full((len(items), *found.shape[1:]), _nothing(found), found.dtype)
    whole[list(present)] = found
    return whole


def _is_missing(item: Any) -> bool:
    if isinstance(item, float):
        return item != item
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def _as_numpy(item: Any) -> Any:
    if hasattr(type(item), "start_time"):  # one of pandas' periods
        item = item.start_time
    if hasattr(type(item), "asm8") and np.ndim(item) == 0:  # pandas, which keeps nanoseconds
        return item.asm8
    if isinstance(item, datetime.datetime) and item.utcoffset() is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def _nothing(array: np.ndarray) -> np.ndarray:
    return np.array("NaT" if array.dtype.kind in "mM" else np.nan, array.dtype)


def _hidden(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, _nothing(array), array)
