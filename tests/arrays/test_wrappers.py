"""Arrays of other libraries: ignoring their masks, nulls or units would give wrong numbers."""

from decimal import Decimal

import astropy.units as u
import dask.array
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from astropy.time import Time
from astropy.utils.masked import Masked

import bulkfit

X, Y, MASK = [0, 1, 2, 3], [1, 3, -999, 7], [False, False, True, False]
NULLED = [1, 3, None, 7]
UNITS = pint.UnitRegistry()

# The same y in many containers, each of which marks its third cell as missing.
MASKED_Y = {
    "masked array": np.ma.array(Y, mask=MASK),
    "list of masked arrays": [np.ma.array(Y, mask=MASK)] * 2,
    "nested tuples of them": ((np.ma.array(Y, mask=MASK),),),
    "list of masked cells": list(np.ma.array(Y, mask=MASK)),
    "masked objects": np.ma.array([1, 3, "none", 7], mask=MASK, dtype=object),
    "astropy": Masked(np.array(Y), mask=MASK),
    "astropy quantity": Masked(Y * u.m, mask=MASK),
    "list of astropy": [Masked(np.array(Y), mask=MASK)] * 2,
    "list of astropy cells": list(Masked(np.array(Y), mask=MASK)),
    "astropy column": MaskedColumn(Y, mask=MASK, unit="m"),
    "pint": UNITS.Quantity(np.ma.array(Y, mask=MASK), "m"),
    "dask": dask.array.ma.masked_array(Y, MASK),
    "xarray on dask": xr.DataArray(dask.array.ma.masked_array(Y, MASK)),
    "None": NULLED,
    "decimals": [Decimal(1), Decimal(3), None, Decimal(7)],
    "pandas": pd.Series(NULLED, dtype="Int64"),
    "pandas objects": pd.Series([1, 3, pd.NA, 7]),
    "pandas categories": pd.Series(NULLED, dtype="category"),
    "pandas on arrow": pd.Series(NULLED, dtype="int32[pyarrow]"),
    "pandas frame": pd.DataFrame([NULLED] * 2, dtype="Int64"),
    "polars": pl.Series(NULLED),
    "arrow": pa.chunked_array([NULLED]),
    "undecoded xarray": xr.DataArray(
        [2, 6, -999, 14], attrs={"_FillValue": -999, "scale_factor": 0.5}
    ),
}


@pytest.mark.parametrize("name", MASKED_Y)
def test_a_masked_cell_is_dropped(name):
    fits = bulkfit.fit(X, MASKED_Y[name])
    assert (fits.coefficients == [1, 2]).all() and (fits.n_dropped == 1).all()


def test_a_cube_on_masked_chunks_keeps_their_masks():
    fits = bulkfit.fit_xarray(MASKED_Y["xarray on dask"], "dim_0")
    assert fits.coefficients.values.tolist() == [1, 2]


def test_astropy_times_are_refused_with_advice_on_converting_them():
    with pytest.raises(bulkfit.UsageError, match="mjd"):
        bulkfit.fit(Time(X, format="mjd"), Y)


def test_a_masked_time_or_weight_is_dropped():
    dates = np.ma.array(np.array(X, "M8[D]"), mask=MASK)
    assert bulkfit.fit(dates, Y).coefficients.tolist() == [[1, 2]]
    assert bulkfit.fit(X, Y, weight=Masked(np.ones(4), MASK)).coefficients.tolist() == [[1, 2]]


@pytest.mark.parametrize(("m", "cm"), [(u.m, u.cm), (UNITS.m, UNITS.cm)])
def test_units_that_differ_are_refused(m, cm):
    x = np.array(X, float)
    fits = bulkfit.fit(x * m, [x * m, 2 * x * m], sigma=1 * m)
    assert fits(3 * m).tolist() == [3, 6]
    for call in (
        lambda: bulkfit.fit(X, [x * m, x * cm]),
        lambda: bulkfit.fit(X, [1 * m, 2 * m, 300 * cm, 4 * m]),
        lambda: bulkfit.fit(X, x * m, sigma=1 * cm),
        lambda: fits(300 * cm),
    ):
        with pytest.raises(bulkfit.UsageError, match="convert"):
            call()


@pytest.mark.filterwarnings("error")
def test_series_whose_indexes_differ_are_paired_with_a_warning():
    frame = pd.DataFrame({"x": X, "y": [1, 3, 5, 7]})
    bulkfit.fit(frame.x, frame.y)
    with pytest.warns(UserWarning, match="paired by position") as caught:
        bulkfit.fit(frame.x, frame.y[::-1])
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="weight and y"):
        bulkfit.fit(X, frame.y, weight=frame.y[::-1])
    cube = xr.DataArray([Y, Y], {"t": X}, ("cell", "t"))
    bulkfit.fit(cube.t, cube)
    with pytest.warns(UserWarning, match="x and y"):
        bulkfit.fit(cube.t[::-1], cube)


def test_frames_of_one_column_say_what_was_probably_meant():
    frame = pd.DataFrame({"x": X, "y": [1, 3, 5, 7]})
    with pytest.warns(UserWarning, match="axis=0"):
        bulkfit.fit(frame[["x"]], frame[["y"]])
    with pytest.raises(bulkfit.UsageError, match="axis=0"):
        bulkfit.fit(frame["x"], frame[["y"]])
    assert bulkfit.fit(frame[["x"]], frame[["y"]], axis=0)[0].coefficients == [1, 2]
