"""Run the steps of a job.

`ledger_executor` runs them as tasks of the database, on a worker or in `bulkfit fit`.
`memory_executor` runs them in memory, for `fit_table` and `--no-store`.
"""
