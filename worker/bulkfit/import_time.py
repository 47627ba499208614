"""When this process imported bulkfit. `executors.code_version` needs to know."""

import time

IMPORTED_AT = time.time()
