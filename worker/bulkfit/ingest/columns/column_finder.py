"""Find the columns that an option such as --x names."""

from __future__ import annotations

import unicodedata

from bulkfit.errors import UsageError
from bulkfit.ingest.naming import make_unique
from bulkfit.ingest.table import Table, quote_text
from bulkfit.ingest.values.cells import normalize_name

_MAX_LISTED = 40  # the most column names that a message lists


class ColumnFinder:
    """Looks up the columns of a table by name or position, and gives their indices from 0."""

    def __init__(self, table: Table) -> None:
        """Prepare the table's column names for matching."""
        self._table = table
        self._names = [
            unicodedata.normalize("NFC", column.name.strip()) for column in table.columns
        ]
        self.column_names = make_unique(self._names)  # a unique name for each column: v, v (2), ...

    def find_matches(self, name: str) -> list[int]:
        """Return the columns that a name matches, which may be none.

        The first of these rules to match anything decides: the name as written; the name despite
        case, spacing and Unicode form; a name in a further header row; a position from 1.
        """
        columns, wanted = self._table.columns, normalize_name(name)
        indices = range(len(columns))
        if matches := [i for i in indices if self._names[i] == name.strip()]:
            return matches
        if matches := [
            i
            for i in indices
            if wanted in (normalize_name(self._names[i]), normalize_name(self.column_names[i]))
        ]:
            return matches
        if matches := [i for i in indices if wanted in map(normalize_name, columns[i].aliases)]:
            return matches
        return [i for i in indices if str(i + 1) == wanted]

    def require_some(self, option: str, name: str) -> list[int]:
        """Return the columns that --`option` names, and raise UsageError if there is none."""
        if indices := self.find_matches(name):
            return indices
        raise UsageError(
            f"--{option} {quote_text(name)} names no column; {self.describe_columns()}"
        )

    def require_one(self, option: str, name: str) -> int:
        """Return the column that --`option` names, and raise UsageError unless it is just one."""
        indices = self.require_some(option, name)
        if len(indices) > 1:
            positions = " or ".join(str(index + 1) for index in indices)
            raise UsageError(
                f"--{option} {quote_text(name)} names several columns: give {positions} instead"
            )
        return indices[0]

    def describe_columns(self) -> str:
        """Return a clause that lists the table's columns, for the end of a message."""
        text = f"the columns are {', '.join(map(quote_text, self.column_names[:_MAX_LISTED]))}"
        if len(self.column_names) > _MAX_LISTED:
            text += f" and {len(self.column_names) - _MAX_LISTED} more"
        if self._table.guesses.get("header-line") == "0":
            text += " (no header was found: if there is one, give its --header-line)"
        return text
