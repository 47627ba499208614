"""The plan step: once a file group is scanned, decide what happens to it next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bulkfit.spec import ReadOptions
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps import file_groups, partition, scan_review
from bulkfit.steps.artifacts import ArtifactStore, ArtifactWriter
from bulkfit.steps.params import ScanParams
from bulkfit.steps.scan_review import ScannedPack
from bulkfit.steps.step import FinishedScan, PlanManifest, Step, StepResult
from bulkfit.steps.stored_form import hash_key


def run_plan(
    step: Step, scans: Sequence[FinishedScan], options: ReadOptions, artifacts: ArtifactStore
) -> StepResult:
    """Return the steps that follow a file group's scans.

    Usually these are its fits, after any merges. Where the scans are not final, they are more scans
    and then another plan. There are three cases, in this order:

    1. Some files must be read again: whole, or with options that other files proved.
    2. One of several combined files is refused. No fit is made from part of a series, so the whole
       group waits for a `retry`.
    3. The series are partitioned into chunks. Only the refused files wait for a `retry`.
    """
    packs = scan_review.group_by_pack(scans)
    combine = bool(options.combine)
    if rescans := _find_rescans(packs, combine):
        return StepResult(next_steps=_scan_and_plan_again(step, rescans))

    results = scan_review.decide_sources(packs, combine)
    refused_ids = {result.source_id for result in results if result.error}
    with_refusals = [
        pack for pack in packs if any(source.id in refused_ids for source in pack.sources)
    ]
    if combine and with_refusals:
        rescans = [_read_whole(pack) for pack in with_refusals]
        next_steps = _scan_and_plan_again(step, rescans, awaits_retry=True)
        return StepResult(next_steps=next_steps, source_results=results)

    key = _artifact_key(packs)
    manifest = artifacts.find(key, PlanManifest)
    if manifest is None:
        manifest = write_artifact(key, packs, options, artifacts)
    if manifest.packs_to_rescan:  # case 1 again: repeated keys show only once the runs are read
        rescans = [_read_whole(packs[index]) for index in manifest.packs_to_rescan]
        return StepResult(next_steps=_scan_and_plan_again(step, rescans))
    next_steps = [
        replace(planned, file_group=step.file_group, stage=step.stage + planned.stage)
        for planned in manifest.steps
    ]
    for pack in with_refusals:
        refused = tuple(source for source in pack.sources if source.id in refused_ids)
        next_steps += file_groups.group_steps(
            f"{step.file_group}+", [refused], pack.params.read_overrides, awaits_retry=True
        )
    return StepResult(key, next_steps=next_steps, source_results=results)


def write_artifact(
    key: str, packs: Sequence[ScannedPack], options: ReadOptions, artifacts: ArtifactStore
) -> PlanManifest:
    """Partition the series of some packs into chunks, and store that as an artifact."""

    def write(writer: ArtifactWriter) -> PlanManifest:
        if options.layout == "rows" and (repeats := partition.find_repeated_keys(packs, artifacts)):
            return PlanManifest(packs_to_rescan=repeats, steps=())
        steps = partition.partition_series(key, packs, writer, artifacts)
        return PlanManifest(packs_to_rescan=(), steps=tuple(steps))

    return artifacts.create(key, write)


def _artifact_key(packs: Sequence[ScannedPack]) -> str:
    """Hash what decides a plan: the artifacts of the scans, and the ids of their sources."""
    scans = [[scan.artifact_key for scan in pack.scans] for pack in packs]
    return hash_key(scans, [[source.id for source in pack.sources] for pack in packs])


def _find_rescans(packs: Sequence[ScannedPack], combine: bool) -> list[ScanParams]:
    """Return the scans that must be made before any source can be accepted or refused."""
    rescans = [_read_whole(pack) for pack in packs if pack.must_be_read_whole()]
    if combine and not rescans:
        return [_read_whole(pack, inferred) for pack, inferred in scan_review.infer_options(packs)]
    return rescans


def _read_whole(pack: ScannedPack, inferred: tuple[ReadOverrides, ...] | None = None) -> ScanParams:
    """Return the params that scan a pack again, without splits."""
    return ScanParams(pack.sources, pack.params.read_overrides, inferred_options=inferred)


def _scan_and_plan_again(
    plan: Step, rescans: Sequence[ScanParams], awaits_retry: bool = False
) -> list[Step]:
    """Return these scans as the stage after a plan, and that plan again as the next stage."""
    scans = [
        Step(
            params,
            plan.file_group,
            plan.stage + 1,
            size=sum(source.size for source in params.sources),
            awaits_retry=awaits_retry,
        )
        for params in rescans
    ]
    return [*scans, replace(plan, stage=plan.stage + 2)]
