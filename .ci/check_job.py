"""Run the README's commands, a robust fit and a queued job with the bulkfit that is installed.

    python check_job.py README.md RESULTS.jsonl

Precompile the kernels first. Run it in a folder that holds `examples`, with `python` and `bulkfit`
on the PATH. The queued job's fits go to RESULTS.jsonl, so that installations can be compared.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

# The README's commands that install bulkfit or run its tests.
SET_UP = re.compile(r"(pip|make|conda|micromamba|docker|git|wsl) ")

# Every kernel must be in the cache, and must run without Numba, whose import is slow.
LOAD_KERNELS = """
import subprocess, sys
from bulkfit.solvers import native
listing = "from bulkfit.solvers import native; print(*native.kernel_names())"
names = subprocess.check_output([sys.executable, "-c", listing], text=True).split()
assert names
for name in names:
    native._load(name)
    assert "numba" not in sys.modules, f"the {name} kernel was not cached, or needs Numba's runtime"
"""

# A line with one outlier, which the fit must ignore.
ROBUST_FIT = """
import bulkfit, numpy
x = numpy.arange(20.0)
y = 1 + 2 * x + 0.01 * (-1) ** x + 100 * (x == 7)
fit = bulkfit.fit(x, y, degree=1, robust="huber")
numpy.testing.assert_allclose(fit.coefficients, [[1, 2]], atol=0.02)
assert "site-packages" in bulkfit.__file__, bulkfit.__file__
"""

QUEUED_JOB = """
python examples/probes.py queued.csv
bulkfit submit queued.csv --x celsius --y millivolts --by probe --degree 3 --robust huber
bulkfit worker --burst
bulkfit status last --wait
bulkfit results last -o "$1"
"""


def run(*command: str) -> None:
    """Run a command, and show its output only if it fails."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if done.returncode:
        sys.exit(f"This failed: {' '.join(command)}\n{done.stdout}{done.stderr}")


def run_readme(text: str) -> None:
    """Run the README's shell and Python blocks, in order."""
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert any("\nbulkfit fit " in f"\n{code}" for _, code in blocks), "the README fits nothing"
    for language, code in blocks:
        if language == "python":
            run("python", "-c", code)
        else:
            lines = code.replace("\\\n", "").splitlines()
            run("bash", "-exc", "\n".join(line for line in lines if not SET_UP.match(line)))


def main(readme: str, results: str) -> None:
    run("python", "-c", LOAD_KERNELS)
    run_readme(Path(readme).read_text("utf-8"))
    run("python", "-c", ROBUST_FIT)
    run("bash", "-exc", QUEUED_JOB, "bash", results)
    statuses = [json.loads(line)["status"] for line in Path(results).read_text().splitlines()]
    assert len(statuses) == 5000 and statuses.count("ok") > 4900, statuses.count("ok")


if __name__ == "__main__":
    main(*sys.argv[1:])
