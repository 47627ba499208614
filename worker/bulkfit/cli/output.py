"""Where a command's data goes, and in which format."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

from bulkfit.cli.output_options import FORMATS
from bulkfit.errors import UsageError
from bulkfit.render import files, tables

if TYPE_CHECKING:
    import polars as pl

    from bulkfit.client.job import Job
    from bulkfit.client.stored import Stored
    from bulkfit.store.query import Query

_EXTENSIONS = {f".{name}": name for name in FORMATS[1:]} | {".ndjson": "jsonl", ".txt": "table"}


@dataclass(frozen=True)
class Output:
    format: str
    path: Path | None

    @classmethod
    def of(cls, format_: str | None, path: Path | None) -> Output:
        if path is None or str(path) == "-":
            if format_ == "parquet" and sys.stdout.isatty():
                raise UsageError("Parquet is binary: give -o FILE.parquet, or redirect the output")
            return cls(format_ or "table", None)
        files.check_target(path)
        if not (format_ := format_ or _EXTENSIONS.get(path.suffix.lower())):
            raise UsageError(
                f"cannot tell the format of {path}: give --format, or end it in "
                + " ".join(_EXTENSIONS)
            )
        return cls(format_, path)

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

    def export(self, stored: Stored, batches: Iterable[pl.DataFrame]) -> None:
        from bulkfit.render import exports
        from bulkfit.store.datasets import scratch_directory

        width = stored.spec.model.top_degree + 1
        with self._stream() as stream, scratch_directory(stored.services.settings) as scratch:
            exports.write(batches, self.format, stream, width, Path(scratch))

    def fits(self, job: Job, stored: Stored, query: Query) -> None:
        if self.format != "table":
            self.export(stored, stored.results(query))
            return
        from bulkfit.client.fit import Fit

        status = job.status()
        filtered = query.series or query.status or query.where
        total = stored.count(replace(query, limit=None)) if filtered else status.series_done
        rows = stored.rows(
            replace(query, limit=tables.FIRST_ROWS) if query.limit is None else query
        )
        if total == len(rows) == 1:
            fit = Fit._of(stored, rows)
            names = stored.axis_names(fit.series)
            self.text(tables.single(vars(fit), job.id, *names))
        else:
            asked = re.findall(r"\w+", " ".join([*query.where, *query.sort]))
            self.text(tables.fits(stored.presented(rows), total, status, asked))
