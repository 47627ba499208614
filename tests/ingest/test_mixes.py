"""Random mixes of real files' features are read correctly, whole or in splits.

Random damage to such a file never causes a traceback or a hang.
"""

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

# What damage may insert into a file.
INSERTIONS = [
    *(bytes([code]) for code in b'\0\n\r"#,;\t .-:e\xff\xc3{}[]'),
    b"1e999",
    b"9" * 30,
    b"\n\n",
]


def seed_ranges(quick, thorough):
    """Return two test parameters: the first `quick` seeds, and the others as a slow test."""
    return [range(quick), pytest.param(range(quick, thorough), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", seed_ranges(200, 2500), ids=["quick", "thorough"])
def test_a_known_table_reads_back_correctly_or_asks_which_table(seeds):
    for seed in seeds:
        case = random_case(seed)
        if case.expected is None:
            with pytest.raises(BulkfitError, match="--table"):
                read(case.content, **case.options)
        else:
            assert read(case.content, **case.options) == case.expected, (seed, case.features)


def damage(content, rng):
    """Return the content with a few ranges replaced, and now and then truncated."""
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(content) + 1)
        end, other = start + rng.choice([0, 1, 1, 4, 40]), rng.randrange(len(content) + 1)
        new = [b"", rng.choice(INSERTIONS), rng.randbytes(end - start), content[other : other + 30]]
        content[start:end] = rng.choice(new)
    return bytes(content[: rng.randrange(len(content) + 1)] if rng.random() < 0.1 else content)


def unzip(content):
    """Return the content of each member of a zip archive, by its name."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def make_intact_files():
    """Return one small table in each format that `random_case` does not write."""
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


def make_damaged_case(seed, intact):
    """Return a damaged file, and options to read it with."""
    rng, case = random.Random(seed), random_case(seed)
    content, options = rng.choice([(case.content, case.options), (rng.choice(intact), {"by": "k"})])
    if rng.random() < 0.3:
        options = {
            "layout": rng.choice(["long", "columns", "rows"]),
            "table": rng.choice([None, 2]),
        }
    if not content.startswith(b"PK") or rng.random() < 0.3:
        return damage(content, rng), options
    # Damage a member and zip it again, so that the zip's checksums do not give the damage away.
    members = unzip(content)
    name = rng.choice([path for path in members if "theme" not in path and "docProps" not in path])
    return zipped(members | {name: damage(members[name], rng)}), options


@pytest.mark.parametrize("seeds", seed_ranges(300, 4000), ids=["quick", "thorough"])
def test_a_damaged_file_is_read_or_refused(seeds):
    intact, refused = make_intact_files(), 0
    for seed in seeds:
        content, options = make_damaged_case(seed, intact)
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
    assert 0.3 < refused / len(seeds) < 0.95


@pytest.fixture
def fit_in_splits(tmp_path, monkeypatch):
    """Give a function that fits a file in splits of `size` bytes, and returns all it reports."""

    def fit(content, options, size):
        monkeypatch.setattr(file_groups, "SPLIT_BYTES", size)
        monkeypatch.setattr(file_groups, "PACK_BYTES", size)
        (path := tmp_path / "table").write_bytes(content)
        results = memory_job.fit_in_memory(
            inspect_input(path, Spec.from_options(options), tmp_path)
        )
        status = results.status()
        fits = (
            pl.concat(ResultSet(results).iter_results(Query())).rows()
            if status.series_done
            else None
        )
        return fits, status.failures, status.guesses, status.notes

    return fit


@pytest.mark.parametrize("seeds", seed_ranges(10, 80), ids=["quick", "thorough"])
def test_tiny_splits_change_nothing_in_any_mix(fit_in_splits, seeds):
    for seed in seeds:
        case = random_case(seed, length=1000)
        whole = fit_in_splits(case.content, case.options, 1 << 20)
        assert (whole[0] is None) == (case.expected is None), (seed, whole[1])
        assert fit_in_splits(case.content, case.options, 3000) == whole, (seed, case.features)


@pytest.mark.parametrize(
    "lines",
    [
        *("a,Total,5", "a Total,,5", "Total,7,5", "-----,-----,-----", "Second run", "\na,0,0"),
        *("a,7,$5", "a,7,5,late", "a,7,(5)", "a,7,true", "a,7,9007199254740993", "a\xa0,7,5"),
        *("k,t,v", "# k,t,v", "\nRun 2\nk,t,v", "a,7,<0.5"),
    ],
)
def test_an_odd_line_means_the_same_on_either_side_of_the_end_of_a_split(fit_in_splits, lines):
    rows, options = [f"a,{n},{n % 7}" for n in range(1000, 1700)], {"x": "t", "y": "v", "by": "k"}
    for index in (174, 175, 176):  # the first split ends among these rows
        content = "\n".join(["k,t,v", "a,0,0", *rows[:index], lines, *rows[index:], ""]).encode()
        assert fit_in_splits(content, options, 1600) == fit_in_splits(content, options, 1 << 20)
