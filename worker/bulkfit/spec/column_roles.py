"""The names of the columns that a job uses as x, y, keys, weights and time of day."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ColumnRoles:
    """The names of the columns that play each role, as the job's first file has them."""

    x: str | None = None  # None in the rows layout, where the header holds x
    y: tuple[str, ...] = ()  # empty unless the layout is long
    by: tuple[str, ...] = ()  # the key columns
    weight: str | None = None  # the column of --weight or --sigma
    time: str | None = None  # the column of --time
    x_of_y: Mapping[str, str] = field(default_factory=dict)  # each y's x column, if they differ
    duration_unit: str | None = None  # the unit of x, if x is a duration

    def to_stored(self) -> dict[str, list[str]]:
        """Return the JSON of the column `jobs.columns`, whose keys must stay as they are."""
        stored = {"x": _as_list(self.x), "y": list(self.y), "by": list(self.by)}
        optional = {
            "weight": _as_list(self.weight),
            "time": _as_list(self.time),
            "own x": list(self.x_of_y.values()),
            "paired y": list(self.x_of_y),
            "duration": _as_list(self.duration_unit),
        }
        return stored | {key: names for key, names in optional.items() if names}

    @classmethod
    def from_stored(cls, stored: Mapping[str, list[str]]) -> ColumnRoles:
        """Read what `to_stored` wrote, in this release or an earlier one."""

        def first_name(key: str) -> str | None:
            return next(iter(stored.get(key, ())), None)

        return cls(
            x=first_name("x"),
            y=tuple(stored["y"]),
            by=tuple(stored["by"]),
            weight=first_name("weight"),
            time=first_name("time"),
            x_of_y=dict(zip(stored.get("paired y", ()), stored.get("own x", ()), strict=True)),
            duration_unit=first_name("duration"),
        )


def _as_list(name: str | None) -> list[str]:
    """Return a list that holds the name, or an empty list for None."""
    return [] if name is None else [name]
