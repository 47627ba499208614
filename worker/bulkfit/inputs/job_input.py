"""Turn the data that a user hands over into the checked input of a job."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bulkfit.errors import InputError
from bulkfit.ingest import inspection
from bulkfit.ingest.table import File
from bulkfit.inputs.discovery import Data, find_files
from bulkfit.inputs.versions import FileVersion
from bulkfit.spec import ReadOptions, Spec
from bulkfit.steps.params import Source

_BYTES_PER_CELL = 8  # of a frame in memory, roughly


@dataclass(frozen=True)
class JobInput(inspection.Inspection):
    """A job's files and settled options, before either executor takes them."""

    versions: Mapping[Any, FileVersion]  # by `File.content`, for the files that could change

    @property
    def distinct_files(self) -> list[File]:
        """One of `files` for each real file. The tables of a workbook or zip share one file."""
        return list({file.content: file for file in self.files}.values())

    def make_sources(self, keys_and_sizes: Iterable[tuple[str, int]]) -> list[Source]:
        """Return the job's sources, given the key and the size of each of `files`."""
        return [
            Source(number, file.name, key, size, file.part, file.folders)
            for number, (file, (key, size)) in enumerate(
                zip(self.files, keys_and_sizes, strict=True)
            )
        ]

    def read_pieces(self, file: File) -> Iterator[bytes]:
        """Yield a file's bytes. Raises InputError if they are not all of one version."""
        version = self.versions.get(file.content)
        try:
            yield from version.read_pieces(file) if version else file.read_pieces()
        except OSError as error:
            raise InputError(f"{file.name}: reading it failed ({error}): submit again") from None

    def check_not_rewritten(self) -> None:
        """Raise InputError if any file has been rewritten since it was found."""
        for file in self.distinct_files:
            if version := self.versions.get(file.content):
                version.check(file)

    def is_unchanged(self, file: File) -> bool:
        """Tell whether a file is still exactly as it was when it was found."""
        version = self.versions.get(file.content)
        return version is None or version.is_current()


def inspect_input(data: Data, spec: Spec, scratch: Path) -> JobInput:
    """Find the files that `data` names, and check the start of each against the options.

    The folder `scratch` gets any temporary copies, so it must last as long as the result is used.
    """
    inputs = find_files(data, scratch, spec.read_options)
    inspected = inspection.inspect_files([input_file.file for input_file in inputs], spec)
    versions = {
        input_file.file.content: input_file.version for input_file in inputs if input_file.version
    }
    return JobInput(**vars(inspected), versions=versions)


def find_tables(data: Data, scratch: Path, options: ReadOptions) -> list[File]:
    """Return a file for each table that `data` names, for input that is not a job's."""
    files = [input_file.file for input_file in find_files(data, scratch, options)]
    return inspection.list_tables(files, options)


def measure_size(file: File) -> int:
    """Return a file's size in bytes, or an estimate for a frame."""
    if file.frame is not None:
        return _BYTES_PER_CELL * file.frame.width * file.frame.height
    if isinstance(file.content, Path):
        return file.content.stat().st_size
    with file.open() as stream:
        return stream.seek(0, io.SEEK_END)
