"""Least-squares polynomials for many series at once.

Choose where to start by the data that you have:

- `fit` takes arrays, and `rolling` fits a moving window along them.
- `fit_xarray` takes an xarray DataArray or Dataset.
- `fit_table` takes a data frame or files, and stores nothing.
- `Client` takes the same, and stores a `Job` that workers can run.

The names in ``__all__`` are the public API, and every submodule is private. Each name is imported
on first use, so ``bulkfit.fit`` loads no database driver and ``bulkfit --help`` loads no numpy.

Examples
--------
>>> import bulkfit
>>> bulkfit.fit([0, 1, 2], [[1, 3, 5], [4, 3, 2]]).coefficients
array([[ 1.,  2.],
       [ 4., -1.]])
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bulkfit import import_time  # noqa: F401 - importing it notes the time
from bulkfit.errors import (
    BrokerError,
    BulkfitError,
    ConflictError,
    InputError,
    NotFoundError,
    StoreError,
    UsageError,
    WaitTimeoutError,
)

if TYPE_CHECKING:
    from bulkfit.api.arrays.fit_arrays import fit
    from bulkfit.api.arrays.fit_cubes import fit_xarray
    from bulkfit.api.arrays.fits import Fits
    from bulkfit.api.arrays.rolling_arrays import rolling
    from bulkfit.api.arrays.rolling_result import Rolling
    from bulkfit.api.client import Client
    from bulkfit.api.job import Job
    from bulkfit.api.table_fits import TableFits, fit_table
    from bulkfit.results.evaluate.single_fit import Fit
    from bulkfit.status import JobStatus

__all__ = [
    "BrokerError",
    "BulkfitError",
    "Client",
    "ConflictError",
    "Fit",
    "Fits",
    "InputError",
    "Job",
    "JobStatus",
    "NotFoundError",
    "Rolling",
    "StoreError",
    "TableFits",
    "UsageError",
    "WaitTimeoutError",
    "fit",
    "fit_table",
    "fit_xarray",
    "rolling",
]

# The module that defines each lazily imported name.
_MODULES = {
    "Client": "api.client",
    "Fit": "results.evaluate.single_fit",
    "Fits": "api.arrays.fits",
    "Job": "api.job",
    "JobStatus": "status",
    "Rolling": "api.arrays.rolling_result",
    "TableFits": "api.table_fits",
    "fit": "api.arrays.fit_arrays",
    "fit_table": "api.table_fits",
    "fit_xarray": "api.arrays.fit_cubes",
    "rolling": "api.arrays.rolling_arrays",
}


def __getattr__(name: str) -> object:
    """Import a public name on its first use."""
    if name not in _MODULES:
        raise AttributeError(f"module 'bulkfit' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"bulkfit.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    """List the public names, including those that are not imported yet."""
    return __all__
