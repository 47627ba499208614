"""Reading options that bulkfit settles by itself, on top of those that the user gave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bulkfit.spec.column_roles import ColumnRoles
from bulkfit.spec.read_options import ReadOptions


@dataclass(frozen=True)
class ReadOverrides:
    """Values that replace the fields of `ReadOptions` with the same names. None replaces nothing.

    Files that are combined get the column names of the first file, and any decimal mark or date
    order that another of them proves.
    """

    x: str | None = None
    y: tuple[str, ...] | None = None
    by: tuple[str, ...] | None = None
    weight: str | None = None
    sigma: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def __or__(self, other: ReadOverrides) -> ReadOverrides:
        return replace(self, **other.as_keywords()) if other else self

    def as_keywords(self) -> dict[str, Any]:
        """Return the options that are set, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def apply_to(self, options: ReadOptions) -> ReadOptions:
        """Return the options with these values in place of their own."""
        return replace(options, **self.as_keywords()) if self else options


def options_to_read_again(
    options: ReadOptions, roles: ColumnRoles, overrides: ReadOverrides, guesses: Mapping[str, str]
) -> ReadOptions:
    """Return the options under which one source, read by itself, gives the points of its fits.

    Combined files may have been parsed as one. A date order or decimal mark that was guessed for
    all of them together may then be unclear in one alone, so it is given as an option.
    """
    if options.combine and not roles.x_of_y:  # each of several x columns has its own date order
        decimal = guesses.get("decimal")
        one_decimal = decimal if decimal in (".", ",") else None
        overrides |= ReadOverrides(decimal=one_decimal, date_order=guesses.get("date-order"))
    return overrides.apply_to(options)
