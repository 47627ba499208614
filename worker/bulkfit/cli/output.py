"""Write a command's data where `-o` says, in the format that `--format` or the extension says."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from glob import iglob
from pathlib import Path
from typing import IO, TYPE_CHECKING

from bulkfit.cli.options.output_flags import FORMATS
from bulkfit.errors import UsageError
from bulkfit.render import output_files, terminal_tables
from bulkfit.spec.query import Query

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.query.result_set import ResultSet

_FORMAT_BY_EXTENSION = {f".{name}": name for name in FORMATS if name != "table"} | {
    ".ndjson": "jsonl",
    ".txt": "table",
    ".nc": "netcdf",
}
_BINARY_FORMATS = ("parquet", "xlsx", "netcdf")

# A table on stdout stops after this many. Files and exports are never abridged.
_MAX_PRINTED_FITS = 20
_MAX_PRINTED_ROWS = 50


@dataclass(frozen=True)
class OutputTarget:
    """The destination and format of a command's data."""

    format: str  # one of FORMATS
    path: Path | None  # None for stdout

    @classmethod
    def from_options(cls, format_: str | None, path: Path | None) -> OutputTarget:
        """Check the values of `--format` and `-o`. A command does this before any other work."""
        if path is None or str(path) == "-":
            if format_ in _BINARY_FORMATS and sys.stdout.isatty():
                raise UsageError(f"{format_} is binary: give -o FILE.{format_}, or redirect it")
            return cls(format_ or "table", None)
        output_files.check_output_path(path)
        format_ = format_ or _FORMAT_BY_EXTENSION.get(path.suffix.lower())
        if not format_:
            raise UsageError(
                f"cannot tell the format of {path}: give --format, or end it in "
                + " ".join(_FORMAT_BY_EXTENSION)
            )
        return cls(format_, path)

    def check_is_not_input(self, inputs: Iterable[str]) -> None:
        """Raise UsageError if the output would overwrite one of these files or globs."""
        if self.path is None or not self.path.exists():
            return
        for pattern in inputs:
            names = (pattern, *iglob(pattern, recursive=True))  # noqa: PTH207
            if any(Path(name).exists() and self.path.samefile(name) for name in names):
                raise UsageError(f"-o {self.path} would overwrite an input: choose another name")

    def write_fits(
        self, result_set: ResultSet, query: Query | None = None, columns: Sequence[str] = ()
    ) -> None:
        """Write the fits that a query selects. `columns` replaces the default fields."""
        from bulkfit.render import exports
        from bulkfit.results.figures import summaries

        query = query or Query()
        if self.format == "table":
            max_rows = None if self.path else _MAX_PRINTED_FITS
            self._write_text(summaries.format_fits(result_set, query, columns or None, max_rows))
        elif self.format == "netcdf":
            if columns:
                raise UsageError("NetCDF has a variable for every field: leave out --columns")
            self._write_netcdf(result_set, query)
        else:
            is_flat = self.format in exports.FLAT_FORMATS
            self.export(result_set.iter_results(query, is_flat, columns or None))

    def write_rows(
        self,
        batches: Iterable[pl.DataFrame],
        formatter: Callable[[pl.DataFrame, bool], str] = terminal_tables.format_table,
    ) -> None:
        """Write rows that are not fits, such as predictions.

        For the format "table", `formatter` gets the rows to show and whether they are all of them.
        """
        import polars as pl

        if self.format != "table":
            self.export(batches)
            return
        max_rows = sys.maxsize if self.path else _MAX_PRINTED_ROWS
        first_batches = []
        for batch in batches:
            first_batches.append(batch)
            if sum(map(len, first_batches)) > max_rows:
                break
        rows = pl.concat(first_batches)
        self._write_text(formatter(rows[:max_rows], len(rows) <= max_rows))

    def export(self, batches: Iterable[pl.DataFrame]) -> None:
        """Write batches of rows as they come, in a format other than "table"."""
        from bulkfit.render import exports

        if self.format == "netcdf":
            raise UsageError("NetCDF holds fits on a grid, not rows: choose Parquet or CSV")
        with self._open_stream() as stream:
            exports.write_batches(batches, self.format, stream)

    def _write_netcdf(self, result_set: ResultSet, query: Query) -> None:
        """Write fits as NetCDF, by way of a file in a scratch folder."""
        from bulkfit.results.figures import netcdf_export

        with ExitStack() as stack:
            # The folder comes first: while the output is open, any OSError is blamed on it.
            try:
                folder = stack.enter_context(result_set.provider.scratch())
            except OSError as error:
                raise output_files.build_write_error(
                    error.filename or "a scratch folder", error
                ) from None
            with self._open_stream() as stream:
                netcdf_export.write_netcdf(result_set, query, stream, Path(folder))

    def _write_text(self, text: str) -> None:
        """Write text and a newline: to a file in UTF-8, or to stdout in its own encoding."""
        if self.path is None:
            print(text)
        else:
            with self._open_stream() as stream:
                stream.write(f"{text}\n".encode())

    @contextmanager
    def _open_stream(self) -> Iterator[IO[bytes]]:
        """Open the destination for bytes. A file appears only if the block succeeds."""
        if self.path is None:
            yield sys.stdout.buffer
        else:
            with output_files.write_atomically(self.path) as stream:
                yield stream
