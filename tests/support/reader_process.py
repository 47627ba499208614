"""Read a file in a process of its own, whose memory is limited or measured. Linux only.

Run it as ``python -m tests.support.reader_process FUNCTION ARGUMENT...``, or through `run`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from bulkfit.ingest import series
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions
from tests.support.reading import read


def run(function, *arguments, wrapper=(), **variables):
    """Call a function of this module in a new process, and return the completed process."""
    command = [*wrapper, sys.executable, "-m", __name__, function.__name__, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)


def read_with_little_memory(path, *spare_mebibytes):
    """Read y with each amount of memory to spare, and print a line for each MemoryError."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    table = series.open_source(File("data", Path(path)), ReadOptions(x="x", y="y"))
    y_column = len(table.columns) - 1
    if path.endswith(".zip"):  # start Zarr's threads now: Python hangs if one dies as it starts
        next(table.blocks([y_column], [], "."))
    _, hard_limit = resource.getrlimit(resource.RLIMIT_DATA)
    for spare in spare_mebibytes:
        limit = _read_memory_status("VmData") + (int(spare) << 20)
        resource.setrlimit(resource.RLIMIT_DATA, (limit, hard_limit))
        try:
            next(table.blocks([y_column], [], "."))
        except MemoryError:
            print("MemoryError")
        resource.setrlimit(resource.RLIMIT_DATA, (hard_limit, hard_limit))


def measure_peak_memory(path):
    """Read a file by k. Print the length of each series, and then the peak memory in bytes."""
    print(*map(len, read(Path(path).read_bytes(), by="k").values()))
    print(_read_memory_status("VmHWM"))


def read_cube_from_bytes(path):
    """Read a cube that has no path, so that it must be copied to the temporary folder."""
    read(Path(path).read_bytes(), x="x")


def _read_memory_status(name):
    """Return one of this process's figures of memory, in bytes."""
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{name}:\s+(\d+) kB", status)[1]) << 10


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
