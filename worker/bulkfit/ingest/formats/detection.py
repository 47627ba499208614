"""Tell a file's format from its first bytes, whatever it is called."""

from __future__ import annotations

from bulkfit.errors import InputError
from bulkfit.ingest.formats import delimited, records, zarr_stores
from bulkfit.ingest.table import File, Table
from bulkfit.spec import Reading

_MAGIC = {
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"\xff\xff\xff\xff": "arrow",
    b"PK\x03\x04": "xlsx",
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n"], "netcdf"),
}


def parts(file: File, reading: Reading) -> list[tuple[str | None, str]]:
    """The tables that a job takes from a file, each a source of its own: `File.part` and name."""
    return [(None, file.name)]


def open_table(file: File, reading: Reading) -> Table:
    match reading.input_format or _detect(file, reading):
        case "parquet":
            from bulkfit.ingest.formats import columnar

            return columnar.open_parquet(file, reading)
        case "arrow":
            from bulkfit.ingest.formats import columnar

            return columnar.open_arrow(file, reading)
        case "jsonl":
            return records.open_lines(file, reading)
        case "json":
            return records.open_array(file, reading)
        case "xlsx":
            from bulkfit.ingest.formats import workbook

            return workbook.open_table(file, reading)
        case "netcdf" | "zarr" as kind:
            from bulkfit.ingest.formats import grids

            return grids.open_table(file, reading, kind)
        case _:
            return delimited.open_table(file, reading)


def cube_kind(file: File, reading: Reading) -> str | None:
    kind = reading.input_format or _detect(file, reading)
    return kind if kind in ("netcdf", "zarr") else None


def _detect(file: File, reading: Reading) -> str:
    with file.open() as stream:
        start = stream.read(8)
        if start.startswith(b"PK") and zarr_stores.is_zipped_store(stream):
            return "zarr"
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "it is an old or password-protected workbook: save it as plain xlsx or CSV"
        )
    return records.detect(file) or "text"
