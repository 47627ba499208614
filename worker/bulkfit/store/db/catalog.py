"""Look up a job's tasks and sources, and convert their rows to the types that the steps use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from bulkfit.errors import NotFoundError
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps import stored_form
from bulkfit.steps.params import ScanParams, Source
from bulkfit.steps.step import FinishedScan, ScanManifest, SourceResult, Step
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import installation, sources, tasks


def fetch_installation_id(database: Database) -> str:
    """Return the id that names this database's folder in the store, and its keys in Redis."""
    with database.read() as connection:
        return str(connection.scalar(sa.select(installation.c.id)))


def fetch_task(database: Database, task_id: int) -> sa.Row[Any]:
    """Return a task's row. Raises NotFoundError if its job has been deleted."""
    with database.read() as connection:
        if row := connection.execute(sa.select(tasks).where(tasks.c.id == task_id)).first():
            return row
    raise NotFoundError("the job has been deleted")


def step_of(task: sa.Row[Any]) -> Step | None:
    """Return the step in a task's row, or None if the first release queued the task.

    Raises NewerFormatError if it takes a newer bulkfit to understand the step.
    """
    if task.params is None and task.kind in ("prepare", "fit"):
        return None
    params = stored_form.decode_params(task.kind, task.params)
    return Step(params, task.file_group, task.stage, task.size, task.series)


def fetch_earlier_scans(database: Database, job_id: str, step: Step) -> list[FinishedScan]:
    """Return the scans of a step's file group, in the stages before the step's own."""
    query = sa.select(tasks.c.stage, tasks.c.params, tasks.c.artifact_key, tasks.c.output).where(
        tasks.c.job_id == job_id,
        tasks.c.file_group == step.file_group,
        tasks.c.stage < step.stage,
        tasks.c.kind == ScanParams.kind,
    )
    with database.read() as connection:
        rows = connection.execute(query).all()
    scans = []
    for stage, params, key, manifest in rows:
        manifest.pop("key", None)  # the second release kept the artifact's key here too
        params = stored_form.decode(ScanParams, params)
        scans.append(FinishedScan(stage, params, key, stored_form.decode(ScanManifest, manifest)))
    return scans


def find_step_that_made(database: Database, job_id: str, key: str) -> Step | None:
    """Return the step of a job whose artifact has this key. An input file has no such step."""
    query = sa.select(tasks).where(tasks.c.job_id == job_id, tasks.c.artifact_key == key)
    with database.read() as connection:
        row = connection.execute(query.limit(1)).first()
    return None if row is None else step_of(row)


def is_from_first_release(database: Database, job_id: str) -> bool:
    """Tell whether the first release stored a job, which then has a folder in the dataset store."""
    pack = sa.select(sources.c.pack).where(sources.c.job_id == job_id, sources.c.id == 0)
    with database.read() as connection:
        return bool(connection.scalar(pack))


def fetch_sources(
    database: Database, job_id: str, *conditions: sa.ColumnElement[bool]
) -> list[sa.Row[Any]]:
    """Return rows of `sources` in order. The first release's get their pack's `digest`."""
    is_its_pack = (tasks.c.job_id == sources.c.job_id) & (tasks.c.file == sources.c.pack)
    is_its_pack &= (sources.c.pack != "") & (tasks.c.kind == "prepare")
    query = sa.select(sources, tasks.c.digest).select_from(sources.outerjoin(tasks, is_its_pack))
    query = query.where(sources.c.job_id == job_id, *conditions).order_by(sources.c.id)
    with database.read() as connection:
        return list(connection.execute(query))


def source_of(row: sa.Row[Any]) -> Source:
    """Convert a row of `sources` whose file is among the objects."""
    folders = tuple((name, value) for name, value in row.folders)
    return Source(row.id, row.name, row.content_key, row.size, row.part, folders)


def read_overrides_of(row: sa.Row[Any]) -> ReadOverrides:
    """Return the options with which a row of `sources` was read, beyond its job's options."""
    return stored_form.decode(ReadOverrides, row.read_overrides or {})


def record_source_results(
    connection: sa.Connection, job_id: str, results: Sequence[SourceResult]
) -> None:
    """Mark sources as read or refused, with what was guessed about them."""
    rows = [
        {
            "source_id": result.source_id,
            "state": "refused" if result.error else "read",
            "error": result.error,
            "guesses": result.guesses,
            "notes": result.notes,
            "read_overrides": stored_form.encode(result.read_overrides),
        }
        for result in results
    ]
    _update_sources(connection, job_id, rows)


def record_content_keys(connection: sa.Connection, job_id: str, uploaded: Sequence[Source]) -> None:
    """Record that sources of the first release are now among the objects, and await a scan."""
    rows = [
        {"source_id": source.id, "content_key": source.content_key, "error": None}
        for source in uploaded
    ]
    _update_sources(connection, job_id, rows)


def _update_sources(connection: sa.Connection, job_id: str, rows: Sequence[dict[str, Any]]) -> None:
    """Set the columns in each row on the source that its `source_id` names."""
    if rows:
        which = (sources.c.job_id == job_id, sources.c.id == sa.bindparam("source_id"))
        connection.execute(sources.update().where(*which), rows)
