"""A new database is made from the declared schema, and an old one migrated: they must agree."""

import subprocess
import sys

import sqlalchemy as sa
from alembic.script import ScriptDirectory

from bulkfit.store.db import schema
from bulkfit.store.db.migration import migrations_folder, run_alembic


def describe_schema(connection):
    """Return all that a database's schema consists of.

    Columns keep their order, since `SELECT *` shows it.
    """
    inspector, parts = sa.inspect(connection), {}
    for name in (*inspector.get_table_names(), *inspector.get_view_names()):
        parts[name] = [
            column | {"type": str(column["type"])} for column in inspector.get_columns(name)
        ]
        parts[f"key of {name}"] = inspector.get_pk_constraint(name)
        for part in ("indexes", "foreign_keys", "unique_constraints", "check_constraints"):
            parts[f"{part} of {name}"] = sorted(map(str, getattr(inspector, f"get_{part}")(name)))
    if connection.dialect.name == "sqlite":
        query = "SELECT name FROM sqlite_master WHERE sql LIKE '%AUTOINCREMENT%' ORDER BY 1"
        parts["never reuse an id"] = connection.exec_driver_sql(query).all()
    else:  # PostgreSQL spells a view in its own way, however it was written
        parts["view"] = inspector.get_view_definition("results")
    rows = "SELECT version_num, length(id), has_store FROM alembic_version, installation"
    return parts | {"rows": connection.exec_driver_sql(rows).all()}


def test_a_new_database_equals_a_migrated_one(any_site, request):
    url = "sqlite://"
    if not any_site.database.is_sqlite:
        url = request.getfixturevalue("postgres").new_database()
    with (
        any_site.database.read() as new,
        sa.create_engine(url, poolclass=sa.NullPool).begin() as old,
    ):
        run_alembic(old)
        assert describe_schema(new) == describe_schema(old)
        assert describe_schema(new).keys() >= {"results", *schema.metadata.tables}


def test_every_revision_is_named():
    revisions = [
        script.revision for script in ScriptDirectory(migrations_folder()).walk_revisions()
    ]
    assert tuple(reversed(revisions)) == schema.REVISIONS


def test_a_new_database_needs_neither_alembic_nor_another_dialect(tmp_path):
    program = "import sys, bulkfit; bulkfit.Client(home=sys.argv[1]).jobs(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).split()
    assert "bulkfit.store.db.objects" in modules
    assert not {"alembic", "sqlalchemy.dialects.postgresql"} & set(modules)
