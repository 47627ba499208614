"""Once a lot's scans are in: read again what must be, or else deal its series out to chunks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace

from bulkfit.spec import ReadOptions
from bulkfit.steps import file_groups, partition, scan_review
from bulkfit.steps.scan_review import Pack, Scanned
from bulkfit.steps.step import ArtifactStore, Json, Step, StepResult, key_of


def run(
    step: Step, scans: Sequence[Scanned], read_options: ReadOptions, shelf: ArtifactStore
) -> StepResult:
    packs, combine = scan_review.packs_of(scans), bool(read_options.combine)
    if whole := [pack for pack in packs if pack.splits_fail()]:
        return StepResult(following=_again(step, [(pack, {}) for pack in whole]))
    if combine and (hinted := list(scan_review.hints(packs))):
        return StepResult(following=_again(step, [(pack, {"hints": it}) for pack, it in hinted]))

    verdicts = scan_review.verdicts(packs, combine)
    refused = {verdict["id"] for verdict in verdicts if verdict["error"]}
    faulty = [pack for pack in packs if any(it["id"] in refused for it in pack.sources)]
    if combine and refused:  # no fit is made from part of a series
        again = _again(step, [(pack, {}) for pack in faulty], held=True)
        return StepResult(following=again, verdicts=verdicts)

    key = key_of([[_recipe(pack), [it["id"] for it in pack.sources]] for pack in packs])
    record = shelf.recall(key) or make(key, packs, read_options, shelf)
    if record["repeating"]:
        return StepResult(following=_again(step, [(packs[it], {}) for it in record["repeating"]]))
    following = [
        replace(it, lot=step.lot, stage=step.stage + it.stage)
        for it in (Step(**values) for values in record["steps"])
    ]
    for pack in faulty:
        sources = [source for source in pack.sources if source["id"] in refused]
        following += file_groups.lot_steps(
            f"{step.lot}+", [sources], pack.orders["told"], held=True
        )
    return StepResult(record={"key": key}, following=following, verdicts=verdicts)


def make(key: str, packs: Sequence[Pack], read_options: ReadOptions, shelf: ArtifactStore) -> Json:
    with shelf.create(key) as product:
        repeating = partition.repeating(packs, shelf) if read_options.layout == "rows" else []
        steps = [] if repeating else partition.deal(key, packs, product, shelf)
        product.record = {"repeating": repeating, "steps": list(map(asdict, steps))}
    return product.record


def _recipe(pack: Pack) -> list[str]:
    return [scan.record["key"] for scan in pack.scans]


def _again(step: Step, packs: Sequence[tuple[Pack, Json]], held: bool = False) -> list[Step]:
    """Scan these packs whole, with any further orders, and then plan anew."""
    scans = [
        Step(
            "scan",
            step.lot,
            step.stage + 1,
            {"sources": pack.sources, "told": pack.orders["told"], **more},
            size=sum(source["size"] for source in pack.sources),
            held=held,
        )
        for pack, more in packs
    ]
    return [*scans, replace(step, stage=step.stage + 2)]
