"""The four steps of a job. Each is a function of its params and an artifact store.

    scan    Parse a split of one file, or a pack of small files, into runs of points.
    plan    Number the series of a file group, and partition them into chunks.
    merge   Sort runs whose points are too scattered for a chunk to load them directly.
    fit     Load a chunk's points, and solve.

`dispatch` calls the right one. The steps know no database or queue: `bulkfit.executors` runs them,
either through the ledger or in memory.
"""
