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
    from bulkfit.answers.fit import Fit
    from bulkfit.arrays.cubes import fit_xarray
    from bulkfit.arrays.fits import Fits
    from bulkfit.arrays.fitting import fit
    from bulkfit.arrays.moving import Rolling, rolling
    from bulkfit.client.client import Client
    from bulkfit.client.job import Job
    from bulkfit.client.table import TableFits, fit_table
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
    "Client": "client.client",
    "Fit": "answers.fit",
    "Fits": "arrays.fits",
    "Job": "client.job",
    "JobStatus": "status",
    "Rolling": "arrays.moving",
    "TableFits": "client.table",
    "fit": "arrays.fitting",
    "fit_table": "client.table",
    "fit_xarray": "arrays.cubes",
    "rolling": "arrays.moving",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'bulkfit' has no attribute {name!r}")
    found = globals()[name] = getattr(import_module(f"bulkfit.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return __all__
