"""Text files are read whatever their compression, encoding, line ends and delimiter."""

import codecs
import gzip
import lzma
from importlib import import_module

import pytest

from bulkfit import InputError, UsageError
from bulkfit.ingest import limits
from bulkfit.ingest.structure import unpacking
from tests.support.reading import read

CLEAN = "id,t,v\na,1,2.5\nb,1,-3\na,2,4.25\nb,2,0.5\n"
EXPECTED = {"a": [(1, 2.5), (2, 4.25)], "b": [(1, -3), (2, 0.5)]}
NAMES = {"x": "t", "y": "v", "by": "id"}
HEADER, BODY = CLEAN.split("\n", 1)
ZSTD = import_module(unpacking._ZSTD)

# The same table, written in many ways.
FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.strip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "ctrl-z": CLEAN + "\x1a",
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "zstd": ZSTD.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "tab": CLEAN.replace(",", "\t"),
    "bar": CLEAN.replace(",", " | "),
    "semicolon": CLEAN.replace(",", ";"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": "  " + CLEAN.replace(",", "  \t ").replace("\n", " \n "),
    "spaces and decimal comma": CLEAN.replace(",", " ").replace(".", ","),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "comments": '# made; by "me\n#\n' + CLEAN.replace("b,1", "# a, b, c, d\nb,1") + "# end\n",
    "header as comment": "# notes\n# " + CLEAN.replace(",", " "),
    "title": "Run 7, June\n\n" + CLEAN,
    "export details": "Device,X-1,\nRate,100,\nRange,0,10\n,,\n" + CLEAN,
    "group row": ",Reading,\n" + CLEAN,
    "units row": f"{HEADER}\n,s,mV\n{BODY}",
    "no units": f"{HEADER}\n,-,-\n{BODY}",
    "rule": f"{HEADER}\n--,---,-----\n{BODY}",
    "two rows below": f"{HEADER}\n-,[s],-\nname,time,value\n{BODY}",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "totals": CLEAN + "Total,,4.25\n",
    "totals with a remark": CLEAN + "Total:all,,4.25\n",
    "totals in x": CLEAN + "\n,Sum,4.25\n,Average,1.06\n",
    "notes": CLEAN + "\nSource: lab, room 3, bench 2, left\nPrinted today\n",
    "case and spaces": CLEAN.replace("id,t,v", " ID ,T, Ｖ"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_as_the_clean_one(form):
    assert read(FORMS[form], **NAMES) == EXPECTED


@pytest.mark.parametrize("form", [form for form in FORMS if form != "export details"])
def test_the_table_is_found_without_names_too(form):
    assert read(FORMS[form], x="2", y="3", by="1") == EXPECTED


@pytest.mark.parametrize("form", FORMS)
def test_recorded_guesses_are_options_that_read_the_same(form):
    guesses = {}
    read(FORMS[form], guesses, **NAMES)
    options = {name.replace("-", "_"): value for name, value in guesses.items()}
    assert {"delimiter", "encoding", "header_line", "data_line", "decimal"} <= options.keys()
    assert read(FORMS[form], **NAMES, **options) == EXPECTED


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("1,2\n3,5\n", "column 2"),
        ("My first data\n1 2\n3 5\n", "column 2"),
        ("Operator,Ann\nGain,7\n\ntime,volts\n1,2\n3,5\n", "volts"),
        ("time,volts\ns,V\n1,2\n3,5\n", "volts"),
        ("Time (s)  Voltage (V)\n1  2\n3  5\n", "Voltage (V)"),
        ("Time (s) Voltage (V)\n1 2\n3 5\n", "Voltage (V)"),
        ("% made by a logger\n# t v\n1 2\n3 5\n", "v"),
        ("y,note,x\n2,,1\n5,ok,3\n", "y"),
    ],
)
def test_x_and_y_are_found_without_options(text, label):
    assert read(text) == {label: [(1, 2), (3, 5)]}


@pytest.mark.parametrize("delimiter", ["\t", ", ", " ; ", " | "])
@pytest.mark.parametrize("key", ["probe 7", "run 3 of batch 12", "7 east"])
def test_a_number_in_a_key_does_not_make_spaces_the_delimiter(delimiter, key):
    text = f"the id,t,v\n{key},1,2\n{key},3,5\n".replace(",", delimiter)
    assert read(text, x="2", y="3", by="1") == {key: [(1, 2), (3, 5)]}


def test_a_full_row_of_totals_is_no_point():
    assert read("name,x,y\na,1,2\nb,3,5\nSum,4,7\nMax,3,5\n") == {"y": [(1, 2), (3, 5)]}
    assert read("name,x,y\na,1,2\nMax Planck,3,5\n") == {"y": [(1, 2), (3, 5)]}


@pytest.mark.parametrize("delimiter", [",", ", "])
def test_a_month_and_a_small_number_are_not_one_date(delimiter):
    assert read("x,y\n2024-01,1\n2024-02,5\n".replace(",", delimiter)) == {"y": [(0, 1), (31, 5)]}


@pytest.mark.parametrize("header", ["a b\n", ""])
def test_a_space_between_decimal_commas_is_no_thousands_separator(header):
    (points,) = read(header + "1,5 200,5\n2,5 300,25\n").values()
    assert points == [(1.5, 200.5), (2.5, 300.25)]


def test_spaces_and_tabs_may_share_a_line():
    assert read("a b\tx\ty\n7 8\t1\t2\n7 9\t3\t5\n", x="3", y="4") == {"y": [(1, 2), (3, 5)]}


@pytest.mark.parametrize(
    ("flaw", "fault"), [(b"Z\xfcrich", "is not utf-8"), (b"a\0", "holds a NUL")]
)
@pytest.mark.parametrize("line", [2, 4])
def test_a_stray_byte_is_refused_with_its_line(flaw, fault, line):
    lines = [b"id,t,v", *["Zürich,1,2".encode()] * 9]
    lines[line - 1] = flaw + b",1,2"
    with pytest.raises(InputError, match=f"line {line} {fault}"):
        read(b"\n".join(lines), **NAMES)


@pytest.mark.parametrize(
    ("encoding", "keys"),
    [
        ("cp1252", ["Zürich", "São Paulo"]),
        ("cp1252", ["20 °C", "5 µm"]),
        ("cp1250", ["Łódź", "Gdańsk"]),
        ("cp1251", ["Москва", "Казань"]),
        ("cp932", ["東京センサー", "大阪センサー"]),
        ("gbk", ["北京温度", "上海温度"]),
        ("big5", ["台北溫度", "高雄溫度"]),
        ("cp949", ["서울", "부산"]),
    ],
)
def test_the_code_page_is_guessed(encoding, keys):
    text = "id,t,v\n" + "".join(f"{key},1,2\n" for key in keys)
    assert list(read(text.encode(encoding), **NAMES)) == keys


def test_quoted_cells_keep_delimiters_quotes_and_line_ends():
    text = 'id,t,v\n"a,\n""b""",1,2\n5" pipe,1,3\n#7,1,4\nx^2,1,5\n'
    assert list(read(text, **NAMES)) == ['a,\n"b"', '5" pipe', "#7", "x^2"]
    assert "#7" not in read(text, comment="#", **NAMES)


def test_a_key_called_total_is_data():
    assert read(CLEAN + "Total,1,2\n", **NAMES)["Total"] == [(1, 2)]


def test_a_short_row_lacks_its_last_cells():
    assert read("x,y\n1,2\n2\n3,4\n") == {"y": [(1, 2), (2, None), (3, 4)]}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"\n \n", "empty"),
        (b"x,y\n", "no rows"),
        (bytes(range(256)) * 9, "binary"),
        (b"x,y\n1,2\n" * 600 + b"\0\0\0", "binary"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
        (ZSTD.compress(CLEAN.encode())[:-5], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (b"x,y,z\n1,2,3\n2,3,4\n3,4", "truncated"),
        (b"x,y\n1,2\n2,3,5\n3,4\n", "line 3 has 3 fields, but the header has 2"),
        (b"x,y\n1,5,2,5\n2,5,3,5\n", "line 2 has 4 fields, but the header has 2"),
        (b"x,y,\n1,2,\n2,3,5\n", "line 3 has 3 fields, but the header has 2"),
        (b"x z y\n1 2 3\n2 3\n3 4 5\n", "line 3 has 2 fields"),
        (b"x,y\n1,oops\n2,3\n3,4\n", "line 2, column 'y': 'oops'"),
        (b"t,v\n1,2\nabc,def\n2,3\n3,4\n4,5\n", "line 3, column 't': 'abc'"),
        (b"x,y\n1,2\n2,3\nabc,4\n", "line 4, column 'x': 'abc'"),
        (b'x,y,z\n1,2,"a\nb"\n\n2,<0.1,\n', "line 5, column 'y': '<0.1'"),
        (b"x\n1\n2\n", "only the column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_cause(content, words):
    with pytest.raises(InputError, match=f"^table: .*{words}"):
        read(content)


def test_an_unknown_column_lists_those_that_exist():
    with pytest.raises(UsageError, match=r"--y 'w' names no column.*'id', 't', 'v'"):
        read(CLEAN, x="t", y="w")


class TestFarBelowTheTop:
    """What comes many blocks after the first is checked as closely as the top."""

    ROWS = 40_000
    TOP = "id,t,v\n" + "a,1,2\n" * ROWS

    @pytest.fixture(autouse=True)
    def small_blocks(self, monkeypatch):
        monkeypatch.setattr(unpacking, "PIECE", 70_001)

    def read_last_series(self, content, **options):
        """Return the label and the points of the file's last series."""
        return list(read(content, **NAMES, **options).items())[-1]

    def test_a_code_page_is_still_guessed(self):
        assert self.read_last_series((self.TOP + "Zürich,1,2\n").encode("cp1252"))[0] == "Zürich"

    def test_a_second_encoding_is_refused(self):
        content = (self.TOP.replace("a", "é", 1)).encode() + b"\xe9,1,2\n"
        with pytest.raises(InputError, match=f"line {self.ROWS + 2} is not utf-8"):
            self.read_last_series(content)

    def test_a_decimal_comma_corrects_the_rows_above(self):
        text = "id\tt\tv\n" + "a\t1\t1.234\n" * self.ROWS + "a\t1\t1.234,5\n"
        assert set(self.read_last_series(text)[1]) == {(1, 1234), (1, 1234.5)}

    def test_a_contradicting_decimal_mark_is_refused(self):
        with pytest.raises(InputError, match=f"line {self.ROWS + 2}.*'1.5'.*--decimal"):
            self.read_last_series("id;t;v\n" + "a;1;2,5\n" * self.ROWS + "a;1;1.5\n")

    def test_a_day_above_twelve_settles_the_date_order(self):
        text = "id,t,v\n" + "a,01/02/2024,1\n" * self.ROWS + "a,01/13/2024,2\n"
        assert self.read_last_series(text)[1][-1] == (11, 2)

    def test_an_extra_field_or_a_word_is_refused(self):
        for row, words in (("a,1,2,3", "has 4 fields"), ("a,1,two", "'two'")):
            with pytest.raises(InputError, match=f"line {self.ROWS + 2}\\b.*{words}"):
                self.read_last_series(
                    (self.TOP + row + "\n" + "a,1,2\n" * self.ROWS).replace("\n", "\r\n")
                )

    def test_a_row_of_totals_is_left_out(self):
        assert self.read_last_series(self.TOP + "Total,,9\n") == ("a", [(1, 2)] * self.ROWS)

    def test_line_ends_in_quotes_are_kept(self):
        assert self.read_last_series("id,t,v\n" + '"a\n\nb",1,2\n' * self.ROWS) == (
            "a\n\nb",
            [(1, 2)] * self.ROWS,
        )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: b"x,y\n" + b"1" * (limits.LINE_BYTES + 1), "16 MiB"),
        (lambda: b"x,y" + b",z" * limits.COLUMNS + b"\n1,2\n", "100,000 columns"),
        (lambda: b"x,y,id\n1,2," + b"k" * 2001 + b"\n", "2,000 bytes"),
        (
            lambda: gzip.compress(b"x,y,id,note\n" + (b"1,2,a," + b"z" * 4000 + b"\n") * 20_000),
            "200 times",
        ),
    ],
)
def test_a_file_beyond_a_limit_is_refused(make, words):
    with pytest.raises(InputError, match=f"limit of {words}"):
        read(make(), by="id")
