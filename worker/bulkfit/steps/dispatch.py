"""The one way in which a runner calls a step, whatever its kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from bulkfit.spec import Spec
from bulkfit.steps import chunk, fitting, merge, plan, review, scan
from bulkfit.steps.review import Scanned
from bulkfit.steps.step import Outcome, Shelf, Step

Scans = Callable[[], Sequence[Scanned]]  # those of the step's lot, in the stages before its own


def run(step: Step, spec: Spec, shelf: Shelf, scans: Scans) -> Outcome:
    match step.kind:
        case "scan":
            return scan.run(step, spec.reading, shelf)
        case "plan":
            return plan.run(step, scans(), spec.reading, shelf)
        case "merge":
            return merge.run(step, shelf)
        case _:
            points = chunk.gather(step.orders, spec.reading, shelf)
            return Outcome(solved=fitting.solve(points, spec))


def remake(key: str, step: Step, spec: Spec, shelf: Shelf, scans: Scans) -> None:
    """Make the product of a step that is done once more."""
    match step.kind:
        case "scan":
            scan.make(key, step, spec.reading, shelf)
        case "plan":
            plan.make(key, review.packs_of(scans()), spec.reading, shelf)
        case _:
            merge.make(key, step.orders, shelf)
