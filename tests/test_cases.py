"""Whole files against exact answers: traps for other tools, and public reference data."""

import json

import pytest

from bulkfit import BulkfitError
from bulkfit.cli.commands.fit_submit import fit
from bulkfit.render import terminal_tables
from bulkfit.spec.model import SOLVERS
from tests.support import oracle
from tests.support.servers import needs
from tests.support.site import ROOT

SHARED = ROOT.parent / "shared"

X = [0.5, 1, 2, 3.25, 4, 6]
Y = [1.2, 0.7, 2.9, 3.1, 7.7, 9.05]
W = [1, 0.25, 4, 9, 0.1, 2]
TRAPS = {
    "a huge x with a tiny spread": ([1718000000 + n for n in range(6)], Y, {}),
    "an x far from the scaled one": ([10 * x + 30 for x in X], Y, {}),
    "weights that multiply the square": (X, Y, {"weight": W}),
    "sigmas that are not rescaled": (X, Y, {"sigma": W}),
    "r2 about zero without an intercept": (X, Y, {"through": (0, 0)}),
    "r2 about a given point": (X, Y, {"through": (1.5, -2)}),
    "ascending coefficients": (X, [7 - 3 * x + x * x / 2 for x in X], {}),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_a_trap_gives_the_exact_answer(site, trap):
    x, y, options = TRAPS[trap]
    rows = [*zip(x, y, W, strict=True), ("", 1, 1), (1, "nan", 1), (1, "inf", 1)]
    path = site.write("case.csv", "x,y,w\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    columns = {name: "w" if value is W else value for name, value in options.items()}
    actual, expected = (
        site.client.fit(path, degree=2, **columns).fit(),
        oracle.solve(x, y, 2, **options),
    )
    assert (actual.n, actual.n_dropped) == (6, 3)
    assert expected.digits_of(actual.coefficients) >= 15
    assert actual.stderr == pytest.approx(expected.stderr("sigma" in options), rel=1e-13, abs=0)
    assert [actual.rss, actual.r2] == pytest.approx(
        [expected.rss, 1 - expected.rss / expected.tss], rel=1e-13, abs=0
    )


def test_what_is_undefined_is_null_and_stops_no_other_series(site):
    series = {
        "short": ["1,1,1"],
        "blank": ["1,,1", "2,,1"],
        "one x": ["0.1,1,1", "0.1,2,1"],
        "bad weight": ["1,1,1", "2,2,-1"],
        "flat": ["1,0.7,1", "2,0.7,1", "3,0.7,1"],
        "just enough": ["1,1,1", "2,3,1", "3,9,0"],
    }
    text = "g,x,y,w\n" + "".join(f"{key},{row}\n" for key, rows in series.items() for row in rows)
    actual = site.client.fit(site.write("case.csv", text), by="g", weight="w").results()
    assert actual.select("status", "n", "n_dropped", "coefficients", "stderr", "r2").rows() == [
        ("too_few_points", 1, 0, None, None, None),
        ("too_few_points", 0, 2, None, None, None),
        ("rank_deficient", 2, 0, None, None, None),
        ("invalid_weight", 2, 0, None, None, None),
        ("ok", 3, 0, [0.7, 0], [0, 0], None),
        ("ok", 2, 1, [-1, 2], None, 1),
    ]


def load_cases(folder):
    """Read the list of reference cases in a folder, or skip the test if it is absent."""
    listing = SHARED / folder / "cases.json"
    needs(listing.exists(), f"the reference data is not at {listing}")
    return json.loads(listing.read_text())


def run_case(site, folder, case, *extra_arguments):
    """Fit a case, and return its fits (None after a refusal) and the text of its messages."""
    arguments = [str(SHARED / folder / case["file"]), *case["args"], *extra_arguments]
    options = fit.make_context("fit", arguments).params
    del options["format_"], options["output"], options["no_store"]
    try:
        job = site.client.fit(list(options.pop("files")), **options)
    except BulkfitError as error:
        return None, error.with_flags
    status = job.status()
    if status.failures:
        return None, " ".join(terminal_tables.list_failures(status))
    return job.results().to_dicts(), " ".join(terminal_tables.list_notes(status))


def assert_matches_case(results, case):
    """Compare fits with those that the case expects, to the digits that it asks for."""
    for actual, expected in zip(results, case["expect"], strict=True):
        exact_fields = expected.keys() & {"series", "status", "n", "n_dropped"}
        assert {k: actual[k] for k in exact_fields} == {k: expected[k] for k in exact_fields}, case[
            "name"
        ]
        for field, digits in (("coefficients", case["digits"]), ("stderr", 11)):
            assert (actual[field] is None) == (expected.get(field) is None), case["name"]
            for a, b, floor in zip(
                actual[field] or (),
                expected.get(field) or (),
                expected.get("floors", ()),
                strict=False,
            ):
                assert abs(a - b) <= 10**-digits * max(abs(b), floor), case["name"]
        for field in expected.keys() & {"rss", "r2"}:
            near = expected[field] and pytest.approx(expected[field], rel=1e-11, abs=0)
            assert actual[field] == near, case["name"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("folder", ["cases", "reference/nist", "reference/real"])
def test_reference_data_gives_its_exact_fits(site, folder, solver):
    for case in load_cases(folder):
        results, messages = run_case(site, folder, case, "--solver", solver)
        assert results, messages
        assert_matches_case(results, case)


def test_files_as_people_have_them_give_their_exact_fits_or_the_right_refusal(site):
    for case in load_cases("inputs"):
        results, messages = run_case(site, "inputs", case)
        words = case.get("refusal_names") if results is None else case.get("says", [])
        assert words is not None and all(word in messages for word in words), (
            case["name"],
            messages,
        )
        if results is not None:
            assert_matches_case(results, case)
