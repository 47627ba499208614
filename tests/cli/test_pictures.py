"""What plots and the report show."""

import os
import re
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest

from bulkfit.answers import panels
from tests.conftest import needs
from tests.support.site import sample


@pytest.mark.parametrize(("name", "magic"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF")])
def test_the_extension_picks_the_format(site, name, magic):
    site.client.fit(site.write("d.csv", "x,y\n2024-01-01,1\n2024-02-01,2\n2024-03-01,4\n"))
    site.run("plot", "last", "-o", name)
    assert (site.folder / name).read_bytes().startswith(magic)


def test_the_grid_shows_the_lowest_r2(site):
    job = site.client.fit(sample(40), by="k")
    job.plot(site.folder / "worst.svg")
    drawn = re.findall(r">(s\d+)<", (site.folder / "worst.svg").read_text())
    assert drawn == job.results(sort="r2", limit=12)["series"].to_list()


def test_a_series_without_a_fit_shows_its_status(site):
    frame = pl.DataFrame({"k": ["none", "flat", "flat"], "x": [None, 1, 1], "y": [1, 2, 3]})
    site.client.fit(frame, by="k").plot(site.folder / "a.svg")
    svg = (site.folder / "a.svg").read_text()
    assert "too_few_points" in svg and "rank_deficient" in svg


def test_a_long_series_is_thinned_but_keeps_its_outlier(site):
    x = np.linspace(0, 1, 1_200_000)
    y = 2 * x
    y[1_100_000] = 50
    stored = site.client.fit(pl.DataFrame({"x": x, "y": y}))._fitted()
    (panel,) = panels.panels(stored, stored.query())
    assert panel.fit["n"] == len(x) > 50 * len(panel.x)
    assert panel.residuals.max() == pytest.approx(50 - 2 * x[1_100_000], abs=1e-3)


def test_a_browser_shows_the_report(site):
    browser = shutil.which("chromium")
    needs(browser, "needs chromium")
    data = sample(30).with_columns(
        pl.col("k").replace("s0", "<script>document.title='run'</script>")
    )
    site.client.fit(data, by="k", degree=30, name="<h2>x").report(
        page := site.folder / "report.html"
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={site.folder}/profile", "--dump-dom"]
    dom = subprocess.run(
        [*command, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>bulkfit job &lt;h2&gt;x</title>" in dom
    assert dom.count("<figure>") == 12 and "too_few_points" in dom
    assert page.stat().st_size < 1_000_000
