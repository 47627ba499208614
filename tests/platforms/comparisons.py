"""Check that another platform's results are those of Linux on x86, bit for bit.

The exception is what comes from Student's t distribution: p-values and the ends of intervals. They
use the system's exp and log1p, which may round differently. One unit in the last place of an
exponent near -700 changes its exponential by 1e-13.
"""

import numpy as np
import xarray as xr
from polars.testing import assert_frame_equal

_STUDENT_FIELDS = {"p", "pvalues", "ci_low", "ci_high", "pi_low", "pi_high", "x_low", "x_high"}
_STUDENT_TOLERANCE = 1e-12


def _bits(array):
    """Return an array's bytes. A NaN stands for null, and its sign depends on the processor."""
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), np.nan, array)
    return array.dtype, array.shape, array.tobytes()


def assert_same_arrays(found, expected):
    """Check that two runs of programs/fit_arrays.py agree, and that they used every solver."""
    assert found.keys() == expected.keys()
    inexact = {name for name in found if name.partition(".")[2] in _STUDENT_FIELDS}
    different = [
        name for name in found.keys() - inexact if _bits(found[name]) != _bits(expected[name])
    ]
    assert not different, f"these arrays differ: {sorted(different)}"
    for name in inexact:
        np.testing.assert_allclose(found[name], expected[name], _STUDENT_TOLERANCE, err_msg=name)
    solvers = {solver for name in found if name.endswith(".solver") for solver in found[name]}
    assert solvers >= {"normal", "givens", "extended"}


def assert_same_frames(found, expected):
    inexact = _STUDENT_FIELDS.intersection(expected.columns)
    assert_frame_equal(found.drop(inexact), expected.drop(inexact), check_exact=True)
    assert_frame_equal(found, expected, rel_tol=_STUDENT_TOLERANCE, abs_tol=0)


def assert_same_datasets(found, expected):
    inexact = _STUDENT_FIELDS.intersection(expected)
    xr.testing.assert_equal(found.drop_vars(inexact), expected.drop_vars(inexact))
    xr.testing.assert_allclose(found, expected, rtol=_STUDENT_TOLERANCE, atol=0)
