"""The steps of a job, as functions of their orders and a shelf. They know no ledger.

    scan    parse a split of one file, or a pack of small files, into runs of grouped points
    plan    number the series of a lot by first appearance, and deal them out to chunks
    merge   sort runs whose points are too scattered to be gathered directly
    fit     gather a chunk's points, in the order of the rows, and solve

`bulkfit.executors` runs them through the ledger, and `steps.memory` in memory.
"""
