"""A job holds one version of each file, or is not accepted."""

import os
import zipfile

import pytest
import xarray

import bulkfit
from bulkfit import InputError
from bulkfit.ingest import series
from bulkfit.ingest.formats import zarr_stores
from bulkfit.inputs import versions
from bulkfit.store.blobs import checksums
from tests.support.extras import needs_zarr

ROWS = 40_000


def rows(slope, start=0, stop=ROWS):
    return "".join(f"{x:06},{slope * x:06}\n" for x in range(start, stop)).encode()


def overwrite(path, offset, content):
    with path.open("r+b") as stream:
        stream.seek(offset)
        stream.write(content)


def append(path, content):
    with path.open("ab") as stream:
        stream.write(content)


def rewrite_and_backdate(path):
    before = path.stat()
    overwrite(path, 10_000, b"9")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def correct_and_extend(path):
    overwrite(path, 10_000, b"9")
    append(path, rows(2, ROWS, ROWS + 9))


def replace(path):
    path.with_name("new").write_bytes(b"x,y\n" + rows(3))
    path.with_name("new").replace(path)


REWRITES = {
    "same size": lambda path: path.write_bytes(b"x,y\n" + rows(3)),
    "longer": lambda path: path.write_bytes(b"x,y\n" + rows(3, stop=ROWS + 100)),
    "shorter": lambda path: path.write_bytes(b"x,y\n" + rows(3, stop=100)),
    "replaced": replace,
}
# Only reading the file again shows these, which a stored job does.
HIDDEN_CHANGES = {
    "backdated": rewrite_and_backdate,
    "corrected and extended": correct_and_extend,
    "half a row": lambda path: append(path, b"040000,08"),
}


@pytest.fixture
def path(site, monkeypatch):
    monkeypatch.setattr(versions, "_PIECE_BYTES", 100_000)
    path = site.folder / "data.csv"
    path.write_bytes(b"x,y\n" + rows(2))
    os.utime(path, (1e9, 1e9))
    return path


def before_first_call(monkeypatch, owner, name, action):
    original, pending = getattr(owner, name), [action]

    def replacement(*arguments):
        if pending:
            pending.pop()()
        return original(*arguments)

    monkeypatch.setattr(owner, name, replacement)


def during_upload(monkeypatch, action):
    """Act once the first piece of the file has been read."""
    before_first_call(monkeypatch, checksums.ChecksumWriter, "write", action)


@pytest.mark.parametrize("change", ["same size", "longer", "shorter", *HIDDEN_CHANGES])
def test_a_file_that_changes_during_submit_is_refused(site, path, monkeypatch, change):
    during_upload(monkeypatch, lambda: (REWRITES | HIDDEN_CHANGES)[change](path))
    with pytest.raises(InputError, match=r"data\.csv changed while it was being read"):
        site.client.submit(path)
    assert not site.client.jobs() and not site.files()


def test_a_file_that_is_replaced_during_submit_is_stored_as_it_was(site, path, monkeypatch):
    during_upload(monkeypatch, lambda: replace(path))
    assert site.client.fit(path).fit().coefficients == [0, 2]


def test_a_log_that_grows_during_submit_is_accepted(site, path, monkeypatch, caplog):
    during_upload(monkeypatch, lambda: append(path, rows(2, ROWS, ROWS + 9)))
    fit = site.client.fit(path).fit()
    assert (fit.n, fit.coefficients) == (ROWS + 9, [0, 2])
    assert "data.csv is still growing" in caplog.text


def test_a_change_of_permissions_is_no_change(site, path, monkeypatch, caplog):
    during_upload(monkeypatch, lambda: path.chmod(0o600))
    assert site.client.fit(path).fit().n == ROWS and not caplog.text


@pytest.mark.parametrize("change", REWRITES)
def test_a_file_that_changes_under_fit_table_is_refused(path, monkeypatch, change):
    before_first_call(monkeypatch, series, "read_series", lambda: REWRITES[change](path))
    with pytest.raises(InputError, match="changed while it was being read"):
        bulkfit.fit_table(path)


def test_a_log_that_grows_under_fit_table_gets_a_warning(path, monkeypatch, caplog):
    before_first_call(
        monkeypatch, series, "read_series", lambda: append(path, rows(2, ROWS, ROWS + 9))
    )
    assert bulkfit.fit_table(path).fit().coefficients == [0, 2]
    assert "grew while it was being read" in caplog.text


def test_a_zarr_store_that_changes_while_it_is_packed_is_refused(site, monkeypatch):
    needs_zarr()

    def write(values):
        cube = xarray.Dataset({"v": ("t", values)}, {"t": [0.0, 1, 2]})
        cube.to_zarr(site.folder / "cube.zarr", mode="w", consolidated=False)

    write([1.0, 2, 3])
    before_first_call(monkeypatch, zarr_stores, "pack", lambda: write([1.0, 4, 9]))
    with pytest.raises(InputError, match=r"cube\.zarr changed"):
        site.client.submit(site.folder / "cube.zarr", x="t", y="v")


def test_members_of_the_same_name_in_two_archives_are_two_files(tmp_path):
    for slope in (2, 3):
        with zipfile.ZipFile(tmp_path / f"{slope}.zip", "w") as archive:
            archive.writestr("data.csv", b"x,y\n" + rows(slope, stop=5))
    fits = bulkfit.fit_table([f"zip://data.csv::{tmp_path}/{slope}.zip" for slope in (2, 3)])
    assert fits.results()["coefficients"].to_list() == [[0, 2], [0, 3]]
