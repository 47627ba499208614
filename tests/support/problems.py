"""Generate seeded least-squares problems of the kinds on which solvers lose accuracy."""

import numpy as np

# Each takes a random generator and a length, and returns x.
X_KINDS = {
    "uniform": lambda rng, n: rng.uniform(-1, 1, n),
    "years": lambda rng, n: 1960.0 + np.arange(n),
    "unix": lambda rng, n: 1.7e9 + np.cumsum(rng.integers(1, 600, n)),
    "log-spaced": lambda rng, n: np.logspace(-3, rng.integers(1, 7), n),
    "clustered": lambda rng, n: np.append(rng.normal(1, 10.0 ** -rng.integers(1, 5), n - 1), 50),
    "repeated": lambda rng, n: 0.1 * (np.arange(n) % 11),
    "huge": lambda rng, n: rng.uniform(1, 2, n) * 1e60,
    "tiny": lambda rng, n: rng.uniform(-1, 2, n) * 1e-60,
}


def make_problem(kind, seed):
    """Return x, y and the options of a random fit, whose x is of one of the `X_KINDS`."""
    rng = np.random.default_rng([seed, list(X_KINDS).index(kind)])
    degree = int(rng.integers(0, 4 if kind in ("huge", "tiny") else 8))
    n = degree + int(rng.integers(2, 30))
    x = X_KINDS[kind](rng, n)
    t = (x - x.mean()) / np.ptp(x)
    y = np.polynomial.polynomial.polyval(t, rng.normal(size=rng.integers(1, degree + 2)))
    y = (y + rng.choice([0, 1e-9, 0.1]) * rng.normal(size=n)) * rng.choice([1, 1, 1e60, 1e-60])
    options = {"degree": degree}
    match rng.integers(6):
        case 0:
            options["weight"] = 10.0 ** rng.uniform(-12, 12, n)
        case 1:
            options["sigma"] = 10.0 ** rng.uniform(-4, 4, n)
    if degree and rng.random() < 0.25:
        options["through"] = (0.0, 0.0) if rng.random() < 0.5 else (x[0] * 0.99, y[0])
    return x, y, options
