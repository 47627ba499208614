"""Every label is stored or refused in the same way by PostgreSQL, by SQLite and in memory."""

import random
import string
from contextlib import closing

import polars as pl
import pytest
import sqlalchemy as sa

import bulkfit
from bulkfit import InputError
from bulkfit.store.db import schema
from tests.support.reading import read
from tests.support.site import Site


def letters(count):
    """Return text of one byte a character that PostgreSQL cannot compress."""
    return "".join(random.Random(count).choices(string.ascii_letters, k=count))


def ideographs(count):
    """Return text of four bytes a character that PostgreSQL cannot compress."""
    return "".join(map(chr, random.Random(count).choices(range(0x20000, 0x2A000), k=count)))


def table(keys, y_names):
    """Return five rows with these keys, in the columns k0, k1 and so on, and these y columns."""
    key_columns = {f"k{number}": [key] * 5 for number, key in enumerate(keys)}
    return pl.DataFrame(key_columns | {name: range(5) for name in ("x", *y_names)})


def long_layout(keys, y_names):
    by = [f"k{number}" for number in range(len(keys))]
    positions = [len(keys) + 2 + number for number in range(len(y_names))]
    return table(keys, y_names), {"by": by, "x": "x", "y": positions}


def columns_layout(keys, y_names):
    by = [f"k{number}" for number in range(len(keys))]
    return table(keys, y_names), {"by": by, "x": "x", "layout": "columns"}


def rows_layout(*keys):
    columns = {str(x): [x] * len(keys) for x in range(5)}
    return pl.DataFrame({"k0": keys} | columns), {"layout": "rows"}


NAME = ideographs(250)  # 1,000 bytes, and the most of a name that a label takes
KEY = letters(1675)  # with a slash and NAME, the longest label

ACCEPTED = {
    "the longest label": (long_layout([KEY], ["v", NAME]), [f"{KEY}/v", f"{KEY}/{NAME}"]),
    "the longest label of two keys": (
        columns_layout([letters(1673), "b"], [NAME]),
        [f"{letters(1673)}/b/{NAME}"],
    ),
    "the longest label after escaping": (
        columns_layout([letters(1673) + "/"], [NAME]),
        [f"{letters(1673)}\\//{NAME}"],
    ),
    "a long name that is in no label": (long_layout([letters(2000)], [NAME]), [letters(2000)]),
    "long names that are cut to the same": (
        columns_layout([], [NAME + letters(9000), NAME + "b"]),
        [NAME, f"{NAME} (2)"],
    ),
    "a NUL in a name that is in no label": (long_layout(["a"], ["v\0w"]), ["a"]),
    "a NUL in the part that is cut off": (columns_layout([], [NAME + "\0"]), [NAME]),
    "control characters": (columns_layout(["a\1b"], ["v\2\uffffw"]), ["a\1b/v\2\uffffw"]),
    "the longest key of a row, twice": (
        rows_layout(letters(2000), letters(2000)),
        [letters(2000), f"{letters(2000)} (2)"],
    ),
}

TOO_LONG = r"row 1, column 'k0'.* the name of column \d.* longer than the limit of 2,676 bytes"
REFUSED = {
    "a NUL in the only name": (long_layout([], ["v\0w"]), r"column 2, 'v\\x00w', holds a NUL"),
    "a NUL in one of the names": (long_layout(["a"], ["v", "\0w"]), "column 4, .* holds a NUL"),
    "a NUL in the columns layout": (columns_layout([], ["v\0w", "c"]), "column 2, .* holds a NUL"),
    "a NUL in the key of a row": (rows_layout("a\0b"), "column 'k0'.* holds a NUL"),
    "one byte too many": (long_layout([KEY + "a"], ["v", NAME]), TOO_LONG),
    "one byte too many in two keys": (columns_layout([letters(1674), "b"], [NAME]), TOO_LONG),
    "a key that grows by escaping": (columns_layout(["/" * 1400], ["v"]), TOO_LONG),
    "a name that grows by escaping": (columns_layout([KEY + "aaa"], [NAME[:249] + "\\"]), TOO_LONG),
    "a name that grows by its number": (columns_layout([KEY], [NAME, NAME + "b"]), TOO_LONG),
    "too long a key of a row": (rows_layout(letters(2001)), "column 'k0'.* 2,000 bytes"),
}


def test_labels_within_the_limits_are_stored(any_site):
    for case, ((frame, options), labels) in ACCEPTED.items():
        job = any_site.client.fit(frame, degree=1, **options)
        assert job.results()["series"].to_list() == labels, case


def test_labels_that_postgresql_cannot_hold_refuse_the_file(any_site):
    for (frame, options), message in REFUSED.values():
        with pytest.raises(InputError, match=message):
            any_site.client.fit(frame, degree=1, **options)


def test_postgresql_cannot_index_one_byte_more_than_the_limit(postgres, tmp_path):
    with closing(Site(tmp_path, database_url=postgres.new_database())) as site:
        site.client.fit(table([], ["y"]), degree=1)
        with site.database._engine.connect() as connection:
            connection.execute(schema.fits.update().values(series=letters(2676)))
            with pytest.raises(sa.exc.DBAPIError, match="index row size"):
                connection.execute(schema.fits.update().values(series=letters(2677)))


@pytest.mark.parametrize("case", ACCEPTED)
def test_the_same_labels_are_accepted_in_memory(case):
    (frame, options), labels = ACCEPTED[case]
    fits = bulkfit.fit_table(frame, degree=1, **options)
    assert fits.results(columns=["series"])["series"].to_list() == labels


@pytest.mark.parametrize("case", REFUSED)
def test_the_same_labels_are_refused_in_memory(case):
    (frame, options), message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        bulkfit.fit_table(frame, degree=1, **options)


def test_half_a_surrogate_pair_is_spelled_out_in_a_name_as_in_a_key():
    lines = '{"k": "a\\ud800", "x": 1, "v\\udc00": 2}\n'
    assert list(read(lines, by="k", layout="columns")) == ["a\\\\ud800/v\\\\udc00"]
