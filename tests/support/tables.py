"""Write a known table as a file with a random mix of the features that real files have."""

import datetime
import io
import random
import zipfile
from dataclasses import dataclass

import xlsxwriter

START = datetime.datetime(2023, 12, 13, 21)
KEYS = ["mill", "old mill", "W2", "007", "north-east", "Zürich"]

# For each form of x: a function from a row's number to its cell and its value, and the options
# that are needed to read it.
X_FORMS = {
    "counts": (lambda n: (str(3 * n + 2), 3 * n + 2), {}),
    "years": (lambda n: (str(1990 + n), 1990 + n), {}),
    "halves": (lambda n: (str(n + 0.5), n + 0.5), {}),
    "dates": (lambda n: (f"{START + datetime.timedelta(n):%Y-%m-%d}", n), {}),
    "dotted dates": (lambda n: (f"{START + datetime.timedelta(n):%d.%m.%Y}", n), {}),
    "times": (lambda n: (f"{START + datetime.timedelta(hours=n):%FT%T}", n), {"time_unit": "h"}),
    "elapsed": (lambda n: (f"{9 * n}:30:00", 9 * n + 0.5), {"time_unit": "h"}),
    "clock": (
        lambda n: (f"{(21 + n) % 24}:00:00", n),
        {"time_unit": "h", "date_format": "%H:%M:%S"},
    ),
    "weeks": (lambda n: (f"{START + datetime.timedelta(7 * n):%G-W%V}", 7 * n), {}),
}
# For each form of y: a function from its sign and its digits to its cell.
Y_FORMS = {
    "plain": lambda minus, digits: "-" * minus + digits,
    "dollars": lambda minus, digits: "-" * minus + "$" + digits,
    "percent": lambda minus, digits: "-" * minus + digits + "%",
    "brackets": lambda minus, digits: f"({digits})" if minus else digits,
    "late minus": lambda minus, digits: digits + "-" * minus,
    "flags": lambda minus, digits: (
        "-" * minus + digits + ("*#"[minus] if digits[-1] == "5" else "")
    ),
}
PREAMBLES = {
    "title": [["Trial of the new pump"]],
    "numbered title": [["Run 7"], []],
    "settings": [["Rate:", "100"], ["Gain:", "2.5"], []],
    "many settings": [[f"Setting{n}:", f"{n}.123456789"] for n in range(25)],
    "comments": [["# made by a logger"], ["# version 2.1"]],
    "padded title": [["Logger" + "\0" * 20]],
}
FOOTERS = {
    "results": [["Slope:", "1.58"], ["Verdict:", "curved"], ["Points:", "8"]],
    "signature": [[], ["Checked by the lab"], ["Signature:", "4f3a"]],
    "source": [["Source: our own survey"]],
    "comment": [["# end of run 7"]],
}
FEATURES = [
    *("units", "commented header", "row numbers", "row names", "rare column", "remark", "gaps"),
    *("repeated header", "comment", "empty rows", "total", "second table", "no-break space"),
]


@dataclass
class Case:
    """A generated file, and what reading it must give."""

    content: bytes
    options: dict
    expected: dict | None  # each series' points, or None if the file must be refused
    features: list  # what was chosen for it, to show when a test fails


@dataclass
class _Style:
    """The random choices that all the tables of one file share."""

    delimiter: str  # or "xlsx"
    decimal_mark: str
    x_form: str
    y_form: str
    features: set
    keys: list  # empty for a table with one series and no key column


def random_case(seed, length=12):
    """Return the case for a seed. Each series of its first table has up to `length` points."""
    rng = random.Random(seed)
    delimiter = rng.choice([",", ",", ";", "\t", "|", " ", "xlsx"])
    x_form = rng.choice(list(X_FORMS))
    y_form = rng.choice(["plain"] * 4 + list(Y_FORMS))
    features = {name for name in FEATURES if rng.random() < 0.15}
    preamble, footer = (rng.choice([None, None, *choices]) for choices in (PREAMBLES, FOOTERS))
    decimal_mark = "," if delimiter in ";\t" and rng.random() < 0.5 else "."
    keys = rng.sample(KEYS, rng.randint(1, 3)) if rng.random() < 0.5 else []
    if "row names" in features:
        features -= {"row numbers", "remark", "commented header", "total", "rare column"}
    if delimiter == "xlsx" or (delimiter == " " and keys):
        # Between spaces, these would look the same as a key of two words.
        features -= {"row names", "commented header"}
    style = _Style(delimiter, decimal_mark, x_form, y_form, features, keys)

    rows, expected = _make_rows(style, rng.randint(length // 3, length), rng)
    lines = PREAMBLES.get(preamble, []) + _lay_out_table(rows, expected, style)
    options = _choose_options(style, rng)
    if "second table" in features:
        rows, second = _make_rows(style, 5, rng)
        lines += [[], ["Second trial"], *_lay_out_table(rows, second, style)]
        options["table"] = rng.choice([1, 2, None])
        expected = {1: expected, 2: second, None: None}[options["table"]]
    lines += FOOTERS.get(footer, [])
    if delimiter == "xlsx":
        content = _write_sheet(lines)
    else:
        content = _write_text(lines, delimiter, len(rows[0]), rng)
    choices = [delimiter, decimal_mark, x_form, y_form, preamble, footer, *sorted(features)]
    return Case(content, options, expected, choices)


def _make_rows(style, count, rng):
    """Return `count` rows of cells for each series, and the points that they stand for."""
    make_x, _ = X_FORMS[style.x_form]
    rows, points = [], {}
    for key in style.keys or [None]:
        for n in range(count):
            x_cell, x = make_x(n)
            if style.x_form == "halves":
                x_cell = x_cell.replace(".", style.decimal_mark)
            y = rng.randint(-4000, 4000) / 4
            y_cell = Y_FORMS[style.y_form](y < 0, f"{abs(y):.2f}".replace(".", style.decimal_mark))
            if "gaps" in style.features and n and rng.random() < 0.2:
                y_cell, y = "NA", None
            if key is None:
                rows.append([x_cell, y_cell])
            elif n and "no-break space" in style.features:
                rows.append([key.replace(" ", "\xa0"), x_cell, y_cell])
            else:
                rows.append([key, x_cell, y_cell])
            points.setdefault(key or "level", []).append((x, y))
    return rows, points


def _lay_out_table(rows, points, style):
    """Return the lines of a table: its header, its rows, and the style's features."""
    features = style.features
    key_name, key_dash = (["site"], ["-"]) if style.keys else ([], [])
    header, units = [*key_name, "when", "level"], [*key_dash, "-", "mm"]
    if "total" in features:
        total = f"{sum(y or 0 for series in points.values() for _, y in series):.2f}"
        rows = [*rows, ["Total", *key_dash, total.replace(".", style.decimal_mark)]]
    if "row numbers" in features:
        header, units = ["#", *header], ["-", *units]
        rows = [["-" if row[0] == "Total" else str(n + 1), *row] for n, row in enumerate(rows)]
    if "rare column" in features:
        header, units = [*header, "notes"], [*units, "-"]
        rows = [[*row, "windy" if n == 2 else ""] for n, row in enumerate(rows)]
    if "row names" in features:
        rows = [[f"case{n}", *row] for n, row in enumerate(rows)]
    if "remark" in features:
        rows = [rows[0], [*rows[1], "Unchecked"], *rows[2:]]
    if "commented header" in features and "row numbers" not in features:
        header = ["# " + header[0], *header[1:]]
    top = [header, units] if "units" in features else [header]
    cut = max(3, len(rows) // 4)
    return [*top, *rows[:cut], *_make_interruption(top, features), *rows[cut:]]


def _make_interruption(top, features):
    """Return the lines that stand in the middle of the data."""
    lines = []
    if "repeated header" in features:
        lines += top
    elif "comment" in features:
        lines.append(["# paused"])
    if "empty rows" in features:
        lines.append([])
    return lines


def _choose_options(style, rng):
    """Return the options that read the table. They give its columns by name or by position."""
    if rng.random() < 0.3:
        key = 2 if style.features & {"row numbers", "row names"} else 1
        x = key + 1 if style.keys else key
        y = x + 1
    else:
        key, x, y = "site", "when", "level"
    _, x_options = X_FORMS[style.x_form]
    options = x_options | {"x": x, "y": y, "by": [key] if style.keys else []}
    if style.y_form == "flags":
        options["ignore_flags"] = True
    return options


def _write_text(lines, delimiter, width, rng):
    """Return the lines as a text file, or now and then as a zip that holds one."""

    def quote(cell, row):
        is_prose = len(row) < width or cell.startswith("# ")
        return f'"{cell}"' if delimiter in cell.replace("\xa0", " ") and not is_prose else cell

    separator = "  " if delimiter == " " else delimiter
    line_end = rng.choice(["\n", "\r\n"])
    text = "".join(separator.join(quote(cell, row) for cell in row) + line_end for row in lines)
    return zipped({"export.csv": text}) if rng.random() < 0.1 else text.encode()


def _write_sheet(lines):
    """Return the lines as an xlsx workbook, with every cell as text."""
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate(lines):
            sheet.write_row(index, 0, [cell.rstrip("\0") for cell in row])
    return buffer.getvalue()


def zipped(members):
    """Return a zip archive, given the content of each member by its name."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
