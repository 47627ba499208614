"""The command line: arguments in, one exit point out. Commands import what they use as they run."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys

import click

from bulkfit import system
from bulkfit.cli import allocation, completion, monitor, operate, query, rolling, run, space
from bulkfit.cli.options import settings_options
from bulkfit.cli.terminal import Notes, say
from bulkfit.errors import BulkfitError, UsageError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="bulkfit")
@settings_options
def bulkfit() -> None:
    """Fit least-squares polynomials to many series at once.

    \b
      bulkfit fit readings.csv --x t --y volts --by sensor --degree 3
      bulkfit results last --sort r2 --limit 10

    JOB is a job's id, its name, or `last`.
    """


for _command in (
    *(run.fit, run.submit, run.worker, rolling.rolling),
    *(operate.jobs, operate.status, operate.cancel, operate.retry),
    *(space.delete, space.prune, space.adopt),
    *(query.results, query.predict, query.invert, query.residuals, query.plot, query.report),
    monitor.metrics,
    completion.completion,
):
    bulkfit.add_command(_command)
completion.teach(bulkfit)


def main() -> None:
    # Nothing here uses BLAS, whose threads take a while to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    allocation.tune()
    encoding = system.output_encoding()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[Notes()])
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing the libraries, and collecting them again at exit, is most of a short run.
    gc.set_threshold(200_000)
    code = _run()
    gc.freeze()
    sys.exit(code)


def _run() -> int:
    try:
        # On Windows click would expand *, ~ and %NAME% in every argument, columns' names included.
        code = bulkfit.main(prog_name="bulkfit", standalone_mode=False, windows_expand_args=False)
        sys.stdout.flush()
        return int(code or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (BulkfitError, OSError) as error:
        say(f"error: {getattr(error, 'with_flags', None) or error}")
        return 2 if isinstance(error, UsageError) else 1
    except MemoryError:
        say("error: out of memory: narrow the request with --series, --where or --limit")
        return 1
