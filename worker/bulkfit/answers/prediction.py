"""Fitted fits at new points, with confidence and prediction intervals."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from bulkfit.answers import inference
from bulkfit.answers.fitted import Fitted
from bulkfit.errors import UsageError
from bulkfit.ingest import series
from bulkfit.ingest.columns import keys
from bulkfit.ingest.table import File
from bulkfit.ingest.values import dates, origins
from bulkfit.ingest.values.dates import Instants
from bulkfit.spec import Reading, Spec
from bulkfit.spec.query import Query

log = logging.getLogger(__name__)

_INTERVALS = ("ci_low", "ci_high", "pi_low", "pi_high")
_FIELDS = ("source", "series", "time", "x", "y", *_INTERVALS, "extrapolated")
_BATCH = 200_000  # predictions


def predict(
    fitted: Fitted,
    query: Query,
    at: Any,
    points: list[File] | None,
    level: float,
    options: Mapping[str, Any],
) -> Iterator[pl.DataFrame]:
    """There is always a batch, if only an empty one."""
    inference.check_level(level)
    if (at is None) == (points is None):
        raise UsageError("say where to predict: give either --at or --points")
    dated = fitted.rows(replace(query, limit=1), ["time_unit"])["time_unit"].count() > 0
    reading = _reading(fitted, dated, options)
    if points is not None:
        yield from _at_points(fitted, query, points, level, reading)
        return
    x = _given(at, reading, dated)
    count = np.shape(x)[-1]
    for batch in fitted.batches(query, [*fitted.kept, "curve"]):
        for rows in batch.iter_slices(max(1, _BATCH // max(count, 1))) if len(batch) else [batch]:
            which, point = np.divmod(np.arange(len(rows) * count), max(count, 1))
            yield Predictor.of(fitted, rows, level).table(which, _take(x, point))


def _given(at: Any, reading: Reading, dated: bool) -> np.ndarray | Instants:
    values = [at] if np.ndim(at) == 0 else list(at)
    if dated:
        found = [dates.instant(str(value), reading, "--at") for value in values]
        return Instants(*np.array(found).reshape(-1, 2).T)
    numbers = []
    for value in values:
        try:
            numbers.append(float(value))
        except (TypeError, ValueError):
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            raise UsageError(f"--at {value!r} is not a finite number, as this job's x is")
    return np.array(numbers)


def _take(x: np.ndarray | Instants, rows: np.ndarray) -> np.ndarray | Instants:
    return Instants(x.seconds[rows], x.nanos[rows]) if isinstance(x, Instants) else x[rows]


def _reading(fitted: Fitted, dated: bool, options: Mapping[str, Any]) -> Reading:
    """What the job's cells meant still holds. How its files were laid out need not."""
    job = fitted.spec.reading
    inherited = {
        "x": next(iter(fitted.keeper.columns["x"]), None),
        "by": fitted.keeper.columns["by"],
        "time_unit": "d" if dated else None,
        **{
            name: getattr(job, name)
            for name in ("missing", "timezone", "date_order", "date_format")
        },
    }
    given = {name: value for name, value in options.items() if value not in (None, ())}
    reading = Spec.of(inherited | given).reading
    if len(reading.by) != len(fitted.keeper.columns["by"]):
        raise UsageError(
            f"the job has {len(fitted.keeper.columns['by'])} key columns: give as many --by"
        )
    return reading


def _at_points(
    fitted: Fitted, query: Query, points: list[File], level: float, reading: Reading
) -> Iterator[pl.DataFrame]:
    rows = fitted.rows(query, [*fitted.kept, "curve"])
    predictor = Predictor.of(fitted, rows, level)
    known = pl.DataFrame(
        {"label": keys.label(fitted.labels.keys(rows)) if reading.by else rows["series"]}
    )
    known = known.with_row_index("fit")
    yield predictor.table(np.zeros(0, int), _given([], reading, reading.time_unit is not None))
    unmatched = 0
    with fitted.keeper.scratch():
        for file in points:
            for labels, x in series.probes(file, reading):
                if labels is None:
                    count = np.shape(x)[-1] * len(rows)
                    for first in range(0, count, _BATCH):
                        point, which = np.divmod(
                            np.arange(first, min(first + _BATCH, count)), len(rows)
                        )
                        yield predictor.table(which, _take(x, point))
                    continue
                pairs = labels.to_frame("label").with_row_index("point")
                how: Any = "inner" if query.series else "left"
                pairs = pairs.join(known, "label", how, maintain_order="left_right")
                unmatched += pairs["fit"].null_count()
                which = pairs["fit"].cast(pl.Int64).fill_null(-1).to_numpy()
                table = predictor.table(which, _take(x, pairs["point"].to_numpy()))
                yield table.with_columns(pl.col("series").fill_null(pairs["label"]))
    if unmatched:
        log.warning(
            "%d points have a key that the job has no series for: their y is empty", unmatched
        )


@dataclass(frozen=True)
class Predictor:
    """Evaluates some rows of fits. The index -1 stands for no fit at all."""

    fitted: Fitted
    rows: pl.DataFrame
    reach: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, rows: pl.DataFrame, level: float) -> Predictor:
        rows = pl.concat([rows, rows.clear(1)])
        return cls(fitted, rows, inference.quantiles(rows, fitted.spec, level))

    def band(self, which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of fit ``which[i]`` at ``x[i]``, and its standard error."""
        order = np.argsort(which, kind="stable")
        chosen, starts = np.unique(which[order], return_index=True)
        curves = self.fitted.curves(self.rows[chosen])
        found = np.empty((2, len(x)))
        found[:, order] = curves.at(x[order], np.append(starts, len(x)))
        return found[0], found[1]

    def table(self, which: np.ndarray, at: np.ndarray | Instants) -> pl.DataFrame:
        def per_point(name: str) -> np.ndarray:
            return self.rows[name].to_numpy().take(which)

        columns: dict[str, Any] = {}
        if isinstance(at, Instants):
            columns["time"] = at.iso()
            x = at.since(Instants(*np.array(origins.of(self.rows))[:, which]), self.time_unit)
        else:
            x = at
        y, error = self.band(which, x)
        # A new reading's own sigma is unknown. With --weight it is taken to have weight 1.
        noise = per_point("residual_sd") if self.fitted.spec.reading.sigma is None else np.nan
        confidence, prediction = self.reach[which] * [error, np.hypot(error, noise)]
        columns |= {"x": x, "y": y, "ci_low": y - confidence, "ci_high": y + confidence}
        columns |= {"pi_low": y - prediction, "pi_high": y + prediction}
        columns["extrapolated"] = (x < per_point("x_min")) | (x > per_point("x_max"))
        table = pl.DataFrame(columns).with_columns(
            pl.when(pl.selectors.float().is_finite()).then(pl.selectors.float()),
            extrapolated=pl.when(pl.col("y").is_finite()).then("extrapolated"),
        )
        names = self.rows.select("source", "series", "keys")[which]
        labels = [names["source"], names["series"], *self.fitted.labels.key_columns(names, _FIELDS)]
        return pl.DataFrame([*labels, *table])

    @property
    def time_unit(self) -> str:
        return self.fitted.spec.reading.time_unit or "d"
