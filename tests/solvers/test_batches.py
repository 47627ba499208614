"""Test `bulkfit.fit` on many series, on series that have no fit, and on bad arguments."""

import os
import subprocess
import sys

import numpy as np
import pytest

import bulkfit
from bulkfit.spec.model import SOLVERS

FIELDS = ["coefficients", "stderr", "rss", "r2", "max_residual", "bic", "condition", "digits", "n"]


def field_bytes(fits, index=slice(None)):
    """Return the bytes of each field of some fits, to compare them bit for bit."""
    return [np.nan_to_num(getattr(fits, name)[index], nan=-1).tobytes() for name in FIELDS]


def make_ragged_batch(lengths, seed=0):
    """Return random x, y, weights and offsets for series of these lengths, with some y missing."""
    rng = np.random.default_rng(seed)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    x, y, w = rng.uniform(0.1, 9, (3, offsets[-1]))
    y[rng.random(len(y)) < 0.05] = np.nan
    return x, y, w, offsets


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"robust": "huber"}, {"degree": "auto"}])
def test_a_fit_does_not_depend_on_the_other_series(solver, options):
    x, y, w, offsets = make_ragged_batch(
        [0, 1500, 3, *np.random.default_rng(1).integers(0, 70, 40), 1024, 0]
    )
    options = {"degree": 3, "solver": solver} | options
    together = bulkfit.fit(x, y, offsets=offsets, weight=w, **options)
    for index in range(len(together)):
        rows = slice(*offsets[index : index + 2])
        assert field_bytes(bulkfit.fit(x[rows], y[rows], weight=w[rows], **options)) == field_bytes(
            together, index
        )


def test_threads_change_no_bit():
    x, y, _, offsets = make_ragged_batch(np.random.default_rng(2).integers(0, 50, 1300))
    one, three = (bulkfit.fit(x, y, 2, offsets=offsets, threads=count) for count in (1, 3))
    assert field_bytes(one) == field_bytes(three)


@pytest.mark.parametrize("length", [30, 1100])
def test_rows_of_a_2d_y_share_x(length):
    x, y, w, offsets = make_ragged_batch([length] * 11)
    x, w = x[:length], w[:length]
    flat = bulkfit.fit(np.tile(x, 11), y, 2, offsets=offsets, sigma=np.tile(w, 11))
    assert field_bytes(bulkfit.fit(x, y.reshape(11, length), 2, sigma=w)) == field_bytes(flat)


@pytest.mark.parametrize("length", [30, 1100])
@pytest.mark.parametrize(
    "options", [{}, {"solver": "givens"}, {"through": (1.0, 2.0)}, {"degree": "auto"}]
)
def test_sharing_the_work_on_x_changes_no_bit(length, options):
    rng, options = np.random.default_rng(3), {"degree": 3} | options
    x, y = 1.7e9 + np.arange(length) * 7.0, rng.normal(size=(90, length))
    y[40:70] = rng.normal(size=(30, 1)) * np.arange(length)  # exact lines, which need refinement
    y[19, 0] = y[33, -1] = y[57, 5] = np.nan
    y[80, 3], y[5] = np.inf, y[5] * 1e200
    shared, repeated = bulkfit.fit(x, y, **options), bulkfit.fit(np.tile(x, (90, 1)), y, **options)
    assert field_bytes(shared) == field_bytes(repeated)
    np.testing.assert_array_equal(shared(x[:2]), repeated(x[:2]))


def test_transposing_a_large_array_in_blocks_changes_no_bit():
    x, y = np.arange(7.0), np.random.default_rng(4).normal(size=(7, 3, 15_000))
    assert field_bytes(bulkfit.fit(x, y, axis=0)) == field_bytes(
        bulkfit.fit(x, np.moveaxis(y, 0, -1).copy())
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("x", "options", "status"),
    [
        ([], {}, "too_few_points"),
        ([1, 2], {}, "too_few_points"),
        ([1, 2, np.inf, np.nan], {}, "too_few_points"),
        ([1, 2, 3], {"weight": [1, 0, 1]}, "too_few_points"),
        ([0.1] * 5, {}, "rank_deficient"),
        ([0.1, 0.7] * 900, {}, "rank_deficient"),
        ([0, 0, 3, 3], {"no_intercept": True}, "rank_deficient"),
        ([1, 2, 3, 4], {"weight": [1, -1, 1, 1]}, "invalid_weight"),
        ([1, 2, 3, 4], {"sigma": [1, 0, 1, 1]}, "invalid_weight"),
        ([1e200, 2e200, 3e200, 5e200], {}, "out_of_range"),
        ([1e-200, 2e-200, 3e-200, 5e-200], {}, "out_of_range"),
    ],
)
def test_a_series_that_cannot_be_fitted_gets_a_status_and_no_numbers(solver, x, options, status):
    fit = bulkfit.fit(x, np.sin(np.arange(len(x))), 2, solver=solver, **options)
    assert (fit.status[0], fit.solver[0], fit.digits[0]) == (status, None, 0)
    assert fit.message[0]
    assert np.isnan([*fit.coefficients[0], *fit.stderr[0], fit.rss[0], fit.r2[0]]).all()


def test_as_many_points_as_coefficients_have_standard_errors_only_with_sigma():
    plain = bulkfit.fit([0, 1], [1, 3])
    assert plain.coefficients.tolist() == [[1, 2]]
    assert np.isnan([*plain.stderr[0], plain.residual_sd[0], plain.aic[0], plain.adj_r2[0]]).all()
    assert bulkfit.fit([0, 1], [1, 3], sigma=0.5).stderr[0] == pytest.approx([0.5, 0.5**0.5])


def test_constant_y_has_no_r2():
    fit = bulkfit.fit(1.7e9 + np.arange(9), [0.7] * 9, 3)
    assert (fit.coefficients.tolist(), fit.solver[0]) == ([[0.7, 0, 0, 0]], "normal")
    assert np.isnan(fit.r2[0])


def test_masked_cells_are_dropped_and_narrow_types_widened():
    y = np.ma.array([1, 3, 99, 7], mask=[0, 0, 1, 0], dtype=np.float32)
    fit = bulkfit.fit(np.arange(8, dtype=np.int8)[::2], y)
    assert (fit.coefficients.tolist(), fit.n_dropped[0]) == ([[1, 1]], 1)


def test_an_empty_batch_has_no_fits():
    assert bulkfit.fit([], [], 2, offsets=[0]).coefficients.shape == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": 31}, "0 to 30"),
        ({"degree": 1.5}, "whole number"),
        ({"solver": "qr"}, "givens"),
        ({"offsets": [0, 5]}, "end at"),
        ({"offsets": [0, 2, 1, 3]}, "never fall"),
        ({"offsets": [0.0, 3.0]}, "integers"),
        ({"weight": [1, 2]}, "shape"),
        ({"weight": 1, "sigma": 1}, "only one"),
        ({"y": np.ones((3, 2))}, "one series a row"),
        ({"y": np.arange(3).astype("datetime64[D]")}, "unit"),
        ({"x": ["a", "b", "c"]}, "numbers"),
        ({"y": [1j, 2, 3]}, "complex"),
        ({"degree": 0, "no_intercept": True}, "nothing to fit"),
        ({"degree": "auto", "robust": "huber"}, "as a number"),
        ({"sigma": 1, "robust": "huber"}, "`weight`"),
        ({"through": (1, 2), "no_intercept": True}, "only one"),
        ({"max_degree": 3}, "auto"),
    ],
)
def test_a_bad_argument_is_refused_with_a_reason(arguments, message):
    with pytest.raises(bulkfit.UsageError, match=message):
        bulkfit.fit(**{"x": [1, 2, 3], "y": [1, 2, 4]} | arguments)


def run_python(code, **environment):
    """Run code in a new interpreter with extra environment variables, and return its output."""
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def test_a_warm_fit_loads_no_compiler_database_queue_or_table_library():
    bulkfit.fit([1, 2], [1, 2])
    loaded = run_python("import bulkfit, sys; bulkfit.fit([1, 2], [1, 2]); print(*sys.modules)")
    assert not {"numba", "celery", "sqlalchemy", "polars"} & set(loaded.split())


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names an x86 processor")
@pytest.mark.parametrize("cpu", ["haswell", "nehalem"])
@pytest.mark.slow
def test_a_processor_with_only_avx2_or_without_fma_gives_the_same_bits(cpu):
    code = """if True:
        import bulkfit, numpy
        x, y, w = numpy.random.default_rng(0).uniform(1, 9, (3, 3000))
        for solver in ("normal", "givens"):
            fits = bulkfit.fit(x, y, 6, offsets=[0, 9, 50, 3000], weight=w, solver=solver)
            print(fits.curves.words.tolist(), fits.coefficients.tolist(), fits.rss.tolist())
    """
    assert run_python(code, NUMBA_CPU_NAME=cpu) == run_python(code)
