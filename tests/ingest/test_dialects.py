"""A table written in a random dialect reads back equal, or is refused: never anything else."""

import csv
import gzip
import io
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bulkfit import BulkfitError
from tests.support.reading import read

KEYS = [
    "a",
    "007",
    "NA",
    "a b",
    "x,y",
    "p;q",
    'say "hi"',
    "two\nlines",
    "#1",
    "Total",
    "1.5",
    "Zürich",
    "",
]
NUMBERS = st.one_of(
    st.integers(-(10**7), 10**7).map(float),
    st.integers(-(10**9), 10**9).map(lambda n: n / 1000),
    st.floats(-1e30, 1e30),
)
ROWS = st.lists(
    st.tuples(st.sampled_from(KEYS), NUMBERS, st.none() | NUMBERS), min_size=2, max_size=12
)
DIALECTS = st.fixed_dictionaries(
    {
        name: st.sampled_from(choices)
        for name, choices in {
            "delimiter": ",;\t| ",
            "decimal": ".,",
            "grouped": [False, False, True],
            "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL],
            "end": ["\n", "\r\n", "\r"],
            "encoding": ["utf-8", "utf-8-sig", "utf-16", "cp1252"],
            "missing": ["NA", "n/a", "-", "#N/A"],
            "above": [[], [["Export of 3 June"], []], [["Rate", "100"], ["# note"]]],
            "units": [[], [["-", "s", "mV"]]],
            "below": [[], [[]], [[], ["Sum:", "-", "9"]]],
            "order": [(0, 1, 2), (1, 2, 0), (2, 0, 1)],
            "trailing": [[], [""]],
            "packed": [False, True],
        }.items()
    }
)


def format_number(value, dialect):
    """Return a number, or None for a missing one, as the dialect writes it."""
    if value is None:
        return dialect["missing"]
    # A lone 1.234 for a thousand cannot be told from a decimal: such writers always give decimals.
    text = f"{value:,}" if dialect["grouped"] else repr(value).removesuffix(".0")
    return text.translate(str.maketrans(".,", ",.")) if dialect["decimal"] == "," else text


def write(rows, dialect):
    """Return the bytes of a file with these rows of key, x and y."""

    def arrange_columns(row):
        return [row[index] for index in dialect["order"]] + dialect["trailing"]

    body = [[key, format_number(x, dialect), format_number(y, dialect)] for key, x, y in rows]
    quoting = csv.QUOTE_ALL if dialect["delimiter"] == " " else dialect["quoting"]
    writer = csv.writer(text := io.StringIO(), delimiter=dialect["delimiter"], quoting=quoting)
    table = map(arrange_columns, [["id", "time", "value"], *dialect["units"], *body])
    writer.writerows([*dialect["above"], *table, *dialect["below"]])
    content = text.getvalue().replace("\r\n", dialect["end"]).encode(dialect["encoding"])
    return gzip.compress(content) if dialect["packed"] else content


def test_random_dialects_read_back_equal_or_are_refused():
    equal = []

    @settings(max_examples=400, derandomize=True, deadline=None, database=None)
    @given(ROWS, DIALECTS)
    def check(rows, dialect):
        want = {}
        for key, x, y in rows:
            want.setdefault(unicodedata.normalize("NFC", key), []).append((x, y))
        try:
            found = read(write(rows, dialect), x="time", y="value", by="id")
        except BulkfitError:
            equal.append(False)
        else:
            assert list(found.items()) == list(want.items())
            equal.append(True)

    check()
    assert sum(equal) > 0.85 * len(equal)


@pytest.mark.xfail(strict=True, reason="a dash in a last row with the key Total makes it a footer")
def test_a_last_series_called_total_may_have_a_dash_for_a_missing_number():
    points = read("id,time,value\na,0,-\nTotal,0,-\n", x="time", y="value", by="id")
    assert points == {"a": [(0, None)], "Total": [(0, None)]}
