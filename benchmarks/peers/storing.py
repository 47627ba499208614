"""How every peer stores its result: bare coefficients, in one transaction."""

import sqlite3
import sys
from collections.abc import Iterable
from contextlib import closing


def store(rows: Iterable[tuple]) -> None:
    with closing(sqlite3.connect(sys.argv[2])) as connection, connection:
        connection.execute("CREATE TABLE fits (series TEXT, c0 REAL, c1 REAL, c2 REAL, c3 REAL)")
        connection.executemany("INSERT INTO fits VALUES (?, ?, ?, ?, ?)", rows)
