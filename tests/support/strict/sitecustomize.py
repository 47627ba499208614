"""Turn a deprecation warning into an error where this project's code makes the deprecated call.

conftest.py puts this folder on PYTHONPATH, so every Python that a test starts loads this file.
PYTHONWARNINGS would not do, since it cannot match a whole package.
"""

import warnings

CATEGORIES = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
# Alembic loads the migrations as the modules env_py, 0001_initial_py and so on.
OUR_MODULES = r"(bulkfit|tests|benchmarks|__main__|env_py|\d{4}\w*_py)(\.|$)"

for category in CATEGORIES:
    warnings.filterwarnings("error", category=category, module=OUR_MODULES)
