"""bulkfit leaves other programs' tables alone, and shares SQLite with a user's connections."""

import fcntl
import sqlite3
import subprocess
import sys
import tarfile
import threading
from contextlib import closing

import psutil
import psycopg
import pytest
import sqlalchemy as sa

from bulkfit import Client, StoreError, UsageError
from bulkfit.store.db import schema
from tests.support.site import ROOT, sample

DATA = sample(5)


def connect(site):
    """Connect to a site's database as a user's own program would."""
    if url := site.settings.get("database_url"):
        return psycopg.connect(url, autocommit=True)
    site.home.mkdir(exist_ok=True)
    return closing(sqlite3.connect(site.home / "bulkfit.db", isolation_level=None))


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE TABLE alembic_version AS SELECT '0001' AS version_num",
        "CREATE TABLE alembic_version (version_num text)",
        "CREATE TABLE jobs (title text)",
    ],
)
def test_another_programs_database_is_refused_untouched(any_site, statement):
    with connect(any_site) as connection:
        connection.execute(statement)
    before = {path: path.read_bytes() for path in any_site.home.glob("*")}
    with pytest.raises(StoreError, match=f"another program's {statement.split()[2]}"):
        any_site.client.jobs()
    assert {path: path.read_bytes() for path in any_site.home.glob("*")} == before
    with connect(any_site) as connection:
        connection.execute("CREATE TABLE fits (absent_so_far text)")


@pytest.mark.parametrize(("kind", "age"), [("TABLE", "new"), ("VIEW", "released")])
def test_a_users_own_table_or_view_named_results_is_kept(site, kind, age, caplog):
    if age == "released":
        with tarfile.open(ROOT / "tests/release/first/sqlite.tar.xz") as archive:
            archive.extractall(site.home, filter="data")
    with connect(site) as connection:
        connection.execute(f"CREATE {kind} results AS SELECT 7 AS score")
    assert len(site.client.fit(DATA, by="k").results()) == 5
    assert "`results` of its own" in caplog.text
    with connect(site) as connection:
        assert connection.execute("SELECT * FROM results").fetchall() == [(7,)]


def test_the_url_that_an_error_suggests_for_sqlite_works(tmp_path, monkeypatch):
    with pytest.raises(UsageError, match="sqlite:/") as caught:
        Client(home=tmp_path, database_url="sqlite://fits.db").jobs()
    url = str(caught.value).split()[-1].replace("/absolute/path/to", str(tmp_path))
    assert Client(home=tmp_path, database_url=url).jobs() == []
    assert (tmp_path / "file.db").exists()

    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match="four slashes"):
        Client(home=tmp_path, database_url=url.replace("////", "///")).jobs()
    relative = Client(home=tmp_path, database_url="sqlite:///file.db")
    job = relative.submit(DATA)
    monkeypatch.chdir("/")
    assert relative.job().id == job.id


def test_reading_with_sqlite3_beside_a_client_loses_no_job(site):
    count = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute(sys.argv[2]))"
    other_process = [
        sys.executable,
        "-c",
        count,
        site.home / "bulkfit.db",
        "SELECT count(*) FROM jobs",
    ]
    for number in range(1, 4):
        site.client.submit(DATA)
        assert subprocess.check_output(other_process, text=True) == f"({number},)\n"
        with connect(site) as connection:
            assert connection.execute("SELECT count(*) FROM jobs").fetchall() == [(number,)]
            assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_an_idle_client_leaves_nothing_for_another_sqlite_to_break(site):
    job = site.client.fit(DATA, by="k")
    job.results(), job.fit("s1"), job.predict(1.0), job.status()
    assert not [file for file in psutil.Process().open_files() if str(site.home) in file.path]
    assert not (site.home / "bulkfit.db-wal").exists()


@pytest.mark.parametrize("action", ["submit", "shrink"])
def test_writes_and_checkpoints_wait_for_the_lock(site, action):
    job = site.client.submit(DATA)
    target = {"submit": lambda: site.client.submit(DATA), "shrink": site.database.shrink}[action]
    with (site.home / "bulkfit.db-lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        (thread := threading.Thread(target=target)).start()
        thread.join(0.5)
        assert thread.is_alive()
        assert [listed.id for listed in site.client.jobs()] == [job.id], "readers do not wait"
    thread.join()


def test_a_writer_that_froze_while_it_waited_holds_up_nobody(site):
    job = site.client.submit(DATA)
    with (site.home / "bulkfit.db-turn").open() as turnstile:
        fcntl.flock(turnstile, fcntl.LOCK_EX)
        assert job.cancel()


def test_a_short_write_overtakes_the_long_ones_that_wait(site):
    database, order = site.database, []

    def start_writer(write):
        def enter():
            with write():
                order.append(write)

        (thread := threading.Thread(target=enter)).start()
        thread.join(0.2)
        return thread

    with database.write_bulk():
        threads = [
            start_writer(write)
            for write in (database.write_bulk, database.write_bulk, database.write)
        ]
        assert not order
    for thread in threads:
        thread.join()
    assert len(order) == 3 and order[-1] == database.write_bulk


def test_batches_delete_what_is_asked_and_no_more(any_site, monkeypatch):
    monkeypatch.setattr("bulkfit.store.db.database._DELETED_AT_ONCE", 2)
    deleted, kept = (any_site.client.fit(DATA, by="k") for _ in range(2))
    any_site.database.delete_in_batches(schema.fits, schema.fits.c.job_id == deleted.id)
    with any_site.database.read() as connection:
        assert connection.scalars(sa.select(schema.fits.c.job_id)).all() == [kept.id] * 5


@pytest.mark.parametrize("age", ["new", "released"])
def test_the_sqlite_file_shrinks_after_a_delete(site, age):
    if age == "released":
        with tarfile.open(ROOT / "tests/release/first/sqlite.tar.xz") as archive:
            archive.extractall(site.home, filter="data")
    site.client.jobs()
    file = site.home / "bulkfit.db"
    empty = file.stat().st_size
    for _ in range(2):  # a released home is rebuilt the first time, and like a new one after that
        deleted, kept = site.client.fit(sample(5000), by="k"), site.client.fit(DATA, by="k")
        full, expected = file.stat().st_size, kept.results()
        site.database.delete_in_batches(schema.fits, schema.fits.c.job_id == deleted.id)
        site.database.shrink()
        assert file.stat().st_size - empty < (full - empty) / 10
        assert kept.results().equals(expected)
    with connect(site) as connection:
        assert connection.execute("PRAGMA auto_vacuum").fetchall() == [(2,)]
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
