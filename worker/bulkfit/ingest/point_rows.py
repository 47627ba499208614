"""The layout of a point while it is grouped, merged and stored: one row of doubles.

    x, y               or, if x is a date,    seconds, nanoseconds, y
    x, y, weight                              seconds, nanoseconds, y, weight

A date takes two doubles because it becomes one number only when the origin of its series is known.
Artifacts store these rows, so the layout must not change.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bulkfit.ingest.values.dates import Instants


@dataclass(frozen=True)
class PointColumns:
    """The columns of some points, by name. A missing cell is NaN."""

    x: np.ndarray | Instants
    y: np.ndarray
    weight: np.ndarray | None = None  # the column of --weight or of --sigma

    @classmethod
    def from_rows(cls, rows: np.ndarray, x_is_date: bool) -> PointColumns:
        """Return views of the columns of an array with one row for each point."""
        columns = list(rows.T)
        x = Instants(columns.pop(0), columns.pop(0)) if x_is_date else columns.pop(0)
        return cls(x, *columns)

    def to_rows(self) -> np.ndarray:
        """Return an array with one row for each y. The other columns are broadcast to y's shape."""
        columns = [*self.x] if isinstance(self.x, Instants) else [self.x]
        columns += [self.y] if self.weight is None else [self.y, self.weight]
        rows = np.empty((*self.y.shape, len(columns)))
        for index, column in enumerate(columns):
            rows[..., index] = column
        return rows.reshape(-1, len(columns))

    def select(self, rows: slice) -> PointColumns:
        """Return views of a range of the points."""
        x = self.x
        return PointColumns(
            Instants(x[0][rows], x[1][rows]) if isinstance(x, Instants) else x[rows],
            self.y[rows],
            None if self.weight is None else self.weight[rows],
        )

    def has_missing_x(self) -> bool:
        """Tell whether any point lacks its x."""
        return bool(np.isnan(self.x.seconds if isinstance(self.x, Instants) else self.x).any())
