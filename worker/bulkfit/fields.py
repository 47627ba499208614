"""The result fields: the one list of what bulkfit reports about each fit.

Data frames, exports, NetCDF, `--where`, `--sort`, the table `fits` and the view `results` are all
built from `RESULT_FIELDS`. To add a field:

1. Append an entry to `RESULT_FIELDS`. The order is released, so a new field goes last.
2. Compute it, according to its `Producer`:
   - SOLVER: give `solvers.batch_fits.BatchFits` an array of that name, and fill it in `_diagnose`
     in the same file. The existing values come from `solvers/kernels/diagnose.py`.
   - READER: add a column of that name to a chunk's table of series, in `steps.chunk.prepare_chunk`.
     Give `Fits` a property of that name.
   - DERIVED: add it to `results.query.derived_columns`. Give `Fits` a property of that name.
3. Unless it is derived, write a migration that adds the column to `fits` and `results`.
4. Declare it last in the dataclass `Fit`, with the default None. Describe it in the docstrings of
   `Fit` and `Fits`, and in docs/cli.md.

tests/results/test_fields.py fails until all of that is done. Every command loads this module, so it
imports only the standard library.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


class FieldType(Enum):
    """The type of a field's value or, if the field is a list, of each entry."""

    TEXT = auto()
    TIME = auto()  # text in ISO 8601, which is compared and sorted as a time
    COUNT = auto()  # a 64-bit whole number
    SMALL_INTEGER = auto()  # from 0 to 127, and null where the series has no fit
    FLOAT = auto()


class Producer(Enum):
    """The part of bulkfit that supplies a field's value."""

    READER = auto()  # it is known once the files are read, and is stored
    SOLVER = auto()  # it is an attribute of `BatchFits`, and is stored
    DERIVED = auto()  # it is computed from stored fields whenever the results are read


@dataclass(frozen=True)
class ResultField:
    """One thing that is reported about each fit."""

    name: str
    type: FieldType
    producer: Producer = Producer.SOLVER
    # A field with a prefix is a list with one entry for each power of x. In flat output, in queries
    # and in SQL, each entry is a column: the prefix "c" gives c0, c1, ...
    prefix: str | None = None
    is_nullable: bool = True  # a new field must be, since the fits of earlier jobs lack it

    @property
    def is_list(self) -> bool:
        """Whether the field has one entry for each power of x."""
        return self.prefix is not None

    @property
    def is_stored(self) -> bool:
        """Whether the value is kept with the fit, and not computed on reading."""
        return self.producer is not Producer.DERIVED

    @property
    def is_numeric(self) -> bool:
        """Whether the field holds numbers."""
        return self.type not in (FieldType.TEXT, FieldType.TIME)

    def column_names(self, top_degree: int) -> list[str]:
        """Return the field's flat columns: its name, or for a list one for each power of x."""
        if self.prefix is None:
            return [self.name]
        return [f"{self.prefix}{power}" for power in range(top_degree + 1)]


RESULT_FIELDS = (
    ResultField("source", FieldType.TEXT, Producer.READER, is_nullable=False),
    ResultField("series", FieldType.TEXT, Producer.READER, is_nullable=False),
    # In the output, the job's key columns come here.
    ResultField("status", FieldType.TEXT, is_nullable=False),
    ResultField("message", FieldType.TEXT),
    ResultField("n", FieldType.COUNT, is_nullable=False),
    ResultField("n_dropped", FieldType.COUNT, is_nullable=False),
    ResultField("degree", FieldType.SMALL_INTEGER),
    ResultField("solver", FieldType.TEXT),
    ResultField("coefficients", FieldType.FLOAT, prefix="c"),
    ResultField("stderr", FieldType.FLOAT, prefix="se"),
    ResultField("rss", FieldType.FLOAT),
    ResultField("residual_sd", FieldType.FLOAT),
    ResultField("max_residual", FieldType.FLOAT),
    ResultField("r2", FieldType.FLOAT),
    ResultField("adj_r2", FieldType.FLOAT),
    ResultField("aic", FieldType.FLOAT),
    ResultField("bic", FieldType.FLOAT),
    ResultField("x_min", FieldType.FLOAT),
    ResultField("x_max", FieldType.FLOAT),
    ResultField("condition", FieldType.FLOAT),
    ResultField("digits", FieldType.SMALL_INTEGER),
    ResultField("n_downweighted", FieldType.COUNT, is_nullable=False),
    ResultField("time_unit", FieldType.TEXT, Producer.READER),
    ResultField("time_origin", FieldType.TIME, Producer.READER),
    ResultField("tvalues", FieldType.FLOAT, Producer.DERIVED, prefix="t"),
    ResultField("pvalues", FieldType.FLOAT, Producer.DERIVED, prefix="p"),
    ResultField("y_column", FieldType.TEXT, Producer.DERIVED),  # only if the job has several y
)

FIELDS_BY_NAME = {field.name: field for field in RESULT_FIELDS}
Y_COLUMN = "y_column"


def list_fields_through(name: str) -> tuple[ResultField, ...]:
    """Return the result fields from the first up to and including the named one."""
    return RESULT_FIELDS[: RESULT_FIELDS.index(FIELDS_BY_NAME[name]) + 1]


# A key column with the name of one of these is renamed to by_<name>. It keeps its name against any
# later field, which is numbered instead, so a new field never renames a column of a user's output.
FIRST_RELEASE_FIELDS = list_fields_through("time_origin")

# What a `Fit` holds.
FIT_FIELDS = tuple(field for field in RESULT_FIELDS if field.name != Y_COLUMN)

# The variables of a grid of fits, in `fit_xarray` and NetCDF. A status has a numeric code.
GRID_FIELDS = tuple(
    field for field in RESULT_FIELDS if field.type is not FieldType.TEXT or field.name == "status"
)


def find_defining_list(field: ResultField) -> ResultField:
    """Return the list whose first entry decides whether the list `field` is null as a whole.

    A stored list decides that itself. The derived ones, t and p, exist wherever the standard errors
    do, although any of their entries may be null.
    """
    return field if field.is_stored else FIELDS_BY_NAME["stderr"]
