"""Format one fit as text: its equation, the tests of its coefficients, and its diagnostics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bulkfit.render.previews import TIME_UNIT_NAMES
from bulkfit.render.safe_text import align_columns, escape_controls, format_cell
from bulkfit.spec import Model

_TEST_FIELDS = ("stderr", "t", "p")
_DIAGNOSTIC_LINES = (
    ("n", "n_dropped", "n_downweighted", "x_min", "x_max"),
    ("r2", "adj_r2", "aic", "bic"),
    ("rss", "residual_sd", "max_residual"),
    ("solver", "condition", "digits"),
)


def format_transformed(name: str, transform: str | None) -> str:
    """Write a variable with its transform applied, such as "log(x)" or "(1/x)"."""
    if transform == "reciprocal":
        return f"(1/{name})" if name.isidentifier() else f"(1/({name}))"
    return f"{transform}({name})" if transform else name


def format_summary(fit: Mapping[str, Any], x_name: str, y_name: str, model: Model) -> str:
    """Format a fit, given as its result fields by name. The text starts with "Series"."""
    x_name, y_name = escape_controls(x_name), escape_controls(y_name)
    title = f"Series {format_cell(fit['series'])}"
    if fit["source"]:
        title += f" of {escape_controls(fit['source'])}"
    paragraphs = [title]
    if fit["message"]:
        paragraphs.append(f"{fit['status']}: {fit['message']}")
    if coefficients := fit["coefficients"]:
        # A time, or a name such as "speed m/s", would be misread in an equation.
        symbol = x_name if x_name.isidentifier() and not fit["time_unit"] else "x"
        terms = _name_terms(format_transformed(symbol, model.x_transform), len(coefficients))
        equation = f"{format_transformed(y_name, model.y_transform)} = {coefficients[0]!r}"
        for value, term in zip(coefficients[1:], terms[1:], strict=True):
            equation += f" {'-' if value < 0 else '+'} {abs(value)!r} {term}"
        if fit["time_unit"] or symbol != x_name:
            equation += f"\nwhere x is {_describe_x(fit, x_name)}"
        paragraphs += [equation, _format_coefficient_table(fit, terms)]
    paragraphs.append(_format_diagnostics(fit))
    return "\n\n".join(paragraphs)


def _name_terms(variable: str, count: int) -> list[str]:
    """Return the first `count` of "1", "x", "x^2" and so on."""
    return ["1", variable, *(f"{variable}^{power}" for power in range(2, count))][:count]


def _describe_x(fit: Mapping[str, Any], x_name: str) -> str:
    """Say what the equation's x stands for, such as "date, in days since 2024-01-01"."""
    if not fit["time_unit"]:
        return x_name
    scale = f"in {TIME_UNIT_NAMES[fit['time_unit']]}"
    if fit["time_origin"]:
        scale += f" since {fit['time_origin']}"
    return scale if x_name == "x" else f"{x_name}, {scale}"


def _format_coefficient_table(fit: Mapping[str, Any], terms: Sequence[str]) -> str:
    """Format a row for each term, with its coefficient, standard error, t and p."""
    header = ["term", "coefficient", *_TEST_FIELDS]
    test_columns = (fit[field] or [None] * len(terms) for field in _TEST_FIELDS)
    rows = [
        [term, format_cell(coefficient, exact=True), *map(format_cell, tests)]
        for term, coefficient, *tests in zip(terms, fit["coefficients"], *test_columns, strict=True)
    ]
    return align_columns([header, *rows], right_aligned=range(1, len(header)))


def _format_diagnostics(fit: Mapping[str, Any]) -> str:
    """Format the diagnostics that the fit has, with related ones on the same line."""
    values = {name: value for name, value in fit.items() if value is not None}
    if values.get("n_downweighted") == 0:
        del values["n_downweighted"]
    lines = []
    for names in _DIAGNOSTIC_LINES:
        entries = [
            f"{name} {format_cell(values[name], exact=name in ('x_min', 'x_max'))}"
            for name in names
            if name in values
        ]
        if entries:
            lines.append(", ".join(entries))
    return "\n".join(lines)
