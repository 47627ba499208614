"""What the dataset store costs: space for a refit, and requests and memory on S3."""

import os
from contextlib import closing
from pathlib import Path

import boto3

from benchmarks import measure, memory, workloads
from benchmarks.files import OPTIONS
from tests.support.gateway import Gateway
from tests.support.servers import S3
from tests.support.site import Site

METHODS = ("GET", "PUT")


def refits(folder: Path) -> None:
    measure.heading("Fits of Many's CSV, each of another degree", "Dataset store, MB")
    with closing(Site(folder / "refits")) as site:
        site.folder.mkdir()
        for degree in (1, 2, 3):
            site.run("fit", workloads.many_csv(folder), "--by", "key", "--degree", degree)
            measure.row(degree, f"{sum(it.stat().st_size for it in site.files()) / 1e6:.1f}")


def on_s3(folder: Path) -> None:
    measure.heading("Rows on S3", "GET", "PUT", "Others", "Requests a million rows")
    with S3() as s3, Gateway(s3) as gateway:
        environment = os.environ | gateway.environment | {"BULKFIT_DATA_URL": "s3://bench"}
        keys = {name.lower(): s3.environment[name] for name in s3.environment if "KEY" in name}
        address = s3.environment["AWS_ENDPOINT_URL"]
        bucket = boto3.resource("s3", endpoint_url=address, **keys).create_bucket(Bucket="bench")
        for shape in ("In order", "Shuffled"):
            for copies in (1, 4):
                memory.write(data := folder / "for S3", copies, shape)
                gateway.requests.clear()
                home = folder / f"{shape} {copies}"
                memory.peak("fit", data, *OPTIONS, "--home", home, environment=environment)
                total, gets, puts = (gateway.requests.total(), *map(gateway.requests.get, METHODS))
                title = f"{10 * copies} million, {shape.lower()}"
                measure.row(title, gets, puts, total - gets - puts, f"{total / 10 / copies:.1f}")
                bucket.objects.delete()
        csv = workloads.many_csv(folder)
        peak = memory.peak(
            "submit", csv, *OPTIONS, "--home", folder / "up", environment=environment
        )
        measure.heading("Measure", "MB")
        measure.row(f"Peak memory of submitting {csv.stat().st_size / 1e6:.0f} MB", round(peak))


def run(folder: Path) -> None:
    refits(folder)
    on_s3(folder)
