"""Seeded data, and the exact answers by which every contender's digits are counted."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from tests.support import oracle

SERIES = 200_000
DEGREE = 3
CHECKED = 200  # how many series are compared with their exact fits


@dataclass(frozen=True)
class Ragged:
    """Series of different lengths, stored end to end."""

    x: np.ndarray
    y: np.ndarray
    offsets: np.ndarray  # where each series starts, followed by the end of the last

    def frame(self, first_key: int = 0) -> pl.DataFrame:
        """Return a table of key, x and y, with the keys numbered from `first_key`."""
        lengths = np.diff(self.offsets)
        keys = pl.Series([f"s{first_key + n:07}" for n in range(len(lengths))])
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return pl.DataFrame({"key": keys[rows], "x": self.x, "y": self.y})

    def exact(self) -> list[oracle.Exact]:
        """Return the exact fits of the first series."""
        slices = (slice(*self.offsets[n : n + 2]) for n in range(CHECKED))
        return [oracle.solve(self.x[rows], self.y[rows], DEGREE) for rows in slices]


def many(series: int = SERIES, seed: int = 0) -> Ragged:
    """Generate the workload "Many": noisy cubics of 20 to 80 points, with x from 0 to 100."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(20, 81, series)
    x = rng.uniform(0, 100, lengths.sum()).round(4)
    y = rng.normal(0, 0.5, len(x))
    for power in range(DEGREE + 1):
        y += np.repeat(rng.normal(0, 10, series), lengths) * (x / 100) ** power
    return Ragged(x, y.round(5), np.concatenate([[0], lengths.cumsum()]))


def many_csv(folder: Path) -> Path:
    """Return the path of Many as a CSV file, which is written on first use."""
    path = folder / "many.csv"
    if not path.exists():
        many().frame().write_csv(path)
    return path


def write_csv_dialects(folder: Path) -> dict[str, Path]:
    """Write Many in three other CSV dialects, and return their paths by description."""
    frame, paths = (
        many().frame(),
        [folder / f"{name}.csv" for name in ("times", "quoted", "commas")],
    )
    seconds = (1_700_000_000 + 10_000 * pl.col("x")).round().cast(pl.Int64)
    frame.with_columns(x=pl.from_epoch(seconds)).write_csv(paths[0], datetime_format="%FT%T")
    gaps = frame.with_columns(y=pl.when(pl.int_range(pl.len()) % 100 != 99).then("y"))
    gaps.write_csv(paths[1], quote_style="non_numeric", null_value="NA")
    frame.write_csv(paths[2], separator=";", decimal_comma=True)
    names = ("ISO times as x", "quoted keys and `NA`", "decimal commas")
    return dict(zip(names, paths, strict=True))


def in_order_of_time(series: int, points: int, seed: int = 0) -> pl.DataFrame:
    """Generate a logger's table: a reading of every sensor, then the next of every sensor."""
    rng = np.random.default_rng(seed)
    keys = pl.Series([f"s{n:07}" for n in range(series)])[np.tile(np.arange(series), points)]
    x = np.repeat(np.arange(points) / 100, series)
    y = np.tile(rng.normal(0, 1, series), points) * x + rng.normal(0, 0.5, len(x))
    return pl.DataFrame({"key": keys, "x": x, "y": y.round(5)})


def worst_digits(exact: list[oracle.Exact], coefficients: np.ndarray) -> float:
    """Return the fewest correct digits, from 0 to 16, among the fits that have an exact answer."""
    digits = (fit.digits_of(row) for fit, row in zip(exact, coefficients, strict=False))
    return max(0, min(16, *digits))
