"""What an autoscaler reads: `bulkfit metrics`, and the query in the docs."""

import re

import sqlalchemy as sa

from bulkfit.store.db import leases, ledger, schema
from bulkfit.store.db.metrics import prometheus_text
from tests.support.site import ROOT, sample

DATA = sample(5)


def parse_metrics(text):
    """Return the samples of Prometheus text by name. Check that each is declared a gauge."""
    samples = dict(line.split() for line in text.splitlines() if not line.startswith("#"))
    assert all(f"# TYPE {name.partition('{')[0]} gauge\n" in text for name in samples)
    return {name.removeprefix("bulkfit_"): float(value) for name, value in samples.items()}


def test_an_idle_site_has_every_sample_at_zero(site):
    site.client.fit(DATA)
    metrics = parse_metrics(site.run("metrics").stdout)
    assert {'tasks{state="queued"}', "oldest_queued_seconds", "workers"} <= metrics.keys()
    assert set(metrics.values()) == {0}


def test_the_backlog_is_counted(any_site):
    database = any_site.database
    *_, old, cancelled = [any_site.client.submit(DATA) for _ in range(4)]
    cancelled.cancel()
    ledger.claim(database, "worker", 60)
    with database.write() as connection:
        for column, job in [
            (schema.jobs.c.created_at, schema.jobs.c.id),
            (schema.tasks.c.not_before, schema.tasks.c.job_id),
        ]:
            connection.execute(
                column.table.update().where(job == old.id).values({column: column - 500})
            )
    with leases.heartbeat(database, "worker", 60, concurrency=3):
        metrics = parse_metrics(prometheus_text(database))
    assert [metrics[f'tasks{{state="{state}"}}'] for state in ("queued", "running")] == [2, 1]
    assert metrics['tasks{state="cancelled"}'] > 0
    assert 500 <= metrics["oldest_queued_seconds"] < 800
    assert (metrics["workers"], metrics["worker_slots"]) == (1, 3)

    (query,) = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)
    with database.read() as connection:
        assert connection.scalar(sa.text(query)) == 3
        total = connection.scalar(sa.select(sa.func.count()).select_from(schema.tasks))
    assert sum(value for name, value in metrics.items() if name.startswith("tasks")) == total


def test_a_wait_counts_from_when_a_task_could_first_run(any_site):
    database, job = any_site.database, any_site.client.submit(DATA)

    def age_the_job():
        with database.write() as connection:
            connection.execute(schema.jobs.update().values(created_at=database.now - 5000))
            connection.execute(schema.tasks.update().values(not_before=0))

    def oldest_wait():
        return parse_metrics(prometheus_text(database))["oldest_queued_seconds"]

    age_the_job()
    assert oldest_wait() >= 5000
    job.cancel()
    job.retry()
    assert oldest_wait() < 1000
    age_the_job()
    any_site.drain(1)
    assert job.status().state == "running" and oldest_wait() < 1000
