"""Use `fit`, `Fits`, `Fit`, `rolling` and `Rolling`."""

import numpy as np
import pandas as pd
from common import FIT_FIELDS, RESULT_FIELDS, curve, fields, raised, rows

import bulkfit

X = np.arange(9)
Y = np.array([[curve(x, k) for x in range(9)] for k in range(2)])
DAYS = np.datetime64("2024-02-01") + X
NAMES = [
    *("BrokerError", "BulkfitError", "Client", "ConflictError", "Fit", "Fits", "InputError", "Job"),
    *("JobStatus", "NotFoundError", "Rolling", "StoreError", "TableFits", "UsageError"),
    *("WaitTimeoutError", "fit", "fit_table", "fit_xarray", "rolling"),
]


def observe():
    yield "names", [name for name in NAMES if name in bulkfit.__all__ and getattr(bulkfit, name)]
    yield "broker error", issubclass(bulkfit.BrokerError, bulkfit.BulkfitError)
    yield from fits()
    yield from indexing()
    yield from codes_and_curves()
    yield from windows()


def fits():
    calls = {
        "one": bulkfit.fit(X, Y[0], 2),
        "auto": bulkfit.fit(X, Y, degree="auto", max_degree=3, criterion="bicc", threads=2),
        "columns": bulkfit.fit(x=X, y=Y.T, axis=0, weight=1 + X % 2, no_intercept=True),
        "ragged": bulkfit.fit(X, Y[0], degree=2, offsets=[0, 2, 9], solver="givens"),
        "sigma": bulkfit.fit(X, Y[1], sigma=0.5, through=(0, 3)),
        "formula": bulkfit.fit(X, Y[1], weight="1/x", x_range=(None, 7)),
        "transformed": bulkfit.fit(X, Y[1], x_transform="log10", y_transform="reciprocal"),
        "ranges": bulkfit.fit(X, Y[1], x_range=["..2", (5, 7)]),
        "dated": bulkfit.fit(DAYS, Y, time_unit="h", time_origin="2024-01-31"),
        "durations": bulkfit.fit(DAYS - DAYS[0], Y[0]),
        "pandas": bulkfit.fit(pd.Series(X), pd.Series(Y[0])),
        "clip": bulkfit.fit(X, Y[1], 2, robust="clip", tuning=1.2),
    }
    for name, found in calls.items():
        assert isinstance(found, bulkfit.Fits)
        yield f"fit {name}", fields(found, ["shape", *RESULT_FIELDS]) | {"at": found([1, 2.5])}
    yield "at dates", calls["dated"](DAYS[:2])
    yield "frame", rows(calls["ragged"].to_frame())
    yield (
        "flat frame",
        [rows(calls["dated"].to_frame(True)), rows(calls["one"].to_frame(flat=True))],
    )
    # These fits iterate, so their last digits depend on when they stop.
    for loss in ("huber", "tukey", "baseline"):
        found = bulkfit.fit(X, Y[1] + 5 * (X == 4), 2, robust=loss)
        yield f"fit {loss}", [found.status, found.n_downweighted, found.coefficients.round(6)]
    yield "wrong degree", raised(bulkfit.fit, X, Y, degree=-1)


def indexing():
    cube = bulkfit.fit(X, np.stack([Y, Y + 1, 2 * Y]), 2)
    yield "shapes", [len(cube), cube.shape, cube[1:].shape, [part.shape for part in cube]]
    yield "mask", cube[cube.coefficients[..., 1] > 4].coefficients
    fit = cube[2, 1]
    assert isinstance(fit, bulkfit.Fit)
    yield "one fit", fields(fit, FIT_FIELDS)
    yield "its values", [fit(2), fit(x=[1, 2]), fit.to_polynomial()(2.0)]
    texts = [fit.summary(), repr(fit), fit._repr_html_(), repr(cube), cube._repr_html_()]
    yield "texts", ["r2" in text for text in texts]


def codes_and_curves():
    calls = {
        "ok": bulkfit.fit(X, Y[0], solver="normal"),
        "givens": bulkfit.fit(X, Y[0], solver="givens"),
        "too few": bulkfit.fit([1], [1]),
        "one x": bulkfit.fit([1, 1, 1], [1, 2, 3]),
        "negative weight": bulkfit.fit(X, Y[0], weight=X - 1),
        "overflow": bulkfit.fit(X * 1e-200, Y[0], 2),
    }
    for name, found in calls.items():
        yield f"status of {name}", [found.status, found.status_code]
    yield "methods", [calls[name].method_code for name in ("ok", "givens")]
    curves = bulkfit.fit(X, Y, 2).curves
    at, offsets = np.array([1.0, 2.0, 3.0]), np.array([0, 2, 3])
    yield "curves", [curves.terms, curves.words.shape, curves[1:].terms]
    yield "curves at", [curves.at(at, offsets), curves.at(at, offsets, 1)]
    yield "curves each", curves.each(np.array([1, 0, 1]), at)
    yield "curves derived", [curves.derivative().at(at, offsets), curves.polynomial(1)(2.0)]


def windows():
    calls = {
        "positional": bulkfit.rolling(X, Y[0], 5, 2),
        "centred": bulkfit.rolling(
            x=X, y=Y.T, window=5, degree=1, center=True, min_points=3, axis=0, weight=1 + X % 2
        ),
        "ragged": bulkfit.rolling(X, Y[0], span=3, offsets=[0, 4, 9], sigma=0.5),
        "dated": bulkfit.rolling(DAYS, Y[0], span="4d", min_points=3, time_unit="h"),
    }
    names = ["coefficients", "stderr", "n", "rss", "r2", "time_unit"]
    for name, found in calls.items():
        assert isinstance(found, bulkfit.Rolling)
        yield f"rolling {name}", {"len": len(found)} | fields(found, names)
    yield "rolling frame", rows(calls["positional"].to_frame())
    yield "no window", raised(bulkfit.rolling, X, Y)
