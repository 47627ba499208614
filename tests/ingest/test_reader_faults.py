"""The readers of text and of workbooks never blame a file for a fault of the machine."""

import errno
import gzip
import io
import lzma
import sys

import polars as pl
import pytest

from bulkfit import InputError
from bulkfit.ingest.formats import delimited, workbook
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions
from tests.support.reading import read
from tests.support.tables import zipped

TEXT = b"x,y\n1,2\n2,3\n3,5\n"
# What a library may raise, and what must reach the caller.
FAULTS = [
    (MemoryError(), MemoryError),
    (RuntimeError("memory allocation of 4096 bytes failed"), MemoryError),
    (ImportError("libzstd.so.1: cannot open shared object file"), ImportError),
    (OSError(errno.ENOSPC, "No space left on device"), OSError),
]


def make_failing_file(content, fault):
    """Return a file whose stream raises `fault` once more than its first bytes are read."""

    class FailingStream(io.BytesIO):
        def read(self, size=-1):
            if self.tell() > 0:
                raise fault
            return super().read(size)

    return File("table", lambda: FailingStream(content))


@pytest.mark.parametrize(("fault", "expected"), FAULTS)
def test_a_fault_while_decompressing_is_not_called_damage(fault, expected):
    with pytest.raises(expected):
        delimited.open_table(make_failing_file(gzip.compress(TEXT), fault), ReadOptions())


def test_a_missing_decompressor_is_not_called_damage(monkeypatch):
    content = lzma.compress(TEXT)
    monkeypatch.setitem(sys.modules, "lzma", None)  # as in a Python that was built without it
    with pytest.raises(ImportError):
        read(content)


@pytest.mark.parametrize(("fault", "expected"), [*FAULTS, (ValueError("bad XML"), InputError)])
def test_only_a_fault_of_a_workbook_is_called_damage(monkeypatch, fault, expected):
    class FailingWorkbook:
        @staticmethod
        def from_filelike(stream):
            raise fault

    monkeypatch.setattr(workbook, "CalamineWorkbook", FailingWorkbook)
    with pytest.raises(expected):
        workbook.open_table(File("book", zipped({"a": ""})), ReadOptions(), "xlsx", None)


def test_polars_running_out_of_memory_is_not_taken_for_an_irregular_block(monkeypatch):
    def fail(*args, **kwargs):
        raise pl.exceptions.ComputeError("out of memory")

    monkeypatch.setattr(pl, "read_csv", fail)
    with pytest.raises(MemoryError):
        read(TEXT)


def test_a_cell_that_says_out_of_memory_is_only_a_cell():
    text = "x,y\n1,2\n2,out of memory\n3,5\n4,6\n"
    with pytest.raises(InputError, match="line 3, column 'y': 'out of memory'"):
        read(text)
    assert read(text, missing="out of memory") == {"y": [(1, 2), (2, None), (3, 5), (4, 6)]}
