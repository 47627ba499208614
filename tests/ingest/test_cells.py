"""How single cells are read: numbers, missing values, keys and dates."""

import random

import pytest

from bulkfit import InputError, UsageError
from tests.support.reading import read


def read_y(*cells, delimiter="\t", **options):
    """Read the cells as a y column, and return its values, with None where one is missing."""
    text = f"x{delimiter}y\n" + "".join(f"1{delimiter}{cell}\n" for cell in cells)
    return [y for _, y in read(text, **options)["y"]]


def read_x(*cells, **options):
    """Read the cells as an x column, and return its values. Dates become days by default."""
    text = "x\ty\n" + "".join(f"{cell}\t1\n" for cell in cells)
    return [x for x, _ in read(text, **options)["y"]]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *{"-.19": -0.19, "+2.": 2, "1E-3": 0.001, "1.5D+02": 150, "−4.5": -4.5, " 7 ": 7}.items(),
        *{"0,125": 0.125, "1,5e3": 1500, "1.234,5": 1234.5, "1.234.567": 1234567}.items(),
        *{"1,234.5": 1234.5, "1,234,567": 1234567, "12,34,567.5": 1234567.5}.items(),
        *{"1 234,5": 1234.5, "1\u202f234": 1234, "1'234.5": 1234.5, "１２": 12}.items(),
        ("9007199254740993", 9007199254740992),
    ],
)
def test_numbers_are_read_in_their_usual_spellings(cell, value):
    assert read_y("1", cell) == [1, value]


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_correctly_rounded(mark):
    rng = random.Random(0)
    texts = [
        f"{rng.randrange(10)}.{rng.randrange(10**25)}e{rng.randint(-320, 300)}" for _ in range(3000)
    ]
    texts += ["2.2250738585072011e-308", "9007199254740993.00000000000000000000001"]
    assert read_y(*(text.replace(".", mark) for text in texts)) == list(map(float, texts))


@pytest.mark.parametrize(
    "cell",
    [
        "",
        " ",
        "NA",
        "NaN",
        "null",
        "n/a",
        "N/A",
        "-",
        "***",
        "#N/A",
        "#DIV/0!",
        "#WERT!",
        "-inf",
        "1e999",
    ],
)
def test_the_usual_markers_are_missing_values(cell):
    assert read_y(cell, "1", cell) == [None, 1, None]
    assert read_x("1", cell, "2") == [1, None, 2]


def test_markers_given_as_missing_match_by_text_or_by_value():
    assert read_y("gone", "-200,0", "-2e2", "1,5", missing=["gone", "-200"]) == [
        None,
        None,
        None,
        1.5,
    ]


@pytest.mark.parametrize(
    "cell", ["abc", "12%", "1,2,3", "1.2.3", "1 2", "0x10", "1_000", "10²", "(5"]
)
def test_other_text_is_refused(cell):
    with pytest.raises(InputError, match="line 3, column 'y'"):
        read_y("1", cell, "2")


@pytest.mark.parametrize(("cell", "delimiter"), [("1,234", "\t"), ('"1,234"', ","), ("1.234", ";")])
def test_an_ambiguous_decimal_mark_is_refused_until_the_option_settles_it(cell, delimiter):
    with pytest.raises(InputError, match=r"line 2.*--decimal"):
        read_y(cell, "5", delimiter=delimiter)
    assert {read_y(cell, delimiter=delimiter, decimal=mark)[0] for mark in ".,"} == {1.234, 1234}


def test_another_column_settles_the_decimal_mark():
    assert read("x\ty\n0,5\t1,234\n") == {"y": [(0.5, 1.234)]}
    assert read("x\ty\n0.5\t1,234\n") == {"y": [(0.5, 1234)]}


def test_keys_stay_text():
    keys = ["007", "7", "7.0", "NA", "", " a ", "a", "caf\u00e9", "cafe\u0301"]
    series = read("k,x,y\n" + "".join(f"{key},1,2\n" for key in keys), by="k")
    lengths = {label: len(points) for label, points in series.items()}
    assert lengths == {"007": 1, "7": 1, "7.0": 1, "NA": 1, "": 1, "a": 2, "caf\u00e9": 2}


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-28", "2024-03-01"),
        ("2024-02-28T06:00:00", "2024-03-01 06:00"),
        ("2024-02-28T06:00:00Z", "2024-03-01T07:00:00+01:00"),
        ("2024-02-28T06:00:00.5-05:00", "2024-03-01T12:00:00.5+01:00"),
        ("2024-02-28 06:00:00 UTC", "2024-03-01 00:30:00 -0530"),
        ("20240228T060000Z", "20240301T060000Z"),
        ("2024/2/28", "2024/3/1"),
        ("28.02.2024", "01.03.2024"),
        ("28/02/24", "1/3/24"),
        ("2/28/2024 12:00 AM", "3/1/2024 0:00"),
        ("2/28/2024 1:00:00 PM", "3/1/2024 13:00"),
        ("28-Feb-24", "1-Mar-24"),
        ("February 28, 2024", "Fri, Mar 1st 2024"),
        ("28. Februar 2024", "1 mars 2024"),
        ("2024年2月28日", "2024年3月1日"),
        ("1659-12-31", "1660-01-02"),
    ],
)
def test_dates_are_read_in_their_usual_spellings(cells):
    assert read_x(*cells) == [0, 2]


def test_a_month_is_read_as_its_first_day():
    assert read_x("2024-01", "Feb 2024", "03/2024") == [0, 31, 60]


def test_an_ambiguous_date_order_is_refused_until_the_option_settles_it():
    with pytest.raises(InputError, match=r"line 3.*'01/02/2024'.*--date-order"):
        read_x("01/01/2024", "01/02/2024")
    assert read_x("01/01/2024", "01/02/2024", date_order="dmy") == [0, 31]
    assert read_x("01/01/2024", "01/02/2024", date_order="mdy") == [0, 1]
    with pytest.raises(InputError, match="--date-order"):
        read_x("24-01-30", "24-01-31")
    assert read_x("24-01-30", "24-01-31", date_order="ymd") == [0, 1]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (("2024-01-01", "2024-02-30"), "not a date"),
        (("2024-01-01", "2024-01-02 25:00"), "not a date"),
        (("13/01/2024", "01/13/2024"), "order dmy"),
        (("2024-01-01 00:00Z", "2024-01-02 00:00"), "--timezone"),
    ],
)
def test_bad_dates_are_refused(cells, words):
    with pytest.raises(InputError, match=f"line 3.*{words}"):
        read_x(*cells)


def test_the_options_set_the_unit_origin_zone_and_format_of_dates():
    assert read_x("2024-01-02", time_unit="h", time_origin="2024-01-01T12:00") == [12]
    assert read_x(
        "2024-03-31 00:00", "2024-03-31 04:00", time_unit="h", timezone="Europe/Paris"
    ) == [
        0,
        3,
    ]
    assert read_x("20240228", "20240301", date_format="%Y%m%d") == [0, 2]
    nanos = ("2024-01-01T00:00:00.000000003", "2024-01-01T00:00:00.000000001")
    assert read_x(*nanos, time_unit="s") == pytest.approx([2e-9, 0], rel=1e-15, abs=0)
    with pytest.raises(UsageError, match="for dates"):
        read_x("1", "2", time_unit="h")


def test_each_series_counts_from_its_own_earliest_usable_row():
    text = "k,x,y\na,2024-01-05,1\nb,2024-02-01,1\na,2024-01-03,1\na,2024-01-01,\n"
    assert read(text, by="k") == {"a": [(2, 1), (0, 1), (-2, None)], "b": [(0, 1)]}


@pytest.mark.parametrize(
    ("cells", "sign"),
    [
        (("$1,200.50", "-$3.25", "$-4", "($5.00)"), "$"),
        (("1.200,50 €", "-3,25 €", "−4\u00a0€", "5,00- €"), "€"),
        (("£ 1200.5", "£(3.25)", "-£ 4", "£5-"), "£"),
        (("R$ 1.200,50", "-R$ 3,25", "R$ -4", "(R$ 5)"), "R$"),
        (("CHF 1'200.50", "CHF -3.25", "CHF -4", "CHF -5"), "CHF"),
        (("1200.5%", "-3.25 %", "(4%)", "(5)%"), "%"),
        ((" $ 1,200.50 ", " $ (3.25)", " $ (4.00)", " $ (5.00)"), "$"),
    ],
)
def test_one_unit_sign_throughout_a_column_is_dropped_with_a_note(cells, sign):
    notes = []
    assert read_y(*cells, "NA", notes=notes) == [1200.5, -3.25, -4, -5, None]
    assert f"sign {sign} " in notes[0]


@pytest.mark.parametrize(
    "cells", [("$1", "€2"), ("1%", "2"), ("1", "$2"), ("$1", "2%"), ("true", "2")]
)
def test_mixed_unit_signs_are_refused(cells):
    with pytest.raises(InputError, match=r"line 3.*one unit"):
        read_y(*cells)


def test_brackets_or_a_trailing_minus_make_a_number_negative():
    assert read_y("(3.5)", "3.5-", "(1,234.5)", "( 2 )", "7") == [-3.5, -3.5, -1234.5, -2, 7]
    assert read_y("1.234,50-", "(0,5)", delimiter=";") == [-1234.5, -0.5]


@pytest.mark.parametrize("cell", ["(-3)", "-3-", "-(3)", "(3)-"])
def test_two_minuses_are_refused(cell):
    with pytest.raises(InputError, match="line 3"):
        read_y("1", cell)


@pytest.mark.parametrize("cells", [("true", "false"), ("TRUE", "FALSE"), ("Yes", "No")])
def test_booleans_are_one_and_zero(cells):
    assert read_y(*cells, "", *cells) == [1, 0, None, 1, 0]
    text = f"t,up\n1,{cells[0]}\n2,{cells[1]}\n3,{cells[1]}\n"
    assert read(text) == read(text, layout="columns", y="up") == {"up": [(1, 1), (2, 0), (3, 0)]}


@pytest.mark.parametrize(
    "cell", ["9007199254740993", "-1700000000123456789", "1" * 45, "9 007 199 254 740 993"]
)
def test_a_whole_number_that_is_rounded_gets_a_note(cell):
    notes = []
    assert read_y("1", cell, notes=notes) == [1, float(cell.replace(" ", ""))]
    assert "rounded" in notes[0] and "line 3" in notes[0]
    read_y("1", str(2**60), "1e30", notes=notes)
    assert notes == []


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u2009", "\u3000", "\u2005", " \u200b"])
def test_keys_that_look_alike_are_one_series_under_the_first_spelling(space):
    text = f"k,x,y\na{space}b,1,2\na b,2,3\n{space}a b{space},3,4\n"
    assert read(text, by="k") == {f"a{space}b": [(1, 2), (2, 3), (3, 4)]}
