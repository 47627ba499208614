"""docs/recipes.md, run as it is written. Each recipe must find what its made-up data hides."""

import re
import shlex

import polars as pl
import pytest

from examples import recipes
from tests.support.site import ROOT

PAGE = (ROOT / "docs/recipes.md").read_text()
SECTIONS = re.findall(r"^## (.*?)\n.*?```sh\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE)


def calibration(read):
    got = read("concentrations", schema_overrides={"sample": pl.String}).with_columns(
        true=pl.Series([0.3, 7, 80] * 2)
    )
    assert got["sample"].to_list() == ["001", "002", "003"] * 2
    assert got["x"].to_list() == pytest.approx(got["true"].to_list(), rel=0.06)
    assert (got["x_se"] / got["x"]).is_between(0.01, 0.04).all()
    assert got["extrapolated"].to_list() == [False, False, True] * 2


def baselines(read):
    got, raw = read("corrected"), read("spectra")
    assert got.columns == raw.columns and got["shift"].equals(raw["shift"])
    assert got.filter(shift=1000).row(0)[1:] == pytest.approx([10, 20, 30, 40], abs=0.4)
    assert (got + read("baselines"))[:, 1:].to_numpy() == pytest.approx(raw[:, 1:].to_numpy())


def trends(read):
    assert read("trends")["station"].to_list() == ["s3", "s2", "s1"]
    assert read("trends")["c1"].to_list() == pytest.approx([0.09, 0.06, 0.03], abs=0.012)


def bad_readings(read):
    assert read("checked").filter("clipped")["probe", "hour"].rows() == [("b", 10), ("b", 60)]
    assert read("checked").filter(pl.col("studentized").abs() > 4)["hour"].to_list() == [10, 60]


def growth(read):
    assert read("rates")["y"].to_list() == pytest.approx([1.26] * 2, abs=0.02)
    for name, day, month in [("peaks", 100, "2024-07"), ("fastest", 50, "2024-05")]:
        assert read(name)["x"].to_list() == pytest.approx([day] * 2, abs=0.5)
        assert read(name)["time"].str.starts_with(month).all()


def laws(read):
    assert read("kleiber")["c1"].item() == pytest.approx(0.75, abs=0.02)
    assert read("human")["pi_low"].item() < 3.4 * 70**0.75 < read("human")["pi_high"].item()
    assert read("half-life")["x"].item() == pytest.approx(12, abs=0.2)


def degrees(read):
    kinds = read("bent")["curve"].str.head(4).to_list()
    assert kinds.count("bent") == 10 and kinds.count("line") < 15


CHECKS = (calibration, baselines, trends, bad_readings, growth, laws, degrees)


@pytest.fixture(scope="module", autouse=True)
def files(site):
    recipes.write_tables(site.folder)


@pytest.mark.parametrize(
    ("section", "check"),
    [*zip(SECTIONS, CHECKS, strict=True)],
    ids=[check.__name__ for check in CHECKS],
)
def test_the_recipe_finds_what_its_data_hides(site, run, section, check):
    for line in section[1].splitlines():
        run(*shlex.split(line)[1:])
    check(lambda name, **how: pl.read_csv(site.folder / f"{name}.csv", **how))
