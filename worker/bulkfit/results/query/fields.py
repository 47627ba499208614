"""The names of a fit's fields, in the order of the output. New ones go last."""

from __future__ import annotations

import polars as pl

BEFORE = ("status", "message", "n", "n_dropped", "degree", "solver")
AFTER = (
    *("rss", "residual_sd", "max_residual", "r2", "adj_r2", "aic", "bic"),
    *("x_min", "x_max", "condition", "digits", "n_downweighted", "time_unit", "time_origin"),
)
# A list with one entry a coefficient, and the prefix of the columns that stand for it when flat.
LISTS = {"coefficients": "c", "stderr": "se", "tvalues": "t", "pvalues": "p"}
# A key column gives way to these names.
RESERVED = ("source", "series", *BEFORE, "coefficients", "stderr", *AFTER)
Y_COLUMN = "y_column"

_TEXTS = ("source", "series", "keys", "status", "message", "solver", "time_unit", "time_origin")
_WHOLE = (
    "source_id",
    "position",
    "task_id",
    "n",
    "n_dropped",
    "n_downweighted",
    "degree",
    "digits",
)


def kept_type(name: str) -> pl.DataType:
    """Of a column that a keeper holds."""
    if name == "curve":
        return pl.Binary()
    return pl.String() if name in _TEXTS else pl.Int64() if name in _WHOLE else pl.Float64()


def numbered(prefix: str, degree: int) -> list[str]:
    return [f"{prefix}{k}" for k in range(degree + 1)]
