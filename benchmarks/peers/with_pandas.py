"""Fit cubics from argv[1] into argv[2], with pandas' `groupby` and `polyfit` on each group."""

import sys

import numpy as np
import pandas as pd
from storing import store

groups = pd.read_csv(sys.argv[1]).groupby("key", sort=False)
store((key, *np.polyfit(rows["x"], rows["y"], 3)[::-1].tolist()) for key, rows in groups)
