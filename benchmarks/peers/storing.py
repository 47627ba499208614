"""Store a peer's results in SQLite: bare coefficients, in one transaction."""

import sqlite3
import sys
from collections.abc import Iterable
from contextlib import closing


def store(rows: Iterable[tuple]) -> None:
    """Write rows of a key and four coefficients to the new database that argv[2] names."""
    with closing(sqlite3.connect(sys.argv[2])) as connection, connection:
        connection.execute("CREATE TABLE fits (series TEXT, c0 REAL, c1 REAL, c2 REAL, c3 REAL)")
        connection.executemany("INSERT INTO fits VALUES (?, ?, ?, ?, ?)", rows)
