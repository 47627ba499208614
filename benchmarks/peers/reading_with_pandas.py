import sys
from pathlib import Path

import pandas as pd

pd.concat(map(pd.read_csv, sorted(Path(sys.argv[1]).iterdir())))
