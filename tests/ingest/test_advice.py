"""A refusal names its cause, and doing as it says gives the right points."""

import pytest

from bulkfit import BulkfitError
from tests.support.reading import read

Y = {"y": [(1, 2), (2, 3), (3, 5)]}
COLUMNS, ROWS = {"layout": "columns"}, {"layout": "rows"}


def points_at(*values):
    """Return the series y, which is 1 at each of these x."""
    return {"y": [(x, 1) for x in values]}


def table_with_x(*cells):
    """Return a file with these cells for x, and 1 for each y."""
    return "x\ty\n" + "".join(f"{cell}\t1\n" for cell in cells)


# Each case has a file, its options, a pattern for the refusal, the options that the refusal
# advises, and the points that those give.
REFUSED = {
    "a thousand between semicolons": (
        "x;y\n1;842\n2;1,127\n", {}, "--decimal", {"decimal": "."}, {"y": [(1, 842), (2, 1127)]},
    ),
    "thousands that come first": (
        "x;y\n1;12,500\n2;1,127\n3;90\n", {}, "--decimal", {"decimal": "."},
        {"y": [(1, 12500), (2, 1127), (3, 90)]},
    ),
    "thousands in x": (
        "x;y\n500;1\n1,000;1\n", {}, "--decimal", {"decimal": "."}, points_at(500, 1000),
    ),
    "thousands beside zero": (
        "x;y\n0;1\n1,000;1\n2,000;1\n", {}, "--decimal", {"decimal": "."}, points_at(0, 1000, 2000),
    ),
    "thousands with points": (
        "x;y\n1;842\n2;1.127\n", {}, "--decimal", {"decimal": ","}, {"y": [(1, 842), (2, 1127)]},
    ),
    "thousands in a wide table": (
        "k;1;2\ny;842;1,127\n", ROWS, "--decimal", {"decimal": "."}, {"y": [(1, 842), (2, 1127)]},
    ),
    "a limit": (
        "x,y\n1,2\n2,<0.05\n", {}, "--missing '<0.05'", {"missing": "<0.05"},
        {"y": [(1, 2), (2, None)]},
    ),
    "a column of limits": (
        "x,y,z\n1,2,< 0.5\n2,3,< 0.5\n3,5,< 0.5\n", COLUMNS, "'z'.*--missing '< 0.5'",
        {"missing": "< 0.5"}, Y | {"z": [(1, None), (2, None), (3, None)]},
    ),
    "a column of upper limits": (
        "x;y;z\n1;2;>2,5\n2;3;>2,5\n3;5;1\n", COLUMNS, "'z'.*--missing '>2,5'",
        {"missing": ">2,5"}, Y | {"z": [(1, None), (2, None), (3, 1)]},
    ),
    "a column mostly not detected": (
        "x,y,z\n1,2,ND\n2,3,ND\n3,5,1\n", COLUMNS, "'ND'.*--missing",
        {"missing": "ND"}, Y | {"z": [(1, None), (2, None), (3, 1)]},
    ),
    "a column below a named limit": (
        "x,y,z\n1,2,<LOD\n2,3,<LOD\n3,5,1\n", COLUMNS, "'<LOD'.*--missing",
        {"missing": "<LOD"}, Y | {"z": [(1, None), (2, None), (3, 1)]},
    ),
    "a first row of limits": (
        "x,y,z\n1,<1,<1\n2,3,4\n", COLUMNS, "line 2.*--missing", {"missing": "<1"},
        {"y": [(1, None), (2, 3)], "z": [(1, None), (2, 4)]},
    ),
    "a first series below a named limit": (
        "k,1,2,3\nz,<LOQ,<LOQ,<LOQ\ny,2,3,5\n", ROWS, "line 2.*--missing", {"missing": "<LOQ"},
        {"z": [(1, None), (2, None), (3, None)]} | Y,
    ),
    "a last series of limits": (
        "k,1,2,3\ny,2,3,5\nz,≤1,≤1,≤1\n", ROWS, "line 3.*--missing", {"missing": "≤1"},
        Y | {"z": [(1, None), (2, None), (3, None)]},
    ),
    "a last series not detected": (
        "k,1,2,3\ny,2,3,5\nz,ND,ND,ND\n", ROWS, "line 3.*--missing", {"missing": "ND"},
        Y | {"z": [(1, None), (2, None), (3, None)]},
    ),
    "a last row not detected": (
        "x,y\n1,2\n2,3\n3,ND\n", {}, "line 4.*--missing", {"missing": "ND"},
        {"y": [(1, 2), (2, 3), (3, None)]},
    ),
    "stars": ("x,y\n1,2*\n2,3\n3,5**\n", {}, "--ignore-flags", {"ignore_flags": True}, Y),
    "letters": ("x\ty\n1\t2 e\n2\t3 bp\n3\t5 \n", {}, "--ignore-flags", {"ignore_flags": True}, Y),
    "letters between spaces": (
        "x y\n1 2\n2 3 e\n3 5\n", {}, "--ignore-flags", {"ignore_flags": True}, Y,
    ),
    "a flag on x": ("x,y\n1,2\n2,3\n3#,5\n", {}, "--ignore-flags", {"ignore_flags": True}, Y),
    "a flag on every cell": (
        "x,y\n1,2.0 E\n2,3.0 E\n3,5.0 E\n", COLUMNS, "--ignore-flags", {"ignore_flags": True}, Y,
    ),
    "a flag on a header": (
        "k,1,2,3*\ny,2,3,5\n", ROWS, "--ignore-flags", {"ignore_flags": True}, Y,
    ),
    "fiscal years": (
        table_with_x("2002-03", "2003-04"), {}, "--date-format %Y-%y", {"date_format": "%Y-%y"},
        points_at(0, 365),
    ),
    "months a year apart": (
        table_with_x("2002/03", "2003/04"), {}, "--date-format %Y/%m", {"date_format": "%Y/%m"},
        points_at(0, 396),
    ),
    "fiscal years that are no months": (
        table_with_x("2018-19", "2019-20"), {}, "--date-format %Y-%y", {"date_format": "%Y-%y"},
        points_at(0, 365),
    ),
    "fiscal years across a century": (
        table_with_x("1998-99", "1999-00"), {}, "--date-format %Y-%y", {"date_format": "%Y-%y"},
        points_at(0, 365),
    ),
    "fiscal years as headers": (
        "k,2002-03,2003-04\ny,1,1\n", ROWS, "--date-format %Y-%y", {"date_format": "%Y-%y"},
        points_at(0, 365),
    ),
    "quarters": (
        table_with_x("2020-3", "2020-4", "2021-1"), {}, "--date-format %Y-%q",
        {"date_format": "%Y-%q"}, points_at(0, 92, 184),
    ),
    "quarters with a zero": (
        table_with_x("2020-03", "2020-04", "2021-01"), {}, "--date-format %Y-%q",
        {"date_format": "%Y-%q"}, points_at(0, 92, 184),
    ),
    "quarters first": (
        table_with_x("4/2020", "1/2021"), {}, "--date-format %q/%Y",
        {"date_format": "%q/%Y"}, points_at(0, 92),
    ),
    "day or month first": (
        table_with_x("01/02/2024", "01/03/2024"), {}, "--date-order",
        {"date_order": "mdy"}, points_at(0, 1),
    ),
    "hours or minutes": (
        table_with_x("1:30", "2:00"), {"time_unit": "min"}, "--date-format %H:%M",
        {"date_format": "%H:%M"}, points_at(0, 30),
    ),
    "a zone with several meanings": (
        table_with_x("2024-01-01 00:00 CST", "2024-07-01 01:00 CDT"),
        {"date_format": "%Y-%m-%d %H:%M %Z"}, "%Z.*--timezone", {"timezone": "America/Chicago"},
        points_at(0, 182),
    ),
    "some times without a zone": (
        table_with_x("2024-01-01 00:00Z", "2024-01-02 01:00"), {}, "--timezone",
        {"timezone": "CET"},
        points_at(0, 1),
    ),
    "a truncated line": (
        "x,y,z\n1,2,0\n2,3,0\n3,5,0\n4,1", {}, "--footer-lines 1", {"footer_lines": 1}, Y,
    ),
    "a word below": (
        "x,y\n1,2\n2,3\n3,5\nslope,4\n", {}, "--footer-lines", {"footer_lines": 1}, Y,
    ),
    "numbers among the units": (
        "x,y,step\nIndex,Volt,0.5\n1,2,0\n2,3,0\n3,5,0\n", {}, "--data-line", {"data_line": 3}, Y,
    ),
    "a colon for a gap in the last series": (
        "k\t1\t2\t3\ny\t2\t3\t5\nz\t:\t1\t1\n", ROWS, "line 3.*--missing", {"missing": ":"},
        Y | {"z": [(1, None), (2, 1), (3, 1)]},
    ),
    "a gap with a flag": (
        "k\t1\t2\t3\ny\t2\t3\t5\nz\t: c\t1\t1\n", ROWS | {"missing": ":"}, "--ignore-flags",
        {"ignore_flags": True}, Y | {"z": [(1, None), (2, 1), (3, 1)]},
    ),
    "a commented header that changes": (
        "# x y\n1 2\n2 3\n3 5\n# y x\n7 4\n9 5\n", {}, "--table", {"table": 1}, Y,
    ),
    "another delimiter": ("x~y\n1~2\n2~3\n3~5\n", {}, "--delimiter", {"delimiter": "~"}, Y),
    "several columns": ("a,b,y\n1,0,2\n2,0,3\n3,0,5\n", {}, "--x", {"x": "a"}, Y),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_following_the_advice_of_a_refusal_gives_the_points(name):
    content, options, pattern, advised, expected = REFUSED[name]
    with pytest.raises(BulkfitError, match=pattern):
        read(content, **options)
    assert read(content, **options | advised) == expected
