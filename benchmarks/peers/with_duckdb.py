"""Fit cubics from argv[1] into argv[2]: DuckDB sums the normal equations, numpy solves them."""

import sys

import duckdb
import numpy as np
from storing import store

powers = ["1.0::DOUBLE", *("*".join("x" * k) for k in range(1, 7))]
terms = [*powers, *(f"y*{power}" for power in powers[:4])]
sums = ", ".join(f"sum({term}) AS s{k}" for k, term in enumerate(terms))
reader = "read_parquet" if sys.argv[1].endswith(".parquet") else "read_csv"
query = f"SELECT key, {sums} FROM {reader}(?) GROUP BY key"
keys, *columns = duckdb.execute(query, [sys.argv[1]]).fetchnumpy().values()
table = np.array(columns).T
solved = np.linalg.solve(table[:, np.add.outer(range(4), range(4))], table[:, 7:, None])[..., 0]
if sys.argv[2].endswith(".parquet"):
    fits = {"series": keys} | {f"c{k}": np.ascontiguousarray(solved[:, k]) for k in range(4)}
    duckdb.sql("FROM fits").write_parquet(sys.argv[2])
else:
    store(zip(keys.tolist(), *solved.T.tolist(), strict=True))
