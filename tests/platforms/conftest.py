import pytest

from tests.platforms.computers import Computer, Linux
from tests.platforms.wine import Wine, windows_path


@pytest.fixture(scope="session")
def wine(tmp_path_factory):
    with Wine(tmp_path_factory.mktemp("wine")) as wine:
        yield wine


@pytest.fixture
def windows(wine, tmp_path):
    """Return a Windows computer that works in the test's folder, with an empty home."""
    return Computer(wine, tmp_path, {"BULKFIT_HOME": windows_path(tmp_path / "windows-home")})


@pytest.fixture
def linux(tmp_path):
    """Return a Linux computer that works in the test's folder, with an empty home."""
    return Computer(Linux(), tmp_path, {"BULKFIT_HOME": str(tmp_path / "linux-home")})
