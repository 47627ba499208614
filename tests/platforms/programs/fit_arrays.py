"""Run every solver and kernel through the public API, and save all the arrays that result.

Usage: python fit_arrays.py OUTPUT.npz

The inputs come from additions and multiplications alone, so every platform makes the same ones.
"""

import sys

import numpy as np
import polars as pl

import bulkfit

FIELDS = ["n", "degree", "digits", "coefficients", "stderr", "condition"]
FIELDS += ["rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic", "t", "p"]

random = np.random.default_rng(0).random
x = 2000 + 30 * np.sort(random((37, 90)))
line = 3 + 0.25 * (x - 2000)
y = line + 0.01 * (x - 2000) * (x - 2000) + random(x.shape) + 20 * (random(x.shape) < 0.05)
y[random(x.shape) < 0.02] = np.nan
positive = 0.5 + random(x.shape)
long_x = 100 * random(1_200_000)
long_y = 2 * long_x + random(len(long_x))

CASES = {
    **{name: (x, y, {"degree": 3, "solver": name}) for name in ("auto", "normal", "givens")},
    **{name: (x, y, {"robust": name}) for name in ("huber", "tukey", "clip", "baseline")},
    "weight": (x, y, {"degree": 2, "weight": positive}),
    "sigma": (x, y, {"degree": 2, "sigma": positive}),
    "through": (x, y, {"degree": 2, "through": (2000, 3)}),
    "auto_degree": (x, y, {"degree": "auto"}),
    "high_degree": (x[:3], y[:3], {"degree": 24}),
    "nearly_exact": (x, line, {"degree": 6}),
    "ragged": (x[0], y[0], {"degree": 2, "offsets": [0, 2, 15, 90]}),
    "long": (long_x, long_y, {"degree": 2, "threads": 2}),
}

arrays = {}
for case, (case_x, case_y, options) in CASES.items():
    fits = bulkfit.fit(case_x, case_y, **options)
    arrays |= {f"{case}.{field}": getattr(fits, field) for field in FIELDS}
    arrays |= {f"{case}.status": fits.status.astype(str), f"{case}.solver": fits.solver.astype(str)}
    arrays[f"{case}.values"] = fits([2001.5, 2040.0])

windows = bulkfit.rolling(x[0], y[0], window=11, degree=2, center=True, min_points=5)
for field in ("n", "coefficients", "stderr", "rss", "r2"):
    arrays[f"rolling.{field}"] = getattr(windows, field)

table = bulkfit.fit_table(pl.DataFrame({"x": x[0], "y": y[0]}), x="x", y="y", degree=2)
arrays["table.slopes"] = table.predict([2005, 2010], derivative=1)["y"].to_numpy()
arrays["table.roots"] = table.invert(10)["x"].to_numpy()

np.savez(sys.argv[1], **arrays)
