"""The options of a rolling fit's moving window, with their checks."""

from __future__ import annotations

from dataclasses import dataclass

from bulkfit.errors import UsageError
from bulkfit.spec.checks import parse_int, set_fields
from bulkfit.spec.model import MAX_DEGREE

_MAX_ROWS = 10**12


@dataclass(frozen=True)
class Window:
    """A moving window, and the degree of the polynomial that is fitted in it."""

    degree: int = 1
    rows: int | None = None  # None if the window is a span of x, which is passed separately
    center: bool = False  # whether the window surrounds its point, rather than ends at it
    min_points: int | None = None  # as the user gave it; None means the default

    def __post_init__(self) -> None:
        """Normalise and check the options."""
        degree = parse_int("degree", self.degree, 0, MAX_DEGREE)
        set_fields(self, degree=degree, center=bool(self.center))
        if self.rows is not None:
            set_fields(self, rows=parse_int("window", self.rows, 1, _MAX_ROWS, " (or give a span)"))
            if self.rows <= degree:
                raise UsageError(
                    f"a window of {self.rows} cannot hold the {degree + 1} points that degree "
                    f"{degree} needs: widen it, or lower the degree"
                )
        if self.min_points is not None:
            most = self.rows or _MAX_ROWS
            set_fields(self, min_points=parse_int("min-points", self.min_points, 0, most))

    @property
    def required_points(self) -> int:
        """The fewest usable rows with which a window gets a fit."""
        requested = self.rows if self.min_points is None else self.min_points
        return max(requested or 0, self.degree + 1)
