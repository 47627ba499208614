"""One attempt at a task: do the work outside the database, then offer the outcome to the ledger."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

from sqlalchemy import Row

from bulkfit.executors.first_release import Legacy
from bulkfit.executors.stored_artifacts import TaskShelf
from bulkfit.spec import Spec
from bulkfit.steps import dispatch, solve
from bulkfit.steps.scan_review import Scanned
from bulkfit.steps.step import Step, StepResult
from bulkfit.store.blobs.dataset_store import DamagedError
from bulkfit.store.db import catalog, insertion, ledger, objects
from bulkfit.store.db.database import Database
from bulkfit.store.db.ledger import Task

T = TypeVar("T")

Offer = Callable[[], int | None]


@dataclass
class Attempt:
    task: Task
    database: Database
    shelf: TaskShelf
    legacy: Legacy

    @cached_property
    def _spec(self) -> Spec:
        return Spec.stored(self.task.options)

    def work(self) -> Offer:
        """Return the transition that stores the outcome, which is safe to repeat."""
        task = self.task
        if task.orders is not None:
            step = _step(task)
            run = partial(dispatch.run, step, self._spec, self.shelf, partial(self._scans, step))
            return self._offer(self._mending(run, set()))
        row = catalog.task(self.database, task.id)
        if task.kind == "fit":
            with self.legacy.chunk(row, self._spec.read_options) as chunk:
                return self._offer(StepResult(solved=solve.solve(chunk, self._spec)))
        outcome, kept = self.legacy.prepare(row, self.shelf.uploader())
        files = [{"number": it["id"], "content": it["content"], "error": None} for it in kept]
        steps = [vars(step) for step in outcome.following]
        return partial(ledger.finish, self.database, task, {}, steps, files)

    def _scans(self, step: Step) -> list[Scanned]:
        rows = catalog.scans_before(self.database, self.task.job_id, step.lot, step.stage)
        return [Scanned(row.stage, row.orders, row.record) for row in rows]

    def _mending(self, work: Callable[[], T], remade: set[str]) -> T:
        """Rebuild a damaged product: on `retry`, or at once if it was another job that made it."""
        while True:
            try:
                return work()
            except DamagedError as error:
                if (key := error.key) is None or key in remade:
                    raise
                maker = catalog.maker(self.database, self.task.job_id, key)
                stored = objects.find(self.database, [key]).get(key)
                if maker is None or stored is None:
                    objects.mark_damaged(self.database, key)
                    error.key = None
                    raise
                if stored.maker == self.task.job_id and not self.task.retried and not remade:
                    raise
            remade.add(key)
            self._mending(partial(self._remake, stored, _step(maker)), remade)

    def _remake(self, stored: objects.StoredObject, step: Step) -> None:
        self.shelf.replacing[stored.key] = stored
        dispatch.remake(stored.key, step, self._spec, self.shelf, partial(self._scans, step))

    def _offer(self, outcome: StepResult) -> Offer:
        task, database = self.task, self.database
        if solved := outcome.solved:
            insert = insertion.inserter(
                task.job_id, task.id, solved.rows, solved.curves, database.is_sqlite
            )
            values: dict[str, Any] = {"counts": solved.counts, "record": solved.notes}
            return partial(ledger.finish_fit, database, task, values, insert)
        values = {"record": outcome.record, "product": (outcome.record or {}).get("key")}
        if task.kind == "scan" and outcome.following:
            values["size"] = 0  # its splits read the file
        files = [
            {name: value for name, value in verdict.items() if name != "id"}
            | {"number": verdict["id"], "state": "refused" if verdict["error"] else "read"}
            for verdict in outcome.verdicts
        ]
        steps = [vars(step) for step in outcome.following]
        return partial(ledger.finish, database, task, values, steps, files)


def _step(task: Task | Row[Any]) -> Step:
    assert task.lot is not None and task.stage is not None and task.orders is not None
    return Step(task.kind, task.lot, task.stage, task.orders, task.size)
