"""What signs a URL appears in no message."""

import pytest

import bulkfit
from bulkfit.inputs.redaction import redact_message, redact_url
from bulkfit.settings import Settings

SECRET = "T0P%2FSECRET"


@pytest.mark.parametrize(
    "url",
    [
        f"unknown://127.0.0.1/a.csv?X-Amz-Signature={SECRET}",
        f"simplecache::unknown://127.0.0.1/a.csv?X-Amz-Signature={SECRET}",
        f"UNKNOWN://127.0.0.1/a.csv?{SECRET}",
        f"unknown://127.0.0.1/a.csv#{SECRET}",
        f"zip://a.csv::unknown://127.0.0.1/a.zip?sig={SECRET}",
        f"unknown://user:{SECRET}/more@127.0.0.1/a.csv",
        f"memory://absent/a.csv?token={SECRET}",
    ],
)
def test_a_url_that_cannot_be_opened_is_named_without_its_secret(url):
    with pytest.raises(bulkfit.UsageError, match=r"a\.csv") as refusal:
        bulkfit.fit_table(url)
    assert "SECRET" not in str(refusal.value)


@pytest.mark.parametrize(
    "url", ["s3://bucket/part-?/year=2023/a#1.csv", "http://127.0.0.1:80/a@b/c.csv"]
)
def test_a_url_without_a_secret_is_named_whole(url):
    assert redact_url(url) == url


def test_a_secret_is_removed_from_a_message_that_quotes_only_a_part_of_the_url():
    url = f"https://127.0.0.1/a.csv?expires=60&sig={SECRET}"
    assert redact_message("bad sig T0P/SECRET after 60 s", url) == "bad sig *** after 60 s"


def test_a_signature_in_the_url_of_the_store_is_hidden(tmp_path):
    url = f"az://container/fits?sv=2024&SIG={SECRET}"
    assert "SECRET" not in Settings(tmp_path, data_url=url).redact(f"cannot open {url}")
