"""Any mix of a real file's features reads truly, and no damage gives a traceback or a hang."""

import faulthandler
import gzip
import io
import random
import zipfile

import polars as pl
import pytest

from bulkfit import BulkfitError
from bulkfit.api import memory_job
from bulkfit.inputs.job_input import inspect_input
from bulkfit.results.query.result_set import ResultSet
from bulkfit.spec import Spec
from bulkfit.spec.query import Query
from bulkfit.steps import file_groups
from tests.support.reading import read
from tests.support.tables import random_case, zipped
from tests.support.writers import FRAME, cells, ods, workbook, written

PIECES = [
    *(bytes([code]) for code in b'\0\n\r"#,;\t .-:e\xff\xc3{}[]'),
    b"1e999",
    b"9" * 30,
    b"\n\n",
]


def seeds(quick, thorough):
    return [range(quick), pytest.param(range(quick, thorough), marks=pytest.mark.slow)]


@pytest.mark.parametrize("some", seeds(200, 2500), ids=["quick", "thorough"])
def test_a_known_table_reads_back_truly_or_asks_which_table(some):
    for seed in some:
        case = random_case(seed)
        if case.want is None:
            with pytest.raises(BulkfitError, match="--table"):
                read(case.content, **case.options)
        else:
            assert read(case.content, **case.options) == case.want, (seed, case.features)


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(content) + 1)
        end, other = start + rng.choice([0, 1, 1, 4, 40]), rng.randrange(len(content) + 1)
        new = [b"", rng.choice(PIECES), rng.randbytes(end - start), content[other : other + 30]]
        content[start:end] = rng.choice(new)
    return bytes(content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content)


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def sound_files():
    frame = FRAME.with_columns(k=pl.col("k").cast(pl.String))
    methods = ("write_parquet", "write_ipc", "write_ipc_stream", "write_ndjson", "write_json")
    rows = [frame.columns, *frame.fill_null(0).rows()]
    return [
        *(written(frame, method) for method in methods),
        frame.to_pandas().set_index("x").to_parquet(compression=None),
        gzip.compress(written(frame, "write_csv"), mtime=0),
        workbook(Data=rows),
        ods(*(cells(*row) for row in rows)),
    ]


def damaged_case(seed, sound):
    rng, case = random.Random(seed), random_case(seed)
    content, options = rng.choice([(case.content, case.options), (rng.choice(sound), {"by": "k"})])
    if rng.random() < 0.3:
        options = {
            "layout": rng.choice(["long", "columns", "rows"]),
            "table": rng.choice([None, 2]),
        }
    if not content.startswith(b"PK") or rng.random() < 0.3:
        return damaged(content, rng), options
    members = unzipped(content)  # damage within, which the zip's checksums do not give away
    name = rng.choice([it for it in members if "theme" not in it and "docProps" not in it])
    return zipped(members | {name: damaged(members[name], rng)}), options


@pytest.mark.parametrize("some", seeds(300, 4000), ids=["quick", "thorough"])
def test_a_damaged_file_is_read_or_refused(some):
    sound, refused = sound_files(), 0
    for seed in some:
        content, options = damaged_case(seed, sound)
        faulthandler.dump_traceback_later(120, exit=True)  # a hang may lie within a library
        try:
            read(content, **options)
        except BulkfitError:
            refused += 1
        except BaseException as error:
            error.add_note(f"seed {seed}")
            raise
        finally:
            faulthandler.cancel_dump_traceback_later()
    assert 0.3 < refused / len(some) < 0.95


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    """All that a job shows of a file, read in splits of so many bytes."""

    def fit(content, options, size):
        monkeypatch.setattr(file_groups, "SPLIT_BYTES", size)
        monkeypatch.setattr(file_groups, "PACK_BYTES", size)
        (path := tmp_path / "table").write_bytes(content)
        held = memory_job.fit(inspect_input(path, Spec.of(options), tmp_path))
        status = held.status()
        fits = pl.concat(ResultSet(held).results(Query())).rows() if status.series_done else None
        return fits, status.failures, status.guesses, status.notes

    return fit


@pytest.mark.parametrize("some", seeds(10, 80), ids=["quick", "thorough"])
def test_tiny_splits_change_nothing_in_any_mix(fitted, some):
    for seed in some:
        case = random_case(seed, length=1000)
        whole = fitted(case.content, case.options, 1 << 20)
        assert (whole[0] is None) == (case.want is None), (seed, whole[1])
        assert fitted(case.content, case.options, 3000) == whole, (seed, case.features)


@pytest.mark.parametrize(
    "lines",
    [
        *("a,Total,5", "a Total,,5", "Total,7,5", "-----,-----,-----", "Second run", "\na,0,0"),
        *("a,7,$5", "a,7,5,late", "a,7,(5)", "a,7,true", "a,7,9007199254740993", "a\xa0,7,5"),
        *("k,t,v", "# k,t,v", "\nRun 2\nk,t,v", "a,7,<0.5"),
    ],
)
def test_an_odd_line_means_the_same_on_either_side_of_a_cut(fitted, lines):
    rows, options = [f"a,{n},{n % 7}" for n in range(1000, 1700)], {"x": "t", "y": "v", "by": "k"}
    for place in (174, 175, 176):  # the first cut falls among these
        content = "\n".join(["k,t,v", "a,0,0", *rows[:place], lines, *rows[place:], ""]).encode()
        assert fitted(content, options, 1600) == fitted(content, options, 1 << 20)
