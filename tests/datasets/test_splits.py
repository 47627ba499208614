"""Neither the boundaries of splits nor the choice of executor changes a result."""

import gzip
import random
from datetime import datetime, timedelta

import polars as pl
import pytest

from bulkfit.executors import memory_artifacts
from tests.support.site import sample

ROWS = 1500
OPTIONS = {"x": "t", "y": "v", "by": "k", "degree": 2}


def make_rows(rng, order):
    """Return rows of text whose keys are "grouped", "timed" (in rotation), "shuffled" or "one"."""
    keys = [f"s{rng.randrange(40)}" for _ in range(ROWS)]
    if order != "shuffled":
        keys = {"grouped": sorted(keys), "timed": [f"s{n % 7}" for n in range(ROWS)]}.get(
            order, ["only"] * ROWS
        )
    return [[key, str(n), f"{rng.gauss(0, 9):.4f}", "-"] for n, key in enumerate(keys)]


def to_csv(rows, delimiter=",", end="\n"):
    """Join rows into the text of a file, below a header."""
    return "".join(delimiter.join(row) + end for row in [["k", "t", "v", "remark"], *rows])


def make_awkward_file(rng):
    """Return the bytes and options of a file with a random mix of what makes splitting hard."""
    rows = make_rows(rng, rng.choice(["grouped", "timed", "shuffled", "one"]))
    delimiter, options = rng.choice(",;\t"), dict(OPTIONS)
    late = rows[rng.choice([-1, -400, 700])]

    def sometimes():
        return rng.random() < 0.25

    if rng.random() < 0.5:
        inside = ["a\nb", f"a\ns1{delimiter}5{delimiter}6{delimiter}b\n", '""\n""', "\n" * 40]
        for row in rng.sample(rows, rng.choice([3, 900])):
            row[3] = f'"{rng.choice(inside)}"'
    if sometimes():
        rng.choice(rows)[3] = '5" pipe'
    if sometimes():
        for n, row in enumerate(rows):
            row[1] = f"{datetime(2024, 1, 1) + timedelta(hours=n // 6):%d/%m/%Y %H:%M}"
        late[1] = rng.choice(["13/01/2024 00:00", "01/13/2024 00:00", late[1], "2024-01-02T00:00Z"])
    if delimiter != "," and sometimes():
        for row in rows:
            row[2] = rng.choice(["1,234", "17"])
        late[2] = rng.choice(["0,5", "1,234.5", "3"])
    elif sometimes():
        late[2] = rng.choice(["oops", "NA", "1,5" if delimiter != "," else "1e400"])
    if sometimes():
        late[0] = "Zürich"
    if sometimes():
        rows.insert(
            rng.randrange(ROWS), rng.choice([["# a remark"], [""], ["k", "t", "v", "remark"]])
        )
    if sometimes():
        rows += rng.choice([[["Total", "", "17", ""]], [[""], ["Exported by the logger"]]])
    if sometimes():
        options["y"] = ["v", "t"] if "/" not in rows[0][1] else "v"
    content = "Run 7\n\n" * sometimes() + to_csv(rows, delimiter, rng.choice(["\n", "\r\n"]))
    return content.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "cp1252"])), options


def outcome(results, status):
    """Return all that a user can see of a finished job."""
    return results.write_ndjson(), status.state, status.failures, status.guesses, status.notes


@pytest.mark.parametrize("seed", range(40))
def test_tiny_splits_give_the_result_of_reading_the_file_whole(tmp_path, sizes, in_memory, seed):
    rng = random.Random(seed)
    content, options = make_awkward_file(rng)
    (path := tmp_path / "data.csv").write_bytes(content)
    whole = outcome(*in_memory(path, **options))
    sizes(rng.randrange(2000, 9000), rng.choice([200, 5000]), rng.choice([1, 2, 64]))
    assert outcome(*in_memory(path, **options)) == whole


@pytest.mark.parametrize("order", ["grouped", "timed", "shuffled", "one"])
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_both_executors_read_a_plain_file_once_in_splits(
    site, sizes, steps, in_memory, order, form
):
    rows = make_rows(random.Random(1), order)
    for n, row in enumerate(rows):
        row[1], row[3] = f"{datetime(2024, 1, 1) + timedelta(hours=n):%FT%T}", '"two\nlines"'
    path = site.write("data.csv", to_csv(rows))
    if form == "parquet":
        pl.read_csv(path).write_parquet(path := path.with_suffix(".parquet"), row_group_size=100)
    whole, _ = in_memory(path, **OPTIONS)
    sizes(4000, 150, 2)
    for fit in (
        lambda: in_memory(path, **OPTIONS)[0],
        lambda: site.client.fit(path, **OPTIONS).results(),
    ):
        steps.clear()
        assert fit().equals(whole)
        scans = [step for step in steps if step.params.kind == "scan"]
        assert len(scans) > 3 and {step.stage for step in scans} == {0}
        tiers = {step.stage for step in steps if step.params.kind == "merge"}
        assert bool(tiers) == (order in ("timed", "shuffled"))
        assert len(tiers) > 1 or (order, form) != ("shuffled", "csv")


def test_reads_of_scattered_rows_grow_far_slower_than_runs_times_chunks(
    site, sizes, in_memory, monkeypatch
):
    reads, read = [], memory_artifacts.MemoryArtifacts.read
    monkeypatch.setattr(
        memory_artifacts.MemoryArtifacts,
        "read",
        lambda *arguments: reads.append(1) or read(*arguments),
    )
    sizes(8000, points=200, slices=4)
    counts = []
    for series in (70, 420):
        path = site.write("shuffled.csv", sample(series).sample(fraction=1, shuffle=True, seed=0))
        reads.clear()
        assert len(in_memory(path, by="k")[0]) == series
        counts.append(len(reads))
    assert counts[1] < 2 * 6 * counts[0], "six times the rows would be 36 times the slices"


def test_a_fault_in_any_split_refuses_the_file_by_its_line(site, sizes):
    sizes(4000, 300)
    for line in (40, 800, ROWS):
        rows = make_rows(random.Random(1), "grouped")
        rows[line - 2][2] = "oops"
        good = site.write("good.csv", to_csv(rows[:30]))
        job = site.client.fit([site.write("bad.csv", to_csv(rows)), good], **OPTIONS)
        (failure,) = job.status().failures
        assert failure["what"] == "bad.csv" and failure["cause"].startswith(f"line {line}, ")
        assert set(job.results()["source"]) == {"good.csv"}


def test_keys_that_recur_in_the_rows_layout_are_numbered_across_splits(site, sizes, in_memory):
    lines = [f"s{n % 1100},{n},{n % 7},{n % 5}\n" for n in range(ROWS)]
    path = site.write("rows.csv", "name,1,2,3\n" + "".join(lines))
    whole, _ = in_memory(path, layout="rows")
    sizes(4000)
    assert "s0 (2)" in whole["series"] and in_memory(path, layout="rows")[0].equals(whole)


def test_artifacts_that_memory_cannot_hold_go_to_a_file(site, sizes, in_memory, monkeypatch):
    path = site.write("data.csv", to_csv(make_rows(random.Random(2), "shuffled")))
    whole, _ = in_memory(path, **OPTIONS)
    sizes(4000, 150, 2)
    monkeypatch.setattr(memory_artifacts, "_MEMORY_BYTES", 5000)
    monkeypatch.setattr("bulkfit.ingest.grouping._IN_MEMORY", 100)
    assert in_memory(path, **OPTIONS)[0].equals(whole)


@pytest.mark.parametrize("compressed", [False, True])
def test_progress_moves_within_one_file(site, sizes, monkeypatch, compressed):
    from bulkfit.store.db import job_status, ledger

    content = to_csv(make_rows(random.Random(3), "grouped") * 40).encode()
    (path := site.folder / "data").write_bytes(gzip.compress(content, 0) if compressed else content)
    sizes(200_000)
    monkeypatch.setattr("bulkfit.executors.ledger_executor._PROGRESS_SECONDS", 0)
    shares, renew = set(), ledger.renew

    def record_share(database, task, *rest):
        shares.add(job_status.fetch_progress(database, task.job_id).share_read)
        return renew(database, task, *rest)

    monkeypatch.setattr(ledger, "renew", record_share)
    assert site.client.fit(path, **OPTIONS).status().share_read == 1
    assert len(shares - {0, 1}) > 1
