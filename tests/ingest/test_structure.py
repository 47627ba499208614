"""Data is told from the titles, headers, comments, totals and other tables around it."""

import pytest

from bulkfit import BulkfitError
from tests.support.reading import check, read

V = {"v": [(1, 2.5), (2, 4), (3, 7)]}  # the points of `table()`
TV = {"x": "t", "y": "v"}  # the options that name its columns
POSITIONS = {"x": "1", "y": "2"}
COLUMNS, ROWS = {"layout": "columns"}, {"layout": "rows"}
# The points of two series a and b, in the rows layout and in the long layout.
AB = {"a": [(2020, 1), (2021, 2), (2022, 4)], "b": [(2020, 5), (2021, 6), (2022, 9)]}
KEYED = {"a": [(1, 2), (2, 3)], "b": [(1, 5), (2, 9)]}
KEYED_TEXT = "k,t,v\na,1,2\na,2,3\nb,1,5\nb,2,9\n"
SETTINGS = "".join(f"Setting {n},{n}.25,{n + 7}\n" for n in range(60))


def table(delimiter=","):
    """Return a small clean table."""
    return "t,v\n1,2.5\n2,4\n3,7\n".replace(",", delimiter)


# Each case has a file, its options, its points, and any words that a note must hold.
CASES = {
    "# names a column": ("#,t,v\n7,1,2.5\n8,2,4\n9,3,7\n", TV, V),
    "# between tabs": ("#\tt\tv\tnote\n1\t1\t2.5\t\n2\t2\t4\t\n3\t3\t7\t\n", TV, V),
    "# between spaces": ("#  t  v\n7  1  2.5\n8  2  4\n9  3  7\n", TV, V),
    "# and short rows": ("#,t,v,note\n1,1,2.5\n2,2,4\n3,3,7,late\n", TV, V),
    "# with no cell below it": ("#,t,v\n1,2.5\n2,4\n3,7\n", TV, V, "comment mark"),
    "# in quotes": (
        '"Plot Title: 7"\n"#","t","v","Stopped"\n1,1,2.5,\n2,2,4,\n3,3,7,Logged\n', TV, V,
    ),
    "# and semicolons": ("#;t;v;\n1;1;2,5;\n2;2;4;\n3;3;7;\n", TV, V),
    "# as x": ("#,v,w\n1,2.5,0\n2,4,0\n3,7,0\n", {"x": "#", "y": "v"}, V),
    "# with a word": ("# of run,t,v\n7,1,2.5\n8,2,4\n9,3,7\n", TV, V),
    "# over keys": (KEYED_TEXT.replace("k", "#"), TV | {"by": "#"}, KEYED),
    "# as a comment mark": ("# t,v,w\n1,2.5,0\n2,4,0\n3,7,0\n", TV, V),
    "# of numpy with tabs": ("#\tt\tv\n1\t2.5\n2\t4\n3\t7\n", TV, V),
    "# header over units": ("# t,v\ns,mm\n1,2.5\n2,4\n3,7\n", POSITIONS, V),
    "comment header again": ("# t v\n1 2.5\n# t v\n2 4\n# t v\n3 7\n", TV, V, "header comes again"),
    "comment header again, no names": ("# t v\n1 2.5\n2 4\n# t v\n3 7\n", {}, V),
    "comment block again": ("# rig 4\n# t,v\n1,2.5\n2,4\n\n# rig 4\n# t,v\n3,7\n", TV, V),
    "comment header and units again": ("#t v\n#s m\n1 2.5\n2 4\n#t v\n#s m\n3 7\n", TV, V),
    "header again": ("t,v\n1,2.5\nt,v\n2,4\nt,v\n3,7\n", {}, V, "header comes again"),
    "header again with its mark": ("\ufefft,v\n1,2.5\n2,4\n\ufefft,v\n3,7\n", TV, V),
    "header again in quotes": ('"t";"v"\n1;2,5\n2;4\n"t";"v"\n3;7\n', TV, V),
    "header again, with no rows": (table() + "t,v\n", TV, V),
    "header twice at the top": ("t,v\n" + table(), TV, V),
    "pages": ("Report\n\nt  v\n-- --\n1  2.5\n2  4\n\fReport\n\nt  v\n-- --\n3  7\n", TV, V),
    "header again over keys": (KEYED_TEXT.replace("b,1", "k,t,v\nb,1"), TV | {"by": "k"}, KEYED),
    "header again in the rows layout": (
        "k,2020,2021,2022\na,1,2,4\nk,2020,2021,2022\nb,5,6,9\n", ROWS, AB,
    ),
    "a total column": ("k,2020,2021,2022,Total\na,1,2,4,7\nb,5,6,9,20\n", ROWS, AB, "Total"),
    "a total column first": ("k,Total,2020,2021,2022\na,7,1,2,4\nb,20,5,6,9\n", ROWS, AB, "Total"),
    "more words than years": (
        "k,code,rank,sum,mean,2020,2021,2022\na,1,1,7,2,1,2,4\nb,2,2,20,7,5,6,9\n", ROWS, AB, "sum",
    ),
    "a starred year": ("k,2020,2021,2022*\na,1,2,4\nb,5,6,9\n", ROWS | {"ignore_flags": True}, AB),
    "provisional years": (
        "k,2020,2021 (r),2022p\na,1,2,4\nb,5,6,9\n", ROWS | {"ignore_flags": True}, AB,
    ),
    "a total row and column": (
        "Sales\n\nk;2020;2021;2022;Total\na;1;2;4;7\nb;5;6;9;20\nTotal;6;8;13;27\n", ROWS, AB,
    ),
    "an x for each y": (
        "t,a,t,b\n1,2,1,5\n2,3,2,9\n", COLUMNS, KEYED, "each y",
    ),
    "x and y numbered": (
        "x1,y1,x2,y2\n1,2,4,5\n2,3,6,9\n", COLUMNS,
        {"y1": [(1, 2), (2, 3)], "y2": [(4, 5), (6, 9)]},
    ),
    "x as pandas renames it": (
        "t,a,t.1,b\n1,2,4,5\n2,3,6,9\n", COLUMNS, {"a": [(1, 2), (2, 3)], "b": [(4, 5), (6, 9)]},
    ),
    "pairs under the samples' names": (
        "a,,b,\nnm,Abs,nm,Abs\n1,2,4,5\n2,3,6,9\n", COLUMNS,
        {"a Abs": [(1, 2), (2, 3)], "b Abs": [(4, 5), (6, 9)]},
    ),
    "pairs with gaps between": (
        "Time A,a,,Time B,b\n1,2,,4,5\n2,3,,6,9\n3,4,,,\n", COLUMNS,
        {"a": [(1, 2), (2, 3), (3, 4)], "b": [(4, 5), (6, 9), (None, None)]},
    ),
    "pairs with x given": (
        "t,a,t,b\n1,2,4,5\n2,3,6,9\n", COLUMNS | {"x": "t"},
        {"a": [(1, 2), (2, 3)], "b": [(4, 5), (6, 9)]},
    ),
    "pairs of dates": (
        "Date,a,Date,b\n2024-01-01,2,2024-02-01,5\n2024-01-02,3,2024-02-04,9\n", COLUMNS,
        {"a": [(0, 2), (1, 3)], "b": [(0, 5), (3, 9)]},
    ),
    "a total with every number": (KEYED_TEXT + "Total,6,19\n", TV | {"by": "k"}, KEYED),
    "totals in capitals": (
        KEYED_TEXT + "GRAND TOTAL,6,19\nAverage,1.5,4.75\n", TV | {"by": "k"}, KEYED,
    ),
    "a total in German": (KEYED_TEXT + "Summe,6,19\n", TV | {"by": "k"}, KEYED),
    "subtotals in x": (
        "k,t,v\na,1,2\na,2,3\na,Total,5\nb,1,5\nb,2,9\nb,Total,14\n", TV | {"by": "k"}, KEYED,
    ),
    "subtotals as keys": (
        "k,t,v\na,1,2\na,2,3\na Total,,5\nb,1,5\nb,2,9\nb Total,,14\nGrand Total,,19\n",
        TV | {"by": "k"}, KEYED,
    ),
    "subtotals with no x": (
        "k,t,v\na,1,2\na,2,3\nSubtotal,,5\nb,1,5\nb,2,9\nSubtotal,,14\n", TV | {"by": "k"}, KEYED,
    ),
    "a total first": ("t,v\nTotal,13.5\n1,2.5\n2,4\n3,7\n", TV, V),
    "a remark": ("t v w\n1 2.5 0\n2 4 0\n3 7 0 Provisional\n", TV, V, "Provisional"),
    "remarks on every row": ("t,v\n1,2.5,ok\n2,4,ok\n3,7,checked twice\n", TV, V),
    "a remark with numbers": ("t v\n1 2.5\n2 4 moved 3 m east\n3 7\n", TV, V),
    "a comment after a row": ("t v\n1 2.5\n2 4 # 2nd try\n3 7\n", TV, V),
    "a remark in the first row": ("t\tv\n1\t2.5\tstart\n2\t4\n3\t7\n", {}, V),
    "results": (table("\t") + "\nSlope:\t2.25\nIntercept:\t0\nR2:\t0.96\nPoints:\t3\n", TV, V),
    "results in a cell": (table() + "Slope: 2.25\nOperator: JD\n", TV, V),
    "results with signs": (table(" ") + "slope = 2.25\nchi2 = 0.5 (1 dof)\n", TV, V),
    "results in a section": (table(";") + "\n[Results]\nArea;12.5\nHeight;7\n", TV, V),
    "many results": (table() + "\n" + "".join(f"Peak {n}: {n}.5\n" for n in range(200)), TV, V),
    "a signature": (table() + "\nApproved by,J. Doe\nDate,2024-05-01\n__________\n", TV, V),
    "a checksum": (table("\t") + "$$ 4F3A9C 77B1 $$\n", TV, V),
    "an end mark": (table(" ") + "END\n", TV, V),
    "an end in arrows": (">>>>>Begin Data<<<<<\n" + table("\t") + ">>>>>End Data<<<<<\n", TV, V),
    "footnotes": (table() + '\n"1) Revised, see 2"\n"2) As of 2024"\n© 2024 The office\n', TV, V),
    "a count of rows": (table("|") + "(3 rows)\n", TV, V),
    "a frame of rules": (
        "+---+-----+\n| t | v |\n+---+-----+\n|1|2.5|\n|2|4|\n|3|7|\n+---+-----+\n3 rows\n", TV, V,
    ),
    "a rule below padded cells": (
        "| t | v |\n| 1 | 2.5 |\n| 2 | 4 |\n| 3 | 7 |\n+-----+\n3 rows\n", TV, V,
    ),
    "settings and no header": (
        "TYPE,IR\nFIRST,1\nLAST,3\nPOINTS,3\nXYDATA\n1,2.5\n2,4\n3,7\n", {}, {"column 2": V["v"]},
    ),
    "settings below": (
        "XYDATA\n" + table("\t") + "\n## More\n[Notes]\nName\tfoo\nScans\t16\n", POSITIONS, V,
    ),
    "a header after a keyword": ("#S 1 scan\n#L t  v\n1 2.5\n2 4\n3 7\n", TV, V),
    "a rule": (table(" ") + "------ ------\n", TV, V),
    "a rare column": ("t,note,v\n1,,2.5\n2,,4\n3,windy,7\n", TV, V),
    "rare last columns": ("t,v,on,off,end\n1,2.5,yes\n2,4\n3,7,,,yes\n", TV, V),
    "unnamed columns": ("t,v,,\n1,2.5,5,a\n2,4,6,b\n3,7,7,c\n", TV, V),
    "an unnamed column between": (",t,,v\n0,1,9,2.5\n1,2,9,4\n2,3,9,7\n", TV, V),
    "a rare unnamed number": ("t;v;;\n1;2,5;;\n2;4;;12\n3;7;;\n", TV, V),
    "row names of R": ('"t" "v"\n"1" 1 2.5\n"2" 2 4\n"3" 3 7\n', TV, V, "rows' names"),
    "row names in words": ("t\tv\nr1\t1\t2.5\nr2\t2\t4\nr3\t3\t7\n", TV, V),
    "row names with commas": ('"t","v"\n"Mazda RX4",1,2.5\n"Fiat",2,4\n"Volvo",3,7\n', TV, V),
    "row names as printed": ("   t    v\n0  1  2.5\n1  2  4.0\n2  3  7.0\n", TV, V),
    "row names, nothing asked": ('"t" "v"\n"1" 1 2.5\n"2" 2 4\n"3" 3 7\n', {}, V),
    "row names of series": ("2020\t2021\t2022\na\t1\t2\t4\nb\t5\t6\t9\n", ROWS, AB),
    "a padded title": ("Logger" + "\0" * 58 + "\n" + table(), TV, V),
    "a NUL after each setting": ("Name: A\0\nUnit: B\0\nSite: C\0\n" + table("\t"), TV, V),
    "a long preamble": (SETTINGS + table(), TV, V),
    "a long preamble with another mark": (SETTINGS + "\n" + table("\t"), TV, V),
    "a long preamble, nothing asked": (SETTINGS + "\n" + table(), {}, V),
    "a preamble of thousands": (SETTINGS * 50 + table(";"), TV, V),
    "a preamble that names the columns": ("X axis,t\nY axis,v\nPlot of,t,v\n\n" + table(), TV, V),
    "a preamble of prose": (
        "It holds t, v, and more, as of 1, 2 or 3 May.\n" * 9 + table(" "), TV, V,
    ),
}  # fmt: skip

SECOND = {"v": [(1, 5), (2, 6), (3, 9)]}
# In each template, {0} is the header, {1} the rows of V, and {2} the rows of SECOND.
TWO_TABLES = {
    "titles": "Run A\n{0}{1}\nRun B\n{0}{2}",
    "titles with no gap": "Run A\n{0}{1}Run B\n{0}{2}",
    "a title on the second alone": "{0}{1}\nAfter cleaning\n{0}{2}",
    "commented titles": "# scan 1\n{0}{1}# scan 2\n{0}{2}",
    "commented headers": "#S 1 ascan\n#{0}{1}\n#S 2 ascan\n#{0}{2}",
    "settings": "Sample:,A\nGain:,2\n{0}{1}\nSample:,B\nGain:,4\n{0}{2}",
    "settings without colons": "Sample,1\n{0}{1}\nSample,2\n{0}{2}",
    "sections": "[Scan 1]\nPoints=3\n{0}{1}[Scan 2]\nPoints=3\n{0}{2}",
    "results between": "Run 1\n{0}{1}Slope:,2\n\nRun 2\n{0}{2}Slope:,3\n",
    "years as titles": "2023\n{0}{1}\n2024\n{0}{2}",
    "dates as titles": "2024-05-01\n{0}{1}\n2024-05-02\n{0}{2}",
    "titles below one header": "{0}Scan 1\n{1}Scan 2\n{2}",
    "comments below one header": "{0}# scan 1\n{1}\n# scan 2\n{2}",
}


@pytest.mark.parametrize("name", CASES)
def test_only_the_rows_of_data_become_points(name):
    check(*CASES[name])


@pytest.mark.parametrize("options", [TV, POSITIONS], ids=["names", "positions"])
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("name", TWO_TABLES)
def test_two_tables_are_never_fitted_as_one(name, delimiter, options):
    text = TWO_TABLES[name].format("t,v\n", "1,2.5\n2,4\n3,7\n", "1,5\n2,6\n3,9\n")
    text = text.replace(",", delimiter)
    with pytest.raises(BulkfitError, match=r"--table.* 1 from line 1.* 2 from line"):
        read(text, **options)
    assert read(text, table=1, **options) == V
    assert list(read(text, table=2, **options).values()) == [SECOND["v"]]


@pytest.mark.parametrize("header", ["t v\n", ""])
def test_tables_with_only_empty_lines_between_are_joined_with_a_note_or_chosen(header):
    text = header + "1 2.5\n2 4\n3 7\n\n\n1 5\n2 6\n3 9\n"
    label = "v" if header else "column 2"
    check(text, {}, {label: V["v"] + SECOND["v"]}, "--table all")
    assert [read(text, table=n) for n in (1, 2)] == [{label: V["v"]}, {label: SECOND["v"]}]


@pytest.mark.parametrize("header", ["t,V,T,p", "day,rain,heat_day,heat_night", "x,x1,x2,x3"])
def test_a_column_whose_name_only_resembles_that_of_x_is_a_series(header):
    assert list(read(f"{header}\n1,2,3,4\n3,5,7,9\n", **COLUMNS)) == header.split(",")[1:]


def test_tables_with_other_columns_are_told_apart():
    text = table() + "\nheight,width,depth\n1,5,0\n2,6,0\n"
    with pytest.raises(BulkfitError, match="--table"):
        read(text, **TV)
    check(text, {"x": "height", "y": "width"}, {"width": [(1, 5), (2, 6)]}, "passed over")
    assert read(text, table=1, **TV) == V
    assert read(text, table=2, x="height", y="width") == {"width": [(1, 5), (2, 6)]}
