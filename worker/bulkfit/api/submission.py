"""Submit a job: check its input, store its files, and only then commit it to the database."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xxhash

from bulkfit.api.services import Services
from bulkfit.errors import InputError, StoreError, UsageError
from bulkfit.ingest.table import File
from bulkfit.inputs.discovery import Data
from bulkfit.inputs.job_input import JobInput, inspect_input, measure_size
from bulkfit.queue import wakeups
from bulkfit.spec import Spec
from bulkfit.status import Progress
from bulkfit.steps import file_groups
from bulkfit.steps.params import Source
from bulkfit.store.blobs.scratch import scratch_directory
from bulkfit.store.blobs.uploads import Upload, Uploader
from bulkfit.store.db import catalog, job_changes, job_status, leases
from bulkfit.store.db.job_changes import NewJob
from bulkfit.store.db.objects import FileWriterId

_MAX_NAME_LENGTH = 200


class _Accepted(NamedTuple):
    """A job that is in the database."""

    job_id: str
    queued_tasks: int  # 0 if its key led to an earlier job


def submit_job(
    services: Services, data: Data, spec: Spec, name: str | None, key: str | None
) -> str:
    """Store a job for the workers, wake them, and return the job's id.

    `key` is an idempotency key: a repeat with the same key returns the earlier job's id.
    """
    wakeups.check_url(services.settings)
    with _accept(services, data, spec, name, key, local=False) as job:
        services.wake_workers(job.queued_tasks)
    return job.job_id


def run_job_here(
    services: Services,
    data: Data,
    spec: Spec,
    name: str | None,
    on_progress: Callable[[Progress], None] | None,
) -> str:
    """Store a job, run it in this process, and return its id. An interruption cancels it."""
    from bulkfit.executors.ledger_executor import LedgerExecutor

    with _accept(services, data, spec, name, key=None, local=True) as job:

        def report_progress() -> None:
            if on_progress:
                on_progress(job_status.fetch_progress(services.database, job.job_id))

        try:
            LedgerExecutor(services).run_local_job(job.job_id, report_progress)
        except BaseException:
            with suppress(StoreError):
                services.cancel(job.job_id)
            raise
    with suppress(StoreError):  # where no worker ever runs, nobody else would sweep
        services.sweep()
    if not isinstance(data, str | os.PathLike | list | tuple):  # a single data frame
        _raise_if_frame_refused(services, job.job_id)
    return job.job_id


@contextmanager
def _accept(
    services: Services, data: Data, spec: Spec, name: str | None, key: str | None, local: bool
) -> Iterator[_Accepted]:
    """Make a job durable, and keep its heartbeat going for the length of the block.

    Until the job is committed, the heartbeat stops sweeps from deleting its files as unused. For a
    `local` job, which this process runs itself, it also shows that the process is alive.
    """
    _check_text("--name", name)
    _check_text("--key", key)
    if name == "last":
        raise UsageError("--name last is taken: it stands for the latest job")
    # The id starts with a letter, so that nothing mistakes it for a number.
    job_id = secrets.choice("abcdef") + secrets.token_hex(6)[1:]
    accepted_id = None
    with ExitStack() as stack:
        with scratch_directory(services.settings) as scratch:
            job_input = inspect_input(data, spec, Path(scratch))
            database, lease_seconds = services.database, services.settings.lease_seconds
            services.datasets.check_present()
            stack.enter_context(leases.heartbeat(database, job_id, lease_seconds))
            try:
                sources, file_hashes = _upload(services, job_id, job_input)
                spec, overrides = job_input.spec, job_input.read_overrides
                combine = bool(spec.read_options.combine)
                steps = file_groups.first_steps(sources, combine, overrides)
                digest = "" if key is None else _digest(job_input, file_hashes)
                job = NewJob(
                    id=job_id,
                    name=name,
                    key=key,
                    digest=digest,
                    spec=spec,
                    roles=job_input.roles,
                    sources=sources,
                    first_steps=steps,
                    local=local,
                )
                accepted_id = job_changes.accept(database, job)
            finally:
                if accepted_id != job_id:  # it failed or was a repeat, so release its uploads
                    with suppress(StoreError):  # or a later sweep does this
                        job_changes.remove_heartbeat(database, job_id, urgent=True)
                        services.sweep()
        is_new = accepted_id == job_id
        yield _Accepted(accepted_id, sum(step.stage == 0 for step in steps) if is_new else 0)


def _check_text(option: str, text: str | None) -> None:
    """Raise UsageError unless a job's name or key is absent, or is short printable text."""
    if text is None:
        return
    if not (isinstance(text, str) and 0 < len(text) <= _MAX_NAME_LENGTH and text.isprintable()):
        raise UsageError(
            f"{option} must be 1 to {_MAX_NAME_LENGTH} printable characters, not {text!r}"
        )


def _upload(services: Services, job_id: str, job_input: JobInput) -> tuple[list[Source], list[str]]:
    """Copy a job's files into the dataset store. Return its sources, and the XXH3 hash of each."""
    hashes = {}  # by `File.content`

    def read_and_hash(file: File) -> Iterator[bytes]:
        digest = xxhash.xxh3_128()
        for piece in job_input.read_pieces(file):
            digest.update(piece)
            yield piece
        hashes[file.content] = digest.hexdigest()

    begin = partial(job_changes.while_submitting, services.database, job_id)
    uploader = Uploader(services.database, services.datasets, FileWriterId(job_id), begin)
    files = job_input.distinct_files
    uploads = (Upload(measure_size(file), partial(read_and_hash, file)) for file in files)
    stored = dict(zip((file.content for file in files), uploader.upload(uploads), strict=True))
    sources = job_input.make_sources(stored[file.content] for file in job_input.files)
    return sources, [hashes[file.content] for file in job_input.files]


def _digest(job_input: JobInput, file_hashes: list[str]) -> str:
    """Hash a job's options and content, which a repeat with the same key must match.

    Every release must compute the same digest, since an earlier release may have stored the job.
    """
    options = job_input.spec.to_stored()
    if options.get("criterion") == "bicc":  # the default, which the first release did not have
        del options["criterion"]
    contents = [
        (file_hash, file.folders) if file.folders else file_hash
        for file, file_hash in zip(job_input.files, file_hashes, strict=True)
    ]
    return hashlib.sha256(json.dumps([options, contents], sort_keys=True).encode()).hexdigest()


def _raise_if_frame_refused(services: Services, job_id: str) -> None:
    """If the job's only input, a data frame, was refused, delete the job and raise InputError."""
    progress = job_status.fetch_progress(services.database, job_id)
    if progress.state == "failed" and not progress.series:
        for source in catalog.fetch_sources(services.database, job_id):
            if source.error:
                services.delete([job_id])
                raise InputError(f"{source.name}: {source.error}")
