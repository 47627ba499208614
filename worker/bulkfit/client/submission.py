"""Accept a job: check it, store its files, and only then commit it."""

from __future__ import annotations

import hashlib
import json
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash

from bulkfit.client.inputs import Data, as_files
from bulkfit.client.services import Services
from bulkfit.errors import ConflictError, InputError, StoreError, UsageError
from bulkfit.ingest import series
from bulkfit.ingest.resolution import resolved
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates
from bulkfit.spec import Reading, Spec
from bulkfit.store import leases, ledger
from bulkfit.store.datasets import read_pieces, scratch_directory

# Small files share a pack, and so a task, up to about a second's work.
PACK_BYTES = 16 << 20
PACK_FILES = 200

_LABEL_LENGTH = 200

# Of many files that start with the same header, it is enough to inspect one.
_HEADER_BYTES = 4096
_CELL = re.compile(rb'[^,;|\t"\r\n]+')


@contextmanager
def accepted(
    services: Services, data: Data, spec: Spec, name: str | None, key: str | None, local: bool
) -> Iterator[tuple[str, int]]:
    """Yield the job's id and its number of new tasks. A local job lives as long as the block."""
    _check_label("--name", name)
    _check_label("--key", key)
    if name == "last":
        raise UsageError("--name last is taken: it stands for the latest job")
    dates.check_options(spec.reading)
    job_id = secrets.choice("abcdef") + secrets.token_hex(6)[1:]  # never read as a number
    with ExitStack() as presence:
        with scratch_directory(services.settings) as scratch:
            files = as_files(data, Path(scratch))
            spec = resolved(spec, files)
            columns = _inspect(files, spec.reading)
            database, datasets = services.database, services.datasets
            presence.enter_context(
                leases.present(database, job_id, services.settings.lease_seconds)
            )
            try:
                packs, sources, contents = _store(services, job_id, files)
            except BaseException:
                with suppress(StoreError):
                    datasets.remove(job_id)
                raise
        options = spec.options()
        digest = hashlib.sha256(
            json.dumps([options, contents], sort_keys=True).encode()
        ).hexdigest()
        job: dict[str, Any] = {"id": job_id, "name": name, "key": key, "digest": digest}
        job |= {"options": options, "columns": columns}
        try:
            holder = ledger.accept(database, job, packs, sources, local)
        except ConflictError:  # after any other error the commit may have happened
            datasets.remove(job_id)
            raise
        if holder != job_id:
            datasets.remove(job_id)
        yield holder, len(packs) if holder == job_id else 0


def _check_label(option: str, text: str | None) -> None:
    if text is not None and not (
        isinstance(text, str) and 0 < len(text) <= _LABEL_LENGTH and text.isprintable()
    ):
        raise UsageError(
            f"{option} must be 1 to {_LABEL_LENGTH} printable characters, not {text!r}"
        )


def _inspect(files: Sequence[File], reading: Reading) -> dict[str, list[str]]:
    """Options that do not fit a file refuse the job. A broken file does only if all are broken."""
    found, refusals, good_headers = [], [], set()
    for file in files:
        with file.open() as stream:
            first_line = stream.readline(_HEADER_BYTES)
        if first_line in good_headers:
            continue
        try:
            found.append(series.inspect(file, reading))
        except InputError as error:
            refusals.append(error)
            continue
        names = (name.encode() for role in found[-1].values() for name in role)
        if first_line.endswith(b"\n") and set(names) <= set(_CELL.findall(first_line)):
            good_headers.add(first_line)
    if not found:
        raise refusals[0]
    return found[0]


def _store(
    services: Services, job_id: str, files: Sequence[File]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]], list[str]]:
    """Return the rows of the packs and of the files, and the digest of each file's content."""
    sources: list[dict[str, Any]] = []
    contents = []

    def pieces(pack: str, members: Sequence[File]) -> Iterator[bytes]:
        end = 0
        for file in members:
            start, digest = end, xxhash.xxh3_128()
            try:
                with file.open() as stream:
                    for piece in read_pieces(stream):
                        digest.update(piece)
                        end += len(piece)
                        yield piece
            except OSError as error:
                raise InputError(
                    f"{file.name}: reading it failed ({error}): submit again"
                ) from None
            contents.append(digest.hexdigest())
            place = {"pack": pack, "start": start, "size": end - start}
            sources.append({"id": len(sources), "name": file.name, **place})

    packs = []
    for index, members in enumerate(_packed(files)):
        pack = f"pack-{index}"
        digest = services.datasets.write(f"{job_id}/{pack}", pieces(pack, members))
        packs.append({"file": pack, "digest": digest})
    services.datasets.sync(f"{job_id}/{pack['file']}" for pack in packs)
    return packs, sources, contents


def _packed(files: Sequence[File]) -> Iterator[list[File]]:
    members: list[File] = []
    total = 0
    for file in files:
        size = Path(file.content).stat().st_size  # type: ignore[arg-type]
        if members and (total + size > PACK_BYTES or len(members) == PACK_FILES):
            yield members
            members, total = [], 0
        members.append(file)
        total += size
    yield members
