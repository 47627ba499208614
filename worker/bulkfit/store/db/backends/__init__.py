"""What differs between SQLite and PostgreSQL: connecting, locking, space, and what errors mean."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol

import sqlalchemy as sa

from bulkfit.errors import StoreError

Diagnosis = tuple[type[StoreError], str]  # the error to raise, and the advice to give


class RefusedError(StoreError):
    """The database is up and says no, which waiting will not mend."""


class FullError(StoreError):
    """The database has no room to write."""


class Backend(Protocol):
    """One kind of database, as `Database` needs it."""

    name: str  # for messages
    engine: sa.Engine
    clock: str  # SQL for the seconds since 1970
    row_id: str  # SQL for the place of a row in its table

    def read(self) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that sees one moment."""

    def write(self, urgent: bool) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that may write. An `urgent` one may use reserved disk space."""

    def configure(self) -> None:
        """Apply lasting settings, now that the database is known to be empty or bulkfit's."""

    def shrink(self) -> None:
        """Give the space of deleted rows back to the disk."""

    def diagnose(self, error: BaseException) -> Diagnosis:
        """Return what an error of the driver means."""
