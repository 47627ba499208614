"""The `bulkfit` program: set up the process, run one command, and turn errors into exit statuses.

The commands are in `commands/`, and the options that they share are in `options/`.
"""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys

import click

from bulkfit import system
from bulkfit.cli import allocators
from bulkfit.cli.commands.cleanup import adopt, delete, prune
from bulkfit.cli.commands.completion import completion, install_completers
from bulkfit.cli.commands.evaluation import invert, predict, residuals
from bulkfit.cli.commands.fit_submit import fit, submit
from bulkfit.cli.commands.job_control import cancel, jobs, retry, status
from bulkfit.cli.commands.monitoring import metrics
from bulkfit.cli.commands.rolling_fit import rolling
from bulkfit.cli.commands.run_worker import worker
from bulkfit.cli.commands.show_results import plot, report, results
from bulkfit.cli.options.common import settings_options
from bulkfit.cli.stderr import NoteHandler, print_message
from bulkfit.errors import BulkfitError, UsageError

_COMMANDS = [fit, submit, rolling, jobs, status, cancel, retry, results, plot, report]
_COMMANDS += [predict, invert, residuals, delete, prune, adopt, worker, metrics, completion]

_EXIT_FAILURE = 1
_EXIT_USAGE = 2
_EXIT_INTERRUPTED = 130  # what a shell reports for Ctrl-C


@click.group(
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="bulkfit")
@settings_options
def bulkfit() -> None:
    """Fit least-squares polynomials to many series at once.

    \b
      bulkfit fit readings.csv --x t --y volts --by sensor --degree 3
      bulkfit results last --sort r2 --limit 10

    JOB is a job's id, its name, or `last`.
    """


install_completers(bulkfit)


def main() -> None:
    """Set up the process, run the command in `sys.argv`, and exit with its status."""
    # Nothing here uses BLAS, whose threads take a while to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    allocators.tune_allocators()
    encoding = system.output_encoding()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[NoteHandler()])
    # SIGTERM raises KeyboardInterrupt, so that a command cleans up as it does after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Most of a short run goes on importing libraries and on collecting their objects at exit.
    # So collect rarely, and exempt what is left from the last collection.
    gc.set_threshold(200_000)
    code = _run()
    gc.freeze()
    sys.exit(code)


def _run() -> int:
    """Run the command and return its exit status. An expected error is printed as one line."""
    try:
        # On Windows click would expand *, ~ and %NAME% in every argument, columns' names included.
        code = bulkfit.main(prog_name="bulkfit", standalone_mode=False, windows_expand_args=False)
        sys.stdout.flush()
        return int(code or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        print_message("interrupted")
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes stdout at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_FAILURE
    except (BulkfitError, OSError) as error:
        # `with_flags` is the same message with options spelled as flags, not as keywords.
        print_message(f"error: {getattr(error, 'with_flags', None) or error}")
        return _EXIT_USAGE if isinstance(error, UsageError) else _EXIT_FAILURE
    except MemoryError:
        print_message("error: out of memory: narrow the request with --series, --where or --limit")
        return _EXIT_FAILURE
