"""Compare the scans of a file group: which files must be read again, and which are refused."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

from bulkfit.ingest.values.decimal_marks import PROVEN_DECIMAL
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps.params import ScanParams, Source
from bulkfit.steps.scan import IS_DATED
from bulkfit.steps.step import FinishedScan, Run, SourceResult, SourceScan

_DATE_ORDER = "date order"
# The yes-or-no properties on which combined files must agree: what x holds if the property is
# true, what it holds if not, and the advice for files that differ.
_MUST_AGREE = {
    IS_DATED: ("dates", "numbers", "read them apart, or give --date-format"),
    "zoned": ("times with a zone", "times without one", "give the --timezone of those without"),
}


@dataclass(frozen=True)
class ScannedPack:
    """The latest scans of one pack of small files, or of one large file."""

    scans: list[FinishedScan]  # just one, or the scan that divided a file and then its splits

    @property
    def params(self) -> ScanParams:
        """The params of the pack's first scan."""
        return self.scans[0].params

    @property
    def sources(self) -> tuple[Source, ...]:
        """The pack's sources, in order."""
        return self.params.sources

    @property
    def is_split(self) -> bool:
        """Whether the pack is one file that was read in splits."""
        return len(self.scans) > 1

    @property
    def runs(self) -> list[Run]:
        """The runs of all the pack's scans, in the order of the rows."""
        return [run for scan in self.scans for run in scan.manifest.runs]

    @cached_property
    def source_scans(self) -> tuple[SourceScan, ...]:
        """What is known of each source. For a split file, that is the union over its splits."""
        if not self.is_split:
            return self.scans[0].manifest.sources
        guesses: dict[str, str] = {}
        properties: dict[str, Any] = {}
        for scan in self.scans:
            guesses |= scan.manifest.sources[0].guesses
            properties |= scan.manifest.sources[0].file_properties
        return (SourceScan(guesses, self.scans[0].manifest.sources[0].notes, properties),)

    def must_be_read_whole(self) -> bool:
        """Tell whether reading a split file whole might give another result than its splits did."""
        if not self.is_split:
            return False
        if not self.runs or any(scan.manifest.unsplittable for scan in self.scans):
            return True
        (whole,) = self.source_scans
        return any(
            split.notes != whole.notes
            or not split.file_properties.items() <= whole.file_properties.items()
            for split in (scan.manifest.sources[0] for scan in self.scans)
        )


def group_by_pack(scans: Sequence[FinishedScan]) -> list[ScannedPack]:
    """Sort scans into packs, in the order of the sources. A later stage replaces an earlier one."""

    def first_source(scan: FinishedScan) -> int:
        return scan.params.sources[0].id

    in_order = sorted(
        scans, key=lambda scan: (first_source(scan), scan.stage, scan.params.split or ())
    )
    packs = [list(of_pack) for _, of_pack in groupby(in_order, first_source)]
    return [ScannedPack([scan for scan in pack if scan.stage == pack[-1].stage]) for pack in packs]


def infer_options(
    packs: Sequence[ScannedPack],
) -> Iterator[tuple[ScannedPack, tuple[ReadOverrides, ...]]]:
    """Yield the packs that should be read again with options that other combined files prove.

    One file may show that its dates put the day first, while another has only days up to 12.
    Each pack comes with the options for each of its sources. No pack is read again twice.
    """
    proven = _ProvenOptions([scan for pack in packs for scan in pack.source_scans])
    for pack in packs:
        inferred = tuple(proven.options_for(scan) for scan in pack.source_scans)
        is_worthwhile = any(map(_would_change, inferred, pack.source_scans))
        if is_worthwhile and pack.params.inferred_options is None:
            yield pack, inferred


class _ProvenOptions:
    """The decimal marks and date orders that some of the combined files prove.

    A decimal mark counts only for files of the same format and delimiter. So 1.013 between commas
    is not read as 1013 just because another program wrote 3,5 between semicolons.
    """

    def __init__(self, scans: Sequence[SourceScan]) -> None:
        self._decimal_marks = defaultdict[object, set[str]](set)
        self._date_orders = set[str]()
        for scan in scans:
            if mark := scan.file_properties.get(PROVEN_DECIMAL):
                self._decimal_marks[self._dialect(scan)].add(mark)
            if order := scan.file_properties.get(_DATE_ORDER):
                self._date_orders.add(order)

    def options_for(self, scan: SourceScan) -> ReadOverrides:
        """Return the proven options that one source had to guess, or may have been refused for."""
        properties, is_refused = scan.file_properties, scan.error is not None
        decimal = date_order = None
        if is_refused or "decimal" in scan.guesses:
            # Files that were parsed as one share their scan, and keep the mark that it proved.
            marks = self._decimal_marks[self._dialect(scan)]
            decimal = properties.get(PROVEN_DECIMAL, _only_one(marks))
        if is_refused or _DATE_ORDER in properties:
            date_order = _only_one(self._date_orders)
        return ReadOverrides(decimal=decimal, date_order=date_order)

    @staticmethod
    def _dialect(scan: SourceScan) -> object:
        """Return what two files must share for the decimal mark of one to count for the other."""
        return scan.guesses.get("input-format"), scan.guesses.get("delimiter")


def _only_one(values: set[str]) -> str | None:
    """Return the one value of a set, or None if it has none or several."""
    return min(values) if len(values) == 1 else None


def _would_change(inferred: ReadOverrides, scan: SourceScan) -> bool:
    """Tell whether reading a source again with these options could give another result."""
    if scan.error is not None:
        return bool(inferred)
    return inferred.decimal not in (None, scan.guesses.get("decimal"))


def decide_sources(packs: Sequence[ScannedPack], combine: bool) -> list[SourceResult]:
    """Return the result of each source. A combined file is refused if it contradicts another."""
    results = []
    first_with: dict[str, tuple[Source, Any]] = {}
    for pack in packs:
        for source, scan in zip(pack.sources, pack.source_scans, strict=True):
            error = scan.error
            if combine and error is None:
                error = _find_contradiction(source, scan.file_properties, first_with)
            inferred = scan.inferred_options or ReadOverrides()
            flags = {
                name.replace("_", "-"): value for name, value in inferred.as_keywords().items()
            }
            overrides = pack.params.read_overrides | inferred
            results.append(
                SourceResult(source.id, error, scan.guesses | flags, scan.notes, overrides)
            )
    return results


def _find_contradiction(
    source: Source, properties: dict[str, Any], first_with: dict[str, tuple[Source, Any]]
) -> str | None:
    """Return a message if a source's x differs in kind from that of an earlier source.

    `first_with` holds, for each property, the first source that had it and its value there. This
    source is added where it is the first.
    """
    for name in (*_MUST_AGREE, _DATE_ORDER):
        if (value := properties.get(name)) is None:
            continue
        other, other_value = first_with.setdefault(name, (source, value))
        if value == other_value:
            continue
        if name == _DATE_ORDER:
            return (
                f"its dates are in the order {value}, and those of {other.name} in {other_value}: "
                "write them alike, as 2024-01-31"
            )
        if_true, if_false, advice = _MUST_AGREE[name]
        here, there = (if_true, if_false) if value else (if_false, if_true)
        return f"its x holds {here}, and that of {other.name} {there}: {advice}"
    return None
