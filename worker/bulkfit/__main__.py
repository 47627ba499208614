"""Run the command line, as ``python -m bulkfit``."""

from bulkfit.cli import main

main()
