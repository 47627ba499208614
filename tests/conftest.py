import os
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.servers import Postgres, Redis
from tests.support.site import Site
from tests.support.strict import sitecustomize as strict


def pytest_configure(config):
    for name in [name for name in os.environ if name.startswith("BULKFIT_")]:
        del os.environ[name]  # the tests must never reach a developer's own database

    for category in strict.CATEGORIES:
        rule = f"error::{category.__name__}:{strict.OUR_MODULES}"
        config.addinivalue_line("filterwarnings", rule)
    folders = [str(Path(strict.__file__).parent), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))


def pytest_sessionstart(session):
    """Compile the kernels once, before the tests' processes would each do it."""
    if not hasattr(session.config, "workerinput"):
        import bulkfit

        bulkfit.fit(range(5), [0, 1, 0, 5, 0], robust="huber")
        bulkfit.fit(range(5), range(5), solver="givens")


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def broker():
    with Redis() as server:
        yield server


@pytest.fixture
def site(tmp_path):
    """With no settings but a home."""
    with closing(Site(tmp_path)) as site:
        yield site


@pytest.fixture(params=["sqlite", "postgres"])
def any_site(request, tmp_path):
    """On each database in turn."""
    url = request.param == "postgres" and request.getfixturevalue("postgres").new_database()
    with closing(Site(tmp_path, database_url=url)) as site:
        yield site


@pytest.fixture
def cluster(tmp_path, postgres, broker):
    """With PostgreSQL and an outside Redis."""
    with closing(
        Site(tmp_path, database_url=postgres.new_database(), broker_url=broker.url)
    ) as site:
        yield site
