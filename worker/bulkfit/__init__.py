"""Least-squares polynomials for many series at once.

The names in ``__all__`` are the public API; every submodule is private. They load on first use,
so that ``bulkfit.fit`` costs no database and the command line's ``--help`` costs no numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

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
    from bulkfit.api.arrays.rolling_arrays import Rolling, rolling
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

_HOMES = {
    "Client": "api.client",
    "Fit": "results.evaluate.single_fit",
    "Fits": "api.arrays.fits",
    "Job": "api.job",
    "JobStatus": "status",
    "Rolling": "api.arrays.rolling_arrays",
    "TableFits": "api.table_fits",
    "fit": "api.arrays.fit_arrays",
    "fit_table": "api.table_fits",
    "fit_xarray": "api.arrays.fit_cubes",
    "rolling": "api.arrays.rolling_arrays",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'bulkfit' has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"bulkfit.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return __all__
