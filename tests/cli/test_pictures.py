"""Tests of what plots and the HTML report show."""

import os
import re
import shutil
import subprocess

import numpy as np
import polars as pl
import pytest

from bulkfit.results.figures import panel_data
from tests.support.servers import needs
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
    result_set = site.client.fit(pl.DataFrame({"x": x, "y": y}))._get_result_set()
    (panel,) = panel_data.build_panels(result_set, result_set.build_query())
    assert panel.fit["n"] == len(x) > 50 * len(panel.x)
    assert panel.residuals.max() == pytest.approx(50 - 2 * x[1_100_000], abs=1e-3)


@pytest.mark.slow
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
    flags += " --disable-component-update --disable-sync"
    if os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={site.folder}/profile", "--dump-dom"]
    dom = subprocess.run(
        [*command, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>bulkfit job &lt;h2&gt;x</title>" in dom
    assert dom.count("<figure>") == 12 and "too_few_points" in dom
    assert page.stat().st_size < 1_000_000


def get_x_by_label(figure):
    """Return the x of the first panel's points, by their label in the legend."""
    return {line.get_label(): line.get_xdata().tolist() for line in figure.axes[0].lines}


def test_points_are_marked_by_how_the_fit_treated_them(site):
    x = np.arange(40.0)
    frame = pl.DataFrame({"x": x, "y": x + 0.1 * (-1) ** x + 9 * (x == 7), "s": 0.5})
    x_by_label = get_x_by_label(site.client.fit(frame, robust="clip", x_range="2..").plot())
    assert (x_by_label["clipped"], x_by_label["out of range"], len(x_by_label["points"])) == (
        [7],
        [0, 1],
        37,
    )
    assert get_x_by_label(site.client.fit(frame, robust="tukey").plot())["downweighted"] == [7]
    job = site.client.fit(frame, sigma="s")
    top, bottom = job.plot().axes
    assert np.ptp(top.collections[0].get_segments()[0][:, 1]) == pytest.approx(1)
    assert bottom.lines[0].get_ydata() == pytest.approx(job.residuals()["residual"] / 0.5)


def test_a_point_that_was_set_aside_does_not_flatten_the_others(site):
    x = np.arange(40.0)
    frame = pl.DataFrame({"x": x, "y": np.where(x == 7, -999, x + 0.1 * (-1) ** x)})
    figure = site.client.fit(frame, robust="clip").plot()
    assert get_x_by_label(figure)["off the scale"] == [7]
    assert [np.ptp(axes.get_ylim()) for axes in figure.axes] == pytest.approx([43, 0.27], rel=0.1)


def test_weighted_residuals_are_those_that_the_fit_has_squared(site):
    counts = pl.DataFrame({"t": range(5), "n": [1000, 520, 240, 130, 60]})
    job = site.client.fit(counts, x="t", y="n", y_transform="log", weight="n")
    assert sum(job.plot().axes[1].lines[0].get_ydata() ** 2) == pytest.approx(job.fit().rss)


def test_a_y_with_an_x_of_its_own_is_drawn_against_that_name(site):
    pairs = site.write("pairs.csv", "x1,a,x2,b\n1,1,10,5\n2,2,20,7\n3,4,30,8\n")
    assert site.client.fit(pairs, layout="columns").plot(series="b").axes[1].get_xlabel() == "x2"


def test_axes_show_the_users_names_and_zone(site):
    text = "k,t,speed m/s,v\n" + "".join(f"a,2024-01-01 {h:02}:00,{h},1\n" for h in range(3, 7))
    job = site.client.fit(site.write("d.csv", text), x="t", y=[3, 4], by="k", timezone="Asia/Tokyo")
    top, bottom = job.plot(series="a/speed m\\/s").axes
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("speed m/s", "t (Asia/Tokyo)")
    assert "04:00" in [label.get_text() for label in bottom.get_xticklabels()]
    assert job.fit("a/speed m\\/s").summary().splitlines()[2].startswith("speed m/s = ")


def test_every_series_that_is_named_is_drawn_under_a_title_of_its_own(site):
    data = sample(13).with_columns(k="the same long start " * 3 + pl.col("k") + " and end" * 5)
    figure = site.client.fit(data, by="k").plot(series=data["k"].unique())
    titles = {axes.get_title().split("\n")[0] for axes in figure.axes} - {""}
    assert len(titles) == 13 and max(map(len, titles)) < 60


def test_the_report_lists_a_stuck_sensor_and_takes_times_of_day(site):
    rows = [(k, f"0{h}:00:00", h * (k != "stuck")) for k in ("fine", "stuck") for h in range(4)]
    frame = pl.DataFrame(rows, ["k", "x", "y"], orient="row")
    site.client.fit(frame, by="k", date_format="%H:%M:%S").report(page := site.folder / "r.html")
    assert re.search("never changes: 1<.*<li>stuck: 4 equal", page.read_text())
