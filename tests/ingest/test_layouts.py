"""The three layouts, the labels of series, and the grouping of rows by series."""

import random

import pytest

from bulkfit import InputError, UsageError
from bulkfit.ingest import grouping
from bulkfit.ingest.structure import unpacking
from tests.support.reading import read


def test_several_keys_and_ys_never_collide():
    text = "p,q,x,u,v\na/b,c,1,2,3\na,b/c,1,4,5\na\\,b/c,1,6,7\n"
    points = read(text, by=["p", "q"], x="x", y=["u", "v"])
    assert list(points)[:3] == ["a\\/b/c/u", "a\\/b/c/v", "a/b\\/c/u"]
    assert [series[0][1] for series in points.values()] == [2, 3, 4, 5, 6, 7]


def test_columns_layout_takes_every_numeric_column():
    guesses = {}
    points = read("t,v,note,v,v (2),\n1,2,x,3,4,\n2,5,y,,6,\n", guesses, layout="columns")
    assert points == {
        "v": [(1, 2), (2, 5)],
        "v (3)": [(1, 3), (2, None)],
        "v (2)": [(1, 4), (2, 6)],
    }
    assert guesses["y"] == "all but note"


@pytest.mark.parametrize("corner", ["nm", ""])
def test_columns_may_be_named_by_numbers(corner):
    points = read(f"Spectra\n{corner},10,20\n400,1,2\n410,3,4\n", layout="columns")
    assert points == {"10": [(400, 1), (410, 3)], "20": [(400, 2), (410, 4)]}


def test_a_group_row_tells_equal_names_apart():
    text = ",left,,right,\ntime,low,high,low,high\n1,2,3,4,5\n"
    assert list(read(text, layout="columns")) == [
        "left low",
        "left high",
        "right low",
        "right high",
    ]
    assert read(text, x="time", y="Right Low") == {"right low": [(1, 4)]}


def test_equal_names_are_ambiguous_as_x():
    with pytest.raises(UsageError, match="give 1 or 2"):
        read("t,t,v\n1,2,3\n", x="t", y="v")


def test_rows_layout_makes_a_series_of_each_row():
    text = "Survey\nname,unit,2000,2010\na,m,1,2\nb,m,,4\na,m,5,6\nTotal,,6,12\n"
    expected = {
        "a": [(2000, 1), (2010, 2)],
        "b": [(2000, None), (2010, 4)],
        "a (2)": [(2000, 5), (2010, 6)],
    }
    assert read(text, layout="rows", by="name") == read(text, layout="rows") == expected


def test_headers_of_the_rows_layout_may_be_dates_or_have_decimal_commas():
    assert read("k,1/30/20,2/1/20\na,1,2\n", layout="rows", date_order="mdy") == {
        "a": [(0, 1), (2, 2)]
    }
    assert read("k;0,5;1,5\na;1;2\n", layout="rows", by="k") == {"a": [(0.5, 1), (1.5, 2)]}


def test_shuffled_rows_are_grouped_in_order_across_blocks_and_groups(monkeypatch):
    monkeypatch.setattr(unpacking, "PIECE", 70_000)
    monkeypatch.setattr(grouping, "GROUP_POINTS", 5000)
    rng = random.Random(0)
    rows = [
        (rng.choice(["long", f"series number {rng.randrange(3000)}"]), n) for n in range(40_000)
    ]
    expected = {}
    for key, n in rows:
        expected.setdefault(key, []).append((n, -n))
    points = read("k,x,y\n" + "".join(f"{key},{n},{-n}\n" for key, n in rows), by="k")
    assert list(points.items()) == list(expected.items())


def test_more_than_65536_series_keep_their_rows_in_order():
    keys = random.Random(0).sample(range(70_000), 70_000)
    text = "k,x,y\n" + "".join(f"{k},0,{k}\n" for k in keys)
    points = read(text + "".join(f"{k},1,{k}\n" for k in range(70_000)), by="k")
    assert list(points.items()) == [(str(k), [(0, k), (1, k)]) for k in keys]


@pytest.mark.parametrize(
    ("layout", "text"),
    [("long", "t,a\n1,2\n3,5"), ("columns", "t,a\n1,2\n3,5"), ("rows", "id,1,3\na,2,5")],
)
def test_an_empty_margin_is_not_the_first_column(layout, text):
    assert read(",," + text.replace("\n", "\n,,"), layout=layout) == {"a": [(1, 2), (3, 5)]}


def write_wide_table(cell):
    """Return a table of 4 rows and 300 series, whose cells are `cell(x, series)`."""
    rows = [["x", *(f"s{k}" for k in range(300))]]
    rows += [[str(x), *(cell(x, k) for k in range(300))] for x in range(4)]
    return "".join(";".join(row) + "\n" for row in rows)


def test_each_of_many_columns_keeps_its_own_decimal_mark_and_gaps():
    text = write_wide_table(lambda x, k: "NA" if (x, k) == (1, 7) else f"{k}{'.,'[k // 3 % 2]}{x}")
    expected = {f"s{k}": [(x, float(f"{k}.{x}")) for x in range(4)] for k in range(300)}
    expected["s7"][1] = (1, None)
    assert read(text, layout="columns") == expected


def test_a_bad_cell_among_many_columns_is_found():
    text = write_wide_table(lambda x, k: "oops" if (x, k) == (2, 211) else "0,5")
    with pytest.raises(InputError, match="line 4, column 's211': 'oops'"):
        read(text, layout="columns")
