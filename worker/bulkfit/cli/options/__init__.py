"""The options that several commands share, as click decorators.

Most options reach a command as text. `bulkfit.spec` checks their values, so that the command line
and the Python API accept the same things.
"""
