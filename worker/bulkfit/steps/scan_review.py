"""Judge the scans of a lot together: which files must be read again, and what became of each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import NamedTuple

from bulkfit.ingest.values.marks import PROVEN
from bulkfit.steps.sorted_runs import Run
from bulkfit.steps.step import Json, Source, SourceResult

# What all files of a table must agree on: the fact, and how a file is that has it and that has not.
_SHARED = {
    "dated": ("dates", "numbers", "read them apart, or give --date-format"),
    "zoned": ("times with a zone", "times without one", "give the --timezone of those without"),
}


class Scanned(NamedTuple):
    stage: int
    orders: Json
    record: Json


@dataclass(frozen=True)
class Pack:
    """Small files or one large one, as the latest scans of them found them."""

    scans: list[Scanned]  # one, or a survey and its splits in order

    @property
    def orders(self) -> Json:
        return self.scans[0].orders

    @property
    def sources(self) -> list[Source]:
        return list(self.orders["sources"])

    @property
    def runs(self) -> list[Run]:
        return [run for scan in self.scans for run in scan.record["runs"]]

    def findings(self) -> list[Json]:
        if len(self.scans) == 1:
            return list(self.scans[0].record["findings"])
        whole: Json = {"guesses": {}, "facts": {}, "notes": self._notes(self.scans[0])}
        for scan in self.scans:
            for name in ("guesses", "facts"):
                whole[name] |= scan.record["findings"][0][name]
        return [whole]

    def splits_fail(self) -> bool:
        """Might reading the file whole find anything else than its splits did?"""
        if len(self.scans) == 1:
            return False
        if any(scan.record.get("unsplittable") for scan in self.scans):
            return True
        (whole,) = self.findings()
        return not self.runs or any(
            self._notes(scan) != whole["notes"]
            or any(whole["facts"][k] != v for k, v in scan.record["findings"][0]["facts"].items())
            for scan in self.scans
        )

    @staticmethod
    def _notes(scan: Scanned) -> list[str]:
        return list(scan.record["findings"][0]["notes"])


def packs_of(scans: Sequence[Scanned]) -> list[Pack]:
    def first_source(scan: Scanned) -> int:
        return int(scan.orders["sources"][0]["id"])

    ordered = sorted(scans, key=lambda it: (first_source(it), it.stage, it.orders.get("split", [])))
    packs = [list(some) for _, some in groupby(ordered, first_source)]
    return [Pack([scan for scan in pack if scan.stage == pack[-1].stage]) for pack in packs]


def hints(packs: Sequence[Pack]) -> Iterator[tuple[Pack, list[Json]]]:
    """Tell each file of a table that had to guess, or could not, what the others prove.

    A decimal mark is proven only for files of the same format and delimiter: 1.013 between commas
    is no thousand just because another program wrote 3,5 between semicolons.
    """
    findings = [pack.findings() for pack in packs]
    marks, orders = defaultdict[object, set[str]](set), set[str]()
    for finding in chain.from_iterable(findings):
        marks[_dialect(finding)].update(filter(None, [finding["facts"].get(PROVEN)]))
        orders.update(filter(None, [finding["facts"].get("date order")]))

    def hint(finding: Json) -> Json:
        """Files that were parsed as one share a finding, and are told what they proved together."""
        facts, found = finding["facts"], {}
        if "error" in finding or "decimal" in finding["guesses"]:
            found["decimal"] = {facts[PROVEN]} if PROVEN in facts else marks[_dialect(finding)]
        if "error" in finding or "date order" in facts:
            found["date_order"] = orders
        return {option: min(proven) for option, proven in found.items() if len(proven) == 1}

    def helps(told: Json, finding: Json) -> bool:
        guess = finding["guesses"].get("decimal")
        return bool(told) and ("error" in finding or told.get("decimal", guess) != guess)

    for pack, some in zip(packs, findings, strict=True):
        told = list(map(hint, some))
        if "hints" not in pack.orders and any(map(helps, told, some)):
            yield pack, told


def _dialect(finding: Json) -> object:
    return finding["guesses"].get("input-format"), finding["guesses"].get("delimiter")


def verdicts(packs: Sequence[Pack], combine: bool) -> list[SourceResult]:
    found: list[SourceResult] = []
    first: dict[str, tuple[Source, object]] = {}
    for pack in packs:
        for source, finding in zip(pack.sources, pack.findings(), strict=True):
            error = finding.get("error")
            if combine and error is None:
                error = _disagreement(source, finding["facts"], first)
            hint = finding.get("hint", {})
            guesses = finding["guesses"] | {k.replace("_", "-"): v for k, v in hint.items()}
            told = pack.orders["told"] | hint
            notes = finding["notes"]
            found.append(
                SourceResult(id=source["id"], error=error, guesses=guesses, notes=notes, told=told)
            )
    return found


def _disagreement(
    source: Source, facts: Json, first: dict[str, tuple[Source, object]]
) -> str | None:
    for fact in (*_SHARED, "date order"):
        if (own := facts.get(fact)) is None:
            continue
        other, theirs = first.setdefault(fact, (source, own))
        if own == theirs:
            continue
        if fact in _SHARED:
            has, lacks, advice = _SHARED[fact]
            own, theirs = (has, lacks) if own else (lacks, has)
            return f"its x holds {own}, and that of {other['name']} {theirs}: {advice}"
        return (
            f"its dates are in the order {own}, and those of {other['name']} in {theirs}: "
            "write them alike, as 2024-01-31"
        )
    return None
