"""Follow times of day past midnight, where the clock rolls over from 23:59 to 0:00.

A log with no dates shows a new day only by a jump in its times. A jump of more than half a day,
against the direction in which the rows run, is taken for a rollover. Times that are only minutes
and seconds roll over every hour in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import polars as pl


class Jump(IntEnum):
    """How a time differs from the one before it. A long jump is more than half a cycle."""

    SHORT_BACK = 0
    LONG_BACK = 1
    SHORT_FORWARD = 2
    LONG_FORWARD = 3


def classify_jumps(differences: np.ndarray, cycle: int) -> set[Jump]:
    """Return the kinds of jump among differences of times. These and `cycle` are in seconds."""
    differences = differences[np.abs(differences) > 0]
    codes = np.unique(2 * (differences > 0) + (np.abs(differences) > cycle / 2))
    return set(map(Jump, codes.tolist()))


def infer_direction(jumps: set[Jump]) -> int | None:
    """Return the direction in which the times roll over, from all the jumps of a column.

    The result is 1 if the rows run forwards in time and roll over, -1 if they run backwards and
    do, and 0 if they never roll over. It is None if the rows are in no order, so that rollovers
    cannot be found.
    """
    if Jump.LONG_BACK in jumps and Jump.SHORT_BACK not in jumps:
        return 1
    if jumps == {Jump.SHORT_BACK, Jump.LONG_FORWARD}:
        return -1
    if Jump.SHORT_BACK in jumps and jumps & {Jump.SHORT_FORWARD, Jump.LONG_FORWARD}:
        return None
    return 0


@dataclass
class RolloverCounter:
    """Counts the rollovers of each series, from block to block."""

    cycle: int  # the seconds from one rollover to the next
    direction: int  # 1 if the rows run forwards in time, or -1
    _last_rows: pl.DataFrame | None = None  # the key, time and rollovers of each series so far

    def advance(self, keys: pl.Series, seconds: np.ndarray) -> pl.DataFrame:
        """Take the key and time of each row of the next block, and return a row for each.

        The column `difference` is the seconds since the previous time in the same series. The
        column `rollovers` counts that series' rollovers so far, and is negative if the rows run
        backwards.
        """
        rows = pl.DataFrame({"key": keys, "time": pl.Series(seconds, nan_to_null=True)})
        rows = rows.with_columns(rollovers=pl.lit(0, pl.Int64))
        if self._last_rows is not None:
            rows = pl.concat([self._last_rows, rows])
        time = pl.col("time").forward_fill()
        rows = rows.with_columns(
            time=time.over("key"), difference=time.diff().over("key").fill_null(0)
        )
        rolls_over = self.direction * pl.col("difference") < -self.cycle / 2
        increments = pl.col("rollovers") + rolls_over * self.direction
        rows = rows.with_columns(rollovers=increments.cum_sum().over("key"))
        self._last_rows = rows.drop("difference").unique("key", keep="last")
        return rows.tail(len(keys))
