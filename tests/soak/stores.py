"""The two kinds of dataset store that the soak runs on, each with the faults that it can have."""

import os
from contextlib import contextmanager
from unittest import mock

import boto3

from tests.support.gateway import Gateway
from tests.support.servers import S3


class Bucket:
    """A bucket of a local S3 server, behind a gateway that can misbehave."""

    url = "s3://soak"
    faults = ("take_store_down", "break_downloads")
    weight = 1  # of each, against 1 for other faults; they are slow, as the S3 client retries

    def __init__(self, gateway):
        self._gateway = gateway
        self._bucket = boto3.Session().resource("s3").create_bucket(Bucket="soak")

    def list_files(self):
        """Return the path of every file in the store."""
        return [entry.key for entry in self._bucket.objects.all()]

    @contextmanager
    def misbehaving(self, fault):
        """Give the gateway this function as its `fault`, for the length of a block."""
        healthy, self._gateway.fault = self._gateway.fault, fault
        try:
            yield
        finally:
            self._gateway.fault = healthy


class Mount:
    """A directory that can be swapped for an empty one, which is how a lost mount looks."""

    faults = ("unmount_store",)
    weight = 3

    def __init__(self, path):
        self._path, self.url = path, str(path)

    def list_files(self):
        """Return the path of every file in the store."""
        return [f"{folder}/{name}" for folder, _, names in os.walk(self._path) for name in names]

    @contextmanager
    def unmounted(self):
        """Take the directory away for a block. Check that nothing is written in its place."""
        away = self._path.rename(self._path.with_name("away"))
        self._path.mkdir()
        yield
        written = list(self._path.rglob("*"))
        assert not written, f"written into the empty mount point: {written}"
        away.rename(self._path)


@contextmanager
def open_store(kind, folder):
    """Yield a new store of the kind "s3" or "directory"."""
    if kind == "directory":
        yield Mount(folder / "mount")
        return
    with S3() as s3, Gateway(s3) as gateway, mock.patch.dict(os.environ, gateway.environment):
        yield Bucket(gateway)
