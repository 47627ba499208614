"""While the dataset store's mount is away, nothing is written to it and nothing is lost."""

import shutil
from contextlib import closing, contextmanager

import pytest

from bulkfit import StoreError
from bulkfit.store.blobs import checksums
from bulkfit.store.db import ledger
from tests.support.site import Site, sample

DATA = sample(20)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_OUTAGE_PAUSE_SECONDS", 0)
    with closing(Site(tmp_path, data_url=str(tmp_path / "mount"))) as site:
        yield site


def unmount(site):
    (site.folder / "mount").rename(site.folder / "away")
    (site.folder / "mount").mkdir()


def mount(site):
    assert not [path for path in (site.folder / "mount").rglob("*") if path.is_file()]
    shutil.rmtree(site.folder / "mount")
    (site.folder / "away").rename(site.folder / "mount")


@contextmanager
def unmounted(site):
    unmount(site)
    yield
    mount(site)


def stored_files(site):
    return sorted(site.folder.glob("mount/*/*/*/*"))


@pytest.mark.parametrize("has_stray_folder", [False, True])
def test_a_submit_is_refused_and_earlier_jobs_keep_their_files(site, has_stray_folder):
    first = site.client.fit(DATA, by="k")
    (folder,) = (site.folder / "mount").iterdir()
    with unmounted(site):
        if has_stray_folder:  # as an earlier release may have left in the mount point
            folder.mkdir()
        for data in (DATA, DATA.head(9)):
            with pytest.raises(StoreError, match="not mounted"):
                site.client.submit(data, by="k", degree=2)
    site.client._services.sweep()
    assert [job.id for job in site.client.jobs()] == [first.id]
    assert len(first.residuals()) == len(DATA)


def test_a_mount_that_goes_during_a_submit_refuses_it(site, monkeypatch):
    site.client.fit(DATA.head(9))
    finish = checksums.ChecksumWriter.finish
    monkeypatch.setattr(
        checksums.ChecksumWriter, "finish", lambda writer: (unmount(site), finish(writer))
    )
    with pytest.raises(StoreError, match="not mounted"):
        site.client.submit(DATA, by="k")
    mount(site)
    assert len(site.client.jobs()) == 1


def test_every_kind_of_task_waits_for_the_mount(site, sizes, in_memory):
    path = site.write("data.csv", DATA.sample(fraction=1, shuffle=True, seed=0))
    sizes(8000, points=200, slices=1)
    job = site.client.submit(path, by="k")
    while not job.status().finished:
        with unmounted(site):
            site.drain(ledger.MAX_FAULTS)
            assert not job.status().failures
        site.drain(1)
    assert job.results().equals(in_memory(path, by="k")[0])
    with site.database.read() as connection:
        postponed = "SELECT DISTINCT kind FROM tasks WHERE attempt > 1 AND faults = 0"
        kinds = set(connection.exec_driver_sql(postponed).scalars())
    assert kinds == {"scan", "plan", "merge", "fit"}


def test_the_files_of_a_job_that_is_deleted_meanwhile_go_later(site):
    job = site.client.fit(DATA, by="k")
    with unmounted(site), pytest.raises(StoreError, match="not mounted"):
        job.delete()
    assert stored_files(site) and not site.client.jobs()
    site.client._services.sweep()
    assert not stored_files(site)
