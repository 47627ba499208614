"""Every entry of `RESULT_FIELDS` reaches every output, and the released orders stay."""

import dataclasses
import doctest
import re
import subprocess
import sys
import typing

import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa

import bulkfit
from bulkfit.fields import FIT_FIELDS, GRID_FIELDS, RESULT_FIELDS, FieldType
from bulkfit.spec.model import MAX_DEGREE
from bulkfit.store.db import fits_table, schema
from bulkfit.store.db.migration import run_alembic
from tests.support.site import ROOT

MEASURES = "rss residual_sd max_residual r2 adj_r2 aic bic x_min x_max condition"
LIST_COLUMNS = " ".join(f"{prefix}{k}" for prefix in ("c", "se") for k in range(MAX_DEGREE + 1))
RELEASED_ORDERS = {
    "output": f"source series k status message n n_dropped degree solver coefficients stderr "
    f"{MEASURES} digits n_downweighted time_unit time_origin tvalues pvalues y_column",
    "Fit": f"source series status message n n_dropped degree solver coefficients stderr t p "
    f"{MEASURES} digits n_downweighted time_unit time_origin _curves _spec _names",
    "table": f"job_id source_id position task_id series keys status message n n_dropped "
    f"n_downweighted degree solver {MEASURES} digits time_unit time_origin curve {LIST_COLUMNS}",
    "view": f"job_id job_name source source_id position series key_values status message n "
    f"n_dropped degree solver {MEASURES} digits n_downweighted time_unit time_origin "
    f"{LIST_COLUMNS}",
    "netcdf": f"status coefficients stderr tvalues pvalues n n_dropped n_downweighted degree "
    f"digits {MEASURES} time_origin",
}
PYTHON_TYPES = {FieldType.TEXT: str, FieldType.TIME: str, FieldType.FLOAT: float}

DAYS = np.arange("2024-01-01", "2024-01-09", dtype="M8[D]")
Y = np.array([[1.0, 2, 4, 3, 7, 6, 9, 8], [5, 3, 4, 1, 2, 0, -3, -1]])
POINTS = pl.DataFrame({"k": ["a"] * 8 + ["b"] * 8, "x": np.tile(DAYS, 2), "y": Y.ravel()})


def each(fields):
    return pytest.mark.parametrize("field", fields, ids=lambda field: field.name)


def assert_starts_as_released(names, order):
    released = RELEASED_ORDERS[order].split()
    assert list(names)[: len(released)] == released


@pytest.fixture(scope="module")
def job(site):
    """A stored job over dates with two y, so that it has every field."""
    path = site.write("fields.csv", POINTS.with_columns(z=-pl.col("y")))
    return site.client.fit(path, x="x", y=["y", "z"], by="k")


@each(RESULT_FIELDS)
def test_the_docs_describe_the_field(field):
    table = (ROOT / "docs/cli.md").read_text().split("| Field | Meaning |")[1].split("\n\n")[0]
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", table, re.MULTILINE))
    assert f"`{field.name}`" in first_cells


@pytest.mark.parametrize("cls", [bulkfit.Fit, bulkfit.Fits])
def test_the_docstring_describes_each_public_attribute(cls):
    described = re.findall(r"\w+", " ".join(re.findall(r"^ *(.+) : ", cls.__doc__, re.MULTILINE)))
    names = [*dir(cls), *(field.name for field in dataclasses.fields(cls))]
    attributes = {name for name in names if not callable(getattr(cls, name, None))}
    assert {name for name in attributes if not name.startswith("_")} == set(described)


@pytest.mark.parametrize("cls", [bulkfit.Fit, bulkfit.Fits])
def test_the_examples_in_the_docstrings_run(cls):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(cls, globs={"bulkfit": bulkfit}):
        runner.run(example)
    assert runner.tries > 5 and not runner.failures


@each(FIT_FIELDS)
def test_the_dataclass_fit_declares_the_field_with_its_type(field):
    name = {"tvalues": "t", "pvalues": "p"}.get(field.name, field.name)
    entry = PYTHON_TYPES.get(field.type, int)
    allowed = [list[entry], list[entry | None]] if field.is_list else [entry]
    if field.is_nullable:
        allowed = [annotation | None for annotation in allowed]
    assert typing.get_type_hints(bulkfit.Fit)[name] in allowed


@each([field for field in FIT_FIELDS if field.name not in ("source", "series")])
def test_arrays_tables_and_stored_jobs_agree_on_the_field(field, job):
    fits = bulkfit.fit(DAYS, Y)
    table = bulkfit.fit_table(POINTS, x="x", y="y", by="k")
    expected = fits.to_frame()[field.name]
    assert getattr(fits, field.name) is not None
    for rows in (table.results(), job.results(where="y_column = 'y'")):
        assert rows[field.name].equals(expected, check_dtypes=True)
    for fit in (fits[0], table.fit("a"), job.fit("a/y")):
        assert getattr(fit, field.name) == expected.to_list()[0]


@each(RESULT_FIELDS)
def test_where_and_sort_take_the_field(field, job):
    name = field.column_names(1)[-1]
    values = job.results(flat=True)[name]
    assert len(job.results(where=f"{name} is not null")) == values.count()
    descending = job.results(sort=f"-{name}", columns=name)[name]
    assert descending.equals(values.sort(descending=True, nulls_last=True))


def test_an_export_has_every_field(job, run):
    header = run("results", job.id, "--format", "csv").splitlines()[0].split(",")
    header.remove("k")
    assert header == [name for field in RESULT_FIELDS for name in field.column_names(1)]


def test_netcdf_and_fit_xarray_have_every_field_of_a_grid(job, run, site):
    xr = pytest.importorskip("xarray")
    run("results", job.id, "-o", "fields.nc")
    exported = xr.load_dataset(site.folder / "fields.nc")
    names = [name.removeprefix("y_") for name in exported.data_vars if name.startswith("y_")]
    assert_starts_as_released(names, "netcdf")
    cube = xr.DataArray(Y, {"k": ["a", "b"], "x": DAYS.astype("M8[ns]")})
    fitted = bulkfit.fit_xarray(cube, "x", pvalues=True)
    assert set(names) == set(fitted.data_vars) == {field.name for field in GRID_FIELDS}
    for name in set(names) - {"status"}:
        np.testing.assert_array_equal(exported[f"y_{name}"], fitted[name], name)


def test_the_migrations_create_the_columns_that_the_fields_call_for():
    def describe(name, sql_type, is_nullable):
        return name, str(sql_type.compile(connection.dialect)), is_nullable

    with sa.create_engine("sqlite://", poolclass=sa.NullPool).begin() as connection:
        run_alembic(connection)
        inspector = sa.inspect(connection)
        table, view = inspector.get_columns("fits"), inspector.get_columns("results")
    assert [describe(column["name"], column["type"], column["nullable"]) for column in table] == [
        describe(column.name, column.type, column.nullable)
        for column in fits_table.build_table_columns()
    ]
    view_columns = fits_table.build_view_columns(schema.fits, schema.jobs, schema.sources)
    assert [column["name"] for column in view] == [column.name for column in view_columns]
    assert_starts_as_released([column["name"] for column in table], "table")
    assert_starts_as_released([column["name"] for column in view], "view")


def test_the_output_and_the_dataclass_keep_their_released_order(job):
    assert_starts_as_released(job.results().columns, "output")
    assert_starts_as_released([field.name for field in dataclasses.fields(bulkfit.Fit)], "Fit")


def test_a_key_with_the_name_of_a_later_field_does_not_replace_that_field_in_a_fit():
    fits = bulkfit.fit_table(POINTS.rename({"k": "tvalues"}), x="x", y="y", by="tvalues")
    assert fits.results()["tvalues"].to_list() == ["a", "b"]
    assert fits.fit("a").t == bulkfit.fit(DAYS, Y).t[0].tolist()


def test_the_list_of_fields_loads_no_large_library():
    code = "import sys, bulkfit.fields; print({'numpy', 'polars', 'sqlalchemy'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
