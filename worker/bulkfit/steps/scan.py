"""Parse files into runs.

Orders: `sources`; `told`, options beyond the job's own; and one of
    survey        divide the one large file into splits of this many bytes, which are scans too
    split, facts  read one split of it, given what the survey settled
    hints         for each source, options that other files of the table proved, to be tried first

The record has a finding for each source, the `runs`, and `unsplittable` if the file is to be read
whole instead. It depends on the files' content and the reading options alone, so any job with the
same recipe takes it from the shelf.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import polars as pl

from bulkfit.errors import InputError, UsageError
from bulkfit.ingest import joining, series
from bulkfit.ingest.series import ScanReport, SeriesGroup
from bulkfit.ingest.table import File, Split, Unsplittable
from bulkfit.spec import ReadOptions
from bulkfit.steps.sorted_runs import RunWriter
from bulkfit.steps.step import ArtifactStore, Json, Product, Step, StepResult, key_of


def run(step: Step, read_options: ReadOptions, shelf: ArtifactStore) -> StepResult:
    orders = step.orders
    files = [[it["content"], it["part"], it["folders"]] for it in orders["sources"]]
    key = key_of(_reader(), asdict(read_options), orders | {"sources": files})
    record = shelf.recall(key) or make(key, step, read_options, shelf)
    if not (splits := record.get("splits")):
        return StepResult(record | {"key": key})
    common = {"sources": orders["sources"], "told": orders["told"]}
    common["facts"] = record["findings"][0]["facts"]
    scans = [
        replace(step, orders=common | {"split": split}, size=step.size // len(splits))
        for split in splits
    ]
    return StepResult(record | {"key": key}, scans)


def make(key: str, step: Step, read_options: ReadOptions, shelf: ArtifactStore) -> Json:
    orders = step.orders
    read_options = replace(read_options, **orders["told"])
    with shelf.create(key) as product:
        files = list(shelf.files(orders["sources"]))
        if "survey" in orders and (surveyed := _survey(files[0], read_options, orders["survey"])):
            product.record = surveyed
        else:
            product.record = _Scan(product, key, read_options, shelf.scratch, orders).record(files)
    return product.record


@cache
def _reader() -> str:
    """Any change to the code that reads files makes its old runs no answer for a new job."""
    code = sorted(Path(series.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in code)).hexdigest()


def _survey(file: File, read_options: ReadOptions, size: int) -> Json | None:
    findings = ScanReport()
    try:
        splits = series.plan_splits(file, read_options, size, findings)
    except (InputError, UsageError):
        return None  # reading it whole finds its first fault
    if not splits:
        return None
    return {"findings": [asdict(findings)], "splits": [list(it) for it in splits], "runs": []}


class _Scan:
    def __init__(
        self,
        product: Product,
        key: str,
        read_options: ReadOptions,
        scratch: Path | None,
        orders: Json,
    ) -> None:
        self._writer = RunWriter(product, key)
        self._reading, self._scratch, self._orders = read_options, scratch, orders
        self._findings: list[Json] = []

    def record(self, files: Sequence[File]) -> Json:
        is_combined = self._reading.combine and len(files) > 1
        parts = self._parts(files, joins=bool(is_combined))
        try:
            for part in joining.regrouped(parts, self._scratch) if is_combined else parts:
                self._writer.add(part.series, part.time_unit, part.pieces)
        except Unsplittable:
            return {"findings": [], "runs": [], "unsplittable": True}
        return {"findings": self._findings, "runs": self._writer.finish()}

    def _parts(self, files: Sequence[File], joins: bool) -> Iterator[SeriesGroup]:
        """Each has a column `file`. A finding is noted for each file, in order."""
        for alike in joining.alike(files) if joins else ([file] for file in files):
            first, findings = len(self._findings), ScanReport()
            joined = None
            if len(alike) > 1 and "hints" not in self._orders:
                joined = joining.read(alike, self._reading, self._scratch, findings)
            if joined is None:
                for file in alike:
                    yield from self._alone(file)
                continue
            self._findings += [_finding(findings, joined[0], {})] * len(alike)
            for part in joined:
                yield replace(part, series=part.series.with_columns(pl.col("file") + first))

    def _alone(self, file: File) -> Iterator[SeriesGroup]:
        split = Split(*self._orders["split"]) if "split" in self._orders else None
        number = pl.Series("file", [len(self._findings)])
        proven = self._orders["hints"][len(self._findings)] if "hints" in self._orders else {}
        for hint in (proven, {}) if proven else ({},):
            findings = ScanReport(facts=dict(self._orders.get("facts", {})))
            read_options = replace(self._reading, **hint) if hint else self._reading
            part = None
            try:
                for part in series.read(file, read_options, self._scratch, findings, split):
                    numbers = number.new_from_index(0, len(part.series))
                    yield replace(part, series=part.series.hstack([numbers]))
            except (InputError, UsageError) as refusal:
                if split is not None:
                    raise Unsplittable from None
                error = str(refusal).removeprefix(f"{file.name}: ")
            else:
                self._findings.append(_finding(findings, part, hint))
                return
        self._findings.append(asdict(findings) | {"error": error})


def _finding(findings: ScanReport, part: SeriesGroup | None, hint: Json) -> Json:
    dated = {} if part is None else {"dated": part.time_unit is not None}
    return asdict(findings) | {"facts": findings.facts | dated, "hint": hint}
