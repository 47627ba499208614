"""Run benchmarks by name, and print Markdown tables. docs/benchmark.md gives the method."""

import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

SUITES = ("arrays", "files", "answers", "queue", "memory", "storage", "cluster")

if not sys.argv[1:] or set(sys.argv[1:]) - set(SUITES):
    sys.exit(f"name one or more of: {' '.join(SUITES)}")
for name in [name for name in os.environ if name.startswith("BULKFIT_")]:
    del os.environ[name]
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # more threads only slow these small solves down

Path("build").mkdir(exist_ok=True)
with tempfile.TemporaryDirectory(dir=Path("build").absolute()) as folder:  # on a real disk
    for suite in sys.argv[1:]:
        import_module(f"benchmarks.{suite}").run(Path(folder))
