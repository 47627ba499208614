"""Read many small files that are combined into one table.

Finding a file's structure costs far more than parsing a few hundred rows. So neighbouring files
with the same header line are joined and parsed as one, unless anything in them looks unusual.
"""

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
from bulkfit.ingest.point_rows import PointColumns
from bulkfit.ingest.series import ScanReport, SeriesGroup
from bulkfit.ingest.structure import footer
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions

_DELIMITERS = b",;\t|"


def group_similar(files: Sequence[File]) -> Iterator[list[File]]:
    """Yield lists of neighbouring plain text files that share their folders and first line."""

    def make_group_key(file: File) -> object:
        header = _header_if_plain(file)
        return object() if header is None else (header, file.folders)  # object() equals no other

    return (list(similar) for _, similar in groupby(files, make_group_key))


def _header_if_plain(file: File) -> bytes | None:
    """Return a file's first line, if it is UTF-8 text whose last line looks like a row of data."""
    content = file.content
    if not isinstance(content, bytes) or file.part or b"\0" in content or content.count(b'"') % 2:
        return None
    header = content[: content.find(b"\n") + 1]
    last_line = content[content.rfind(b"\n", 0, -1) + 1 :]
    is_plain = (
        0 < len(header) < len(content)
        and content.count(b"\r") in (0, content.count(b"\r\n"))  # so "\n" counts its lines
        and all(
            last_line.count(mark) == header.count(mark) for mark in _DELIMITERS if mark in header
        )
        and (content.isascii() or content.decode(errors="ignore").encode() == content)
        and not footer.could_be_total(last_line.decode())
    )
    return header if is_plain else None


def read_as_one(
    files: Sequence[File], options: ReadOptions, scratch: Path | None, report: ScanReport
) -> list[SeriesGroup] | None:
    """Parse files from `group_similar` under one header, and return their series.

    Each group gains a column `file`: the position of the file in which the series first appears.
    Returns None if the files hold anything unusual. Each file must then be read by itself.
    """
    if options.layout == "rows" or options.footer_lines or (options.header_line or 1) > 1:
        return None
    contents = [file.content for file in files if isinstance(file.content, bytes)]
    header_size = contents[0].index(b"\n") + 1
    bodies = [content[header_size:].removesuffix(b"\n") + b"\n" for content in contents]
    joined = replace(files[0], content=b"".join([contents[0][:header_size], *bodies]))
    try:
        parsed = [
            (group, np.concatenate(list(group.pieces)))
            for group in series.read_series(joined, options, scratch, report)
        ]
    except (InputError, UsageError):
        return None
    if not _was_plain(parsed, options, report):
        return None

    last_line_numbers = 1 + np.array(list(accumulate(body.count(b"\n") for body in bodies)))
    groups = []
    for group, rows in parsed:
        file = pl.Series("file", last_line_numbers.searchsorted(group.series["place"].to_numpy()))
        groups.append(SeriesGroup(group.series.hstack([file]), group.time_unit, iter([rows])))
    return groups


def _was_plain(
    parsed: list[tuple[SeriesGroup, np.ndarray]], options: ReadOptions, report: ScanReport
) -> bool:
    """Tell whether the joined files were one header line and then nothing but rows of data."""
    guesses = report.guesses
    first_group, _ = parsed[0]
    x_is_date = first_group.time_unit is not None
    return (
        not report.notes
        and guesses["input-format"] == "text"
        and "footer-lines" not in guesses
        and str(guesses.get("header-line", options.header_line)) == "1"
        and first_group.series["place"][0] == 2  # the data starts on line 2
        # A row without an x may be the total at the end of one of the files.
        and not any(PointColumns.from_rows(rows, x_is_date).has_missing_x() for _, rows in parsed)
    )


def regroup(groups: Iterable[SeriesGroup], scratch: Path | None) -> Iterator[SeriesGroup]:
    """Bring together the points of series that continue from one group to another."""
    for time_unit, same_unit_groups in groupby(groups, lambda group: group.time_unit):
        numbering = Numbering()
        new_series = []
        with Grouper(scratch) as grouper:
            for group in same_unit_groups:
                numbers, new_rows = numbering.assign_numbers(
                    keys.normalize_labels(group.series["series"])
                )
                new_series.append(group.series.select("file", "series", "keys")[new_rows])
                rows = np.concatenate(list(group.pieces))
                grouper.add(numbers.repeat(group.series["length"].to_numpy()), rows)
            all_series = pl.concat(new_series, rechunk=True)
            for merged in grouper.read_groups():
                entries = all_series.slice(merged.first, len(merged.lengths))
                yield SeriesGroup(
                    entries.with_columns(length=merged.lengths), time_unit, merged.pieces
                )
