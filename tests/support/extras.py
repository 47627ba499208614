"""Skip the tests of a package that cannot be installed on this Python."""

import sys
from importlib.util import find_spec

import pytest

from tests.support.servers import needs


def needs_zarr():
    """Skip the calling test if zarr is absent. In CI, fail it where zarr could be installed."""
    is_installed = find_spec("zarr") is not None
    if not is_installed and sys.version_info >= (3, 15):  # as the dev extra's marker has it
        pytest.skip("needs zarr, whose dependency numcodecs has no wheels for this Python")
    needs(is_installed, "needs zarr: pip install '.[xarray]'")
