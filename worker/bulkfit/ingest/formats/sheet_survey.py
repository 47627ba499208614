"""What a workbook's XML shows and its reader does not: how vast a sheet is, before it is loaded,
which formulas were never calculated, and in ods which cells are merged."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat

from bulkfit.errors import InputError
from bulkfit.ingest import limits

_FILLED = re.compile(rb'r="([A-Z]{1,3})([0-9]{1,8})"[^<>/]*><')
_FORMULA = re.compile(
    rb'r="([A-Z]{1,3})([0-9]{1,8})"([^<>/]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*'
    rb"(?:<(?:\w+:)?v>([^<]*)<|<(?:\w+:)?v ?/>|</)"
)


@dataclass
class Survey:
    uncalculated: dict[int, list[int]] = field(default_factory=dict)  # rows, from 1, by column
    merged: list[tuple[tuple[int, int], tuple[int, int]]] = field(default_factory=list)


def too_large() -> InputError:
    return InputError(
        f"it unpacks to more than the limit of {limits.WORKBOOK_BYTES >> 30} GiB, or a sheet "
        f"spans more than {limits.WORKBOOK_CELLS:,} cells: save the table as CSV"
    )


def of(stream: IO[bytes]) -> dict[str, Survey]:
    """By the name of the sheet. An xls is not XML, and its format keeps it small."""
    if stream.read(2) != b"PK":
        return {}
    with zipfile.ZipFile(stream) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise too_large()
        names = archive.namelist()
        if "content.xml" in names:
            with archive.open("content.xml") as content:
                return _OpenDocument().read(content)
        titles, distrusts = _workbook(archive) if "xl/workbook.xml" in names else ({}, False)
        found = {}
        for name in names:
            if re.search(r"worksheets/[^/]+\.xml$", name) or name in titles:
                with archive.open(name) as sheet:
                    found[titles.get(name, name)] = _worksheet(sheet, distrusts)
        return found


def _workbook(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """The title of each sheet's member, and whether the writer asks for all to be recalculated."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {it.get("Id"): posixpath.join("/xl", it.get("Target", "")) for it in links}
    titles = {
        targets[value].lstrip("/"): sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }
    settings = book.find("{*}calcPr")
    return titles, settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")


def _column(letters: bytes) -> int:
    return sum((code - 64) * int(26**k) for k, code in enumerate(reversed(letters))) - 1


def _worksheet(sheet: IO[bytes], distrusts: bool) -> Survey:
    """A library that cannot calculate leaves a formula's value out, or writes 0 for every one."""
    width = height = 0
    empty, zeros = defaultdict[bytes, list[int]](list), defaultdict[bytes, list[int]](list)
    calculated, rest = set(), b""
    while piece := sheet.read(1 << 20):
        text = rest + piece
        if cells := _FILLED.findall(text):
            widest = max({letters for letters, _ in cells}, key=lambda it: (len(it), it))
            width, height = max(width, _column(widest) + 1), max(height, int(cells[-1][1]))
        if width * height > limits.WORKBOOK_CELLS:
            raise too_large()
        if b"<f" in text or b":f" in text:
            for letters, row, attributes, value in _FORMULA.findall(text):
                if value == b"0" and distrusts:
                    zeros[letters].append(int(row))
                elif value:
                    calculated.add(letters)
                elif b't="str"' not in attributes:
                    empty[letters].append(int(row))
        rest = piece[-10_000:]
    for letters in zeros.keys() - calculated:
        empty[letters] += zeros[letters]
    return Survey({_column(letters): rows for letters, rows in empty.items()})


class _OpenDocument:
    """Follows the cells of an ods, where one element may stand for any number of them."""

    def __init__(self) -> None:
        self._found: dict[str, Survey] = {}
        self._survey = Survey()
        self._row = self._rows = self._column = self._width = 0

    def read(self, content: IO[bytes]) -> dict[str, Survey]:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.ParseFile(content)
        return self._found

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def count(name: str) -> int:
            return max(1, int(attributes.get(f"table:number-{name}", 1)))

        if tag == "table:table":
            self._survey = self._found[attributes.get("table:name", "")] = Survey()
            self._row = self._rows = self._width = 0
        elif tag == "table:table-row":
            self._row, self._rows, self._column = self._row + self._rows, count("rows-repeated"), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            row, column = self._row, self._column
            self._column += count("columns-repeated")
            is_filled = any(name.startswith("office:") for name in attributes)
            if is_filled or "table:formula" in attributes:
                self._width = max(self._width, self._column)
                if self._width * (row + self._rows) > limits.WORKBOOK_CELLS:
                    raise too_large()
            if (
                "table:formula" in attributes
                and not is_filled
                and "table:style-name" not in attributes
            ):
                self._survey.uncalculated.setdefault(column, []).append(row + 1)
            down, across = count("rows-spanned"), count("columns-spanned")
            if down > 1 or across > 1:
                self._survey.merged.append(((row, column), (row + down - 1, column + across - 1)))
