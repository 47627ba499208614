"""Make Celery spawn its children and not fork them, as it does on macOS."""

import runpy
import sys
from pathlib import Path

# This file takes the place of the one that makes our own deprecated calls errors.
runpy.run_path(str(Path(__file__).parents[1] / "strict/sitecustomize.py"))

if "bulkfit.queue.consumer" in sys.orig_argv:
    from billiard import context

    context._default_context._default_context = context._concrete_contexts["spawn"]
