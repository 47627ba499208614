"""Call the function that carries out a step, whatever its kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import assert_never

from bulkfit.spec import Spec
from bulkfit.steps import chunk, merge, plan, scan, scan_review, solve
from bulkfit.steps.artifacts import ArtifactStore
from bulkfit.steps.params import FitParams, MergeParams, PlanParams, ScanParams
from bulkfit.steps.solve import ChunkFits
from bulkfit.steps.step import FinishedScan, Step, StepResult

# Returns the scans of a step's file group, in the stages before its own. Only a plan calls it.
FetchScans = Callable[[Step], Sequence[FinishedScan]]


def run_step(
    step: Step, spec: Spec, artifacts: ArtifactStore, fetch_scans: FetchScans
) -> StepResult | ChunkFits:
    """Carry out a step, reusing its artifact if the store has it already."""
    params, options = step.params, spec.read_options
    match params:
        case ScanParams():
            return scan.run_scan(step, params, options, artifacts)
        case PlanParams():
            return plan.run_plan(step, fetch_scans(step), options, artifacts)
        case MergeParams():
            return merge.run_merge(params, artifacts)
        case FitParams():
            return solve.solve_chunk(chunk.load_chunk(params, options, artifacts), spec)
        case _:
            assert_never(params)


def rebuild_artifact(
    key: str, step: Step, spec: Spec, artifacts: ArtifactStore, fetch_scans: FetchScans
) -> None:
    """Write the artifact of a finished step again, because the stored one is damaged."""
    params, options = step.params, spec.read_options
    match params:
        case ScanParams():
            scan.write_artifact(key, params, options, artifacts)
        case PlanParams():
            plan.write_artifact(
                key, scan_review.group_by_pack(fetch_scans(step)), options, artifacts
            )
        case MergeParams():
            merge.write_artifact(params, artifacts)
        case FitParams():
            raise ValueError("a fit step has no artifact")
        case _:
            assert_never(params)
