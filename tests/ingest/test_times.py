"""How x is read from formatted dates, periods, durations and times of day."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from bulkfit import InputError
from bulkfit.ingest.values import date_parts
from tests.support.reading import check, read

HOURS = {"time_unit": "h"}


def make_table(*cells, delimiter="\t"):
    """Return the text of a table that has these cells as x, and 1 as every y."""
    return f"x{delimiter}y\n" + "".join(f"{cell}{delimiter}1\n" for cell in cells)


def make_series(*xs):
    """Return what reading such a table should give, if its cells mean these values of x."""
    return {"y": [(x, 1) for x in xs]}


@pytest.mark.parametrize(
    "date_format",
    [
        *("%Y-%m-%d %H:%M:%S.%f", "%d/%m/%y %I:%M %p", "%y%m%d", "%Y%m%d %H%M%S", "%Y%m%d%H%M"),
        *("%b %d %Y %I:%M:%S%p", "%A, %d %B %Y", "%Y-%j", "%Y %U %w", "%G-W%V-%u", "%d.%m.%Y %Hh"),
        *("%Y-%m-%dT%H:%M:%S,%f%z", "%m/%d/%Y %I %p", "%c", "%Y-%m-%d %H:%M %Z", "%Y.%m", "%d%b%y"),
    ],
)
@pytest.mark.parametrize("delimiter", "\t;,")
def test_a_date_format_means_what_it_means_to_strptime(date_format, delimiter):
    rng, cells = random.Random(date_format), []
    for _ in range(30):
        time = datetime(1969, 1, 1, tzinfo=UTC) + timedelta(milliseconds=rng.randrange(3 * 10**12))
        cell = time.strftime(date_format.replace("%f", f"{time:%f}"[: rng.randint(1, 6)]))
        if " %I" in date_format or " %H:" in date_format:
            cell = cell.replace(" 0", " ", rng.randrange(2))
        cells.append(cell)
    expected = [datetime.strptime(cell, date_format) for cell in cells]
    text = make_table(
        *(f'"{cell}"' if delimiter in cell else cell for cell in cells), delimiter=delimiter
    )
    series = read(text, date_format=date_format, time_unit="s")
    assert series == make_series(*((time - min(expected)).total_seconds() for time in expected))


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (("2020Q4", "2021Q1", "2021Q3"), (0, 92, 273)),
        (("2020-Q4", "2021 Q1", "2021q3"), (0, 92, 273)),
        (("Q4 2020", "Q1 2021", "Q3-2021"), (0, 92, 273)),
        (("4Q2020", "1Q 2021", "Q3/2021"), (0, 92, 273)),
        (("2020-W53", "2021-W01", "2021W02"), (0, 7, 14)),
        (("2020-W53-7", "2021-W01-1"), (0, 1)),
        (("2020M12", "2021M01"), (0, 31)),
        (("2020-2021", "2021/2022"), (0, 366)),
        (("2020-H2", "2021-H1"), (0, 184)),
        (("2020-10", "2020-11", "2021-1"), (0, 31, 92)),
        (("2020-01", "2020-02", "2020-03", "2020-04"), (0, 31, 60, 91)),
        (("2024-01-01/2024-01-07", "2024-01-08/2024-01-14"), (0, 7)),
    ],
)
@pytest.mark.parametrize("delimiter", "\t,")
def test_a_period_is_the_time_at_which_it_starts(cells, days, delimiter):
    assert read(make_table(*cells, delimiter=delimiter)) == make_series(*days)
    assert read(
        f"k{delimiter}{delimiter.join(cells)}\ny{f'{delimiter}1' * len(cells)}\n", layout="rows"
    ) == make_series(*days)
    keyed = "k,x,y\n" + "".join(f"{cell},1,2\n" for cell in cells)
    assert tuple(read(keyed, by="k")) == cells


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        (("0:00:00", "23:30:00", "24:00:00", "125:15:00"), (0, 23.5, 24, 125.25)),
        (("01:00:00", "02:30:00"), (1, 2.5)),
        (("-0:30:00", "0:00:01.8"), (-0.5, 0.0005)),
        (("0 days 06:00:00", "1 days 00:30:00", "-1 days +23:00:00"), (6, 24.5, -1)),
        (("6:00:00", "1 day, 0:30:00"), (6, 24.5)),
        (("06:00:00", "1.00:30:00"), (6, 24.5)),
        (("PT6H", "P1DT30M"), (6, 24.5)),
        (("23:30", "24:00", "49:15"), None),
    ],
)
def test_a_duration_is_the_time_since_zero(cells, hours):
    if hours is None:
        with pytest.raises(InputError, match="hours and minutes"):
            read(make_table(*cells))
        assert read(make_table(*cells), date_format="%H:%M", **HOURS) == make_series(0, 0.5, 25.75)
    else:
        assert read(make_table(*cells), **HOURS) == make_series(*hours)


@pytest.mark.parametrize(
    ("cells", "options", "hours"),
    [
        (("23:00", "23:30", "0:00", "0:30"), {"date_format": "%H:%M"}, (0, 0.5, 1, 1.5)),
        (("11:00 PM", "1:00 AM"), {"date_format": "%I:%M %p"}, (0, 2)),
        (("22:00:00", "06:00:00", "14:00:00", "22:00:00", "06:00:00"), {}, (22, 30, 38, 46, 54)),
        (("230000", "010000"), {"date_format": "%H%M%S"}, (0, 2)),
        (("01:00", "00:00", "23:00"), {"date_format": "%H:%M"}, (2, 1, 0)),
        (("08:00", "16:00", "08:00", "16:00"), {"date_format": "%H:%M"}, (0, 8, 0, 8)),
        (("18:00", "06:00", "18:00", "06:00"), {"date_format": "%H:%M"}, (12, 0, 12, 0)),
    ],
)
def test_times_of_day_that_may_pass_midnight_get_a_note(cells, options, hours):
    check(make_table(*cells), options | HOURS, make_series(*hours), "midnight")


def test_each_series_passes_midnight_by_itself():
    text = "k,x,y\na,23:00,1\na,1:00,1\nb,23:00,1\nb,23:30,1\n"
    expected = {"a": [(0, 1), (2, 1)], "b": [(0, 1), (0.5, 1)]}
    check(text, {"by": "k", "date_format": "%H:%M"} | HOURS, expected, "midnight")


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("2024-01-31,23:00:00 2024-02-01,01:30:00", {}),
        ("31/01/2024,23:00 01/02/2024,1:30", {}),
        ("1/31/24,11:00_PM 2/1/24,1:30_AM", {}),
        ("31.01.2024,23.00.00 01.02.2024,01.30.00", {"date_format": "%d.%m.%Y %H.%M.%S"}),
        ("20240131,230000 20240201,013000", {"date_format": "%Y%m%d %H%M%S"}),
        ("20240131,23:00 20240201,01:30", {"date_format": "%Y%m%d"}),
        ("31/01/2024,23.00.00 01/02/2024,01.30.00", {}),
        ("2024-01-31,21:30 2024-01-31,24:00", {}),
        ("2024-03-31,00:30 2024-03-31,04:00", {"timezone": "Europe/Paris"}),
    ],
)
@pytest.mark.parametrize("delimiter", ",\t")
def test_the_time_of_day_may_have_a_column_of_its_own(rows, options, delimiter):
    text = "day,clock,y\n" + "".join(f"{row.replace('_', ' ')},1\n" for row in rows.split())
    series = read(text.replace(",", delimiter), x="day", time="clock", **options, **HOURS)
    assert series == make_series(0, 2.5)


def read_seconds(cells, **options):
    """Read the cells as dates, and return them in seconds since the year 2000."""
    series = read(make_table(*cells), time_unit="s", time_origin="2000-01-01T00:00:00Z", **options)
    return [x for x, _ in series["y"]]


@pytest.mark.parametrize("zone", ["", "Z", "+05:30", "-11:00"])
@pytest.mark.parametrize("clock", ["T%H:%M", " %H:%M:%S", "T%H:%M:%S.%f"])
def test_the_fixed_width_parser_agrees_with_python(clock, zone, monkeypatch):
    rng, origin = random.Random(0), datetime(2000, 1, 1, tzinfo=UTC)
    times = [origin + timedelta(milliseconds=rng.randint(-(10**13), 10**13)) for _ in range(500)]
    cells = [f"{time:%Y-%m-%d{clock}}" for time in (*times, datetime(2000, 2, 29, 23, 59, 59, 1))]
    cells = [(cell.rstrip("0").rstrip(".") if "." in cell else cell) + zone for cell in cells]
    exact = (datetime.fromisoformat(cell if zone else cell + "Z") - origin for cell in cells)
    expected = [elapsed.total_seconds() for elapsed in exact]
    monkeypatch.setattr(date_parts, "parse_dates", None)  # so the general parser cannot step in
    assert read_seconds(cells) == pytest.approx(expected, rel=3e-16, abs=0)
    assert read_seconds(["", *cells, "NA"]) == [None, *read_seconds(cells), None]
    dotted = [f"{cell[8:10]}.{cell[5:7]}.{cell[:4]}{cell[10:]}" for cell in cells]
    assert read_seconds(dotted, date_order="dmy") == read_seconds(cells)


@pytest.mark.parametrize(
    "cell",
    [
        *("2023-02-29 00:00", "2024-04-31 00:00", "2024-13-01 00:00", "2024-00-01 00:00"),
        *("2024-01-00 00:00", "2024-01-01 25:00", "2024-01-01 00:60", "2024-01-01 00:0:"),
        *("2024-01-01 00;00", "2o24-01-01 00:00", "2024-01-01 00:é"),
    ],
)
def test_the_fixed_width_parser_lets_no_impossible_date_through(cell):
    with pytest.raises(InputError, match="line 3"):
        read_seconds(["2024-01-01 00:00", cell, "2024-01-02 00:00"])
