"""Fit cubics from argv[1] into argv[2], with `polyfit` on the row indices of each group."""

import sys

import numpy as np
import pandas as pd
from storing import store

frame = pd.read_csv(sys.argv[1])
x, y = frame["x"].to_numpy(), frame["y"].to_numpy()
groups = frame.groupby("key", sort=False).indices  # far quicker than a frame a group
store((key, *np.polyfit(x[rows], y[rows], 3)[::-1].tolist()) for key, rows in groups.items())
