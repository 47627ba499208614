"""Reading results while the job is being deleted, and exporting them to a full disk."""

import os
import shutil
import subprocess
from contextlib import closing
from itertools import count

import polars as pl
import pytest

import bulkfit
from bulkfit.store.db import fit_rows
from tests.support.site import BULKFIT, sample

READERS = {
    "results": lambda job: job.results(),
    "sorted by a derived column": lambda job: job.results(sort="p1", limit=5),
    "one series": lambda job: job.results(series="s3"),
    "predict": lambda job: job.predict([2005]),
    "invert": lambda job: job.invert(0.1),
    "residuals": lambda job: job.residuals(),
    "plot": lambda job: pl.DataFrame(job.plot(series="s3").axes[0].lines[0].get_xydata()),
}


def delete_from_another_client(site, job):
    with closing(bulkfit.Client(**site.settings)) as client:
        client.job(job.id).delete()


def delete_before_read(site, job, number, monkeypatch):
    """Delete the job just before the site's read of this number. Return a list that shows it."""
    database, reads, deleted = site.database, count(), []
    real_read = database.read

    def read():
        if next(reads) == number:
            delete_from_another_client(site, job)
            deleted.append(job.id)
        return real_read()

    monkeypatch.setattr(database, "read", read)
    return deleted


@pytest.mark.parametrize("name", READERS)
def test_a_job_deleted_at_any_moment_gives_the_whole_answer_or_not_found(
    any_site, name, monkeypatch
):
    read, not_found = READERS[name], 0
    whole = read(any_site.client.fit(sample(5), by="k"))
    any_site.client.job().delete()
    for number in count():
        job = any_site.client.fit(sample(5), by="k")
        with monkeypatch.context() as patch:
            deleted = delete_before_read(any_site, job, number, patch)
            try:
                assert read(job).equals(whole)
            except bulkfit.NotFoundError:
                assert deleted
                not_found += 1
        if not deleted:
            break
    assert not_found > 1


def test_batches_that_have_begun_are_finished_although_the_job_is_deleted(any_site, monkeypatch):
    monkeypatch.setattr(fit_rows, "_BATCH_ROWS", 7)
    job = any_site.client.fit(sample(50), by="k")
    whole, batches = job.results(), job.iter_results()
    first = next(batches)
    delete_from_another_client(any_site, job)
    assert len(first) == 7 and pl.concat([first, *batches]).equals(whole)


def run_with_small_disk(site, folder, is_full_already, *arguments):
    """Run a command with a file system of 64 kB mounted on `folder`, and return its errors."""
    if not shutil.which("unshare"):
        pytest.skip("needs unshare")
    folder.mkdir(exist_ok=True)
    fill = 'head -c 65536 /dev/zero > "$0/filler"' if is_full_already else "true"
    script = f'mount -t tmpfs -o size=64k tmpfs "$0" && echo mounted && {fill} && exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder, BULKFIT]
    done = subprocess.run(
        [*command, *arguments], env=os.environ | site.environment, capture_output=True, text=True
    )
    if not done.stdout.startswith("mounted"):
        pytest.skip("cannot mount a file system here")
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    return done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("is_full_already", [False, True])
@pytest.mark.parametrize("full", ["scratch", "output"])
def test_a_netcdf_export_names_the_disk_that_is_full(site, full, is_full_already):
    pytest.importorskip("netCDF4")
    job = site.client.fit(sample(2000), by="k")
    folders = {"scratch": site.home / "scratch", "output": site.folder / "output"}
    folders["output"].mkdir(exist_ok=True)
    path = folders["output"] / "fits.nc"
    errors = run_with_small_disk(
        site, folders[full], is_full_already, "results", job.id, "-o", path
    )
    assert "No space left" in errors and "free some space" in errors
    assert [name for name, folder in folders.items() if str(folder) in errors] == [full]
    assert not list(folders["output"].iterdir())
