"""PostgreSQL as it is run: behind a pooler, with few rights, an old encoding or a standby."""

import secrets
from contextlib import closing

import psycopg
import pytest

from bulkfit import Client, StoreError
from bulkfit.store.blobs.dataset_store import FILES_FOLDER
from bulkfit.store.db import schema
from bulkfit.store.db.backends import RefusedError
from bulkfit.store.db.backends.postgres import with_hosts_in_query
from tests.support.servers import PASSWORD, PgBouncer, free_port, needs
from tests.support.site import Site, sample

DATA = sample(20)


def execute(url, *statements):
    """Run some statements on a connection that is not bulkfit's."""
    with psycopg.connect(url, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


def test_pgbouncer_in_transaction_mode_changes_no_bit(site, postgres):
    needs(PgBouncer.binary, "needs pgbouncer")
    url = postgres.new_database()
    execute(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET extra_float_digits = 0")
    expected = site.client.fit(DATA, by="k", degree=3).results()
    with (
        PgBouncer(postgres) as pooler,
        closing(Site(site.folder, database_url=pooler.route(url))) as pooled,
        Client(**pooled.settings) as other,
    ):
        jobs = [client.submit(DATA, by="k", degree=3) for client in [pooled.client, other] * 6]
        assert "WARNING" not in pooled.run("worker", "--burst", "--concurrency", 2).stderr
        for job in jobs:
            assert job.results().equals(expected)
        jobs[0].delete()


def test_a_user_without_rights_on_the_schema_learns_what_to_grant(tmp_path, postgres):
    url, user = postgres.new_database(), f"user_{secrets.token_hex(4)}"
    execute(url, f"CREATE USER {user} PASSWORD '{PASSWORD}'")
    user_url = url.replace("admin", user)
    for denial in ("CREATE", "USAGE"):
        execute(url, f"REVOKE {denial} ON SCHEMA public FROM PUBLIC")
        with pytest.raises(StoreError, match="GRANT USAGE, CREATE ON SCHEMA public"):
            Client(home=tmp_path, database_url=user_url).jobs()
    execute(url, f"GRANT USAGE, CREATE ON SCHEMA public TO {user}")
    with Client(home=tmp_path, database_url=user_url) as client:
        assert len(client.fit(DATA, by="k").results()) == 20
        client.job().delete()
    assert not list(tmp_path.glob(f"datasets/*/{FILES_FOLDER}/*/*"))


def test_a_latin1_database_takes_what_it_can_hold_and_names_the_remedy(tmp_path, postgres):
    url = postgres.new_database("ENCODING 'LATIN1' TEMPLATE template0")
    with Client(home=tmp_path, database_url=url) as client:
        assert client.fit(DATA, name="café").name == "café"
        with pytest.raises(StoreError, match="ENCODING 'UTF8'"):
            client.submit(DATA, name="温度")


@pytest.mark.parametrize("hosts", ["{dead},{live}", "{live},{dead}"])
def test_a_url_may_list_several_hosts(tmp_path, postgres, hosts):
    live, dead = f"127.0.0.1:{postgres.port}", f"127.0.0.1:{free_port()}"
    url = postgres.new_database().replace(live, hosts.format(live=live, dead=dead))
    with Client(home=tmp_path, database_url=f"{url}?connect_timeout=9") as client:
        assert client.jobs() == []
    with pytest.raises(StoreError, match="is up") as caught:
        nowhere = f"postgresql://me:{PASSWORD}@{dead},{dead}/fits"
        Client(home=tmp_path, database_url=nowhere).jobs()
    assert PASSWORD not in str(caught.value)


def test_listed_hosts_may_lack_ports_and_a_password_may_hold_a_comma():
    assert (
        with_hosts_in_query("postgresql://me:a,b@one,[::1]:6432/fits?sslmode=require")
        == "postgresql://me:a,b@/fits?host=one,::1&port=5432,6432&sslmode=require"
    )
    for single in ("postgresql://me:a,b@one/fits", "postgresql://me:a,b/c@one/fits"):
        assert with_hosts_in_query(single) == single


def test_a_schema_of_its_own_lets_bulkfit_share_a_database(tmp_path, postgres):
    url = postgres.new_database()
    execute(url, "CREATE TABLE alembic_version (version_num text)", "CREATE SCHEMA fitting")
    with Client(home=tmp_path, database_url=f"{url}?options=-csearch_path=fitting") as client:
        assert len(client.fit(DATA, by="k").results()) == 20


@pytest.mark.parametrize("series", ["a\0b", secrets.token_hex(3000)], ids=["NUL", "long"])
def test_a_value_that_postgres_cannot_hold_is_no_outage(cluster, series):
    row = {"job_id": "a", "source_id": 0, "position": 0, "task_id": 0, "series": series}
    row |= {"status": "ok", "n": 0, "n_dropped": 0, "n_downweighted": 0}
    with pytest.raises(RefusedError, match="cannot hold"), cluster.database.write() as connection:
        connection.execute(schema.fits.insert().values(row))
