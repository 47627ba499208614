"""Other people's jobs, retries and deletes do not get in the way."""

import pytest

from bulkfit.store.db import job_status
from tests.support.site import sample

DATA = sample(5)


def after_call(monkeypatch, name, action):
    """Act just after a function of `job_status` has listed the jobs."""
    original = getattr(job_status, name)

    def replacement(*arguments):
        monkeypatch.setattr(job_status, name, original)
        listed = original(*arguments)
        action()
        return listed

    monkeypatch.setattr(job_status, name, replacement)


def submit_cancelled(site, count):
    jobs = [site.client.submit(DATA, by="k") for _ in range(count)]
    assert all(job.cancel() for job in jobs)
    return jobs


def test_prune_passes_over_jobs_that_are_retried_or_deleted_meanwhile(any_site, monkeypatch):
    pruned, queued, finished, deleted = submit_cancelled(any_site, 4)
    with any_site.database.write() as connection:
        connection.exec_driver_sql("UPDATE tasks SET finished_at = finished_at - 7200")

    def interfere():
        finished.retry()
        any_site.drain()
        queued.retry()
        deleted.delete()

    after_call(monkeypatch, "list_ended", interfere)
    assert [job.id for job in any_site.client.prune("1h")] == [pruned.id]
    any_site.drain()
    assert [job.id for job in any_site.client.jobs()] == [finished.id, queued.id]
    assert len(queued.residuals()) == len(finished.residuals()) == len(DATA)


def test_a_listing_passes_over_a_job_that_is_deleted_meanwhile(any_site, monkeypatch):
    kept, deleted = submit_cancelled(any_site, 2)
    after_call(monkeypatch, "list_latest", deleted.delete)
    assert [job.id for job in any_site.client._services.list_jobs(None)] == [kept.id]


def count_tasks_until_done(site, job):
    count = 0
    while not job.status().finished:
        site.drain(1)
        count += 1
    return count


@pytest.fixture
def large_file(site, monkeypatch):
    """A file of about ten splits and thirty chunks."""
    monkeypatch.setattr("bulkfit.steps.file_groups.SPLIT_BYTES", 8000)
    monkeypatch.setattr("bulkfit.ingest.grouping.GROUP_POINTS", 60)
    return site.write("large.csv", sample(60))


# A small job has three tasks. Each may wait for one or two of the large job's.
FAIR_SHARE = 3 * 3


@pytest.mark.parametrize("share_read", [0, 0.75, 1])
def test_a_small_job_takes_turns_with_every_stage_of_a_large_one(site, large_file, share_read):
    large = site.client.submit(large_file, by="k")
    while large.status().share_read < share_read:
        site.drain(1)
    assert count_tasks_until_done(site, site.client.submit(DATA.head(9))) <= FAIR_SHARE
    assert count_tasks_until_done(site, large) > FAIR_SHARE


def test_a_retried_job_takes_turns_too(site, large_file):
    retried = site.client.submit(large_file, by="k")
    while not retried.status().series:
        site.drain(1)
    retried.cancel()
    other = site.client.submit(large_file, by="k", degree=2)
    while other.status().series_done < 40:
        site.drain(1)
    small = site.client.submit(DATA.head(9))
    retried.retry()
    assert count_tasks_until_done(site, small) <= FAIR_SHARE + 3
