"""The one way in which a runner calls a step, whatever its kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from bulkfit.spec import Spec
from bulkfit.steps import chunk, merge, plan, scan, scan_review, solve
from bulkfit.steps.scan_review import Scanned
from bulkfit.steps.step import ArtifactStore, Step, StepResult

Scans = Callable[[], Sequence[Scanned]]  # those of the step's lot, in the stages before its own


def run(step: Step, spec: Spec, shelf: ArtifactStore, scans: Scans) -> StepResult:
    match step.kind:
        case "scan":
            return scan.run(step, spec.read_options, shelf)
        case "plan":
            return plan.run(step, scans(), spec.read_options, shelf)
        case "merge":
            return merge.run(step, shelf)
        case _:
            points = chunk.gather(step.orders, spec.read_options, shelf)
            return StepResult(solved=solve.solve(points, spec))


def remake(key: str, step: Step, spec: Spec, shelf: ArtifactStore, scans: Scans) -> None:
    """Make the product of a step that is done once more."""
    match step.kind:
        case "scan":
            scan.make(key, step, spec.read_options, shelf)
        case "plan":
            plan.make(key, scan_review.packs_of(scans()), spec.read_options, shelf)
        case _:
            merge.make(key, step.orders, shelf)
