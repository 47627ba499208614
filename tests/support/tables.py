"""Write a known table as a file with a random mix of the features that real files have."""

import datetime
import io
import random
import zipfile
from dataclasses import dataclass, field

import xlsxwriter

START = datetime.datetime(2023, 12, 13, 21)
KEYS = ["mill", "old mill", "W2", "007", "north-east", "Zürich"]

# For step n of x: its cell, and its value. Then the options that it takes.
XS = {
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
# How y is written, from its sign and its digits.
YS = {
    "plain": lambda minus, digits: "-" * minus + digits,
    "dollars": lambda minus, digits: "-" * minus + "$" + digits,
    "percent": lambda minus, digits: "-" * minus + digits + "%",
    "brackets": lambda minus, digits: f"({digits})" if minus else digits,
    "late minus": lambda minus, digits: digits + "-" * minus,
    "flags": lambda minus, digits: "-" * minus + digits + "*#"[minus] * (digits[-1] == "5"),
}
ABOVE = {
    "title": [["Trial of the new pump"]],
    "numbered title": [["Run 7"], []],
    "settings": [["Rate:", "100"], ["Gain:", "2.5"], []],
    "many settings": [[f"Setting{n}:", f"{n}.123456789"] for n in range(25)],
    "comments": [["# made by a logger"], ["# version 2.1"]],
    "padded title": [["Logger" + "\0" * 20]],
}
BELOW = {
    "results": [["Slope:", "1.58"], ["Verdict:", "curved"], ["Points:", "8"]],
    "signature": [[], ["Checked by the lab"], ["Signature:", "4f3a"]],
    "source": [["Source: our own survey"]],
    "comment": [["# end of run 7"]],
}
FEATURES = [
    *("units", "hashed header", "row numbers", "row names", "rare column", "remark", "gaps"),
    *("repeated header", "comment", "empty rows", "total", "second table", "no-break space"),
]


@dataclass
class Case:
    content: bytes
    options: dict
    want: dict
    features: list = field(default_factory=list)


def random_case(seed, length=12):
    rng = random.Random(seed)
    form = rng.choice([",", ",", ";", "\t", "|", " ", "xlsx"])
    x_form = rng.choice(list(XS))
    y_form = rng.choice(["plain"] * 4 + list(YS))
    has = {name for name in FEATURES if rng.random() < 0.15}
    above, below = (rng.choice([None, None, *choices]) for choices in (ABOVE, BELOW))
    mark = "," if form in ";\t" and rng.random() < 0.5 else "."
    keys = rng.sample(KEYS, rng.randint(1, 3)) if rng.random() < 0.5 else []
    if "row names" in has:
        has -= {"row numbers", "remark", "hashed header", "total", "rare column"}
    if form == "xlsx" or (form == " " and keys):  # where a key of two words would look the same
        has -= {"row names", "hashed header"}

    def rows_of(keys, count):
        rows, want = [], {}
        for key in keys or [None]:
            for n in range(count):
                (cell, x), y = XS[x_form][0](n), rng.randint(-4000, 4000) / 4
                spelled = YS[y_form](y < 0, f"{abs(y):.2f}".replace(".", mark))
                if "gaps" in has and n and rng.random() < 0.2:
                    spelled, y = "NA", None
                shown = key.replace(" ", "\xa0") if key and n and "no-break space" in has else key
                cell = cell.replace(".", mark) if x_form == "halves" else cell
                rows.append([shown] * bool(key) + [cell, spelled])
                want.setdefault(key or "level", []).append((x, y))
        return rows, want

    def laid_out(rows, labels):
        header, units = ["site"] * bool(keys) + ["when", "level"], ["-"] * bool(keys) + ["-", "mm"]
        if "total" in has:
            total = f"{sum(y or 0 for points in labels.values() for _, y in points):.2f}"
            rows.append(["Total", *["-"] * bool(keys), total.replace(".", mark)])
        if "row numbers" in has:
            header, units = ["#", *header], ["-", *units]
            rows = [["-" if row[0] == "Total" else str(n + 1), *row] for n, row in enumerate(rows)]
        if "rare column" in has:
            header, units = [*header, "notes"], [*units, "-"]
            rows = [[*row, "windy" if n == 2 else ""] for n, row in enumerate(rows)]
        if "row names" in has:
            rows = [[f"case{n}", *row] for n, row in enumerate(rows)]
        if "remark" in has:
            rows[1] = [*rows[1], "Unchecked"]
        if "hashed header" in has and "row numbers" not in has:
            header = ["# " + header[0], *header[1:]]
        top = [header, *[units] * ("units" in has)]
        middle = top * ("repeated header" in has) + [["# paused"]] * (
            "comment" in has and "repeated header" not in has
        )
        cut = max(3, len(rows) // 4)
        return [*top, *rows[:cut], *middle, *[[]] * ("empty rows" in has), *rows[cut:]]

    rows, want = rows_of(keys, rng.randint(length // 3, length))
    lines = ABOVE.get(above, []) + laid_out(rows, want)
    options = XS[x_form][1] | {"x": "when", "y": "level", "by": ["site"] * bool(keys)}
    if rng.random() < 0.3:
        first = 1 + bool(has & {"row numbers", "row names"})
        options |= {"x": first + bool(keys), "y": first + bool(keys) + 1}
        options["by"] = [first] * bool(keys)
    if y_form == "flags":
        options["ignore_flags"] = True
    if "second table" in has:
        rows, second = rows_of(keys, 5)
        lines += [[], ["Second trial"], *laid_out(rows, second)]
        options["table"] = rng.choice([1, 2, None])
        want = {1: want, 2: second, None: None}[options["table"]]
    lines += BELOW.get(below, [])
    content = _sheet(lines) if form == "xlsx" else _text(lines, form, len(rows[0]), rng)
    return Case(content, options, want, [form, mark, x_form, y_form, above, below, *sorted(has)])


def _text(lines, delimiter, width, rng):
    def quoted(cell, row):
        is_prose = len(row) < width or cell.startswith("# ")
        return f'"{cell}"' if delimiter in cell.replace("\xa0", " ") and not is_prose else cell

    gap = "  " if delimiter == " " else delimiter
    end = rng.choice(["\n", "\r\n"])
    text = "".join(gap.join(quoted(cell, row) for cell in row) + end for row in lines)
    return zipped({"export.csv": text}) if rng.random() < 0.1 else text.encode()


def _sheet(lines):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate(lines):
            sheet.write_row(index, 0, [cell.rstrip("\0") for cell in row])
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
