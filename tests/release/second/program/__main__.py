"""A user's program, written against the second release: all its API, commands and documented SQL.

``python program PART`` works in the current folder, and prints what it saw. What that release
printed is in ../PART.json. Never adapt the files of this folder to a change.
"""

import json
import math
import sys
from importlib import import_module

import numpy as np
from common import write_files


def plain(value):
    if isinstance(value, np.ndarray | np.generic):
        is_time = value.dtype.kind == "M"
        value = (np.datetime_as_string(value, "s") if is_time else value).tolist()
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return "nan" if isinstance(value, float) and math.isnan(value) else value


write_files()
seen = import_module(sys.argv[1]).observe()
print("{\n" + ",\n".join(f'"{name}": {json.dumps(plain(value))}' for name, value in seen) + "\n}")
