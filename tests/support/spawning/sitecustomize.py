"""Make Celery spawn its children and not fork them, as it does on macOS."""

import sys

if "bulkfit.queue.consumer" in sys.orig_argv:
    from billiard import context

    context._default_context._default_context = context._concrete_contexts["spawn"]
