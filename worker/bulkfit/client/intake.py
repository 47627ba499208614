"""Check a job's files against its options, before either runner takes it."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bulkfit.client.inputs import Data, as_files
from bulkfit.errors import InputError
from bulkfit.ingest import folders, series
from bulkfit.ingest.columns.selection import Finder, select
from bulkfit.ingest.formats import detection
from bulkfit.ingest.resolution import resolved
from bulkfit.ingest.structure.shape import distinct
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates
from bulkfit.spec import Reading, Spec
from bulkfit.steps.step import Json, Source

_HEADER_BYTES = 4096


@dataclass(frozen=True)
class Intake:
    files: list[File]  # one for each table
    spec: Spec  # with what the files imply
    columns: dict[str, list[str]]  # the names of x, y and by in the first file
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


def take_in(data: Data, spec: Spec, scratch: Path) -> Intake:
    dates.check_options(spec.reading)
    files = tables_in(as_files(data, scratch, spec.reading), spec.reading)
    spec = resolved(spec, files)
    if not spec.reading.combine and _groups_by_folder(files, spec.reading):
        spec = replace(spec, reading=replace(spec.reading, combine=True))
    told = _names_in_first(files, spec.reading) if spec.reading.combine else {}
    return Intake(files, spec, _inspect(files, replace(spec.reading, **told)), told)


def size_of(file: File) -> int:
    if file.frame is not None:
        return 8 * file.frame.width * file.frame.height
    if isinstance(file.content, Path):
        return file.content.stat().st_size
    with file.open() as stream:
        return stream.seek(0, io.SEEK_END)


def tables_in(files: Sequence[File], reading: Reading) -> list[File]:
    found = []
    for file in files:
        try:
            parts = detection.parts(file, reading)
        except InputError:  # it will be refused, alone, when it is read
            parts = [(None, file.name)]
        found += [file if part is None else replace(file, part=part, name=it) for part, it in parts]
    if len({file.name for file in found}) == len(found):
        return found
    names = distinct(file.name for file in found)
    return [replace(file, name=name) for file, name in zip(found, names, strict=True)]


def _groups_by_folder(files: Sequence[File], reading: Reading) -> bool:
    for file in files:
        if file.folders:
            with suppress(InputError), series.naming(file):
                own = len(folders.own_table(file, reading).columns)
                return any(
                    index >= own for index in select(series.opened(file, reading), reading).by
                )
    return False


def _names_in_first(files: Sequence[File], reading: Reading) -> Json:
    """Combined files are matched by the names of their columns, however the options chose those."""
    with suppress(InputError), series.naming(files[0]):
        table = series.opened(files[0], reading)
        if len(files) == 1 or str(table.guesses.get("header-line", reading.header_line)) == "0":
            return {}
        chosen, find = select(table, reading), Finder(table)
        weight = "weight" if reading.sigma is None else "sigma"
        roles = {"x": [chosen.x], weight: [chosen.w], "by": chosen.by}
        if reading.layout == "long" or reading.y:
            roles["y"] = chosen.ys
        told: Json = {}
        for option, indices in roles.items():
            names = [find.labels[index] for index in indices if index is not None]
            if names and [find.matches(name) for name in names] == [[it] for it in indices]:
                told[option] = names if option in ("y", "by") else names[0]
        return told
    return {}


def _inspect(files: Sequence[File], reading: Reading) -> dict[str, list[str]]:
    """Options that do not fit a file refuse the job. A broken file does only if all are broken.

    Of many files that start with one line, and have their header in it, one is enough.
    """
    found, refusals, good = [], [], set()
    for file in files:
        with file.open() as stream:
            start = stream.readline(_HEADER_BYTES), tuple(name for name, _ in file.folders)
        if start in good:
            continue
        findings = series.Findings()
        try:
            found.append(series.inspect(file, reading, findings))
        except InputError as error:
            refusals.append(error)
            continue
        guesses = findings.guesses
        header_line = str(guesses.get("header-line", reading.header_line))
        if guesses["input-format"] == "text" and header_line == "1" and start[0].endswith(b"\n"):
            good.add(start)
    if not found:
        raise refusals[0]
    return found[0]
