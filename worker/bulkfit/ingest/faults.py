"""Tell a fault of the machine from a fault of the file.

Parsing libraries raise errors of all kinds, which the readers turn into a refusal of the file.
A refusal is final, so it must never be the answer to a shortage that may pass.
"""

from __future__ import annotations

import errno
import re

from bulkfit.errors import BulkfitError

_SHORTAGES = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ESTALE)
# How C++ and Rust libraries word it, within errors of other types.
_OUT_OF_MEMORY = re.compile(
    r"bad_alloc|[mr]e?alloc of size|out of memory|not enough memory|cannot allocate"
    r"|allocation (of .* )?failed|(launch|spawn|start new) thread",
    re.IGNORECASE,
)


def raise_unless_fault_of_file(error: BaseException) -> None:
    """Raise an error from a library again, unless the file's content may have caused it.

    Call this first in any handler that goes on to refuse a file. bulkfit's own errors pass
    unchanged, and a lack of memory becomes MemoryError.
    """
    if isinstance(error, BulkfitError | MemoryError | ImportError):
        raise error
    if isinstance(error, OSError) and error.errno in _SHORTAGES:
        raise error
    if _OUT_OF_MEMORY.search(str(error)):
        raise MemoryError(str(error)) from error
