"""Several files as one table, folders as columns, and globs."""

import json
import random
from itertools import pairwise

import polars as pl
import pytest

import bulkfit
from bulkfit import InputError, UsageError
from bulkfit.ingest import joining
from tests.support.site import sample

DATA = sample(30).sample(fraction=1, shuffle=True, seed=1)


def without_source(results):
    """Return results as exact text, without the column that names their files."""
    return results.drop("source").write_ndjson()


@pytest.mark.parametrize("seed", range(8))
def test_combined_files_give_the_fits_of_the_files_joined(site, sizes, in_memory, seed):
    rng = random.Random(seed)
    data = DATA.with_columns(z=pl.col("y") * 3, w=pl.col("x") % 1)
    if seed % 2:
        data = data.with_columns(pl.from_epoch((pl.col("x") * 1e5).cast(int)).alias("x"))
    options = {"x": 2, "y": rng.choice([3, [3, 4]]), "by": 1, "weight": rng.choice([None, 5])}
    cuts = [0, *sorted(rng.sample(range(3, len(data), 3), 9)), len(data)]
    paths = []
    for start, end in pairwise(cuts):
        rows, path = data[start:end], site.folder / f"{start:04}"
        if start and rng.random() < 0.4:
            rows = rows.select(rng.sample(rows.columns, 5)).rename({"y": "Y"})
        rng.choice([rows.write_csv] * 4 + [rows.write_parquet, rows.write_ndjson])(path)
        paths.append(path)
    joined, _ = in_memory(data, **options)
    sizes(rng.choice([4000, 10**6]), 200, rng.choice([1, 64]))

    job = site.client.fit(paths, combine=True, **options)
    assert job.results().equals(in_memory(paths, combine=True, **options)[0])
    assert without_source(job.results()) == without_source(joined)
    first = data.with_row_index().unique("k", keep="first", maintain_order=True)
    first_files = [f"{max(cut for cut in cuts if cut <= row):04}" for row in first["index"]]
    assert (
        job.results().unique("k", keep="first", maintain_order=True)["source"].to_list()
        == first_files
    )


def test_small_files_with_one_header_are_parsed_together(site, in_memory, monkeypatch):
    for number, rows in enumerate(DATA.iter_slices(20)):
        site.write(f"days/{number:03}.csv", rows.write_csv().removesuffix("\n" * (number % 2)))
    together, read = [], joining.read_as_one
    monkeypatch.setattr(
        joining, "read_as_one", lambda *arguments: together.append(read(*arguments)) or together[-1]
    )
    fast, status = in_memory(site.folder / "days", by="k", combine=True)
    assert len(together) == 1 and together[0] is not None
    monkeypatch.setattr(joining, "read_as_one", lambda *_: None)
    slow, slow_status = in_memory(site.folder / "days", by="k", combine=True)
    assert fast.equals(slow) and status.guesses == slow_status.guesses


@pytest.mark.parametrize("footer", ["Total,,9\n", "Mean,3,2\n", "\nSigned by the operator\n"])
def test_each_of_the_small_files_may_have_its_footer(site, in_memory, footer):
    paths = [site.write(f"{n}.csv", f"k,x,y\na,{n},1\na,9,2\nb,{n},3\n{footer}") for n in range(3)]
    alone, _ = in_memory(paths[0], by="k")
    combined, _ = in_memory(paths, by="k", combine=True)
    assert combined["series"].equals(alone["series"]) and combined["n"].equals(3 * alone["n"])


def test_one_refused_file_fails_the_whole_and_retry_reads_it_again(site):
    paths = [site.write(f"{n}.csv", f"x,y\n{n},1\n5,{'oops' if n == 1 else 2}\n") for n in range(3)]
    job = site.client.fit(paths, combine=True)
    for _ in range(2):
        status = job.status()
        assert (status.state, status.series_done) == ("failed", 0)
        assert [(failure["what"], failure["cause"][:6]) for failure in status.failures] == [
            ("1.csv", "line 3")
        ]
        assert job.retry()
        site.drain()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("01/02/2024\t1\n01/03/2024\t2\n", "13/03/2024\t4\n14/03/2024\t3\n"),
        ("1\t1,234\n2\t2,345\n", "3\t0,5\n4\t7\n"),
        ("1\t1.234\n2\t2.345\n", "3\t0,5\n4\t1.234,5\n"),
    ],
)
def test_one_file_settles_what_another_leaves_open(site, sizes, in_memory, first, second):
    paths = [site.write(f"{n}.tsv", f"x\ty\n{rows}") for n, rows in enumerate([first, second])]
    joined, status = in_memory(site.write("joined.tsv", f"x\ty\n{first}{second}"))
    assert status.state == "succeeded"
    sizes(pack=1)
    job = site.client.fit(paths, combine=True)
    assert without_source(job.results()) == without_source(joined)
    assert job.residuals()["residual"].abs().max() == pytest.approx(joined["max_residual"][0])


@pytest.mark.parametrize("pack", [1, 1 << 20])
def test_a_decimal_comma_says_nothing_of_files_in_another_dialect(site, sizes, in_memory, pack):
    texts = ["x,y\n1,1.125\n2,2.125\n", "x;y\n3;3,125\n3,5;3,625\n", "x\ty\n4\t4.125\n"]
    texts += ["x|y\n5|5,125\n", "x|y\n5,5|5,625\n", "y|x\n6,125|6\n"]
    paths = [site.write(f"{n}.csv", text) for n, text in enumerate(texts)]
    sizes(pack=pack)
    results, _ = in_memory(paths, combine=True)
    assert (results["n"][0], results["coefficients"][0].to_list()) == (8, [0.125, 1])


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("2024-01-01", "17", "holds numbers, and that of 0.csv dates"),
        ("2024-01-01T00:00Z", "2024-01-02T00:00", "give the --timezone"),
        ("13/01/2024", "01/14/2024", "in the order mdy, and those of 0.csv in dmy"),
    ],
)
def test_files_that_disagree_about_x_are_refused(site, in_memory, first, second, words):
    paths = [site.write(f"{n}.csv", f"x,y\n{x},1\n{x},2\n") for n, x in enumerate([first, second])]
    results, status = in_memory(paths, combine=True)
    assert results.is_empty() and words in status.failures[0]["cause"]
    assert len(in_memory(paths)[0]) == 2


def test_folders_may_give_the_date_and_the_time(site, in_memory):
    for day, hour in ((1, 0), (1, 12), (3, 6)):
        site.write(f"logs/day=2024-03-0{day}/at={hour:02}%3A00/a.csv", f"v\n{24 * day + hour}\n")
    results, _ = in_memory(site.folder / "logs", x="day", time="at", y="v", combine=True)
    assert results["coefficients"].to_list() == [[24, 24]]


def test_a_key_in_several_files_that_stand_alone_gets_a_note(site, in_memory):
    paths = [site.write(f"{key}.csv", f"k,x,y\n{key[0]},0,1\n") for key in ("a", "b1", "b2")]
    for status in (site.client.fit(paths, by="k").status(), in_memory(paths, by="k")[1]):
        (note,) = status.notes
        assert "'b'" in note and "--combine" in note
    assert not site.client.fit(paths[:2], by="k").status().notes


def test_folders_are_columns_where_an_option_names_them(site):
    sites = {"a%2Fb%20c": "a/b c", "__HIVE_DEFAULT_PARTITION__": "", "east": "east"}
    for slope, folder in enumerate(sites):
        for day in (1, 2, 10):
            site.write(f"lake/site={folder}/day={day}/part.csv", f"v,u\n{slope * day},0\n")
    site.write("lake/_SUCCESS", "")
    job = site.client.fit(site.folder / "lake", x="day", y="v", by="site")
    assert job.status().options["combine"] is True
    coefficients = {row["site"]: row["coefficients"] for row in job.results().to_dicts()}
    assert coefficients == {name: [0, slope] for slope, name in enumerate(sites.values())}
    assert set(job.residuals()["site"].fill_null("")) == set(sites.values())
    assert len(site.client.fit(site.folder / "lake").results()) == 9


def test_a_column_of_the_file_comes_before_a_folder(site):
    for name in "ab":
        site.write(f"lake/k={name}/part.csv", "k,x,y\nown,0,1\nown,1,2\n")
    assert site.client.fit(site.folder / "lake", by="k").results()["k"].to_list() == ["own"] * 2


def test_a_glob_names_files_unless_one_has_that_name(site):
    for name in ("a.csv", "b.csv", "[ab].csv", "deep/er/c.csv", ".hidden.csv"):
        site.write(f"logs/{name}", "x,y\n0,1\n1,2\n")

    def sources(pattern):
        return site.client.fit(f"{site.folder}/logs/{pattern}").results()["source"].to_list()

    assert sources("?.csv") == ["a.csv", "b.csv"]
    assert sources("[ab].csv") == ["[ab].csv"]
    assert sources("**/*") == ["[ab].csv", "a.csv", "b.csv", "c.csv"]
    assert sources("d*") == ["c.csv"]
    with pytest.raises(UsageError, match="no file matches"):
        sources("*.parquet")


def test_no_store_prints_the_same_and_leaves_nothing(site):
    site.write("logs/1.csv", DATA[:300])
    site.write("logs/2.csv", DATA[300:])
    (temporary := site.folder / "tmp").mkdir()
    arguments = ("fit", "logs/*.csv", "--by", "k", "--combine", "--format", "json")
    unstored = site.run(*arguments, "--no-store", environment={"TMPDIR": str(temporary)}).stdout
    assert not site.home.exists() and not any(temporary.iterdir())
    assert len(json.loads(unstored)) == 30 and unstored == site.run(*arguments).stdout


def test_a_refused_frame_raises_and_leaves_no_job(site):
    frame = pl.DataFrame({"x": range(300), "y": ["1"] * 299 + ["oops"]})
    with pytest.raises(InputError, match="row 300"):
        site.client.fit(frame)
    assert not site.client.jobs() and not site.files()


@pytest.mark.parametrize(
    ("clear", "unclear"),
    [
        ("t,v\n13/01/2024,1\n14/01/2024,2\n", "t,v\n01/02/2024,20\n02/02/2024,21\n"),
        ("t;v\n0;1,000.5\n1;1,500.5\n", "t;v\n2;2,001\n3;2,501\n"),
    ],
    ids=["date order", "decimal mark"],
)
def test_residuals_keep_what_files_proved_when_they_were_parsed_as_one(site, clear, unclear):
    paths = [site.write("a.csv", clear), site.write("b.csv", unclear)]
    for fits in (site.client.fit(paths, combine=True), bulkfit.fit_table(paths, combine=True)):
        residuals = fits.residuals()["residual"]
        assert len(residuals) == 4 and residuals.abs().max() < 1
