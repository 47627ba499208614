"""Where the settings come from when the user has no home directory, as in many containers."""

import pwd

import pytest

import bulkfit
from bulkfit.settings import Settings


@pytest.fixture(autouse=True)
def _no_home(monkeypatch):
    def unknown(uid):
        raise KeyError(uid)

    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    monkeypatch.setattr(pwd, "getpwuid", unknown)


def test_without_a_home_directory_the_error_names_the_setting():
    with pytest.raises(bulkfit.UsageError, match="set BULKFIT_HOME"):
        bulkfit.Client()


def test_a_home_from_a_named_settings_file_is_enough(tmp_path):
    (config := tmp_path / "settings.toml").write_text(f"home = '{tmp_path}/own'\n")
    assert Settings.load(config).home == tmp_path / "own"


@pytest.mark.parametrize("setting", ["home", "data_url"])
def test_a_tilde_that_cannot_be_expanded_is_refused(tmp_path, setting):
    (table := tmp_path / "a.csv").write_text("x,y\n0,1\n1,3\n")
    with pytest.raises(bulkfit.UsageError, match="cannot expand ~ in ~/place"):
        bulkfit.Client(**{"home": tmp_path, setting: "~/place"}).fit(table)
