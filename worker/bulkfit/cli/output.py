"""Where a command's data goes, and in which format."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from glob import iglob
from pathlib import Path
from typing import IO, TYPE_CHECKING

from bulkfit.cli.output_options import FORMATS
from bulkfit.errors import UsageError
from bulkfit.render import files, terminal_tables
from bulkfit.spec.query import Query

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.results.query.result_set import ResultSet

_EXTENSIONS = {f".{name}": name for name in FORMATS[1:]} | {
    ".ndjson": "jsonl",
    ".txt": "table",
    ".nc": "netcdf",
}
_FIRST_ROWS = 50


@dataclass(frozen=True)
class Output:
    format: str
    path: Path | None

    @classmethod
    def of(cls, format_: str | None, path: Path | None) -> Output:
        if path is None or str(path) == "-":
            if format_ in ("parquet", "xlsx", "netcdf") and sys.stdout.isatty():
                raise UsageError(f"{format_} is binary: give -o FILE.{format_}, or redirect it")
            return cls(format_ or "table", None)
        files.check_target(path)
        if not (format_ := format_ or _EXTENSIONS.get(path.suffix.lower())):
            raise UsageError(
                f"cannot tell the format of {path}: give --format, or end it in "
                + " ".join(_EXTENSIONS)
            )
        return cls(format_, path)

    def spare(self, inputs: Iterable[str]) -> None:
        """Refuse to write over one of these files or globs."""
        if self.path and self.path.exists():
            named = (it for name in inputs for it in (name, *iglob(name, recursive=True)))  # noqa: PTH207
            if any(Path(it).exists() and self.path.samefile(it) for it in named):
                raise UsageError(f"-o {self.path} would overwrite an input: choose another name")

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes]]:
        if self.path is None:
            yield sys.stdout.buffer
        else:
            with files.writing(self.path) as stream:
                yield stream

    def text(self, text: str) -> None:
        if self.path is None:
            print(text)
        else:
            with self._stream() as stream:
                stream.write(f"{text}\n".encode())

    def export(self, batches: Iterable[pl.DataFrame]) -> None:
        from bulkfit.render import exports

        if self.format == "netcdf":
            raise UsageError("NetCDF holds fits on a grid, not rows: choose Parquet or CSV")
        with self._stream() as stream:
            exports.write(batches, self.format, stream)

    def rows(
        self,
        batches: Iterable[pl.DataFrame],
        table: Callable[[pl.DataFrame, bool], str] = terminal_tables.table,
    ) -> None:
        """Any rows. A `table` is told whether it has them all, which in a file it does."""
        import polars as pl

        if self.format != "table":
            self.export(batches)
            return
        most, first = sys.maxsize if self.path else _FIRST_ROWS, []
        for batch in batches:
            first.append(batch)
            if sum(map(len, first)) > most:
                break
        rows = pl.concat(first)
        self.text(table(rows[:most], len(rows) <= most))

    def fits(
        self, fitted: ResultSet, query: Query | None = None, columns: Sequence[str] = ()
    ) -> None:
        from bulkfit.render import exports
        from bulkfit.results.figures import summaries

        query = query or Query()
        if self.format == "netcdf":
            from bulkfit.results.figures import netcdf_export

            if columns:
                raise UsageError("NetCDF has a variable for every field: leave out --columns")
            with self._stream() as stream, fitted.provider.scratch() as folder:
                netcdf_export.write_netcdf(fitted, query, stream, Path(folder))
        elif self.format != "table":
            flat = self.format in exports.FLAT
            self.export(fitted.iter_results(query, flat, columns or None))
        else:
            most = None if self.path else terminal_tables.FIRST_ROWS
            self.text(summaries.format_fits(fitted, query, columns or None, most))
