"""Fixtures for the tests of arrays, cubes and rolling windows."""

import pytest

from bulkfit import cli


@pytest.fixture
def run(site, monkeypatch, capfd):
    """Run a command in this process, and return what it printed."""
    monkeypatch.chdir(site.folder)
    monkeypatch.setenv("BULKFIT_HOME", str(site.home))

    def run(*arguments):
        capfd.readouterr()
        assert not cli.bulkfit.main(list(map(str, arguments)), standalone_mode=False)
        return capfd.readouterr().out

    return run
