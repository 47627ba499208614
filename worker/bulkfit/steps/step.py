"""A step as the executors schedule it, and what it gives back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps.params import ByteRange, Params, ScanParams


@dataclass(frozen=True)
class Step:
    """A unit of work, and its place in the job.

    A file group is the files that are planned together: one large file, one pack of small files,
    or all files if they are combined. Its steps run in stages. Each stage starts when every step of
    the one before is done.
    """

    params: Params
    file_group: str
    stage: int
    size: int = 0  # the bytes that a scan is to read, for the job's progress
    series: int = 0  # the number of series that a fit is to solve, likewise
    awaits_retry: bool = False  # it reads a refused file again, so it runs only after a `retry`

    def starts_at_once(self, added_by: Step | None) -> bool:
        """Tell whether this step may run as soon as it is added, or must wait for its stage.

        It may if it is in the current stage of its file group. That is the stage of the step that
        added it, if the two share a group, and otherwise stage 0.
        """
        if added_by is not None and added_by.file_group == self.file_group:
            return self.stage == added_by.stage
        return self.stage == 0


@dataclass(frozen=True)
class Run:
    """Where a run lies in a scan's artifact. `sorted_runs` describes its layout."""

    key: str  # the key of the artifact
    start: int  # the byte at which the run's points begin
    width: int  # doubles per point
    time_unit: str | None  # None unless x is a date
    entries: ByteRange  # the run's table of series


@dataclass(frozen=True)
class SourceScan:
    """What a scan learned about one source."""

    guesses: dict[str, str]  # by the name of the option that would override each
    notes: list[str]  # for the user
    file_properties: dict[str, Any]  # what holds throughout the file, such as its date order
    error: str | None = None  # why the source is refused
    inferred_options: ReadOverrides | None = None  # the inferred options that were used


@dataclass(frozen=True)
class ScanManifest:
    """What a scan's artifact holds."""

    sources: tuple[SourceScan, ...]  # one for each source of its params
    runs: tuple[Run, ...]
    splits: tuple[tuple[int, int], ...] = ()  # instead of runs, if the scan only divided a file
    unsplittable: bool = False  # its split cannot be read alone, so the file must be read whole


@dataclass(frozen=True)
class PlanManifest:
    """What a plan decided."""

    packs_to_rescan: tuple[int, ...]  # indices of packs; if there are any, `steps` is empty
    steps: tuple[Step, ...]  # the merges and fits, with their stages counted from the plan's


@dataclass(frozen=True)
class MergeManifest:
    """What a merge's artifact holds."""

    points: int


Manifest = ScanManifest | PlanManifest | MergeManifest


@dataclass(frozen=True)
class FinishedScan:
    """A scan that is done, as the plan of its file group sees it."""

    stage: int
    params: ScanParams
    artifact_key: str
    manifest: ScanManifest


@dataclass(frozen=True)
class SourceResult:
    """The outcome for one source: how it was read, or why it was refused."""

    source_id: int
    error: str | None
    guesses: dict[str, str]
    notes: list[str]
    read_overrides: ReadOverrides


@dataclass(frozen=True)
class StepResult:
    """What a scan, a plan or a merge gives back."""

    artifact_key: str | None = None  # the key of the artifact that the step made or reused
    scan_manifest: ScanManifest | None = None
    next_steps: Sequence[Step] = ()
    source_results: Sequence[SourceResult] = ()
