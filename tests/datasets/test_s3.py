"""S3 as the dataset store and as a source of files, through a gateway that can misbehave."""

import secrets
from contextlib import closing

import boto3
import pytest
import s3fs

from bulkfit import InputError, StoreError, UsageError, fit_table
from bulkfit.store.blobs import uploads, volumes
from bulkfit.store.blobs.dataset_store import FILES_FOLDER
from bulkfit.store.db import ledger
from tests.support.gateway import Gateway
from tests.support.servers import S3, until
from tests.support.site import Site, sample

DATA = sample(60)


@pytest.fixture(scope="module")
def s3():
    with S3() as server:
        yield server


@pytest.fixture
def gateway(s3, monkeypatch):
    with Gateway(s3) as gateway:
        for name, value in gateway.environment.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
        s3fs.S3FileSystem.clear_instance_cache()
        yield gateway


@pytest.fixture
def bucket(gateway):
    return boto3.resource("s3").create_bucket(Bucket=secrets.token_hex(8))


@pytest.fixture
def remote(tmp_path, bucket):
    with closing(Site(tmp_path, data_url=f"s3://{bucket.name}/fits[1]")) as site:
        yield site


def kept(bucket):
    return [stored.key for stored in bucket.objects.all() if FILES_FOLDER in stored.key]


def test_delete_says_when_it_is_denied_and_a_later_sweep_finishes(remote, gateway, bucket):
    job = remote.client.fit(DATA, by="k")
    gateway.fault = lambda method, _: "denied" if method == "DELETE" else None
    with pytest.raises(StoreError, match="cannot delete from the dataset store"):
        job.delete()
    assert kept(bucket)
    gateway.fault = lambda *_: None
    remote.client._services.sweep()
    assert not kept(bucket)


def test_a_sweep_asks_nothing_about_jobs_that_were_cancelled_or_retried(remote, gateway):
    job = remote.client.submit(DATA, by="k")
    assert job.cancel() and job.retry()
    remote.drain()
    gateway.requests.clear()
    remote.client._services.sweep()
    assert job.status().state == "succeeded" and not gateway.requests


def test_a_broken_download_is_tried_again(remote, gateway, in_memory):
    asked = []

    def cut_every_other(method, path):
        asked.extend([path] if method == "GET" and FILES_FOLDER in path else [])
        return "cut" if path in asked[-1:] and method == "GET" and asked.count(path) == 1 else None

    gateway.fault = cut_every_other
    assert remote.client.fit(DATA, by="k").results().equals(in_memory(DATA, by="k")[0])
    assert asked


def test_an_outage_of_any_length_is_no_fault_of_a_task(remote, gateway, monkeypatch):
    monkeypatch.setattr(ledger, "_OUTAGE_PAUSE_SECONDS", 0)
    monkeypatch.setattr(volumes, "_READ_ATTEMPTS", 1)
    job = remote.client.submit(DATA, by="k")
    for method in ("GET", "PUT"):
        gateway.fault = lambda asked, _, method=method: "down" if asked == method else None
        remote.drain(ledger.MAX_FAULTS)
        assert job.status().state == "running" and "check that it is up" in job.status().notes[0]
    gateway.fault = lambda *_: None
    remote.drain()
    assert (job.status().series_done, job.status().notes) == (60, [])


@pytest.mark.slow
def test_a_worker_waits_out_an_outage(remote, gateway):
    trap = remote.sabotage().trap("finish_plan")
    job = remote.client.submit(DATA, by="k")
    remote.worker()
    trap.caught()
    gateway.fault = lambda *_: "down"
    trap.release()
    until(lambda: "check that it is up" in remote.log.read_text(), 200)
    gateway.fault = lambda *_: None
    assert job.wait(120).status().state == "succeeded"


def test_a_large_file_goes_up_in_parts_and_is_read_in_splits(remote, gateway, sizes, monkeypatch):
    monkeypatch.setattr(volumes, "_PART_BYTES", 5 << 20)
    sizes(3 << 20)
    rows = sample(9000)
    path = remote.write("large.csv", rows)
    assert path.stat().st_size > max(2 * volumes._PART_BYTES, uploads.SMALL_BYTES)
    assert remote.client.fit(path, by="k").results()["n"].sum() == len(rows)
    assert gateway.requests["POST"] == 2, "one upload in parts is begun and completed"


def test_urls_name_files_folders_and_globs(site, bucket, in_memory):
    for (key,), rows in DATA.head(300).partition_by("k", as_dict=True).items():
        for half in (0, 1):
            content = rows[half::2].drop("k").write_csv()
            bucket.put_object(Key=f"lake/k={key}/{half}.csv", Body=content)
            site.write(f"lake/k={key}/{half}.csv", content)
    bucket.put_object(Key="lake/_SUCCESS", Body="")
    url = f"s3://{bucket.name}/lake"
    want = in_memory(site.folder / "lake", by="k")[0].drop("source")
    for named in (f"{url}/", f"{url}/*/?.csv", f"{url}/k=*"):
        assert in_memory(named, by="k")[0].drop("source").equals(want)
    job = site.client.fit(url, by="k")
    assert job.results().drop("source").equals(want)
    assert job.results()["source"][0] == f"{url}/k=s0/0.csv"
    assert len(in_memory(f"{url}/k=s0/1.csv")[0]) == 1
    with pytest.raises(UsageError, match="there is nothing there"):
        site.client.submit(f"{url}/absent.csv")


@pytest.mark.parametrize(
    "respell",
    [str, "simplecache::{}".format, "{}#Signature".format, lambda url: "HTTP" + url[4:]],
    ids=["plain", "chained", "fragment", "upper case"],
)
def test_what_signs_a_url_is_neither_stored_nor_shown(site, bucket, respell):
    bucket.put_object(Key="data.csv", Body=DATA.write_csv())

    def signed(key):
        asked = {"Bucket": bucket.name, "Key": key}
        return respell(bucket.meta.client.generate_presigned_url("get_object", asked))

    assert set(site.client.fit(signed("data.csv"), by="k").results()["source"]) == {"data.csv"}
    with pytest.raises(UsageError, match=r"absent\.csv") as refusal:
        site.client.fit(signed("absent.csv"))
    assert "Signature" not in str(refusal.value)


@pytest.mark.parametrize("is_stored", [True, False])
def test_an_object_that_is_replaced_between_two_ranges_is_refused(site, bucket, gateway, is_stored):
    def put(slope):
        rows = "".join(f"{x:06},{slope * x:06}\n" for x in range(40_000))
        bucket.put_object(Key="data.csv", Body="x,y\n" + rows)

    def replace_at_second_range(method, _):
        if method == "GET" and gateway.requests["GET"] == 2:
            put(slope=3)

    put(slope=2)
    gateway.fault = replace_at_second_range
    with pytest.raises(InputError, match=r"data\.csv changed while it was being read"):
        (site.client.submit if is_stored else fit_table)(f"s3://{bucket.name}/data.csv")
    assert not site.client.jobs()
