"""What differs between SQLite and PostgreSQL: connecting, locking, space, and what errors mean."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol

import sqlalchemy as sa

from bulkfit.errors import StoreError

Diagnosis = tuple[type[StoreError], str]


class RefusedError(StoreError):
    """The database is up and says no, which waiting will not mend."""


class FullError(StoreError):
    """The database has no room to write."""


class Backend(Protocol):
    name: str  # for messages
    engine: sa.Engine
    clock: str  # SQL for the seconds since 1970
    row_id: str  # SQL for the place of a row in its table

    def read(self) -> AbstractContextManager[sa.Connection]: ...

    def write(self, urgent: bool) -> AbstractContextManager[sa.Connection]: ...

    def adopt(self) -> None:
        """Set the database up, now that it is known to be empty or bulkfit's."""

    def shrink(self) -> None: ...

    def diagnose(self, error: BaseException) -> Diagnosis:
        """The class to raise for a driver's error, and the advice to give."""
