"""Linux on ARM, under qemu. `make test-arm` runs these."""

import pytest

from tests.platforms.comparisons import assert_same_arrays
from tests.platforms.computers import Computer
from tests.platforms.qemu import Qemu

pytestmark = pytest.mark.arm


@pytest.fixture(scope="module")
def arm(tmp_path_factory):
    """Return an ARM computer whose kernel cache is empty."""
    folder = tmp_path_factory.mktemp("arm")
    return Computer(Qemu(folder), folder, {"XDG_CACHE_HOME": str(folder / "cache")})


@pytest.fixture(scope="module")
def arm_arrays(arm):
    return arm.fit_arrays("arm.npz", seconds=3600)


def test_the_emulated_python_is_for_arm(arm):
    assert arm.python("-c", "import os; print(os.uname().machine)").data == b"aarch64\n"


def test_fits_have_the_same_bits_as_on_x86(arm_arrays, linux):
    assert_same_arrays(arm_arrays, linux.fit_arrays("linux.npz"))


@pytest.mark.usefixtures("arm_arrays")
def test_those_fits_ran_every_kernel(arm):
    """A kernel is compiled when it is first called, so precompiling must find none left to do."""

    def compiled():
        return {path.name for path in (arm.folder / "cache").rglob("*.o")}

    called = compiled()
    assert called
    assert arm.python("-m", "bulkfit.solvers.precompile", seconds=3600).notes == ""
    assert compiled() == called
