"""The scan step: parse files into runs of points, grouped by series.

Splitting a file cannot change its result. The first scan of a large file reads only its start,
decides its delimiter, header and decimal mark, and adds a scan for each split. A split that meets
anything unexpected gives up, and the plan then has the file read whole.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from bulkfit.errors import InputError, MissingExtraError, UsageError
from bulkfit.ingest import joining, series
from bulkfit.ingest.series import ScanReport, SeriesGroup
from bulkfit.ingest.table import File, Split, Unsplittable
from bulkfit.spec import ReadOptions
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps.artifacts import ArtifactStore, ArtifactWriter
from bulkfit.steps.params import ScanParams
from bulkfit.steps.sorted_runs import RunWriter
from bulkfit.steps.step import ScanManifest, SourceScan, Step, StepResult
from bulkfit.steps.stored_form import hash_key

# The file property that says whether x is a date. Files that are combined must agree on it.
IS_DATED = "dated"


def run_scan(
    step: Step, params: ScanParams, options: ReadOptions, artifacts: ArtifactStore
) -> StepResult:
    """Parse the sources of a scan, or reuse the artifact of an earlier scan of the same content."""
    key = _artifact_key(params, options, artifacts.code_version())
    manifest = artifacts.find(key, ScanManifest)
    if manifest and any(source.error for source in manifest.sources):
        # A refusal is never reused. A library may have blamed the file for a fault that has passed.
        key, manifest = hash_key(key, secrets.token_hex()), None
    if manifest is None:
        manifest = write_artifact(key, params, options, artifacts)

    split_scans = []
    for split in manifest.splits:
        properties = manifest.sources[0].file_properties
        split_params = replace(params, split_bytes=None, split=split, file_properties=properties)
        split_scans.append(
            replace(step, params=split_params, size=step.size // len(manifest.splits))
        )
    return StepResult(key, manifest, next_steps=split_scans)


def write_artifact(
    key: str, params: ScanParams, options: ReadOptions, artifacts: ArtifactStore
) -> ScanManifest:
    """Parse the sources into an artifact with this key, or only divide a large one into splits."""
    options = params.read_overrides.apply_to(options)

    def write(writer: ArtifactWriter) -> ScanManifest:
        files = list(artifacts.open_sources(params.sources))
        if params.split_bytes and (divided := _divide(files[0], options, params.split_bytes)):
            return divided
        return _Parser(params, options, artifacts.scratch).parse(files, RunWriter(writer, key))

    return artifacts.create(key, write)


def _artifact_key(params: ScanParams, options: ReadOptions, code_version: str) -> str:
    """Hash all that decides a scan's outcome. The sources' names and ids are left out."""
    contents = [(source.content_key, source.part, source.folders) for source in params.sources]
    return hash_key(code_version, options, contents, replace(params, sources=()))


def _divide(file: File, options: ReadOptions, split_bytes: int) -> ScanManifest | None:
    """Return a manifest that lists a file's splits, or None if it must be read whole."""
    report = ScanReport()
    try:
        splits = series.plan_splits(file, options, split_bytes, report)
    except (InputError, UsageError):
        return None  # reading it whole finds its first fault
    if not splits:
        return None
    source = SourceScan(report.guesses, report.notes, report.properties)
    return ScanManifest((source,), runs=(), splits=tuple(splits))


class _Parser:
    """Parses the files of one scan, and keeps what it learns about each."""

    def __init__(self, params: ScanParams, options: ReadOptions, scratch: Path | None) -> None:
        self._params, self._options, self._scratch = params, options, scratch
        self._sources: list[SourceScan] = []  # one for each file that has been read

    def parse(self, files: Sequence[File], runs: RunWriter) -> ScanManifest:
        """Write the points of all files as runs, and return the manifest."""
        if self._options.combine and len(files) > 1:
            groups = joining.regroup(self._read_combined(files), self._scratch)
        else:
            groups = (group for file in files for group in self._read_one(file))
        try:
            for group in groups:
                runs.add(group)
        except Unsplittable:
            return ScanManifest(sources=(), runs=(), unsplittable=True)
        return ScanManifest(tuple(self._sources), runs.finish())

    def _read_combined(self, files: Sequence[File]) -> Iterator[SeriesGroup]:
        """Yield the series of files that form one table, parsing similar neighbours as one."""
        for similar in joining.group_similar(files):
            report, groups = ScanReport(), None
            if len(similar) > 1 and self._params.inferred_options is None:
                groups = joining.read_as_one(similar, self._options, self._scratch, report)
            if groups is None:
                for file in similar:
                    yield from self._read_one(file)
                continue
            first_file = len(self._sources)
            self._sources += [_describe_accepted(report, groups[0], ReadOverrides())] * len(similar)
            for group in groups:
                yield replace(group, series=group.series.with_columns(pl.col("file") + first_file))

    def _read_one(self, file: File) -> Iterator[SeriesGroup]:
        """Yield the series of one file, with a column `file` for its position in the scan.

        Any inferred options are tried first. A file that is refused yields nothing.
        """
        params, position = self._params, len(self._sources)
        split = Split(*params.split) if params.split else None
        inferred = params.inferred_options[position] if params.inferred_options else None
        file_column = pl.Series("file", [position])
        candidates = [inferred, ReadOverrides()] if inferred else [ReadOverrides()]
        for overrides in candidates:
            report = ScanReport(properties=dict(params.file_properties or {}))
            options, group = overrides.apply_to(self._options), None
            try:
                for group in series.read_series(file, options, self._scratch, report, split):
                    positions = file_column.new_from_index(0, len(group.series))
                    yield replace(group, series=group.series.hstack([positions]))
            except MissingExtraError:
                raise  # the fault of this installation, and not of the file
            except (InputError, UsageError) as refusal:
                if split is not None:
                    raise Unsplittable from None
                error = str(refusal).removeprefix(f"{file.name}: ")
            else:
                self._sources.append(_describe_accepted(report, group, overrides))
                return
        self._sources.append(
            SourceScan(report.guesses, report.notes, report.properties, error=error)
        )


def _describe_accepted(
    report: ScanReport, group: SeriesGroup | None, inferred: ReadOverrides
) -> SourceScan:
    """Describe a source that was read, given any one of its groups of series."""
    properties = report.properties | (
        {} if group is None else {IS_DATED: group.time_unit is not None}
    )
    return SourceScan(report.guesses, report.notes, properties, inferred_options=inferred)
