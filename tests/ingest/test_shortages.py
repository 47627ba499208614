"""A shortage on the machine is never blamed on a file, and a damaged file is never excused."""

import errno
import io
import json
import re
import shutil
import struct
import sys
import threading
import zipfile

import numpy as np
import pyarrow as pa
import pytest
import xarray

from bulkfit import InputError, StoreError
from bulkfit.errors import MissingExtraError
from bulkfit.ingest import series
from bulkfit.ingest.faults import raise_unless_fault_of_file
from bulkfit.ingest.formats import zarr_stores
from bulkfit.ingest.table import File
from bulkfit.spec import ReadOptions
from tests.support import reader_process
from tests.support.extras import needs_zarr
from tests.support.reading import read
from tests.support.tables import zipped
from tests.support.writers import arrow_stream, parquet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def write_cube(path, shape, **encoding):
    """Write a cube of ones as NetCDF or as a zipped Zarr store, by the path's suffix."""
    cube = xarray.Dataset({"y": (("k", "x"), np.ones(shape))})
    if path.suffix == ".nc":
        cube.to_netcdf(path, encoding={"y": encoding})
        return path
    needs_zarr()
    cube.to_zarr(path.with_suffix(".zarr"), encoding={"y": encoding})
    return zarr_stores.pack(path.with_suffix(".zarr"), path)


def edit_member(path, name, edit):
    """Return the bytes of a zip in which `edit` has changed one member's bytes."""
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    return zipped(members | {name: edit(members[name])})


def assert_runs_out_of_memory(path, *spare_mebibytes):
    # Arrow's own allocator reserves a gigabyte in advance, which would hide the limit.
    done = reader_process.run(
        reader_process.read_with_little_memory,
        path,
        *spare_mebibytes,
        ARROW_DEFAULT_MEMORY_POOL="system",
    )
    assert done.stdout.split() == ["MemoryError"] * len(spare_mebibytes), done.stderr


def read_all_blocks(content):
    table = series.open_source(File("data", content), ReadOptions())
    return list(table.blocks(range(len(table.columns)), [], "."))


@linux_only
@pytest.mark.parametrize(
    "write",
    [arrow_stream, lambda table: parquet(table, compression="brotli", use_dictionary=False)],
    ids=["arrow", "parquet"],
)
def test_a_sound_table_is_not_called_damaged_when_memory_runs_out(tmp_path, write):
    (path := tmp_path / "data").write_bytes(
        write(pa.table({"x": np.zeros(1_500_000), "y": np.ones(1_500_000)}))
    )
    assert_runs_out_of_memory(path, 0, 2, 6)


@linux_only
def test_sound_netcdf_is_not_called_damaged_when_memory_runs_out(tmp_path):
    """The library says "Unknown file format" at the lowest limit, and "HDF error" further up."""
    shape = (6000, 1000)
    path = write_cube(tmp_path / "cube.nc", shape, zlib=True, complevel=1, chunksizes=shape)
    assert_runs_out_of_memory(path, 2, 30, 100, 120)


@linux_only
def test_sound_zarr_is_not_called_damaged_when_memory_runs_out(tmp_path):
    path = write_cube(tmp_path / "cube.zip", (6000, 1000), chunks=(6000, 1000))
    assert_runs_out_of_memory(path, 30, 70)


@linux_only
def test_a_thread_that_cannot_start_is_not_blamed_on_the_file():
    usual_size = threading.stack_size(1 << 60)
    try:
        with pytest.raises(RuntimeError) as failure:
            threading.Thread().start()
    finally:
        threading.stack_size(usual_size)
    with pytest.raises(MemoryError):
        raise_unless_fault_of_file(failure.value)


@pytest.mark.parametrize("source", ["path", "bytes", "stream"])
def test_an_arrow_stream_that_claims_a_vast_batch_is_damaged(tmp_path, source):
    content = arrow_stream(pa.table({"x": np.arange(1000.0), "y": np.arange(1000.0)}))
    body_length = struct.pack("<q", 16_000)
    assert content.count(body_length) == 1
    content = content.replace(body_length, struct.pack("<q", 1 << 50))
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_all_blocks({"path": path, "bytes": content, "stream": lambda: path.open("rb")}[source])


@pytest.mark.parametrize("claimed_bytes", [1 << 38, 1 << 55])
def test_an_arrow_buffer_that_claims_to_unpack_to_a_vast_size_is_damaged(claimed_bytes):
    table, options = pa.table({"y": np.ones(1000)}), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(buffer := io.BytesIO(), table.schema, options=options) as writer:
        writer.write_table(table)
    content = buffer.getvalue().replace(struct.pack("<q", 8000), struct.pack("<q", claimed_bytes))
    with pytest.raises(InputError, match="damaged"):
        read_all_blocks(content)


def test_a_zarr_chunk_that_claims_to_unpack_to_a_vast_size_is_damaged(tmp_path):
    zstd_frame = b"\x28\xb5\x2f\xfd\xe0" + struct.pack("<q", 1 << 55) + b"\x01\0\0"
    content = edit_member(
        write_cube(tmp_path / "cube.zip", (2, 3)), "y/c/0/0", lambda _: zstd_frame
    )
    with pytest.raises(InputError, match="damaged"):
        read(content, x="x")


def test_a_zarr_array_that_claims_a_vast_dimension_is_damaged(tmp_path):
    def enlarge(metadata):
        return json.dumps(json.loads(metadata) | {"shape": [1 << 50, 3]})

    content = edit_member(write_cube(tmp_path / "cube.zip", (2, 3)), "y/zarr.json", enlarge)
    with pytest.raises(InputError, match="damaged"):
        read(content, x="x")


@pytest.mark.parametrize(
    "text", ["out of memory", "malloc of size 8 failed", "can't start new thread"]
)
def test_a_files_own_text_in_an_error_is_not_taken_for_a_shortage(text):
    content = zipped({text: "x,y\n1,2\n"}).replace(text.encode(), text.upper().encode(), 1)
    with pytest.raises(InputError, match="damaged"):
        read(content)
    assert read(f'{{"k": "{text}", "x": 1, "y": NaN}}\n', by="k") == {text: [(1, None)]}


def test_a_codec_that_is_not_installed_is_named(tmp_path):
    path = write_cube(tmp_path / "cube.zip", (2, 3))
    content = edit_member(path, "y/zarr.json", lambda metadata: metadata.replace(b"zstd", b"rare"))
    with pytest.raises(MissingExtraError, match=r"not installed.*'rare'"):
        read(content, x="x")


def test_a_python_without_lzma_does_not_call_a_zip_damaged(monkeypatch):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("a.csv", "x,y\n1,2\n")
    monkeypatch.setattr(zipfile, "lzma", None)
    with pytest.raises(MissingExtraError, match="lzma"):
        read(buffer.getvalue())


@pytest.mark.parametrize("module", ["xarray", "netCDF4", "scipy.io"])
def test_each_missing_library_of_the_extra_is_named(module, monkeypatch):
    cube = xarray.Dataset({"y": ("x", [1.0, 2.0])})
    content = bytes(cube.to_netcdf(engine="scipy"))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=module):
        read(content)


@pytest.mark.parametrize(
    "error", [OSError(errno.EIO, "Input/output error"), StoreError("the store is away")], ids=repr
)
@pytest.mark.parametrize(
    "write",
    [parquet, arrow_stream, lambda table: zipped({"a.parquet": parquet(table)})],
    ids=["parquet", "arrow", "zip"],
)
def test_a_read_that_fails_at_any_point_is_not_blamed_on_the_file(write, error):
    content = write(pa.table({"k": ["a", "b"], "x": [1, 2], "y": [3, 5]}))
    reads_left = 0

    class Failing(io.BytesIO):
        def read(self, size=-1):
            nonlocal reads_left
            reads_left -= 1
            if reads_left == 0:
                raise error
            return super().read(size)

    read_all_blocks(lambda: Failing(content))
    for failing_read in range(1, 1 - reads_left):
        reads_left = failing_read
        with pytest.raises(type(error)):
            read_all_blocks(lambda: Failing(content))


def test_an_interrupt_is_not_blamed_on_the_file():
    with pytest.raises(KeyboardInterrupt):
        raise_unless_fault_of_file(KeyboardInterrupt())


@pytest.mark.skipif(not shutil.which("unshare"), reason="needs unshare")
def test_a_full_temporary_folder_is_named(tmp_path):
    path = write_cube(tmp_path / "cube.nc", (100, 1000))
    (folder := tmp_path / "small").mkdir()
    script = 'mount -t tmpfs -o size=64k tmpfs "$0" && echo mounted && TMPDIR="$0" exec "$@"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder]
    done = reader_process.run(reader_process.read_cube_from_bytes, path, wrapper=command)
    if "mounted" not in done.stdout:
        pytest.skip("cannot mount a file system here")
    assert re.match(r"OSError.*small has no room.*TMPDIR", done.stderr.splitlines()[-1])
