"""Check a job's files against its options, before either runner takes it."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bulkfit.errors import InputError
from bulkfit.ingest import folders, series
from bulkfit.ingest.columns.selection import Finder, select
from bulkfit.ingest.formats import detection
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.resolution import resolved
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates
from bulkfit.inputs.discovery import Data, as_files
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.steps.step import Json, Source

_HEADER_BYTES = 4096


@dataclass(frozen=True)
class JobInput:
    files: list[File]  # one for each table
    spec: Spec  # with what the files imply
    roles: ColumnRoles  # the names of x, y and by in the first file
    told: Json  # options that every file is read with, beyond the spec's

    def sources(self, contents: Iterable[tuple[str, int]]) -> list[Source]:
        """Given the key and the size of each file."""
        return [
            Source(
                id=number,
                name=file.name,
                content=key,
                size=size,
                part=file.part,
                folders=list(map(list, file.folders)),
            )
            for number, (file, (key, size)) in enumerate(zip(self.files, contents, strict=True))
        ]


def inspect_input(data: Data, spec: Spec, scratch: Path) -> JobInput:
    dates.check_options(spec.read_options)
    files = tables_in(as_files(data, scratch, spec.read_options), spec.read_options)
    spec = resolved(spec, files)
    if not spec.read_options.combine and _groups_by_folder(files, spec.read_options):
        spec = replace(spec, read_options=replace(spec.read_options, combine=True))
    told = _names_in_first(files, spec.read_options) if spec.read_options.combine else {}
    return JobInput(files, spec, _inspect(files, replace(spec.read_options, **told)), told)


def size_of(file: File) -> int:
    if file.frame is not None:
        return 8 * file.frame.width * file.frame.height
    if isinstance(file.content, Path):
        return file.content.stat().st_size
    with file.open() as stream:
        return stream.seek(0, io.SEEK_END)


def tables_in(files: Sequence[File], read_options: ReadOptions) -> list[File]:
    found = []
    for file in files:
        try:
            parts = detection.parts(file, read_options)
        except InputError:  # it will be refused, alone, when it is read
            parts = [(None, file.name)]
        found += [file if part is None else replace(file, part=part, name=it) for part, it in parts]
    if len({file.name for file in found}) == len(found):
        return found
    names = distinct(file.name for file in found)
    return [replace(file, name=name) for file, name in zip(found, names, strict=True)]


def _groups_by_folder(files: Sequence[File], read_options: ReadOptions) -> bool:
    for file in files:
        if file.folders:
            with suppress(InputError), series.naming(file):
                own = len(folders.own_table(file, read_options).columns)
                return any(
                    index >= own
                    for index in select(series.opened(file, read_options), read_options).by
                )
    return False


def _names_in_first(files: Sequence[File], read_options: ReadOptions) -> Json:
    """Combined files are matched by the names of their columns, however the options chose those."""
    with suppress(InputError), series.naming(files[0]):
        table = series.opened(files[0], read_options)
        if (
            len(files) == 1
            or str(table.guesses.get("header-line", read_options.header_line)) == "0"
        ):
            return {}
        chosen, find = select(table, read_options), Finder(table)
        weight = "weight" if read_options.sigma is None else "sigma"
        roles = {"x": [chosen.x], weight: [chosen.w], "by": chosen.by}
        if read_options.layout == "long" or read_options.y:
            roles["y"] = chosen.ys
        told: Json = {}
        for option, indices in roles.items():
            names = [find.labels[index] for index in indices if index is not None]
            if names and [find.matches(name) for name in names] == [[it] for it in indices]:
                told[option] = names if option in ("y", "by") else names[0]
        return told
    return {}


def _inspect(files: Sequence[File], read_options: ReadOptions) -> ColumnRoles:
    """Options that do not fit a file refuse the job. A broken file does only if all are broken.

    Of many files that start with one line, and have their header in it, one is enough.
    """
    found, refusals, good = [], [], set()
    for file in files:
        with file.open() as stream:
            start = stream.readline(_HEADER_BYTES), tuple(name for name, _ in file.folders)
        if start in good:
            continue
        findings = series.ScanReport()
        try:
            found.append(series.inspect(file, read_options, findings))
        except InputError as error:
            refusals.append(error)
            continue
        guesses = findings.guesses
        header_line = str(guesses.get("header-line", read_options.header_line))
        if guesses["input-format"] == "text" and header_line == "1" and start[0].endswith(b"\n"):
            good.add(start)
    if not found:
        raise refusals[0]
    return found[0]
