"""Sort some slices by series. `dealing` says when, and `runs` what the product looks like."""

from __future__ import annotations

import numpy as np

from bulkfit.ingest.grouping import Grouper
from bulkfit.steps import sorted_runs
from bulkfit.steps.step import ArtifactStore, Json, Step, StepResult

_ROOM = 8 << 20  # bytes: a merge is seldom small enough to be worth holding


def run(step: Step, shelf: ArtifactStore) -> StepResult:
    key = step.orders["key"]
    if shelf.recall(key) is None:
        make(key, step.orders, shelf)
    return StepResult(record={"key": key})


def make(key: str, orders: Json, shelf: ArtifactStore) -> Json:
    edges = np.frombuffer(shelf.read(orders["plan"], *orders["edges"]), "<i8")
    lowest, before = int(edges[0]), np.zeros(len(edges), np.int64)
    with shelf.create(key) as product, Grouper(shelf.scratch, _ROOM) as grouper:
        for where in orders["inputs"]:
            for series, records in sorted_runs.points(
                shelf, orders["plan"], where, orders["width"]
            ):
                grouper.add(series - lowest, records)
        for group in grouper.groups():
            numbers = np.arange(len(group.lengths)) + lowest + group.first
            for piece in group.pieces:
                series = numbers.repeat(group.lengths if len(numbers) > 1 else len(piece))
                sorted_runs.add_array(product, np.column_stack([piece, series]))
                before += series.searchsorted(edges)
        sorted_runs.add_array(product, before, "<i8")
        product.record = {"points": int(before[-1])}
    return product.record
