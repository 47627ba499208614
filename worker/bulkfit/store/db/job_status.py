"""Find jobs, and report their status and that of the workers. Nothing here writes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa

from bulkfit import status
from bulkfit.errors import NotFoundError, UsageError
from bulkfit.status import UNFINISHED, JobStatus, Progress, SourceSummary
from bulkfit.steps.params import ScanParams
from bulkfit.steps.stored_form import NewerFormatError
from bulkfit.store.db import catalog, objects, scheduling
from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import fits, heartbeats, jobs, sources, tasks

_SHORTEST_PREFIX = 3  # the fewest characters of an id that identify a job
_LABELS_COMPARED = 100_000  # the most labels to search for one that is in several files


def find_job(database: Database, reference: str) -> sa.Row[Any]:
    """Return the row of the job that has this id, name or start of an id, or is the "last".

    A name means the latest job that has it.
    """
    text = reference.encode(errors="replace").decode().replace("\0", "")  # as a database takes it
    newest = sa.select(jobs).order_by(jobs.c.number.desc()).limit(1)
    if reference != "last":
        newest = newest.where((jobs.c.id == text) | (jobs.c.name == text))
    with database.read() as connection:
        if job := connection.execute(newest).first():
            return job
        by_prefix = sa.select(jobs).where(sa.func.substr(jobs.c.id, 1, len(text)) == text)
        matches = connection.execute(by_prefix.limit(2)).all()
    if len(reference) >= _SHORTEST_PREFIX and matches:
        if len(matches) == 1:
            return matches[0]
        ids = " and ".join(job.id for job in matches)
        raise UsageError(f"{reference!r} starts several ids, such as {ids}: give more of it")
    if reference == "last":
        raise NotFoundError("there is no job yet: start one with `bulkfit fit` or `bulkfit submit`")
    raise NotFoundError(f"there is no job {reference!r}: `bulkfit jobs` lists those that exist")


def list_latest(database: Database, limit: int | None) -> list[sa.Row[Any]]:
    """Return the rows of the jobs, the latest first."""
    with database.read() as connection:
        return list(connection.execute(sa.select(jobs).order_by(jobs.c.number.desc()).limit(limit)))


def has_ended(database: Database, seconds_ago: float) -> sa.ColumnElement[bool]:
    """Return the condition that a job's last task ended at least this long ago."""
    is_recent = tasks.c.state.in_(UNFINISHED) | (tasks.c.finished_at > database.now - seconds_ago)
    return ~sa.exists().where(tasks.c.job_id == jobs.c.id, is_recent)


def list_ended(database: Database, seconds_ago: float) -> list[sa.Row[Any]]:
    """Return the rows of the jobs that ended at least this long ago, the oldest first."""
    query = sa.select(jobs).where(has_ended(database, seconds_ago)).order_by(jobs.c.number)
    with database.read() as connection:
        return list(connection.execute(query))


def has_work_for(database: Database, worker: str) -> bool:
    """Tell whether any submitted task is queued or running, other than those a worker declined."""
    return _exists(database, tasks.c.state.in_(UNFINISHED), scheduling.is_open_to(worker))


def has_running_tasks(database: Database, worker: str) -> bool:
    """Tell whether a worker holds any task."""
    return _exists(database, tasks.c.state == "running", tasks.c.worker == worker)


def is_attended(database: Database, job_id: str) -> bool:
    """Tell whether anyone is alive who could run a job: a worker, or the job's own process."""
    could_run_it = (heartbeats.c.concurrency > 0) | (heartbeats.c.id == job_id)
    return _exists(database, could_run_it, heartbeats.c.lease_until >= database.now)


def list_live_workers(database: Database) -> list[sa.Row[Any]]:
    """Return the id, host, pid and concurrency of each worker that is alive."""
    query = sa.select(
        heartbeats.c.id, heartbeats.c.host, heartbeats.c.pid, heartbeats.c.concurrency
    )
    query = query.where(heartbeats.c.concurrency > 0, heartbeats.c.lease_until >= database.now)
    with database.read() as connection:
        return list(connection.execute(query.order_by(heartbeats.c.id)))


def fetch_progress(database: Database, job_id: str) -> Progress:
    """Return how far a job has come. Raises NotFoundError if it has been deleted."""
    with database.read() as connection:
        return _progress(connection, job_id)


def fetch_status(database: Database, job: sa.Row[Any]) -> JobStatus:
    """Return all that is known of a job. Raises NotFoundError if it has been deleted."""
    with database.read() as connection:
        progress = _progress(connection, job.id)
        task_rows = connection.execute(_select_task_summaries(job.id)).all()
        listing = sa.select(sources).where(sources.c.job_id == job.id).order_by(sources.c.id)
        source_rows = connection.execute(listing).all()
        stored_bytes = objects.total_size(connection, job.id)
        may_repeat_labels = (
            progress.files > 1 and job.options.get("by") and not job.options.get("combine")
        )
        repeated_label = _find_repeated_label(connection, job.id) if may_repeat_labels else None

    summaries = [SourceSummary(row.name, row.error, row.guesses, row.notes) for row in source_rows]
    failures = [
        {"what": _name_work(task, source_rows), "cause": task.error}
        for task in task_rows
        if task.state == "failed" and task.error
    ]
    notes = status.collect_notes(
        summaries, (task.notes for task in task_rows if task.notes), repeated_label
    )
    reasons_to_wait = {task.error for task in task_rows if task.state == "queued" and task.error}
    tasks_by_worker = Counter(task.worker for task in task_rows if task.state == "running")
    finished_at = max(task.finished_at or 0 for task in task_rows)
    return JobStatus(
        **vars(progress),
        id=job.id,
        name=job.name,
        created_at=status.format_time(job.created_at),
        finished_at=status.format_time(finished_at) if progress.finished else None,
        options=job.options,
        counts=status.add_counts(task.counts for task in task_rows if task.counts),
        failures=status.list_refusals(summaries) + failures,
        guesses=status.group_guesses(summaries),
        workers=[
            worker._asdict() | {"tasks": tasks_by_worker[worker.id]}
            for worker in list_live_workers(database)
        ],
        notes=notes + [f"it is waiting: {reason}" for reason in sorted(reasons_to_wait)],
        stored_bytes=stored_bytes,
    )


def _exists(database: Database, *conditions: sa.ColumnElement[bool]) -> bool:
    """Tell whether any row meets all the conditions."""
    with database.read() as connection:
        return bool(connection.scalar(sa.select(sa.exists().where(*conditions))))


def _job_state(task_states: Collection[str], has_started: bool) -> str:
    """Derive a job's state from the states that its tasks are in."""
    if any(state in task_states for state in UNFINISHED):
        return "running" if has_started else "queued"
    return next((state for state in ("cancelled", "failed") if state in task_states), "succeeded")


def _progress(connection: sa.Connection, job_id: str) -> Progress:
    """Add up a job's tasks and sources."""
    sums = (sa.func.sum(tasks.c[name]).label(name) for name in ("series", "size", "progress"))
    query = sa.select(tasks.c.state, sa.func.max(tasks.c.attempt).label("attempt"), *sums)
    by_state = connection.execute(
        query.where(tasks.c.job_id == job_id).group_by(tasks.c.state)
    ).all()
    if not by_state:
        raise NotFoundError(f"job {job_id} has been deleted")
    counts = sa.select(sa.func.count(), sa.func.count().filter(sources.c.state != "waiting"))
    files, files_read = connection.execute(counts.where(sources.c.job_id == job_id)).one()

    series_by_state = {row.state: int(row.series) for row in by_state}
    size = sum(int(row.size) for row in by_state)
    bytes_read = sum(int(row.size if row.state == "done" else row.progress) for row in by_state)
    return Progress(
        state=_job_state(series_by_state, has_started=any(row.attempt for row in by_state)),
        files=files,
        files_read=files_read,
        series=sum(series_by_state.values()),
        series_done=series_by_state.get("done", 0),
        share_read=bytes_read / size if size and files_read < files else files_read / files,
    )


def _select_task_summaries(job_id: str) -> sa.Select[Any]:
    """Select a job's tasks. Params and outputs can be long, so only those of use are fetched."""
    short = [column for column in tasks.c if column.key not in ("params", "output")]
    params = sa.case((tasks.c.state == "failed", tasks.c.params)).label("params")
    notes = sa.case((tasks.c.kind == "fit", tasks.c.output)).label("notes")
    return sa.select(*short, params, notes).where(tasks.c.job_id == job_id).order_by(tasks.c.id)


def _find_repeated_label(connection: sa.Connection, job_id: str) -> str | None:
    """Return a label that was fitted in several files, if there is one among the first labels."""
    labels = sa.select(fits.c.series).where(fits.c.job_id == job_id).order_by(fits.c.series)
    label = labels.limit(_LABELS_COMPARED).subquery().c.series
    repeated = sa.select(label).group_by(label).having(sa.func.count() > 1).order_by(label)
    first: str | None = connection.scalar(repeated.limit(1))
    return first


def _name_work(task: sa.Row[Any], source_rows: Sequence[sa.Row[Any]]) -> str:
    """Say which files or series a task works on, as in "1,000 series of a.csv"."""
    try:
        step = catalog.step_of(task)
    except NewerFormatError:
        return f"a {task.kind} task"
    if step is None:  # the first release's: a pack to prepare, or a chunk made of `parts`
        ids = {source_id for source_id, _ in task.parts or ()}
        names = [row.name for row in source_rows if row.pack == task.file or row.id in ids]
    elif isinstance(step.params, ScanParams):
        names = [source.name for source in step.params.sources]
    else:
        first, last = step.params.source_range
        names = [row.name for row in source_rows[first : last + 1]]
    series = f"{task.series:,} series of " if task.kind == "fit" else ""
    return series + status.name_files(names)
