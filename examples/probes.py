"""Write made-up calibration runs of 5,000 temperature probes, a few of them faulty.

python examples/probes.py probes.csv
"""

import sys

import numpy as np
import polars as pl

PROBES, READINGS = 5000, 40


def make_readings() -> pl.DataFrame:
    """Make a table of probe, celsius and millivolts, with a parabola for each probe."""
    rng = np.random.default_rng(7)
    celsius = np.linspace(-20, 120, READINGS) + rng.normal(0, 0.4, (PROBES, READINGS))
    offset, gain, bend = rng.normal([500, 10, -0.02], [8, 0.2, 0.002], (PROBES, 3)).T[:, :, None]
    millivolts = offset + gain * celsius + bend * celsius**2 + rng.normal(0, 2, celsius.shape)

    millivolts[7::900] += rng.normal(0, 70, millivolts[7::900].shape)  # noisy
    millivolts[120::1300, 25] -= 600  # one spike
    millivolts[300::1700, 28:] = millivolts[300::1700, 14:15]  # stuck
    millivolts[451::2500, 2:] = np.nan  # unplugged
    celsius[999] = 21  # the bath never heated

    probe = np.repeat([f"probe-{number:04}" for number in range(PROBES)], READINGS)
    columns = {"probe": probe, "celsius": celsius.ravel(), "millivolts": millivolts.ravel()}
    return pl.DataFrame(columns, nan_to_null=True)


if __name__ == "__main__":
    make_readings().write_csv(sys.argv[1], float_precision=2)
