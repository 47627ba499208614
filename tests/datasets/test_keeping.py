"""Each file is kept once, for as long as a job uses it."""

import shutil
import threading
from contextlib import closing
from datetime import timedelta

import pytest

from bulkfit import NotFoundError, UsageError
from bulkfit.ingest import series
from bulkfit.store.blobs import uploads
from bulkfit.store.db import job_changes, objects
from tests.support.site import Site, sample

DATA = sample(60).sample(fraction=1, shuffle=True, seed=1)


def stored_bytes(site):
    """Add up the sizes of the files in the dataset store."""
    return sum(path.stat().st_size for path in site.files())


def damage(path, harm):
    """Remove a file ("missing"), cut its end off ("short") or change one bit ("flipped")."""
    content = path.read_bytes()
    if harm == "missing":
        path.unlink()
    else:
        path.write_bytes(content[:-9] if harm == "short" else bytes([content[0] ^ 1]) + content[1:])


@pytest.fixture(params=["small", "large"])
def path(request, site, sizes, monkeypatch):
    """Write an input file, which counts as small or as large enough for splits and merges."""
    if request.param == "large":
        sizes(20_000, 500, 1)
        monkeypatch.setattr(uploads, "SMALL_BYTES", 1000)
        monkeypatch.setattr("bulkfit.steps.file_groups.SMALL_BYTES", 1000)
    return site.write("data.csv", DATA)


def test_a_refit_reads_no_text_and_stores_nothing_more(site, path, in_memory, monkeypatch):
    expected, _ = in_memory(path, by="k", degree=3, robust="huber")
    first = site.client.fit(path, by="k")
    files = site.files()
    assert 0.99 * stored_bytes(site) < first.status().stored_bytes <= stored_bytes(site)
    monkeypatch.setattr(series, "read_series", None)
    monkeypatch.setattr(series, "plan_splits", None)
    second = site.client.fit(path, by="k", degree=3, robust="huber")
    assert second.results().equals(expected) and site.files() == files

    first.delete()
    assert site.files() == files
    second.plot(site.folder / "plot.svg")
    second.delete()
    assert not site.files()


def test_other_read_options_share_the_file_but_not_its_artifacts(site, path):
    jobs = [site.client.fit(path, by="k", x=x, y=y) for x, y in ("xy", "yx")]
    assert site.stored(jobs[0], "source") == site.stored(jobs[1], "source")
    assert not set(site.stored(jobs[0], "scan")) & set(site.stored(jobs[1], "scan"))


@pytest.mark.parametrize("moment", [(objects, "pin"), (job_changes, "accept")])
def test_a_submit_that_races_the_delete_of_the_last_job_keeps_its_file(
    any_site, monkeypatch, moment
):
    old = any_site.client.fit(DATA, by="k")
    expected, original = old.results(), getattr(*moment)
    deleting = threading.Thread(target=old.delete)

    def racing(*arguments):
        if deleting.ident is None:
            deleting.start()
            deleting.join(0.5)  # unless it has to wait for this very transaction
        return original(*arguments)

    monkeypatch.setattr(*moment, racing)
    new = any_site.client.submit(DATA, by="k")
    deleting.join()
    any_site.drain()
    assert new.results().equals(expected)
    new.delete()
    assert not any_site.files()


@pytest.mark.parametrize(
    ("kind", "harm"),
    [("scan", "flipped"), ("plan", "missing"), ("merge", "short"), ("all", "missing")],
)
def test_retry_rebuilds_a_damaged_artifact(site, sizes, in_memory, kind, harm):
    path = site.write("data.csv", DATA)
    sizes(20_000, 500, 1)
    job = site.client.submit(path, by="k")
    kinds = ["scan", "plan", "merge"] if kind == "all" else [kind]
    while not site.stored(job, kinds[-1]):
        site.drain(1)
    for file in (file for damaged_kind in kinds for file in site.stored(job, damaged_kind)):
        damage(file, harm)
    site.drain()
    assert "missing or damaged: retry" in job.status().failures[0]["cause"]
    assert job.retry()
    site.drain()
    assert job.results().equals(in_memory(path, by="k")[0])
    site.client._services.sweep()
    assert not site.strays()


def test_a_new_job_mends_the_damaged_artifacts_of_an_old_one(site, path):
    old = site.client.fit(path, by="k")
    for file in (*site.stored(old, "scan"), *site.stored(old, "merge")):
        damage(file, "flipped")
    assert site.client.fit(path, by="k").results().equals(old.results())
    old.plot(site.folder / "plot.svg")


@pytest.mark.parametrize("harm", ["flipped", "missing"])
def test_a_damaged_file_is_never_called_bad_input_and_a_new_submit_mends_it(site, path, harm):
    job = site.client.submit(path, by="k")
    damage(*site.stored(job, "source"), harm)
    site.drain()
    assert "submit the files again" in job.status().failures[0]["cause"]
    expected = site.client.fit(path, by="k").results()
    assert len(expected) == 60 and job.retry()
    site.drain()
    assert job.results().equals(expected)


def test_a_copy_of_the_database_removes_nothing_until_it_adopts_the_store(site, caplog):
    shared = site.client.fit(DATA, by="k")
    site.client.close()
    (site.folder / "copy/home").mkdir(parents=True)
    shutil.copy(site.home / "bulkfit.db", site.folder / "copy/home")
    newer = site.client.submit(DATA.head(500), by="k")
    files = site.files()
    with closing(Site(site.folder / "copy", data_url=str(site.home / "datasets"))) as copy:
        copy.client.fit(DATA, by="k", degree=2).delete()
        copy.client.job(shared.id).delete()
        assert site.files() == files and "bulkfit adopt" in caplog.text
        site.drain()
        assert newer.status().state == "succeeded"
        shared.plot(site.folder / "plot.svg")

        copy.run("adopt")
        assert site.stored(newer, "source")[0].exists()
        assert not site.stored(shared, "source")[0].exists()


def test_a_copy_on_postgres_is_told_from_its_original(cluster, postgres):
    job = cluster.client.fit(DATA, by="k")
    cluster.client.close()
    url = postgres.new_database(f"TEMPLATE {cluster.settings['database_url'].rpartition('/')[2]}")
    files = cluster.files()
    with closing(Site(cluster.folder, database_url=url)) as copy:
        copy.client.job(job.id).delete()
    assert cluster.files() == files
    job.delete()
    assert not cluster.files()


def test_a_home_that_is_moved_still_owns_its_files(site):
    site.client.fit(DATA, by="k")
    site.client.close()
    (site.folder / "moved").mkdir()
    site.home.rename(site.folder / "moved/home")
    with closing(Site(site.folder / "moved")) as moved:
        moved.client.job().delete()
        assert not moved.files()


def test_prune_takes_only_jobs_that_ended_long_enough_ago(any_site):
    client = any_site.client
    old, queued = client.fit(DATA, by="k"), client.submit(DATA.head(9))
    with any_site.database.write() as connection:
        connection.exec_driver_sql("UPDATE tasks SET finished_at = finished_at - 7200")
    recent = client.fit(DATA.head(20))
    assert client.prune("3h") == []
    assert [job.id for job in client.prune("90min", dry_run=True)] == [old.id]
    assert len(client.jobs()) == 3
    assert [job.id for job in client.prune(timedelta(0))] == [old.id, recent.id]
    assert [job.id for job in client.jobs()] == [queued.id]
    with pytest.raises(UsageError, match="such as 30d"):
        client.prune("30")


def test_the_commands_delete_and_prune_give_space_back(site):
    first, second, third = (site.client.fit(DATA, by="k", degree=n) for n in range(3))
    assert " kB" in site.run("jobs").stdout
    site.run("delete", first.id, "typo", status=1)
    site.run("delete", first.id, second.id[:8])
    assert third.id in site.run("prune", "--older-than", "0s").stdout
    with pytest.raises(NotFoundError):
        site.client.job()
    assert not site.files()
