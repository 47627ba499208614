"""A deprecated call fails the tests if this project makes it, and not if a library does."""

import subprocess
import sys

import pytest

DEPRECATED_CALL = "import warnings; warnings.warn('old', DeprecationWarning)"


def test_in_the_tests_own_process():
    with pytest.raises(DeprecationWarning):
        exec(DEPRECATED_CALL, {"__name__": "bulkfit.store.db"})


def test_a_librarys_own_call_is_only_reported(monkeypatch):
    shown = []
    monkeypatch.setattr("warnings.showwarning", lambda message, *_: shown.append(str(message)))
    exec(DEPRECATED_CALL, {"__name__": "celery.worker"})
    assert shown == ["old"]


@pytest.mark.parametrize(
    ("module", "status"),
    [("bulkfit.store.db", 1), ("__main__", 1), ("env_py", 1), ("celery", 0), ("bulkfitter", 0)],
)
def test_in_a_process_that_a_test_starts(module, status):
    program = f"exec({DEPRECATED_CALL!r}, {{'__name__': {module!r}}})"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == status
    assert ("DeprecationWarning: old" in done.stderr) == bool(status)
