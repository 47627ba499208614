"""Read and concatenate the CSV files in the folder argv[1] with pandas, and fit nothing."""

import sys
from pathlib import Path

import pandas as pd

pd.concat(map(pd.read_csv, sorted(Path(sys.argv[1]).iterdir())))
