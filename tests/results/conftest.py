from contextlib import closing

import pytest
from click.testing import CliRunner

from bulkfit.cli import bulkfit as group
from tests.support.site import Site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """One for all the tests of a file, which look only at their own jobs."""
    with closing(Site(tmp_path_factory.mktemp("site"))) as site:
        yield site


@pytest.fixture
def run(site, monkeypatch):
    """Run a command in this process, and return what it prints. An error is raised."""
    monkeypatch.chdir(site.folder)

    def run(*arguments):
        words = list(map(str, arguments))
        done = CliRunner(env=site.environment).invoke(group, words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    return run
