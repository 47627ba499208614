"""Write the made-up files of docs/recipes.md into a folder."""

import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

rng = np.random.default_rng(0)


def stack_series(key: str, series: dict[str, dict]) -> pl.DataFrame:
    """Stack the columns of several series into one table, with their names in the column `key`."""
    return pl.concat(pl.DataFrame({key: name, **columns}) for name, columns in series.items())


def make_assay(conc: np.ndarray, /, **other_columns: object) -> pl.DataFrame:
    """Make the peak areas of two analytes at these concentrations, with 2% of noise."""
    slopes = {"caffeine": 120, "theobromine": 45}
    areas = {
        name: (2 + slope * conc) * rng.normal(1, 0.02, len(conc)) for name, slope in slopes.items()
    }
    return stack_series(
        "analyte", {name: {**other_columns, "area": area} for name, area in areas.items()}
    )


def make_spectra() -> pl.DataFrame:
    """Make four spectra on a curved background. Well n has a peak of height 10n at 1,000."""
    shift = np.arange(100.0, 1800, 2)
    background = 500 * np.exp(-shift / 15 + 100 / 15) + 40 - 20 * (shift / 1800) ** 2
    peak = np.exp(-(((shift - 1000) / 12) ** 2))
    wells = {f"well-{n}": rng.normal(background + 10 * n * peak, 0.1) for n in range(1, 5)}
    return pl.DataFrame({"shift": shift, **wells})


def make_stations() -> pl.DataFrame:
    """Make yearly temperatures. Only stations 1 to 3 warm: by 0.03, 0.06 and 0.09 a year."""
    years = np.arange(40)
    days = [date(1985 + int(year), 7, 1) for year in years]
    readings = {n: rng.normal(9 + 0.03 * n * (n <= 3) * years, 0.3) for n in range(1, 21)}
    return stack_series(
        "station", {f"s{n}": {"date": days, "celsius": celsius} for n, celsius in readings.items()}
    )


def make_logger() -> pl.DataFrame:
    """Make hourly voltages of three probes. Probe b has bad readings at hours 10 and 60."""
    hour = np.arange(100)
    volts = {probe: rng.normal(5 - 1e-4 * hour**2, 0.01) for probe in "abc"}
    volts["b"][[10, 60]] = -99, 4.9
    return stack_series(
        "probe", {probe: {"hour": hour, "volts": values} for probe, values in volts.items()}
    )


def make_growth() -> pl.DataFrame:
    """Make plant heights from 1 April. Growth is fastest after 50 days and ends after 100."""
    day = np.arange(0, 120, 3)
    days = [date(2024, 4, 1) + timedelta(int(n)) for n in day]
    height = 3e-2 * day**2 - 2e-4 * day**3
    return stack_series(
        "plot", {plot: {"date": days, "height": rng.normal(height, 0.3)} for plot in "AB"}
    )


def make_short() -> pl.DataFrame:
    """Make short series of ten points each: a hundred lines and ten parabolas."""
    x = np.linspace(-1, 1, 10)
    shapes = {f"line-{n}": x for n in range(100)} | {f"bent-{n}": x + x**2 for n in range(10)}
    return stack_series(
        "curve", {name: {"x": x, "y": rng.normal(y, 0.05)} for name, y in shapes.items()}
    )


def write_tables(folder: Path) -> None:
    """Write every table as a CSV file in the folder."""
    conc = np.repeat([0.1, 0.5, 2, 10, 50], 3)
    kg = np.geomspace(0.02, 4000, 30)
    minutes = np.arange(60)
    tables = {
        "standards": make_assay(conc, conc=conc),
        "unknowns": make_assay(np.array([0.3, 7, 80]), sample=["001", "002", "003"]),
        "spectra": make_spectra(),
        "stations": make_stations(),
        "logger": make_logger(),
        "growth": make_growth(),
        "animals": pl.DataFrame({"kg": kg, "watts": 3.4 * kg**0.75 * rng.lognormal(0, 0.1, 30)}),
        "decay": pl.DataFrame(
            {"minutes": minutes, "counts": rng.poisson(1e4 * 0.5 ** (minutes / 12))}
        ),
        "short": make_short(),
    }
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv", float_precision=4)


if __name__ == "__main__":
    write_tables(Path(sys.argv[1]))
