"""Settle the options whose meaning depends on the table, before a job is accepted."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from bulkfit.errors import InputError
from bulkfit.ingest import series
from bulkfit.ingest.columns.selection import Finder, select
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates, durations
from bulkfit.solvers.preparation import ranges_of
from bulkfit.spec import Spec
from bulkfit.spec.model import WEIGHT_FORMULAS


def resolved(spec: Spec, files: Iterable[File]) -> Spec:
    """The first file that can be read says if --weight names a column, and if x is a date."""
    weight = spec.read_options.weight or ""
    formula = weight.replace(" ", "").replace("²", "^2").replace("**", "^").lower()
    if formula not in WEIGHT_FORMULAS and not spec.model.x_range:
        return spec
    plain = spec
    if formula in WEIGHT_FORMULAS:
        plain = Spec(
            replace(spec.model, weight_formula=formula), replace(spec.read_options, weight=None)
        )
    for file in files:
        with suppress(InputError), series.naming(file):
            table = series.opened(file, plain.read_options)
            found = spec if weight and Finder(table).matches(weight) else plain
            chosen = select(table, found.read_options)
            if chosen.elapsed:
                spans = durations.as_numbers(
                    found.model.x_range, found.read_options.time_unit or "d"
                )
                found = replace(found, model=replace(found.model, x_range=spans))
            _check_ranges(found, chosen.dated)
            return found
    return plain


def _check_ranges(spec: Spec, is_dated: bool) -> None:
    def seconds(end: str) -> float:
        return float(dates.instant(end, spec.read_options, "--x-range").seconds[0])

    ranges_of("--x-range", spec.model.x_range, seconds if is_dated else None)
