"""The options that say which columns to fit, and how to parse the input files."""

import click

from bulkfit.cli.options.common import (
    combine_options,
    text_option,
)
from bulkfit.spec import read_options

column_options = combine_options(
    text_option("--x", "COL", "Column of x: a name or a 1-based position."),
    text_option("--time", "COL", "Column of the time of day, where x holds only the date."),
    text_option("--y", "COL", "Column of y; repeats, for one series each.", multiple=True),
    text_option("--by", "COL", "One series per value of this column; repeats.", multiple=True),
    text_option(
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
    text_option(
        "--weight", "COL", "Multiplies the squared residual. Also 1/x, 1/x^2, 1/y or 1/y^2."
    ),
    text_option("--sigma", "COL", "Absolute uncertainty of y."),
    text_option(
        "--time-unit",
        tuple(read_options.SECONDS_PER_UNIT),
        "Unit of x for dates and durations (default d).",
    ),
    text_option("--time-origin", "TIME", "Date that is x = 0 (default: each series' earliest)."),
)

parsing_options = combine_options(
    text_option("--missing", "TEXT", "One more marker of a missing value; repeats.", multiple=True),
    click.option("--ignore-flags", is_flag=True, help="Read 12.3*, 12.3# and 12.3 e as 12.3."),
    text_option("--timezone", "ZONE", "Zone of the times that name none, such as Europe/Paris."),
    text_option(
        "--date-order", read_options.DATE_ORDERS, "Order of the parts of dates such as 01/02/2024."
    ),
    text_option("--date-format", "FORMAT", "Spelling of dates, in strptime codes such as %Y%m%d."),
    text_option("--input-format", read_options.INPUT_FORMATS, "Format of the files."),
    text_option("--sheet", "NAME", "Sheet of a workbook, by name or position."),
    text_option("--table", "N|all", "Which of several tables in a file; all fits each by itself."),
    text_option("--encoding", "NAME", "Text encoding, such as cp1252."),
    text_option(
        "--delimiter", "MARK", f"One character, or one of {', '.join(read_options.DELIMITERS)}."
    ),
    text_option("--decimal", ".|,", "Decimal mark. The other one then separates thousands."),
    text_option("--comment", "TEXT", "Start of the lines to skip; '' for none."),
    text_option("--header-line", "N", "Line that holds the column names; 0 for none."),
    text_option("--data-line", "N", "First line of data."),
    text_option("--footer-lines", "N", "Lines to leave out at the end, empty ones aside."),
)
