"""Run the same commands on Linux and on an emulated platform."""

import io
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

PROGRAMS = Path(__file__).with_name("programs")
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)


@dataclass(frozen=True)
class Output:
    """What a command printed: `data` on stdout and `notes` on stderr."""

    data: bytes
    notes: str


def finish(process, status=0, stdin=b"", seconds=900):
    """Wait for a process, check its exit status and that it shows no traceback."""
    try:
        data, notes = process.communicate(stdin, timeout=seconds)
    finally:
        process.kill()
    notes = notes.decode(errors="replace")
    assert "Traceback" not in notes, notes
    assert process.returncode == status, notes
    return Output(data, notes)


class Linux:
    """This machine's own Python."""

    def start(self, *arguments, cwd, environment):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.Popen(command, cwd=cwd, env=os.environ | environment, **PIPES)


@dataclass
class Computer:
    """A platform's Python, with a working folder and some environment variables."""

    platform: object
    folder: Path
    environment: dict[str, str]

    def start(self, *arguments):
        return self.platform.start(*arguments, cwd=self.folder, environment=self.environment)

    def python(self, *arguments, **options):
        return finish(self.start(*arguments), **options)

    def bulkfit(self, *arguments, **options):
        return self.python("-m", "bulkfit", *arguments, **options)

    def table(self, *arguments, **options):
        """Run a command of bulkfit's, and return its rows with all their bits."""
        output = self.bulkfit(*arguments, "--format", "parquet", **options)
        return pl.read_parquet(io.BytesIO(output.data))

    def fit_arrays(self, name, **options):
        """Run programs/fit_arrays.py, and return the arrays that it saves under `name`."""
        output = self.python(PROGRAMS / "fit_arrays.py", name, **options)
        assert output.notes == ""
        with np.load(self.folder / name) as arrays:
            return dict(arrays)
