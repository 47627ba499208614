"""Runs the steps of a job through the ledger: on a worker, or in the process of `bulkfit fit`."""
