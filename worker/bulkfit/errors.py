"""Every exception that bulkfit raises on purpose. A message says what, where and what to do."""


class BulkfitError(Exception):
    """The root: catch this to catch them all."""


class UsageError(BulkfitError, ValueError):
    """An option, argument or setting is wrong."""


class InputError(BulkfitError):
    """A file cannot be read as the options describe it."""


class NotFoundError(BulkfitError, LookupError):
    """There is no such job or series."""


class ConflictError(BulkfitError):
    """The request contradicts what is already stored."""


class StoreError(BulkfitError):
    """The database or the dataset store cannot be used."""


class BrokerError(BulkfitError):
    """The broker cannot be started or reached."""


class WaitTimeoutError(BulkfitError, TimeoutError):
    """The job was still unfinished when the time to wait ran out. It goes on."""
