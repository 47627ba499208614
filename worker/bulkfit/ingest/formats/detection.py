"""Tell a file's format from its first bytes, whatever it is called, and find the tables in it."""

from __future__ import annotations

from dataclasses import replace

from bulkfit.errors import InputError, MissingExtraError, UsageError
from bulkfit.ingest.formats import archive, delimited, records, zarr_stores
from bulkfit.ingest.structure import sections
from bulkfit.ingest.structure.sections import Section
from bulkfit.ingest.table import File, Table, shown
from bulkfit.spec import ReadOptions

_MAGIC = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"\xd0\xcf\x11\xe0": "xls",
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n"], "netcdf"),
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_WORKBOOKS = ("xlsx", "xls", "ods")
_LISTED = 10


def parts(file: File, read_options: ReadOptions) -> list[tuple[str | None, str]]:
    """The tables that a job takes from a file, each a source of its own: `File.part` and name.

    A part is ``first-last:member``, with the lines or the member of a zip left out where they do
    not matter. A file with a fault is one part, so that reading it will tell the fault.
    """
    try:
        members = archive.members(file)[0] if _is_archive(file, read_options) else [""]
    except InputError:
        return [(None, file.name)]
    if isinstance(read_options.table, int):
        return [(None, file.name)]
    found: list[tuple[str | None, str]] = []
    for member in members:
        name = f"{file.name}/{member}" if len(members) > 1 else file.name
        inner = archive.member(file, member) if member else file
        lines = _sections(inner, read_options) if read_options.table == "all" else []
        found += [
            (f"{first}-{last or ''}:{member}", f"{name} (table {number})")
            for number, (first, last, _) in enumerate(lines, start=1)
        ] or [(f":{member}" if len(members) > 1 else None, name)]
    return found


def _sections(file: File, read_options: ReadOptions) -> list[Section]:
    """Nothing, unless there are several."""
    try:
        kind = _format(file, read_options)
        if kind in _WORKBOOKS:
            from bulkfit.ingest.formats.workbook import SheetGrid

            found = list(sections.of(SheetGrid(file, read_options, kind), read_options))
        else:
            found = (
                list(sections.of(delimited.TextGrid(file, read_options), read_options))
                if kind == "text"
                else []
            )
    except MissingExtraError:
        raise
    except (InputError, UsageError):
        return []
    return found if len(found) > 1 else []


def open_table(file: File, read_options: ReadOptions) -> Table:
    lines, _, member = (file.part or "").partition(":")
    first, _, last = lines.partition("-")
    section = Section(int(first), int(last) if last else None) if lines else None
    if (kind := _format(file, read_options)) != "zip":
        return _open(file, read_options, kind, section)

    members, others = archive.members(file)
    if not member and len(members) > 1:
        if not isinstance(read_options.table, int) or read_options.table > len(members):
            raise UsageError(f"choose one of its tables with --table N: {_listing(members)}")
        member, read_options = members[read_options.table - 1], replace(read_options, table=None)
        others = []
    inner = archive.member(file, member := member or members[0])
    read_options = (
        replace(read_options, input_format=None)
        if read_options.input_format == "zip"
        else read_options
    )
    if (kind := _format(inner, read_options)) == "zip":
        raise InputError(f"its member {shown(member)} is a zip too: unpack it")
    table = _open(inner, read_options, kind, section)
    if others and member == members[0]:
        table.note(
            f"These members of the zip were not read: {', '.join(map(shown, others[:_LISTED]))}."
        )
    return replace(table, splits=None, stretch=None)


def _listing(members: list[str]) -> str:
    listed = (
        f"{number} is {shown(name)}" for number, name in enumerate(members[:_LISTED], start=1)
    )
    return ", ".join(listed) + " and more" * (len(members) > _LISTED)


def _open(file: File, read_options: ReadOptions, kind: str, section: Section | None) -> Table:
    if kind != "text" and kind not in _WORKBOOKS and read_options.table not in (None, 1, "all"):
        raise UsageError(f"it has no table {read_options.table}, but only one: leave out --table")
    match kind:
        case "parquet" | "arrow":
            from bulkfit.ingest.formats import columnar

            opener = columnar.open_parquet if kind == "parquet" else columnar.open_arrow
            return opener(file, read_options)
        case "frame":
            from bulkfit.ingest.formats import in_memory

            assert file.frame is not None
            return in_memory.open_table(file.frame, read_options)
        case "jsonl":
            return records.open_lines(file, read_options)
        case "json":
            return records.open_array(file, read_options)
        case "xlsx" | "xls" | "ods":
            from bulkfit.ingest.formats import workbook

            return workbook.open_table(file, read_options, kind, section)
        case "netcdf" | "zarr":
            from bulkfit.ingest.formats import grids

            return grids.open_table(file, read_options, kind)
        case _:
            return delimited.open_table(file, read_options, section)


def cube_kind(file: File, read_options: ReadOptions) -> str | None:
    kind = _format(file, read_options)
    return kind if kind in ("netcdf", "zarr") else None


def _is_archive(file: File, read_options: ReadOptions) -> bool:
    with file.open() as stream:
        is_zipped = stream.read(4) in _ZIP
    return is_zipped and _format(file, read_options) == "zip"


def _format(file: File, read_options: ReadOptions) -> str:
    """In a zip of tables, --input-format speaks of the members."""
    if file.frame is not None:
        return "frame"
    with file.open() as stream:
        start = stream.read(8)
        if start.startswith(_ZIP) and zarr_stores.is_zipped_store(stream):
            return read_options.input_format or "zarr"
    if start.startswith(_ZIP):
        names = set(archive.names(file))
        if names & {"xl/workbook.xml", "xl/workbook.bin"}:
            return read_options.input_format or "xlsx"
        return (
            (read_options.input_format or "ods") if {"content.xml", "mimetype"} <= names else "zip"
        )
    by_magic = (name for magic, name in _MAGIC.items() if start.startswith(magic))
    return read_options.input_format or next(by_magic, None) or records.detect(file) or "text"
