"""The index of the dataset store: which objects it holds, and which jobs use them.

An object is an input file or an artifact. Its life is

    announce_file ─▶ the file is written ─▶ register ─▶ … ─▶ release ─▶ a sweep removes the file

The database alone decides what exists. A file enters `gc_queue` before it is written, leaves it
when it is registered, and enters it again when its last object is released. `pin`, `register` and
`release` lock the rows of their objects in the order of the keys. So a job that races a delete
either keeps an object, or learns that it must store it again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import gc_queue, objects, uses

_KEYS_PER_QUERY = 1000


class StoredObject(NamedTuple):
    """A row of the table `objects`: a range of bytes in a file of the dataset store."""

    key: str
    file: str | None  # None if the object has no bytes
    file_size: int
    start: int
    size: int
    manifest: dict[str, Any] | None  # an artifact's manifest, as stored; None for an input file
    created_by: str  # the id of a job
    damaged: bool = False


@dataclass(frozen=True)
class FileWriterId:
    """Who is writing a file: a submit, or one attempt at a task. No sweep removes it meanwhile."""

    job_id: str
    task_id: int | None = None
    attempt: int | None = None


def find(database: Database, keys: Collection[str]) -> dict[str, StoredObject]:
    """Return the objects that exist, of those with these keys."""
    with database.read() as connection:
        return _select(connection, keys, lock=False)


def has_any_of_size(database: Database, size: int) -> bool:
    """Tell whether any object has exactly this size."""
    with database.read() as connection:
        return bool(connection.scalar(sa.select(sa.exists().where(objects.c.size == size))))


def pin(connection: sa.Connection, job_id: str, keys: Collection[str]) -> dict[str, StoredObject]:
    """Record that a job uses these keys, and return the objects that already exist under them."""
    rows = [{"job_id": job_id, "key": key} for key in sorted(set(keys))]
    connection.execute(_insert_unless_present(connection, uses), rows)
    return _select(connection, keys, lock=True)


def announce_file(connection: sa.Connection, name: str, writer: FileWriterId) -> int:
    """Enter a file that is about to be written into `gc_queue`, and return the entry's id."""
    insert = gc_queue.insert().values(kind="file", name=name, **asdict(writer))
    return int(connection.execute(insert.returning(gc_queue.c.id)).scalar_one())


def register(
    connection: sa.Connection,
    new: Sequence[StoredObject],
    announcement: int | None,
    replaced: Mapping[str, StoredObject],
) -> dict[str, StoredObject]:
    """Enter the objects of one written file, and return the objects now stored under their keys.

    The keys must be pinned. An object that is there already stays, unless it is among the damaged
    ones to be `replaced`. `announcement` is what `announce_file` returned, if there is a file.
    """
    new = sorted(new, key=lambda stored: stored.key)
    for key, old in sorted(replaced.items()):
        is_still_old = (objects.c.key == key) & (objects.c.file == old.file)
        if connection.execute(objects.delete().where(is_still_old)).rowcount and old.file:
            schedule_deletion(connection, "file", [old.file])
    rows = [stored._asdict() for stored in new]
    connection.execute(_insert_unless_present(connection, objects), rows)
    current = _select(connection, [stored.key for stored in new], lock=True)

    entry = gc_queue.c.id == announcement
    if any(current[stored.key].file == stored.file for stored in new):
        connection.execute(gc_queue.delete().where(entry))
    else:  # other writers registered every key first, so the file can be removed at once
        connection.execute(gc_queue.update().where(entry).values(job_id=None, task_id=None))
    return current


def release(connection: sa.Connection, job_id: str) -> None:
    """End a job's uses, and delete the objects that no other job uses."""
    keys = sa.select(objects.c.key).where(_is_used_by(job_id)).order_by(objects.c.key)
    connection.execute(keys.with_for_update()).all()
    unused = objects.delete().where(_is_used_by(job_id), ~_is_used_by_others(job_id))
    files = set(connection.scalars(unused.returning(objects.c.file))) - {None}
    connection.execute(uses.delete().where(uses.c.job_id == job_id))
    schedule_deletion(connection, "file", files)


def schedule_deletion(
    connection: sa.Connection, kind: Literal["file", "folder", "fits"], names: Collection[str]
) -> None:
    """Leave files, or the folders or fits of jobs, for the next sweep to remove."""
    if names:
        connection.execute(gc_queue.insert().values(kind=kind), [{"name": name} for name in names])


def mark_damaged(database: Database, key: str) -> None:
    """Flag an object, so that the next submit of the same content stores it again."""
    with database.write() as connection:
        connection.execute(objects.update().where(objects.c.key == key).values(damaged=True))


def list_exclusive_files(database: Database, job_id: str) -> list[str]:
    """Return the files that only this job uses, which `release` would free."""
    used = sa.select(objects.c.file).where(_is_used_by(job_id), objects.c.file.is_not(None))
    shared = sa.select(objects.c.file).where(_is_used_by_others(job_id))
    with database.read() as connection:
        return list(connection.scalars(used.except_(shared)))


def total_size(connection: sa.Connection, job_id: str) -> int:
    """Add up the bytes of the objects that a job uses."""
    total = sa.select(sa.func.sum(objects.c.size)).where(_is_used_by(job_id))
    return int(connection.scalar(total) or 0)


def _is_used_by(job_id: str) -> sa.ColumnElement[bool]:
    """Return the condition that a job uses an object."""
    return objects.c.key.in_(sa.select(uses.c.key).where(uses.c.job_id == job_id))


def _is_used_by_others(job_id: str) -> sa.ColumnElement[bool]:
    """Return the condition that any other job uses an object."""
    return sa.exists().where(uses.c.key == objects.c.key, uses.c.job_id != job_id)


def _insert_unless_present(connection: sa.Connection, table: sa.Table) -> Any:
    """Return an INSERT that skips existing keys. Only the dialect in use is imported."""
    dialect = import_module(f"sqlalchemy.dialects.{connection.dialect.name}")
    return dialect.insert(table).on_conflict_do_nothing()


def _select(
    connection: sa.Connection, keys: Collection[str], lock: bool
) -> dict[str, StoredObject]:
    """Fetch objects by key. With `lock`, they cannot be deleted until the transaction ends."""
    by_key: dict[str, StoredObject] = {}
    for batch in _sorted_batches(keys):
        query = sa.select(objects).where(objects.c.key.in_(batch)).order_by(objects.c.key)
        if lock:
            query = query.with_for_update(read=True, key_share=True)
        by_key |= {row.key: StoredObject(*row) for row in connection.execute(query)}
    return by_key


def _sorted_batches(keys: Collection[str]) -> Iterator[list[str]]:
    """Yield distinct keys in order, as many at a time as one query takes."""
    ordered = sorted(set(keys))
    for start in range(0, len(ordered), _KEYS_PER_QUERY):
        yield ordered[start : start + _KEYS_PER_QUERY]
