"""Which objects the dataset store holds, and which jobs use them.

    draft ─▶ write the file ─▶ register ─▶ … ─▶ release ─▶ sweep

The database alone decides. A file is entered as litter before it is written and again when its
last object goes, and a sweep removes nothing else. `pin`, `register` and `release` lock the rows of
their objects, in the order of their keys, so a job that races a delete either keeps an object or
learns that it must store it again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import sqlalchemy as sa

from bulkfit.store.db.database import Database
from bulkfit.store.db.schema import litter, objects, uses

_AT_ONCE = 1000


class StoredObject(NamedTuple):
    key: str
    file: str | None
    file_size: int
    start: int
    size: int
    record: dict[str, Any] | None
    maker: str
    damaged: bool = False


def _insert(connection: sa.Connection, table: sa.Table) -> Any:
    """Only the dialect in use is loaded."""
    return import_module(f"sqlalchemy.dialects.{connection.dialect.name}").insert(table)


def _batches(keys: Collection[str]) -> Iterator[list[str]]:
    ordered = sorted(set(keys))
    return (ordered[at : at + _AT_ONCE] for at in range(0, len(ordered), _AT_ONCE))


def _select(
    connection: sa.Connection, keys: Collection[str], lock: bool
) -> dict[str, StoredObject]:
    found: dict[str, StoredObject] = {}
    for some in _batches(keys):
        select = sa.select(objects).where(objects.c.key.in_(some)).order_by(objects.c.key)
        shared = select.with_for_update(read=True, key_share=True)
        rows = connection.execute(shared if lock else select)
        found |= {row.key: StoredObject(*row) for row in rows}
    return found


def find(database: Database, keys: Collection[str]) -> dict[str, StoredObject]:
    with database.read() as connection:
        return _select(connection, keys, lock=False)


def any_of_size(database: Database, size: int) -> bool:
    with database.read() as connection:
        return bool(connection.scalar(sa.select(sa.exists().where(objects.c.size == size))))


def pin(connection: sa.Connection, job_id: str, keys: Collection[str]) -> dict[str, StoredObject]:
    """Use these objects, and return those that exist."""
    rows = [{"job_id": job_id, "key": key} for key in sorted(set(keys))]
    connection.execute(_insert(connection, uses).on_conflict_do_nothing(), rows)
    return _select(connection, keys, lock=True)


def draft(connection: sa.Connection, name: str, **writer: object) -> int:
    """Announce a file, by the job_id and any task_id and attempt that are about to write it."""
    entry = litter.insert().values(kind="file", name=name, **writer)
    return int(connection.execute(entry.returning(litter.c.id)).scalar_one())


def register(
    connection: sa.Connection,
    new: Sequence[StoredObject],
    draft_id: int | None,
    replaced: Mapping[str, StoredObject],
) -> dict[str, StoredObject]:
    """Enter the pinned objects of one written file, and return what now stands under their keys.

    One that is there already stays, unless it is the one to be `replaced`.
    """
    new = sorted(new, key=lambda it: it.key)
    for old in sorted(replaced.values(), key=lambda it: it.key):
        same = (objects.c.key == old.key) & (objects.c.file == old.file)
        if connection.execute(objects.delete().where(same)).rowcount:
            discard(connection, "file", [old.file] if old.file else [])
    adding = _insert(connection, objects).on_conflict_do_nothing()
    connection.execute(adding, [it._asdict() for it in new])
    found = _select(connection, [it.key for it in new], lock=True)
    own = litter.c.id == draft_id
    if any(found[it.key].file == it.file for it in new):
        connection.execute(litter.delete().where(own))
    else:
        connection.execute(litter.update().where(own).values(job_id=None, task_id=None))
    return found


def discard(connection: sa.Connection, kind: str, names: Collection[str]) -> None:
    if names:
        connection.execute(litter.insert().values(kind=kind), [{"name": it} for it in names])


def mark_damaged(database: Database, key: str) -> None:
    """So that the next submit of this content stores it again."""
    with database.write() as connection:
        connection.execute(objects.update().where(objects.c.key == key).values(damaged=True))


def _of_job(job_id: str) -> sa.ColumnElement[bool]:
    return objects.c.key.in_(sa.select(uses.c.key).where(uses.c.job_id == job_id))


def _used_by_others(job_id: str) -> sa.ColumnElement[bool]:
    return sa.exists().where(uses.c.key == objects.c.key, uses.c.job_id != job_id)


def release(connection: sa.Connection, job_id: str) -> None:
    """End a job's uses, and with them the objects that have no other."""
    own = sa.select(objects.c.key).where(_of_job(job_id)).order_by(objects.c.key)
    connection.execute(own.with_for_update()).all()
    unused = objects.delete().where(_of_job(job_id), ~_used_by_others(job_id))
    files = set(connection.scalars(unused.returning(objects.c.file))) - {None}
    connection.execute(uses.delete().where(uses.c.job_id == job_id))
    discard(connection, "file", files)


def files_of_only(database: Database, job_id: str) -> list[str]:
    """The files that `release` would free."""
    own = sa.select(objects.c.file).where(_of_job(job_id), objects.c.file.is_not(None))
    others = sa.select(objects.c.file).where(_used_by_others(job_id))
    with database.read() as connection:
        return list(connection.scalars(own.except_(others)))


def size_of(connection: sa.Connection, job_id: str) -> int:
    total = sa.select(sa.func.sum(objects.c.size)).where(_of_job(job_id))
    return int(connection.scalar(total) or 0)
