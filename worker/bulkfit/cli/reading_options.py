"""The options that say how to read a file."""

import click

from bulkfit.cli.options import option, together
from bulkfit.spec import read_options

column_options = together(
    option("--x", "COL", "Column of x: a name or a 1-based position."),
    option("--time", "COL", "Column of the time of day, where x holds only the date."),
    option("--y", "COL", "Column of y; repeats, for one series each.", multiple=True),
    option("--by", "COL", "One series per value of this column; repeats.", multiple=True),
    option(
        "--layout",
        read_options.LAYOUTS,
        "A point a row (default), a series a column, or a series a row.",
    ),
    click.option(
        "--combine",
        is_flag=True,
        default=None,
        help="Take all files as one table, so that a series may continue across them.",
    ),
    option("--weight", "COL", "Multiplies the squared residual. Also 1/x, 1/x^2, 1/y or 1/y^2."),
    option("--sigma", "COL", "Absolute uncertainty of y."),
    option(
        "--time-unit",
        tuple(read_options.SECONDS_PER_UNIT),
        "Unit of x for dates and durations (default d).",
    ),
    option("--time-origin", "TIME", "Date that is x = 0 (default: each series' earliest)."),
)

reading_options = together(
    option("--missing", "TEXT", "One more marker of a missing value; repeats.", multiple=True),
    click.option("--ignore-flags", is_flag=True, help="Read 12.3*, 12.3# and 12.3 e as 12.3."),
    option("--timezone", "ZONE", "Zone of the times that name none, such as Europe/Paris."),
    option(
        "--date-order", read_options.DATE_ORDERS, "Order of the parts of dates such as 01/02/2024."
    ),
    option("--date-format", "FORMAT", "Spelling of dates, in strptime codes such as %Y%m%d."),
    option("--input-format", read_options.INPUT_FORMATS, "Format of the files."),
    option("--sheet", "NAME", "Sheet of a workbook, by name or position."),
    option("--table", "N|all", "Which of several tables in a file; all fits each by itself."),
    option("--encoding", "NAME", "Text encoding, such as cp1252."),
    option(
        "--delimiter", "MARK", f"One character, or one of {', '.join(read_options.DELIMITERS)}."
    ),
    option("--decimal", ".|,", "Decimal mark. The other one then separates thousands."),
    option("--comment", "TEXT", "Start of the lines to skip; '' for none."),
    option("--header-line", "N", "Line that holds the column names; 0 for none."),
    option("--data-line", "N", "First line of data."),
    option("--footer-lines", "N", "Lines to leave out at the end, empty ones aside."),
)
