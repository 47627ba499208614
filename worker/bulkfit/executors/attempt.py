"""Do the work of one attempt at a task, up to the point where its result can be committed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from bulkfit.errors import UsageError
from bulkfit.executors import first_release
from bulkfit.executors.stored_artifacts import TaskArtifacts
from bulkfit.spec import Spec
from bulkfit.steps import dispatch, solve
from bulkfit.steps.solve import ChunkFits
from bulkfit.steps.step import Step, StepResult
from bulkfit.steps.stored_form import NewerFormatError
from bulkfit.store.blobs.dataset_store import DamagedError
from bulkfit.store.db import catalog, insertion, objects
from bulkfit.store.db.ledger import PreparedFits, Task
from bulkfit.store.storage import Storage

T = TypeVar("T")


class Attempt:
    """Runs the step of a claimed task. It may add artifacts, but leaves the task's state alone."""

    def __init__(self, storage: Storage, task: Task, on_read: Callable[[int], None]) -> None:
        """Read the job's options. Raises NewerFormatError if this release does not know one."""
        self._storage, self._task = storage, task
        self._artifacts = TaskArtifacts(storage, task, on_read)
        self._fetch_scans = partial(catalog.fetch_earlier_scans, storage.database, task.job_id)
        self._rebuilt: set[str] = set()  # the keys of the artifacts that this attempt has rebuilt
        try:
            self._spec = Spec.from_stored(task.job_options)
        except UsageError as error:  # the options were valid when the job was accepted
            raise NewerFormatError(str(error)) from None

    def run(self) -> StepResult | PreparedFits:
        """Return what the ledger needs in order to finish the task."""
        if (step := self._task.step) is None:
            result = self._run_first_release_task()
        else:
            run_step = partial(
                dispatch.run_step, step, self._spec, self._artifacts, self._fetch_scans
            )
            result = self._with_repairs(run_step)
        return self._prepare(result) if isinstance(result, ChunkFits) else result

    def _run_first_release_task(self) -> StepResult | ChunkFits:
        """Run a task that the first release queued, which has no step."""
        row = catalog.fetch_task(self._storage.database, self._task.id)
        if self._task.kind == "prepare":
            return first_release.convert_pack(self._storage, row, self._artifacts.uploader)
        with first_release.open_chunk(self._storage, row, self._spec.read_options) as chunk:
            return solve.solve_chunk(chunk, self._spec)

    def _prepare(self, fits: ChunkFits) -> PreparedFits:
        """Convert fits for the database now, so that the transaction that stores them is short."""
        task, database = self._task, self._storage.database
        insert = insertion.prepare_insert(
            task.job_id, task.id, fits.rows, fits.curves, is_sqlite=database.is_sqlite
        )
        return PreparedFits(insert, fits.counts, fits.notes)

    def _with_repairs(self, work: Callable[[], T]) -> T:
        """Call `work`. Each time that it meets a damaged artifact, rebuild it and call again."""
        while True:
            try:
                return work()
            except DamagedError as error:
                key, step = self._plan_repair(error)
            # The step may itself meet a damaged artifact, from an earlier stage.
            arguments = key, step, self._spec, self._artifacts, self._fetch_scans
            self._with_repairs(partial(dispatch.rebuild_artifact, *arguments))

    def _plan_repair(self, error: DamagedError) -> tuple[str, Step]:
        """Return the damaged artifact's key and the step that made it, or else raise the error.

        An artifact that another job made is rebuilt at once. If this job made the artifact, the
        damage is recent and the user should know. It is then rebuilt only after a `retry`.
        """
        database, job_id, key = self._storage.database, self._task.job_id, error.key
        if key is None or key in self._rebuilt:
            raise error
        step = catalog.find_step_that_made(database, job_id, key)
        stored = objects.find(database, [key]).get(key)
        if step is None or stored is None:  # an input file, which only its user can replace
            objects.mark_damaged(database, key)
            error.key = None
            raise error
        if stored.created_by == job_id and not self._task.retried and not self._rebuilt:
            raise error
        self._rebuilt.add(key)
        self._artifacts.to_replace[key] = stored
        return key, step
