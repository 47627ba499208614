"""The PostgreSQL backend.

No setting or lock outlives a transaction, so a pooler may give each one to another session.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import sqlalchemy as sa

from bulkfit.errors import StoreError, UsageError
from bulkfit.store.db.backends import Diagnosis, FullError, RefusedError

_CONNECTION_DEFAULTS = {
    "application_name": "bulkfit",
    "client_encoding": "utf8",
    "connect_timeout": "5",
    # Notice within half a minute that the network is cut: while waiting, and while sending.
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "25000",
}
_EXACT_FLOATS = "SET LOCAL extra_float_digits = 3"
_HOST_LIST = re.compile(r"([^/]*://(?:[^/?]*@)?)([^/?@]*,[^/?@]*)([/?][^@]*)?")

_NO_RIGHTS = (
    "its user needs a schema of its own, or `GRANT USAGE, CREATE ON SCHEMA public`, and the right "
    "to read and change bulkfit's tables there"
)
_BAD_VALUE = (RefusedError, "it cannot hold one of the job's values: shorten odd keys and names")
# By SQLSTATE, or by its first two characters, which name a class of errors.
_DIAGNOSES: dict[str, Diagnosis] = {
    "22": _BAD_VALUE,
    "22P05": (
        RefusedError,
        "its encoding cannot hold this text: use a database created with ENCODING 'UTF8'",
    ),
    "25006": (StoreError, "it is read-only, as a standby is: name the primary in its URL"),
    "3F000": (RefusedError, _NO_RIGHTS),
    "42501": (RefusedError, _NO_RIGHTS),
    "53100": (FullError, "free some space on its server"),
    "54": _BAD_VALUE,
    "55P03": (RefusedError, "another session holds a lock on its tables: end it, and try again"),
}
_OTHERWISE = (StoreError, "check that it is up, and that BULKFIT_DATABASE_URL is right")


def with_hosts_in_query(url: str) -> str:
    """Rewrite libpq's ``//a:5432,b:5433/name`` in the form that SQLAlchemy understands."""
    if not (match := _HOST_LIST.fullmatch(url)):
        return url
    start, listed, rest = match.groups("")
    places = [sa.make_url(f"postgresql://{place}") for place in listed.split(",")]
    hosts = ",".join(place.host or "" for place in places)
    ports = ",".join(str(place.port or 5432) for place in places)
    path, _, query = rest.partition("?")
    return f"{start}{path or '/'}?host={hosts}&port={ports}&{query}"


class Postgres:
    """A `Backend` on psycopg."""

    clock = "CAST(EXTRACT(EPOCH FROM clock_timestamp()) AS DOUBLE PRECISION)"
    row_id = "ctid"

    def __init__(self, url: sa.URL) -> None:
        hosts = ",".join(url.normalized_query.get("host", ()))
        self.name = url.set(query={}).render_as_string() + (f" on {hosts}" if hosts else "")
        primary = {"target_session_attrs": "read-write"} if "," in hosts else {}
        try:
            self.engine = sa.create_engine(
                url.set(
                    drivername="postgresql+psycopg",
                    query=_CONNECTION_DEFAULTS | primary | {**url.query},
                ),
                connect_args={"prepare_threshold": None},
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
            )
        except ImportError:
            raise UsageError(
                "PostgreSQL needs a driver: install bulkfit's [postgres] extra"
            ) from None

    def read(self) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that sees one moment."""
        return self._begin(f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; {_EXACT_FLOATS}")

    def write(self, urgent: bool) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction in which each statement sees what others have committed."""
        return self._begin(_EXACT_FLOATS)

    @contextmanager
    def _begin(self, opening: str) -> Iterator[sa.Connection]:
        """Begin a transaction with these statements."""
        with self.engine.begin() as connection:
            connection.exec_driver_sql(opening)
            yield connection

    def configure(self) -> None:
        """Do nothing: the server's settings are up to its administrator."""

    def shrink(self) -> None:
        """Do nothing: autovacuum makes the space usable again."""

    def diagnose(self, error: BaseException) -> Diagnosis:
        """Return what an error of psycopg means. What is not recognised counts as an outage."""
        state = getattr(error, "sqlstate", None) or ""
        if not state and isinstance(error, self.engine.dialect.loaded_dbapi.DataError):
            return _BAD_VALUE  # the driver refused to send it
        return _DIAGNOSES.get(state) or _DIAGNOSES.get(state[:2], _OTHERWISE)
