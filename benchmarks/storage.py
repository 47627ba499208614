"""Measure what the dataset store costs: space for a refit, and requests and memory on S3.

"Many" is the workload of `workloads.many`: 200,000 short series.
"""

import os
from contextlib import closing
from itertools import product
from pathlib import Path
from tempfile import mkdtemp
from unittest import mock

import boto3

from benchmarks import measure, memory, workloads
from benchmarks.files import OPTIONS
from bulkfit.ingest import grouping
from bulkfit.steps import file_groups
from tests.support.gateway import Gateway
from tests.support.servers import S3
from tests.support.site import Site

BUCKET = "s3://bench"
SCALE = 200


def measure_refits(folder: Path) -> None:
    """Print the size of the dataset store after each of three fits of one file."""
    measure.print_heading("Fits of Many's CSV, each of another degree", "Dataset store, MB")
    with closing(Site(folder / "refits")) as site:
        site.folder.mkdir()
        for degree in (1, 2, 3):
            site.run("fit", workloads.many_csv(folder), "--by", "key", "--degree", degree)
            measure.print_row(
                degree, f"{sum(path.stat().st_size for path in site.files()) / 1e6:.1f}"
            )


def count_requests(folder: Path, gateway: Gateway) -> None:
    """Print how many S3 requests a fit makes.

    The data, the splits and the chunks are all scaled down by SCALE, so that moto can keep up.
    """
    measure.print_heading("Rows, as if", "Order", "GET", "PUT", "Others", "Requests a million rows")
    for is_shuffled, copies in product((False, True), (3, 15)):
        rows = workloads.many(copies * workloads.SERIES // SCALE).frame()
        rows.sample(fraction=1, shuffle=is_shuffled, seed=0).write_csv(path := folder / "s3.csv")
        split = file_groups.SPLIT_BYTES // SCALE
        with (
            mock.patch.multiple(file_groups, SPLIT_BYTES=split, PACK_BYTES=split),
            mock.patch.object(grouping, "GROUP_POINTS", grouping.GROUP_POINTS // SCALE),
            closing(Site(Path(mkdtemp(dir=folder)), data_url=BUCKET)) as site,
        ):
            gateway.requests.clear()
            status = site.client.fit(path, by="key", degree=workloads.DEGREE).status()
        assert status.counts == {"ok": copies * workloads.SERIES // SCALE}
        total, gets, puts = gateway.requests.total(), *map(gateway.requests.get, ("GET", "PUT"))
        title = f"{10 * copies} million", "Shuffled" if is_shuffled else "In order"
        measure.print_row(*title, gets, puts, total - gets - puts, f"{total / 10 / copies:.1f}")


def measure_upload(folder: Path) -> None:
    """Print the peak memory of a submit, to a directory and to S3."""
    csv = workloads.many_csv(folder)
    measure.print_heading(f"Submitting {csv.stat().st_size / 1e6:.0f} MB to", "Peak memory, MB")
    for name, url in {"A directory": folder / "kept", "S3": BUCKET}.items():
        options = ["--home", folder / name, "--data-url", url]
        measure.print_row(name, round(memory.measure_peak("submit", csv, *OPTIONS, *options)))


def run(folder: Path) -> None:
    """Print all three tables. S3 is a local moto server behind a proxy that counts requests."""
    measure_refits(folder)
    with S3() as s3, Gateway(s3) as gateway, mock.patch.dict(os.environ, gateway.environment):
        boto3.client("s3").create_bucket(Bucket=BUCKET.removeprefix("s3://"))
        count_requests(folder, gateway)
        measure_upload(folder)
