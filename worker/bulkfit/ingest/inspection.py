"""Look at the start of a job's files before the job is accepted.

This finds the tables in the files, settles the options whose meaning depends on them, and raises
UsageError for options that cannot work, so that such a job never exists.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from bulkfit.errors import InputError
from bulkfit.ingest import folders, series
from bulkfit.ingest.columns.column_finder import ColumnFinder
from bulkfit.ingest.columns.selection import ColumnSelection, select_columns
from bulkfit.ingest.formats import detection
from bulkfit.ingest.naming import make_unique
from bulkfit.ingest.table import File, Table
from bulkfit.ingest.values import dates, durations
from bulkfit.solvers.preparation import parse_x_ranges
from bulkfit.spec import ReadOptions, Spec
from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.model import WEIGHT_FORMULAS
from bulkfit.spec.read_overrides import ReadOverrides

_MAX_FIRST_LINE_BYTES = 4096


@dataclass(frozen=True)
class Inspection:
    """What the start of a job's files shows."""

    files: list[File]  # a File for each table, so a workbook or a zip may have several
    spec: Spec  # the job's options, including those that the files settle
    roles: ColumnRoles  # the columns that were selected in the first readable file
    read_overrides: ReadOverrides  # extra options for reading every file


def inspect_files(files: Sequence[File], spec: Spec) -> Inspection:
    """Check files against a job's options, and return what the job must know about the files."""
    dates.check_date_options(spec.read_options)
    files = list_tables(files, spec.read_options)
    spec = _settle_weight_and_ranges(spec, files)
    options = spec.read_options
    if not options.combine and _groups_by_folder(files, options):
        options = replace(options, combine=True)
        spec = replace(spec, read_options=options)
    overrides = _name_columns_as_in_first(files, options) if options.combine else ReadOverrides()
    return Inspection(files, spec, _check_headers(files, overrides.apply_to(options)), overrides)


def list_tables(files: Sequence[File], options: ReadOptions) -> list[File]:
    """Return a file for each table in these files, each with a name of its own."""
    tables = []
    for file in files:
        try:
            sources = detection.list_sources(file, options)
        except InputError:  # its scan will refuse this file, and the other files go on
            sources = [(None, file.name)]
        for part, name in sources:
            tables.append(file if part is None else replace(file, part=part, name=name))
    if len({table.name for table in tables}) == len(tables):
        return tables
    names = make_unique(table.name for table in tables)
    return [replace(table, name=name) for table, name in zip(tables, names, strict=True)]


def _settle_weight_and_ranges(spec: Spec, files: Iterable[File]) -> Spec:
    """Decide whether --weight is a column or a formula, and check --x-range against x's type.

    The first file that can be read decides.
    """
    weight = spec.read_options.weight or ""
    formula = weight.replace(" ", "").replace("²", "^2").replace("**", "^").lower()
    if formula not in WEIGHT_FORMULAS and not spec.model.x_range:
        return spec
    fallback_spec = spec  # the result if no column has the name that --weight gives
    if formula in WEIGHT_FORMULAS:
        model = replace(spec.model, weight_formula=formula)
        fallback_spec = Spec(model, replace(spec.read_options, weight=None))
    for file in files:
        with suppress(InputError), series.name_file_in_errors(file):
            table = series.open_source(file, fallback_spec.read_options)
            is_column = weight and ColumnFinder(table).find_matches(weight)
            return _settle_ranges(spec if is_column else fallback_spec, table)
    return fallback_spec


def _settle_ranges(spec: Spec, table: Table) -> Spec:
    """Check the ends of --x-range, and turn those that are durations into numbers."""
    options = spec.read_options
    selection = select_columns(table, options)
    if selection.is_duration:
        x_range = durations.rewrite_range_ends(spec.model.x_range, options.time_unit or "d")
        spec = replace(spec, model=replace(spec.model, x_range=x_range))

    def to_seconds(end: str) -> float:
        return float(dates.parse_date_option(end, options, "--x-range").seconds[0])

    parse_x_ranges("--x-range", spec.model.x_range, to_seconds if selection.is_dated else None)
    return spec


def _groups_by_folder(files: Sequence[File], options: ReadOptions) -> bool:
    """Tell whether --by names a `name=value` folder, which implies --combine."""
    for file in files:
        if file.folders:
            with suppress(InputError), series.name_file_in_errors(file):
                own_column_count = len(folders.open_without_folder_columns(file, options).columns)
                selection = select_columns(series.open_source(file, options), options)
                return any(index >= own_column_count for index in selection.by)
    return False


def _name_columns_as_in_first(files: Sequence[File], options: ReadOptions) -> ReadOverrides:
    """Return the names of the columns that the options choose in the first of combined files.

    The other files are then matched by these names, even where the options gave positions or
    left the choice to a guess. Files without a header are matched by position.
    """
    with suppress(InputError), series.name_file_in_errors(files[0]):
        table = series.open_source(files[0], options)
        if len(files) == 1 or _header_line(table, options) == "0":
            return ReadOverrides()
        selection = select_columns(table, options)
        finder = ColumnFinder(table)

        def names(indices: Sequence[int]) -> tuple[str, ...] | None:
            """Return the columns' names, or None unless each name matches only its column."""
            column_names = tuple(finder.column_names[index] for index in indices)
            are_unique = all(
                finder.find_matches(finder.column_names[index]) == [index] for index in indices
            )
            return column_names if column_names and are_unique else None

        def name(index: int | None) -> str | None:
            return None if index is None or not names([index]) else finder.column_names[index]

        return ReadOverrides(
            x=name(selection.x),
            y=names(selection.ys) if options.layout == "long" or options.y else None,
            by=names(selection.by),
            weight=name(selection.w) if options.sigma is None else None,
            sigma=name(selection.w) if options.sigma is not None else None,
        )
    return ReadOverrides()


def _check_headers(files: Sequence[File], options: ReadOptions) -> ColumnRoles:
    """Check that the options fit every file, and return the first readable file's columns.

    InputError is raised only if no file can be read. Among text files whose first line is the same
    header, only the first file is analysed.
    """
    roles = first_refusal = None
    known_headers = set()
    for file in files:
        with file.open() as stream:
            first_line = stream.readline(_MAX_FIRST_LINE_BYTES)
        header = first_line, tuple(name for name, _ in file.folders)
        if header in known_headers:
            continue
        try:
            with series.name_file_in_errors(file):
                table = series.open_source(file, options)
                selection = select_columns(table, options)
        except InputError as refusal:
            if first_refusal is None:
                first_refusal = refusal
            continue
        if roles is None:
            roles = _name_roles(selection, options)
        is_text = table.guesses["input-format"] == "text"
        if is_text and _header_line(table, options) == "1" and first_line.endswith(b"\n"):
            known_headers.add(header)
    if roles is None:
        assert first_refusal is not None
        raise first_refusal
    return roles


def _header_line(table: Table, options: ReadOptions) -> str:
    """Return the number of a table's header line, as guessed or given. "0" means none."""
    return str(table.guesses.get("header-line", options.header_line))


def _name_roles(selection: ColumnSelection, options: ReadOptions) -> ColumnRoles:
    """Return the names of the selected columns."""

    def name(index: int | None) -> str | None:
        return None if index is None else selection.column_names[index]

    def names(indices: Iterable[int]) -> tuple[str, ...]:
        return tuple(selection.column_names[index] for index in indices)

    x_of_y = zip(names(selection.ys), names(selection.xs), strict=True) if selection.xs else ()
    return ColumnRoles(
        x=name(selection.x),
        y=names(selection.ys) if options.layout == "long" else (),
        by=names(selection.by),
        weight=name(selection.w),
        time=name(selection.time),
        x_of_y=dict(x_of_y),
        duration_unit=(options.time_unit or "d") if selection.is_duration else None,
    )
