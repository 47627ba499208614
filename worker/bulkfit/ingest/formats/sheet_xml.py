"""Read from the XML of an xlsx or ods workbook what the calamine library does not report.

That is a sheet's size before it is loaded, the formulas that were never calculated, and in ods the
merged cells.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from bulkfit.errors import InputError
from bulkfit.ingest import limits

# A cell of xlsx that has content. The groups are its column's letters and its row.
_FILLED_CELL = re.compile(rb'r="([A-Z]{1,3})([0-9]{1,8})"[^<>/]*><')
# A cell with a formula. The further groups are its other attributes and the stored result.
_FORMULA_CELL = re.compile(
    rb'r="([A-Z]{1,3})([0-9]{1,8})"([^<>/]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[\w:]+>)\s*'
    rb"(?:<(?:\w+:)?v>([^<]*)<|<(?:\w+:)?v ?/>|</)"
)
_PIECE_BYTES = 1 << 20
_OVERLAP_BYTES = 10_000  # the end of each piece is searched again, as a cell may span two pieces


class MergedRange(NamedTuple):
    """The first and last row and column that a merged cell covers, counted from 0."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class SheetDetails:
    """What the XML shows of one sheet."""

    # For each column, counted from 0: the rows, counted from 1, whose formula has no result.
    uncalculated_rows: dict[int, list[int]] = field(default_factory=dict)
    merged_ranges: list[MergedRange] = field(default_factory=list)  # only ods files fill this in


def inspect_sheets(stream: IO[bytes]) -> dict[str, SheetDetails]:
    """Return the details of each sheet by its name, and refuse a workbook that is too large.

    An xls file gives no details. It is not XML, and its format keeps it small.
    """
    if stream.read(2) != b"PK":
        return {}
    with zipfile.ZipFile(stream) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise make_size_error()
        if "content.xml" in archive.namelist():
            with archive.open("content.xml") as content:
                return _OdsInspector().inspect(content)
        return _inspect_xlsx(archive)


def make_size_error() -> InputError:
    """Return the refusal of a workbook that is too large to hold in memory."""
    return InputError(
        f"it unpacks to more than the limit of {limits.WORKBOOK_BYTES >> 30} GiB, or a sheet "
        f"spans more than {limits.WORKBOOK_CELLS:,} cells: save the table as CSV"
    )


def _inspect_xlsx(archive: zipfile.ZipFile) -> dict[str, SheetDetails]:
    """Return the details of each sheet of an xlsx workbook."""
    members = archive.namelist()
    sheet_names: dict[str, str] = {}
    needs_recalculation = False
    if "xl/workbook.xml" in members:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        sheet_names = _read_sheet_names(archive, book)
        if (settings := book.find("{*}calcPr")) is not None:
            needs_recalculation = settings.get("fullCalcOnLoad") in ("1", "true")
    details = {}
    for member in members:
        if re.search(r"worksheets/[^/]+\.xml$", member) or member in sheet_names:
            with archive.open(member) as xml:
                name = sheet_names.get(member, member)
                details[name] = _inspect_xlsx_sheet(xml, needs_recalculation)
    return details


def _read_sheet_names(archive: zipfile.ZipFile, book: ElementTree.Element) -> dict[str, str]:
    """Return each sheet's name, by the path of its member in the zip."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    return {
        paths[link_id].lstrip("/"): sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for attribute, link_id in sheet.items()
        if attribute.endswith("}id") and link_id in paths
    }


def _inspect_xlsx_sheet(xml: IO[bytes], needs_recalculation: bool) -> SheetDetails:
    """Find the uncalculated formulas of a sheet, and refuse a sheet that spans too many cells.

    `needs_recalculation` says whether the workbook asks to be recalculated when it is opened.
    """
    width = height = 0
    formulas = _FormulaResults(needs_recalculation)
    overlap = b""
    while piece := xml.read(_PIECE_BYTES):
        text = overlap + piece
        if cells := _FILLED_CELL.findall(text):
            last_column = max({letters for letters, _ in cells}, key=lambda key: (len(key), key))
            _, last_row = cells[-1]
            width, height = max(width, _parse_column(last_column) + 1), max(height, int(last_row))
        if width * height > limits.WORKBOOK_CELLS:
            raise make_size_error()
        if b"<f" in text or b":f" in text:
            formulas.add_cells(text)
        overlap = piece[-_OVERLAP_BYTES:]
    return SheetDetails(formulas.find_uncalculated_rows())


class _FormulaResults:
    """Collects the stored results of an xlsx sheet's formulas, by their column's letters.

    A library that writes formulas but cannot calculate them either leaves the result out, or
    writes 0 for each and asks for recalculation.
    """

    def __init__(self, needs_recalculation: bool) -> None:
        self._is_zero_suspect = needs_recalculation
        self._empty_rows: defaultdict[bytes, list[int]] = defaultdict(list)
        self._zero_rows: defaultdict[bytes, list[int]] = defaultdict(list)
        self._calculated_columns: set[bytes] = set()

    def add_cells(self, xml: bytes) -> None:
        """Record the result of each formula in a piece of XML."""
        for letters, row, attributes, result in _FORMULA_CELL.findall(xml):
            if result == b"0" and self._is_zero_suspect:
                self._zero_rows[letters].append(int(row))
            elif result:
                self._calculated_columns.add(letters)
            elif b't="str"' not in attributes:  # empty text is a true result
                self._empty_rows[letters].append(int(row))

    def find_uncalculated_rows(self) -> dict[int, list[int]]:
        """Return the rows with no result, by column. Zeros count if the column has nothing else."""
        rows = dict(self._empty_rows)
        for letters in self._zero_rows.keys() - self._calculated_columns:
            rows[letters] = rows.get(letters, []) + self._zero_rows[letters]
        return {_parse_column(letters): numbers for letters, numbers in rows.items()}


def _parse_column(letters: bytes) -> int:
    """Return the index of the column with these letters: 0 for A, and 26 for AA."""
    number = 0
    for code in letters:
        number = 26 * number + code - ord("A") + 1
    return number - 1


class _OdsInspector:
    """Follows the rows and cells of an ods file, where one XML element may repeat many times."""

    def __init__(self) -> None:
        self._sheets: dict[str, SheetDetails] = {}
        self._sheet = SheetDetails()  # the sheet that is being parsed
        self._row = 0  # the index of the first row that the current row element covers
        self._row_count = 0  # how many rows that element covers
        self._column = 0  # the index of the next cell
        self._width = 0  # the number of columns up to the last filled cell so far

    def inspect(self, content: IO[bytes]) -> dict[str, SheetDetails]:
        """Parse content.xml, and return the details of each sheet by its name."""
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start_element
        parser.ParseFile(content)
        return self._sheets

    def _start_element(self, tag: str, attributes: dict[str, str]) -> None:
        """Move on to the next sheet, row or cell."""
        if tag == "table:table":
            self._sheet = self._sheets[attributes.get("table:name", "")] = SheetDetails()
            self._row = self._row_count = self._width = 0
        elif tag == "table:table-row":
            self._row += self._row_count
            self._row_count = _read_count(attributes, "rows-repeated")
            self._column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self._add_cell(attributes)

    def _add_cell(self, attributes: dict[str, str]) -> None:
        """Check the sheet's size, and record a cell that is uncalculated or merged."""
        row, column = self._row, self._column
        self._column += _read_count(attributes, "columns-repeated")
        has_value = any(name.startswith("office:") for name in attributes)
        has_formula = "table:formula" in attributes
        if has_value or has_formula:
            self._width = max(self._width, self._column)
            if self._width * (row + self._row_count) > limits.WORKBOOK_CELLS:
                raise make_size_error()
        if has_formula and not has_value and "table:style-name" not in attributes:
            self._sheet.uncalculated_rows.setdefault(column, []).append(row + 1)
        height = _read_count(attributes, "rows-spanned")
        width = _read_count(attributes, "columns-spanned")
        if height > 1 or width > 1:
            merged = MergedRange(row, column, row + height - 1, column + width - 1)
            self._sheet.merged_ranges.append(merged)


def _read_count(attributes: dict[str, str], name: str) -> int:
    """Return an ods attribute such as ``table:number-rows-repeated``, which is at least 1."""
    return max(1, int(attributes.get(f"table:number-{name}", 1)))
