"""The arguments of each kind of step.

They are stored with their tasks, and queued tasks outlive the release that made them. So a class
here may gain a field whose default keeps the old meaning, but never lose one. `stored_form` turns
them into JSON and back.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from bulkfit.spec.read_overrides import ReadOverrides


class ByteRange(NamedTuple):
    """A range of bytes within an artifact."""

    start: int
    size: int


class SourceRange(NamedTuple):
    """The ids of the first and the last source that a step concerns, for its error messages."""

    first: int
    last: int


@dataclass(frozen=True)
class Source:
    """One table of a job: a file, a sheet of a workbook or a member of a zip."""

    id: int  # the source's position among the job's sources
    name: str
    content_key: str  # the file's key in the artifact store
    size: int  # the file's size in bytes
    part: str | None  # which of the file's tables, if it has several
    folders: tuple[tuple[str, str], ...]  # the `name=value` folders that serve as its columns


@dataclass(frozen=True)
class RunSlice:
    """Some neighbouring series of a run that a scan wrote."""

    key: str  # the key of the scan's artifact
    start: int  # where the points begin, in that artifact
    pairs: ByteRange  # the number and the length of each series, in the plan's artifact


@dataclass(frozen=True)
class MergedSlice:
    """The points of some neighbouring chunks in the artifact of a merge."""

    key: str  # the key of the merge's artifact
    edges: tuple[int, int]  # the first and last chunk edge, as negative indices of its offsets


Slice = RunSlice | MergedSlice


@dataclass(frozen=True)
class ScanParams:
    """What to parse. With none of the optional fields, each source is read whole."""

    kind: ClassVar[str] = "scan"

    sources: tuple[Source, ...]
    read_overrides: ReadOverrides
    # Divide the one source into splits of about this size, if its format allows.
    split_bytes: int | None = None
    # Read only this split of the one source, given the properties that the file's start showed.
    split: tuple[int, int] | None = None
    file_properties: dict[str, Any] | None = None
    # For each source, options that other files of the same table proved, to be tried first.
    inferred_options: tuple[ReadOverrides, ...] | None = None


@dataclass(frozen=True)
class PlanParams:
    """A plan takes its input from the scans of its file group, so it needs no more than this."""

    kind: ClassVar[str] = "plan"

    source_range: SourceRange


@dataclass(frozen=True)
class MergeParams:
    """Which slices to sort by series, and where to put them."""

    kind: ClassVar[str] = "merge"

    plan_key: str
    width: int  # doubles per point
    source_range: SourceRange
    key: str  # the key of the artifact to write
    inputs: tuple[Slice, ...]
    edges: ByteRange  # the series numbers at which its chunks start and end, in the plan's artifact


@dataclass(frozen=True)
class FitParams:
    """Where to find one chunk."""

    kind: ClassVar[str] = "fit"

    plan_key: str
    width: int  # doubles per point
    source_range: SourceRange
    time_unit: str | None  # None unless x is a date
    series: ByteRange  # the chunk's table of series, in the plan's artifact
    slices: ByteRange  # the JSON list of the slices that hold its points, in the plan's artifact


Params = ScanParams | PlanParams | MergeParams | FitParams
