"""The ledger's transitions, on both databases."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from bulkfit import ConflictError, NotFoundError, StoreError, UsageError
from bulkfit.spec.read_overrides import ReadOverrides
from bulkfit.steps.params import ByteRange, FitParams, ScanParams, Source, SourceRange
from bulkfit.steps.step import Step, StepResult
from bulkfit.store.db import leases, ledger, schema
from bulkfit.store.db.database import Database
from tests.support.servers import until
from tests.support.site import sample

DATA = sample(5)
EXPIRED = -1.0


def make_steps(count, kind="fit"):
    """Return some steps of the first stage, which are claimed and finished but never run."""
    nothing = ByteRange(0, 0)
    params = FitParams("plan", 2, SourceRange(0, 0), None, nothing, nothing)
    if kind == "scan":
        params = ScanParams((Source(0, "a.csv", "key", 1, None, ()),), ReadOverrides())
    return [Step(params, "0", stage=0, series=1)] * count


def finish(database, task, next_steps=()):
    """Finish a task, and return how many tasks that queued, or None if it was superseded."""
    try:
        return ledger.finish(database, task, StepResult(next_steps=next_steps))
    except ledger.Superseded:
        return None


def finish_fit(database, task, insert):
    """Finish a fit task, calling `insert` inside its transaction."""
    ledger.finish_fit(database, task, ledger.PreparedFits(insert, counts={}, notes={}))


def test_a_newer_database_is_refused_untouched(any_site):
    with any_site.database.write() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(StoreError, match="newer bulkfit"):
        Database(any_site.client._services.settings)
    with any_site.database.read() as connection:
        assert connection.scalar(sa.text("SELECT version_num FROM alembic_version")) == "9999"


def test_racing_workers_claim_each_task_once(any_site):
    database = any_site.database
    any_site.client.submit(DATA)
    finish(database, ledger.claim(database, "w", 60), make_steps(100))

    def drain(worker):
        return [task.id for task in iter(lambda: ledger.claim(database, worker, 60), None)]

    with ThreadPoolExecutor(4) as pool:
        claimed = [number for numbers in pool.map(drain, "abcd") for number in numbers]
    assert len(claimed) == len(set(claimed)) == 100


def test_a_stage_starts_once_when_the_one_before_it_is_done(any_site):
    database, job = any_site.database, any_site.client.submit(DATA)
    finish(database, ledger.claim(database, "w", 60), make_steps(8, kind="scan"))
    first, *others = (ledger.claim(database, "w", 60) for _ in range(8))
    ledger.fail(database, first, "broken")
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda task: finish(database, task), others)) == {0}
    assert job.status().state == "failed" and ledger.claim(database, "w", 60) is None

    assert job.retry()
    finish(database, ledger.claim(database, "w", 60), make_steps(8, kind="scan"))
    last = [ledger.claim(database, "w", 60) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(lambda task: finish(database, task), last)) == 1
    assert ledger.claim(database, "w", 60).kind == "plan"


def test_a_late_worker_cannot_renew_finish_or_fail(any_site):
    database, job = any_site.database, any_site.client.submit(DATA)
    late = ledger.claim(database, "late", EXPIRED)
    assert ledger.rescue(database) == [job.id]
    current = ledger.claim(database, "current", 60)
    assert ledger.rescue(database) == []
    assert not ledger.renew(database, late, 60)
    assert finish(database, late, make_steps(2)) is None
    ledger.fail(database, late, "too late")
    assert finish(database, current, make_steps(1)) == 1
    assert finish(database, current, make_steps(1)) is None
    assert (job.status().series, job.status().failures) == (1, [])


def test_a_late_worker_cannot_finish_a_task_of_a_later_job(any_site):
    first = any_site.client.submit(DATA)
    late = ledger.claim(any_site.database, "late", 60)
    first.delete()
    any_site.client.submit(DATA)
    assert ledger.claim(any_site.database, "current", 60)
    assert finish(any_site.database, late) is None


def test_a_failed_insert_leaves_the_task_running(any_site):
    database, job = any_site.database, any_site.client.submit(DATA)
    task = ledger.claim(database, "w", 60)
    with pytest.raises(StoreError):
        finish_fit(
            database, task, lambda connection: connection.exec_driver_sql("INSERT INTO nowhere")
        )
    assert job.status().state == "running"


def test_faults_are_counted_but_handing_back_is_not(any_site):
    database, job = any_site.database, any_site.client.submit(DATA)
    for _ in range(2 * ledger.MAX_FAULTS):
        ledger.claim(database, "w", 60)
        ledger.hand_back(database, "w")
    for _ in range(ledger.MAX_FAULTS):
        assert job.status().state == "running"
        ledger.claim(database, "w", EXPIRED)
        ledger.rescue(database)
    assert job.status().state == "failed"
    assert job.retry() and not job.retry()
    ledger.retry_later(database, ledger.claim(database, "w", 60), "a full disk")
    assert job.status().state == "running"


def test_a_frozen_transaction_does_not_hold_its_task_for_ever(cluster, monkeypatch):
    monkeypatch.setattr(leases, "_STALLED_SECONDS", 0.01)
    database, job = cluster.database, cluster.client.submit(DATA)
    task = ledger.claim(database, "frozen", EXPIRED)

    def freeze(_):
        assert ledger.rescue(database) == []
        until(lambda: leases.end_stalled_sessions(database, 0) or ledger.rescue(database))

    with pytest.raises(StoreError):
        finish_fit(database, task, freeze)
    assert ledger.claim(database, "next", 60).job_id == job.id


def test_a_key_makes_submit_repeatable(any_site):
    client = any_site.client
    first = client.submit(DATA, key="june", by="k")
    assert client.submit(DATA, key="june", by="k").id == first.id
    for data, options in ((DATA.head(9), {"by": "k"}), (DATA, {})):
        with pytest.raises(ConflictError, match=first.id):
            client.submit(data, key="june", **options)
    assert any_site.files() == any_site.stored(first, "source")


def test_delete_removes_rows_and_files_of_one_job(any_site):
    deleted, kept = (any_site.client.fit(DATA, by="k", name="twin") for _ in range(2))
    assert any_site.client.job("twin").id == kept.id
    deleted.delete()
    with pytest.raises(NotFoundError):
        any_site.client.job(deleted.id)
    with any_site.database.read() as connection:
        for table in (schema.fits, schema.tasks, schema.sources):
            assert set(connection.scalars(sa.select(table.c.job_id))) == {kept.id}
    assert len(kept.residuals()) == len(DATA)
    kept.delete()
    assert not any_site.files()


@pytest.mark.parametrize("title", ["", "Run 7\n"])
def test_one_file_without_the_column_refuses_the_whole_submit(site, title):
    for n, header in enumerate(["t,v", "t,v", "t,w"]):
        site.write(f"many/{n}.csv", f"{title}{header}\n0,1\n1,2\n")
    with pytest.raises(UsageError, match=r"2\.csv: `y` 'v' names no column"):
        site.client.submit(site.folder / "many", x="t", y="v")
    assert not site.client.jobs()


def test_small_files_share_tasks_and_a_bad_one_fails_alone(any_site):
    for n in range(210):
        any_site.write(f"many/{n:03}.csv", f"x,y\n0,{n}\n1,{'oops' if n == 7 else n}\n")
    any_site.write("many/empty.csv", "")
    any_site.write("many/notes.md", "not a table")
    job = any_site.client.fit(any_site.folder / "many")
    status = job.status()
    assert (status.state, status.files, status.counts) == ("failed", 211, {"ok": 209})
    assert [failure["what"] for failure in status.failures] == ["007.csv", "empty.csv"]
    assert job.results()["coefficients"].to_list() == [[n, 0] for n in range(210) if n != 7]
    assert len(any_site.stored(job, "scan")) == 2
