"""The moving window of a rolling fit."""

from __future__ import annotations

from dataclasses import dataclass

from bulkfit.errors import UsageError
from bulkfit.spec.checks import settle, whole
from bulkfit.spec.model import MAX_DEGREE

_MOST_ROWS = 10**12


@dataclass(frozen=True)
class Window:
    """So many rows or, where `rows` is None, a span of x."""

    degree: int = 1
    rows: int | None = None
    center: bool = False
    min_points: int | None = None

    def __post_init__(self) -> None:
        settle(self, degree=whole("degree", self.degree, 0, MAX_DEGREE), center=bool(self.center))
        if self.rows is not None:
            settle(self, rows=whole("window", self.rows, 1, _MOST_ROWS, " (or give a span)"))
            if self.rows <= self.degree:
                raise UsageError(
                    f"a window of {self.rows} cannot hold the {self.degree + 1} points that degree "
                    f"{self.degree} needs: widen it, or lower the degree"
                )
        if self.min_points is not None:
            settle(
                self, min_points=whole("min-points", self.min_points, 0, self.rows or _MOST_ROWS)
            )

    @property
    def least_points(self) -> int:
        wanted = self.rows if self.min_points is None else self.min_points
        return max(wanted or 0, self.degree + 1)
