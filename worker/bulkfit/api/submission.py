"""Accept a job: check it, store its files, and only then commit it."""

from __future__ import annotations

import hashlib
import json
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import xxhash

from bulkfit.api.services import Services
from bulkfit.errors import InputError, StoreError, UsageError
from bulkfit.ingest.table import File
from bulkfit.inputs.discovery import Data
from bulkfit.inputs.job_input import JobInput, inspect_input, size_of
from bulkfit.spec import Spec
from bulkfit.steps import file_groups
from bulkfit.steps.step import Source
from bulkfit.store.blobs.scratch import scratch_directory
from bulkfit.store.blobs.uploads import Uploader
from bulkfit.store.db import leases, ledger

_LABEL_LENGTH = 200


@contextmanager
def accepted(
    services: Services, data: Data, spec: Spec, name: str | None, key: str | None, local: bool
) -> Iterator[tuple[str, int]]:
    """Yield the job's id and its number of new tasks. A local job lives as long as the block."""
    _check_label("--name", name)
    _check_label("--key", key)
    if name == "last":
        raise UsageError("--name last is taken: it stands for the latest job")
    job_id = secrets.choice("abcdef") + secrets.token_hex(6)[1:]  # never read as a number
    with ExitStack() as presence:
        with scratch_directory(services.settings) as scratch:
            job_input = inspect_input(data, spec, Path(scratch))
            database, _ = services.database, services.datasets
            presence.enter_context(
                leases.present(database, job_id, services.settings.lease_seconds)
            )
            holder = None
            try:
                sources = _store(services, job_id, job_input)
                steps = file_groups.first_steps(
                    sources, bool(job_input.spec.read_options.combine), job_input.told
                )
                job: dict[str, Any] = {"id": job_id, "name": name, "key": key}
                job |= {"options": job_input.spec.options(), "columns": job_input.roles.to_stored()}
                job["digest"] = "" if key is None else _digest(job_input)
                holder = ledger.accept(database, job, sources, list(map(vars, steps)), local)
            finally:
                if holder != job_id:
                    with suppress(StoreError):
                        ledger.withdraw(database, job_id)
                        services.sweep()
        yield holder, sum(step.stage == 0 for step in steps) if holder == job_id else 0


def _check_label(option: str, text: str | None) -> None:
    if text is not None and not (
        isinstance(text, str) and 0 < len(text) <= _LABEL_LENGTH and text.isprintable()
    ):
        raise UsageError(
            f"{option} must be 1 to {_LABEL_LENGTH} printable characters, not {text!r}"
        )


def _store(services: Services, job_id: str, job_input: JobInput) -> list[Source]:
    guarded = partial(ledger.submitting, services.database, job_id)
    uploader = Uploader(services.database, services.datasets, guarded, {"job_id": job_id})
    files = {file.content: file for file in job_input.files}  # the tables of one file share it
    kept = uploader.keep((size_of(it), partial(_pieces, it)) for it in files.values())
    contents = dict(zip(files, kept, strict=True))
    return job_input.sources(contents[file.content] for file in job_input.files)


def _pieces(file: File) -> Iterator[bytes]:
    try:
        yield from file.pieces()
    except OSError as error:
        raise InputError(f"{file.name}: reading it failed ({error}): submit again") from None


def _digest(job_input: JobInput) -> str:
    """What a repeat with the same key must match, be the first job from whichever release."""
    options = job_input.spec.options()
    if options.get("criterion") == "bicc":
        del options["criterion"]
    contents = [_content(file) for file in job_input.files]
    return hashlib.sha256(json.dumps([options, contents], sort_keys=True).encode()).hexdigest()


def _content(file: File) -> str | Sequence[object]:
    digest = xxhash.xxh3_128()
    for piece in _pieces(file):
        digest.update(piece)
    return (digest.hexdigest(), file.folders) if file.folders else digest.hexdigest()
