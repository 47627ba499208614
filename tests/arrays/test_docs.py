"""The table in docs/python.md for people who come from other libraries, run as it is written."""

import re

import numpy as np
import pandas as pd
import statsmodels.api as sm
import xarray as xr
from statsmodels.regression.rolling import RollingOLS

import bulkfit
from tests.support.site import ROOT


def test_both_sides_of_each_row_give_the_same_numbers():
    rng = np.random.default_rng(0)
    x, y, w = np.sort(rng.uniform(1, 9, 60)), rng.standard_t(3, 60), rng.uniform(1, 2, 60)
    names = {"np": np, "sm": sm, "RollingOLS": RollingOLS, "bulkfit": bulkfit}
    names |= {"x": x, "y": y, "w": w, "new_x": [0, 10], "columns": rng.normal(size=(60, 4))}
    names |= {
        "df": pd.DataFrame({"k": rng.choice(list("cab"), 60), "x": x, "y": y}),
        "cube": xr.DataArray(rng.normal(size=(60, 2, 3)), {"year": x}, ("year", "lat", "lon")),
    }
    table = (ROOT / "docs/python.md").read_text().split("\n## ")[1]
    rows = re.findall(r"^\| `(.*)` \| `(.*)` \|$", table, re.MULTILINE)
    assert len(rows) == table.count("\n| ") - 1 > 4
    for theirs, ours in rows:
        np.testing.assert_allclose(eval(ours, names), eval(theirs, names), rtol=1e-5, err_msg=ours)
