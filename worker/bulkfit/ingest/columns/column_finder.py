"""Find the columns that an option such as --x names."""

from __future__ import annotations

import unicodedata

from bulkfit.errors import UsageError
from bulkfit.ingest.naming import distinct
from bulkfit.ingest.table import Table, shown
from bulkfit.ingest.values.cells import folded

_MAX_LISTED = 40  # column names in one message


class Finder:
    """Looks up the columns of a table by name or position, and gives their indices from 0."""

    def __init__(self, table: Table) -> None:
        """Prepare the table's column names for matching."""
        self._table = table
        self._names = [
            unicodedata.normalize("NFC", column.name.strip()) for column in table.columns
        ]
        self.labels = distinct(self._names)  # a unique name for each column: v, v (2), ...

    def matches(self, name: str) -> list[int]:
        """Return the columns that a name matches, which may be none.

        The first of these rules to match anything decides: the name as written; the name despite
        case, spacing and Unicode form; a name in a further header row; a position from 1.
        """
        columns, wanted = self._table.columns, folded(name)
        indices = range(len(columns))
        return (
            [i for i in indices if self._names[i] == name.strip()]
            or [i for i in indices if wanted in (folded(self._names[i]), folded(self.labels[i]))]
            or [i for i in indices if wanted in map(folded, columns[i].aliases)]
            or [i for i in indices if str(i + 1) == wanted]
        )

    def require_some(self, option: str, name: str) -> list[int]:
        """Return the columns that --`option` names, and raise UsageError if there is none."""
        if indices := self.matches(name):
            return indices
        raise UsageError(f"--{option} {shown(name)} names no column; {self.listing()}")

    def one(self, option: str, name: str) -> int:
        """Return the column that --`option` names, and raise UsageError unless it is just one."""
        indices = self.require_some(option, name)
        if len(indices) > 1:
            positions = " or ".join(str(index + 1) for index in indices)
            raise UsageError(
                f"--{option} {shown(name)} names several columns: give {positions} instead"
            )
        return indices[0]

    def listing(self) -> str:
        """Return a clause that lists the table's columns, for the end of a message."""
        text = f"the columns are {', '.join(map(shown, self.labels[:_MAX_LISTED]))}"
        if len(self.labels) > _MAX_LISTED:
            text += f" and {len(self.labels) - _MAX_LISTED} more"
        if self._table.guesses.get("header-line") == "0":
            text += " (no header was found: if there is one, give its --header-line)"
        return text
