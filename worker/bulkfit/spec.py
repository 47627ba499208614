"""What a job asks for: the model to fit, and how to read its files.

A spec is stored with its job as JSON. A field may be added, with a default that keeps the old
meaning, but never renamed or removed: queued jobs outlive the release that accepted them.
"""

from __future__ import annotations

import codecs
import math
import operator
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from bulkfit.errors import UsageError

MAX_DEGREE = 30
SOLVERS = ("auto", "normal", "givens")
LOSSES = ("huber", "tukey")
LAYOUTS = ("long", "columns", "rows")
INPUT_FORMATS = ("text", "jsonl", "parquet", "arrow", "xlsx")
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_IN = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "y": 31_557_600}
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}


@dataclass(frozen=True)
class Model:
    """The polynomial to fit, and the way to find it."""

    degree: int | Literal["auto"] = 1
    max_degree: int = 8
    solver: str = "auto"
    through: tuple[float, float] | None = None
    robust: str | None = None

    def __post_init__(self) -> None:
        if self.degree != "auto":
            _settle(self, degree=_whole("degree", self.degree, 0, MAX_DEGREE, " or auto"))
        _settle(self, max_degree=_whole("max-degree", self.max_degree, 0, MAX_DEGREE))
        _one_of("solver", self.solver, SOLVERS)
        _one_of("robust", self.robust, LOSSES, optional=True)
        if self.through is not None:
            _settle(self, through=_point(self.through))
            if self.top_degree == 0:
                raise UsageError(
                    "degree 0 through a fixed point leaves nothing to fit: use degree 1 or more"
                )
        if self.robust and self.degree == "auto":
            raise UsageError(
                "--degree auto compares least-squares likelihoods, which a --robust fit does not "
                "have: give the degree as a number"
            )

    @classmethod
    def of(cls, *, no_intercept: bool = False, **options: Any) -> Model:
        """Build a model from users' options, in which None means the default."""
        given = {name: value for name, value in options.items() if value is not None}
        if no_intercept:
            if "through" in given:
                raise UsageError("--no-intercept means --through 0,0: give only one of the two")
            given["through"] = (0.0, 0.0)
        if "max_degree" in given and given.get("degree") != "auto":
            raise UsageError("--max-degree bounds --degree auto: add that, or leave it out")
        return cls(**given)

    @property
    def top_degree(self) -> int:
        return self.max_degree if self.degree == "auto" else self.degree

    @property
    def lowest_degree(self) -> int:
        """A fixed point takes the place of one coefficient."""
        return 0 if self.through is None else 1

    def check_weighting(self, *, weight: bool, sigma: bool) -> None:
        if weight and sigma:
            raise UsageError("--weight and --sigma both set the weights: give only one of the two")
        if sigma and self.robust:
            raise UsageError(
                "--robust estimates the scale of the noise, which --sigma declares as known: "
                "pass 1/sigma² as --weight instead"
            )


@dataclass(frozen=True)
class Reading:
    """Which cells of a file make up the series. None leaves a choice to be guessed."""

    x: str | None = None
    y: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    weight: str | None = None
    sigma: str | None = None
    layout: str = "long"
    missing: tuple[str, ...] = ()
    time_unit: str | None = None
    time_origin: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    input_format: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    comment: str | None = None
    header_line: int | None = None
    data_line: int | None = None
    footer_lines: int | None = None

    def __post_init__(self) -> None:
        _settle(self, y=texts(self.y), by=texts(self.by), missing=texts(self.missing))
        for name in ("x", "weight", "sigma", "sheet", "time_origin"):
            if getattr(self, name) is not None:
                _settle(self, **{name: str(getattr(self, name))})
        for name, least in (("header_line", 0), ("data_line", 1), ("footer_lines", 0)):
            if (value := getattr(self, name)) is not None:
                most = 100 if name == "footer_lines" else 10_000
                _settle(self, **{name: _whole(name.replace("_", "-"), value, least, most)})
        _one_of("layout", self.layout, LAYOUTS)
        _one_of("time-unit", self.time_unit, SECONDS_IN, optional=True)
        _one_of("date-order", self.date_order, DATE_ORDERS, optional=True)
        _one_of("input-format", self.input_format, INPUT_FORMATS, optional=True)
        _one_of("decimal", self.decimal, (".", ","), optional=True)
        if self.delimiter is not None:
            _settle(self, delimiter=_delimiter(self.delimiter))
        if self.encoding is not None:
            _settle(self, encoding=_encoding(self.encoding))
        if self.data_line and self.data_line <= (self.header_line or 0):
            raise UsageError("--data-line must lie below --header-line")
        if self.layout == "rows" and (self.x or self.y or self.weight or self.sigma):
            raise UsageError(
                "with --layout rows the headers are x and the cells are y: "
                "leave out --x, --y, --weight and --sigma"
            )


@dataclass(frozen=True)
class Spec:
    model: Model
    reading: Reading

    def __post_init__(self) -> None:
        self.model.check_weighting(
            weight=self.reading.weight is not None, sigma=self.reading.sigma is not None
        )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Spec:
        """Build a spec from users' options, in which None means the default."""
        for_model = {field.name for field in fields(Model)} | {"no_intercept"}
        known = for_model | {field.name for field in fields(Reading)}
        if unknown := sorted(options.keys() - known):
            raise UsageError(
                f"unknown option {unknown[0]!r}; choose from {', '.join(sorted(known))}"
            )
        given = {name: value for name, value in options.items() if value is not None}
        return cls(
            Model.of(**{name: given[name] for name in given.keys() & for_model}),
            Reading(**{name: given[name] for name in given.keys() - for_model}),
        )

    def options(self) -> dict[str, Any]:
        """The options that `of` turns back into this spec."""
        options = asdict(self.model) | asdict(self.reading)
        if self.model.degree != "auto":
            del options["max_degree"]
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in options.items()
            if value is not None and value != ()
        }


def _settle(frozen: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _whole(option: str, value: Any, least: int, most: int, otherwise: str = "") -> int:
    try:
        number = int(value) if isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        number = least - 1
    if not least <= number <= most or isinstance(value, bool):
        raise UsageError(
            f"--{option} must be a whole number from {least} to {most}{otherwise}, not {value!r}"
        )
    return number


def _one_of(option: str, value: object, choices: Collection[str], optional: bool = False) -> None:
    if value not in tuple(choices) and not (optional and value is None):
        raise UsageError(f"--{option} must be one of {' '.join(choices)}, not {value!r}")


def texts(values: object) -> tuple[str, ...]:
    """An option that repeats may be given as one value or as several."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return (str(values),)


def _point(value: Any) -> tuple[float, float]:
    try:
        x, y = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        x = y = math.nan
    if not (math.isfinite(x) and math.isfinite(y)):
        raise UsageError(f"--through takes two finite numbers, such as 0,1.5, not {value!r}")
    return x, y


def _delimiter(value: str) -> str:
    mark = "\t" if value == r"\t" else DELIMITERS.get(value, value)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise UsageError(
            f"--delimiter must be one ASCII mark or one of {' '.join(DELIMITERS)}, not {value!r}"
        )
    return mark


def _encoding(value: str) -> str:
    try:
        "".encode(value)
        return codecs.lookup(value).name
    except LookupError:
        raise UsageError(
            f"--encoding {value!r} is unknown: use a name such as utf-8, utf-16, cp1252 or cp932"
        ) from None
