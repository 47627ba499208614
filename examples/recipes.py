"""Write the made-up files of docs/recipes.md into a folder."""

import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

rng = np.random.default_rng(0)


def stacked(key: str, series: dict[str, dict]) -> pl.DataFrame:
    return pl.concat(pl.DataFrame({key: name, **columns}) for name, columns in series.items())


def assay(conc: np.ndarray, /, **more: object) -> pl.DataFrame:
    """Two analytes, with 2% of noise."""
    slopes = {"caffeine": 120, "theobromine": 45}
    areas = {name: (2 + it * conc) * rng.normal(1, 0.02, len(conc)) for name, it in slopes.items()}
    return stacked("analyte", {name: {**more, "area": it} for name, it in areas.items()})


def spectra() -> pl.DataFrame:
    """Well n has a peak of height 10n at 1,000."""
    shift = np.arange(100.0, 1800, 2)
    background = 500 * np.exp(-shift / 15 + 100 / 15) + 40 - 20 * (shift / 1800) ** 2
    peak = np.exp(-(((shift - 1000) / 12) ** 2))
    wells = {f"well-{n}": rng.normal(background + 10 * n * peak, 0.1) for n in range(1, 5)}
    return pl.DataFrame({"shift": shift, **wells})


def stations() -> pl.DataFrame:
    """Stations 1 to 3 warm by 0.03, 0.06 and 0.09 degrees a year, and the others not at all."""
    years = np.arange(40)
    days = [date(1985 + int(year), 7, 1) for year in years]
    readings = {n: rng.normal(9 + 0.03 * n * (n <= 3) * years, 0.3) for n in range(1, 21)}
    return stacked(
        "station", {f"s{n}": {"date": days, "celsius": it} for n, it in readings.items()}
    )


def logger() -> pl.DataFrame:
    """Probe b has two bad readings, at hours 10 and 60."""
    hour = np.arange(100)
    volts = {probe: rng.normal(5 - 1e-4 * hour**2, 0.01) for probe in "abc"}
    volts["b"][[10, 60]] = -99, 4.9
    return stacked("probe", {probe: {"hour": hour, "volts": it} for probe, it in volts.items()})


def growth() -> pl.DataFrame:
    """From 1 April, growth is fastest after 50 days and ends after 100."""
    day = np.arange(0, 120, 3)
    days, height = (
        [date(2024, 4, 1) + timedelta(int(n)) for n in day],
        3e-2 * day**2 - 2e-4 * day**3,
    )
    return stacked("plot", {it: {"date": days, "height": rng.normal(height, 0.3)} for it in "AB"})


def short() -> pl.DataFrame:
    """Ten points each: a hundred lines, and ten parabolas."""
    x = np.linspace(-1, 1, 10)
    shapes = {f"line-{n}": x for n in range(100)} | {f"bent-{n}": x + x**2 for n in range(10)}
    return stacked(
        "curve", {name: {"x": x, "y": rng.normal(y, 0.05)} for name, y in shapes.items()}
    )


def write(folder: Path) -> None:
    conc, kg, minutes = (
        np.repeat([0.1, 0.5, 2, 10, 50], 3),
        np.geomspace(0.02, 4000, 30),
        np.arange(60),
    )
    tables = {
        "standards": assay(conc, conc=conc),
        "unknowns": assay(np.array([0.3, 7, 80]), sample=["001", "002", "003"]),
        "spectra": spectra(),
        "stations": stations(),
        "logger": logger(),
        "growth": growth(),
        "animals": pl.DataFrame({"kg": kg, "watts": 3.4 * kg**0.75 * rng.lognormal(0, 0.1, 30)}),
        "decay": pl.DataFrame(
            {"minutes": minutes, "counts": rng.poisson(1e4 * 0.5 ** (minutes / 12))}
        ),
        "short": short(),
    }
    for name, table in tables.items():
        table.write_csv(folder / f"{name}.csv", float_precision=4)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
