"""One fit as text: its equation, the tests of its coefficients, and its diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bulkfit.render.previews import UNITS
from bulkfit.render.safe_text import aligned, cell, visible
from bulkfit.spec import Model


def transformed(name: str, transform: str | None) -> str:
    if transform == "reciprocal":
        return f"(1/{name})" if name.isidentifier() else f"(1/({name}))"
    return f"{transform}({name})" if transform else name


def summary(fit: Mapping[str, Any], x: str, y: str, model: Model) -> str:
    x, y = visible(x), visible(y)
    parts = [
        f"Series {cell(fit['series'])}" + f" of {visible(fit['source'])}" * bool(fit["source"])
    ]
    if fit["message"]:
        parts.append(f"{fit['status']}: {fit['message']}")
    if values := fit["coefficients"]:
        name = x if x.isidentifier() and not fit["time_unit"] else "x"
        base = transformed(name, model.x_transform)
        terms = ["1", base, *(f"{base}^{k}" for k in range(2, len(values)))][: len(values)]
        equation = f"{transformed(y, model.y_transform)} = {values[0]!r}"
        for value, term in zip(values[1:], terms[1:], strict=True):
            equation += f" {'-' if value < 0 else '+'} {abs(value)!r} {term}"
        if fit["time_unit"]:
            equation += "\nwhere x is " + f"{x}, " * (x != "x") + f"in {UNITS[fit['time_unit']]}"
            equation += f" since {fit['time_origin']}" * bool(fit["time_origin"])
        elif name != x:
            equation += f"\nwhere x is {x}"
        columns = (fit[field] or [None] * len(values) for field in ("stderr", "t", "p"))
        lines = [
            [term, cell(value, exact=True), *map(cell, rest)]
            for term, value, *rest in zip(terms, values, *columns, strict=True)
        ]
        parts += [
            equation,
            aligned([["term", "coefficient", "stderr", "t", "p"], *lines], range(1, 5)),
        ]
    groups = (
        ("n", "n_dropped", "n_downweighted", "x_min", "x_max"),
        ("r2", "adj_r2", "aic", "bic"),
        ("rss", "residual_sd", "max_residual"),
        ("solver", "condition", "digits"),
    )
    known = {k: v for k, v in fit.items() if v is not None and (v or k != "n_downweighted")}
    pairs = (
        ["{} {}".format(k, cell(known[k], k[:2] == "x_")) for k in group if k in known]
        for group in groups
    )
    return "\n\n".join([*parts, "\n".join(", ".join(group) for group in pairs if group)])
