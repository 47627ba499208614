"""Small files that are one table. Judging a file costs far more than parsing a few hundred rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from pathlib import Path

import numpy as np
import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import series
from bulkfit.ingest.columns import keys
from bulkfit.ingest.grouping import Grouper
from bulkfit.ingest.numbering import Numbering
from bulkfit.ingest.series import ScanReport, SeriesGroup
from bulkfit.ingest.structure import footer
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions


def alike(files: Sequence[File]) -> Iterator[list[File]]:
    """Neighbours that lie in the same folders and start with the same line."""
    return (list(some) for _, some in groupby(files, lambda it: (_header(it), it.folders)))


def _header(file: File) -> object:
    """The first line of a file whose lines can be counted, and whose last is like the first."""
    content = file.content
    if not isinstance(content, bytes) or file.part or b"\0" in content or content.count(b'"') % 2:
        return object()
    header, last = content[: content.find(b"\n") + 1], content[content.rfind(b"\n", 0, -1) + 1 :]
    is_plain = (
        0 < len(header) < len(content)
        and content.count(b"\r") in (0, content.count(b"\r\n"))
        and all(last.count(mark) == header.count(mark) for mark in b",;\t|" if mark in header)
        and (content.isascii() or content.decode(errors="ignore").encode() == content)
        and not footer.could_be_total(last.decode())
    )
    return header if is_plain else object()


def read(
    files: Sequence[File], read_options: ReadOptions, scratch: Path | None, findings: ScanReport
) -> list[SeriesGroup] | None:
    """Read the rows of files that are `alike` under one header, with the `file` of each series.

    None means that something in them takes judging, which each file then needs for itself.
    """
    if (
        read_options.layout == "rows"
        or read_options.footer_lines
        or (read_options.header_line or 1) > 1
    ):
        return None
    contents = [it.content for it in files if isinstance(it.content, bytes)]
    skip = contents[0].index(b"\n") + 1
    bodies = [it[skip:] if it.endswith(b"\n") else it[skip:] + b"\n" for it in contents]
    joined = replace(files[0], content=b"".join([contents[0][:skip], *bodies]))
    try:
        parts = [
            (part, np.concatenate(list(part.pieces)))
            for part in series.read(joined, read_options, scratch, findings)
        ]
    except (InputError, UsageError):
        return None
    ends = np.array(list(accumulate(body.count(b"\n") for body in bodies))) + 1
    guesses = findings.guesses
    if (
        findings.notes
        or guesses["input-format"] != "text"
        or "footer-lines" in guesses
        or str(guesses.get("header-line", read_options.header_line)) != "1"
        or parts[0][0].series["place"][0] != 2
        or any(np.isnan(records[:, 0]).any() for _, records in parts)  # such as a file's total
    ):
        return None
    found = []
    for part, records in parts:
        file = pl.Series("file", ends.searchsorted(part.series["place"].to_numpy()))
        found.append(SeriesGroup(part.series.hstack([file]), part.time_unit, iter([records])))
    return found


def regrouped(parts: Iterable[SeriesGroup], scratch: Path | None) -> Iterator[SeriesGroup]:
    """Bring together the series that continue from part to part."""
    for unit, some in groupby(parts, lambda part: part.time_unit):
        numbering, found = Numbering(), []
        with Grouper(scratch) as grouper:
            for part in some:
                numbers, new = numbering.number(keys.identity(part.series["series"]))
                found.append(part.series.select("file", "series", "keys")[new])
                records = np.concatenate(list(part.pieces))
                grouper.add(numbers.repeat(part.series["length"].to_numpy()), records)
            table = pl.concat(found, rechunk=True)
            for group in grouper.groups():
                entries = table.slice(group.first, len(group.lengths))
                yield SeriesGroup(entries.with_columns(length=group.lengths), unit, group.pieces)
