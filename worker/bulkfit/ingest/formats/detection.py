"""Detect a file's format from its first bytes, find the tables in it, and open one of them.

A file's name plays no part. Readers that need a large library are imported only when they are
used, to keep start-up short.
"""

from __future__ import annotations

from dataclasses import replace

from bulkfit.errors import InputError, MissingExtraError, UsageError
from bulkfit.ingest.formats import archive, delimited, json_records, zarr_stores
from bulkfit.ingest.structure import sections
from bulkfit.ingest.structure.sections import Section
from bulkfit.ingest.table import File, Table, quote_text
from bulkfit.spec import ReadOptions

_FORMAT_BY_MAGIC = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",  # the streaming format
    b"\xd0\xcf\x11\xe0": "xls",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF\r\n\x1a\n": "netcdf",
}
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_MAGIC_BYTES = 8

_WORKBOOK_FORMATS = ("xlsx", "xls", "ods")
_CUBE_FORMATS = ("netcdf", "zarr")
_MAX_LISTED = 10  # the most members that a message names


def list_sources(file: File, options: ReadOptions) -> list[tuple[str | None, str]]:
    """List the sources that a job takes from a file, as pairs of a `File.part` and a name.

    Each table of a zip is a source, and with ``--table all`` so is each table within a text file
    or a sheet. A faulty file is one source, so that reading it will report the fault.
    """
    try:
        members = archive.list_members(file).tables if _is_zip_of_tables(file, options) else [""]
    except InputError:
        return [(None, file.name)]
    if isinstance(options.table, int):
        return [(None, file.name)]

    has_several_members = len(members) > 1
    sources: list[tuple[str | None, str]] = []
    for member in members:
        name = f"{file.name}/{member}" if has_several_members else file.name
        member_file = archive.get_member(file, member) if member else file
        tables = _find_sections(member_file, options) if options.table == "all" else []
        if len(tables) > 1:
            for number, section in enumerate(tables, start=1):
                sources.append((_format_part(section, member), f"{name} (table {number})"))
        else:
            sources.append((_format_part(None, member) if has_several_members else None, name))
    return sources


def _format_part(section: Section | None, member: str) -> str:
    """Format a `File.part`, which jobs store, as ``first-last:member``.

    The lines, the last line or the member of a zip are left out where they do not apply.
    """
    lines = "" if section is None else f"{section.first}-{section.last or ''}"
    return f"{lines}:{member}"


def _parse_part(part: str | None) -> tuple[Section | None, str]:
    """Return the lines and the member that a `File.part` names."""
    lines, _, member = (part or "").partition(":")
    if not lines:
        return None, member
    first, _, last = lines.partition("-")
    return Section(int(first), int(last) if last else None), member


def _find_sections(file: File, options: ReadOptions) -> list[Section]:
    """Return the range of lines of each table in a text file or a sheet.

    The list is empty for other formats, and for a faulty file, whose fault reading will report.
    """
    try:
        format_name = _detect_format(file, options)
        if format_name in _WORKBOOK_FORMATS:
            from bulkfit.ingest.formats.workbook import SheetRowReader

            return list(sections.find_sections(SheetRowReader(file, options, format_name), options))
        if format_name == "text":
            return list(sections.find_sections(delimited.TextRowReader(file, options), options))
    except MissingExtraError:
        raise
    except (InputError, UsageError):
        pass
    return []


def open_table(file: File, options: ReadOptions) -> Table:
    """Open the table that `file.part` or ``--table`` names, or else the file's only table."""
    section, member = _parse_part(file.part)
    format_name = _detect_format(file, options)
    if format_name == "zip":
        return _open_member(file, options, member, section)
    return _open_as(format_name, file, options, section)


def _open_member(file: File, options: ReadOptions, member: str, section: Section | None) -> Table:
    """Open a table in a zip. If `member` is empty, take its only table or follow ``--table``."""
    tables, unread = archive.list_members(file)
    if not member and len(tables) > 1:
        if not isinstance(options.table, int) or options.table > len(tables):
            raise UsageError(f"choose one of its tables with --table N: {_enumerate_names(tables)}")
        member = tables[options.table - 1]
        options = replace(options, table=None)
        unread = []  # the user chose one member, and expects no other to be read
    if not member:
        member = tables[0]
    member_file = archive.get_member(file, member)

    if options.input_format == "zip":
        options = replace(options, input_format=None)
    format_name = _detect_format(member_file, options)
    if format_name == "zip":
        raise InputError(f"its member {quote_text(member)} is a zip too: unpack it")
    table = _open_as(format_name, member_file, options, section)
    if unread and member == tables[0]:  # one note is enough for the whole zip
        names = ", ".join(map(quote_text, unread[:_MAX_LISTED]))
        table.add_note(f"These members of the zip were not read: {names}.")
    # A member can be unpacked only from its start, so it has no splits.
    return replace(table, plan_splits=None, split_blocks=None)


def _enumerate_names(names: list[str]) -> str:
    """List the first few names for a message, as in "1 is 'a.csv', 2 is 'b.csv'"."""
    listed = enumerate(names[:_MAX_LISTED], start=1)
    text = ", ".join(f"{number} is {quote_text(name)}" for number, name in listed)
    return f"{text} and more" if len(names) > _MAX_LISTED else text


def _open_as(format_name: str, file: File, options: ReadOptions, section: Section | None) -> Table:
    """Open a file with the reader for its format."""
    may_have_sections = format_name == "text" or format_name in _WORKBOOK_FORMATS
    if not may_have_sections and options.table not in (None, 1, "all"):
        raise UsageError(f"it has no table {options.table}, but only one: leave out --table")
    match format_name:
        case "parquet":
            from bulkfit.ingest.formats import parquet

            return parquet.open_table(file, options)
        case "arrow":
            from bulkfit.ingest.formats import arrow_ipc

            return arrow_ipc.open_table(file, options)
        case "frame":
            from bulkfit.ingest.formats import frame_table

            assert file.frame is not None
            return frame_table.open_table(file.frame, options)
        case "jsonl":
            return json_records.open_lines(file, options)
        case "json":
            return json_records.open_array(file, options)
        case "xlsx" | "xls" | "ods":
            from bulkfit.ingest.formats import workbook

            return workbook.open_table(file, options, format_name, section)
        case "netcdf" | "zarr":
            from bulkfit.ingest.formats import cube_table

            return cube_table.open_table(file, options, format_name)
        case _:
            return delimited.open_table(file, options, section)


def detect_cube_format(file: File, options: ReadOptions) -> str | None:
    """Return "netcdf" or "zarr" if the file has one of these formats, and else None."""
    format_name = _detect_format(file, options)
    return format_name if format_name in _CUBE_FORMATS else None


def _is_zip_of_tables(file: File, options: ReadOptions) -> bool:
    """Return whether a file is a zip, but neither a workbook nor a Zarr store."""
    with file.open() as stream:
        is_zip = stream.read(4) in _ZIP_MAGIC
    return is_zip and _detect_format(file, options) == "zip"


def _detect_format(file: File, options: ReadOptions) -> str:
    """Return the name of a file's format, which ``--input-format`` overrides.

    A zip of tables is always "zip", because the option then applies to its members.
    """
    if file.frame is not None:
        return "frame"
    with file.open() as stream:
        start = stream.read(_MAGIC_BYTES)
        is_zip = start.startswith(_ZIP_MAGIC)
        if is_zip and zarr_stores.is_zipped_store(stream):
            return options.input_format or "zarr"
    if is_zip:
        names = set(archive.list_names(file))
        if names & {"xl/workbook.xml", "xl/workbook.bin"}:
            return options.input_format or "xlsx"
        if {"content.xml", "mimetype"} <= names:
            return options.input_format or "ods"
        return "zip"
    if options.input_format:
        return options.input_format
    for magic, format_name in _FORMAT_BY_MAGIC.items():
        if start.startswith(magic):
            return format_name
    return json_records.detect_format(file) or "text"
