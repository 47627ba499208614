"""The polynomial that a job asks for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from bulkfit.errors import UsageError
from bulkfit.spec.checks import number, one_of, settle, spans, whole

MAX_DEGREE = 30
SOLVERS = ("auto", "normal", "givens")
CRITERIA = ("bicc", "bic")
TRANSFORMS = ("log", "log10", "reciprocal", "sqrt")
WEIGHT_FORMULAS = ("1/x", "1/x^2", "1/y", "1/y^2")
# Each way to resist outliers, with its default constant k.
TUNING = {"huber": 1.345, "tukey": 4.685, "clip": 3.0, "baseline": 1.0}

Transform = Literal["log", "log10", "reciprocal", "sqrt"]
Span = str | tuple[Any, Any]  # "LOW..HIGH", or the two ends with None for an open one


class ModelKeywords(TypedDict, total=False):
    degree: int | Literal["auto"] | None
    max_degree: int | None
    solver: Literal["auto", "normal", "givens"] | None
    no_intercept: bool | None
    through: tuple[float, float] | None
    robust: Literal["huber", "tukey", "clip", "baseline"] | None
    tuning: float | None
    criterion: Literal["bicc", "bic"] | None
    x_transform: Transform | None
    y_transform: Transform | None
    x_range: Span | Sequence[Span] | None


@dataclass(frozen=True)
class Model:
    """The polynomial to fit, and the way to find it."""

    degree: int | Literal["auto"] = 1
    max_degree: int = 8
    solver: str = "auto"
    through: tuple[float, float] | None = None
    robust: str | None = None
    tuning: float | None = None
    criterion: str = "bicc"
    x_transform: str | None = None
    y_transform: str | None = None
    x_range: tuple[str, ...] = ()
    weight_formula: str | None = None  # a --weight that names no column
    # Only with a transform, where the origin of the fitted scale is no point to pass `through`.
    no_intercept: bool | None = None

    def __post_init__(self) -> None:
        if self.degree != "auto":
            settle(self, degree=whole("degree", self.degree, 0, MAX_DEGREE, " or auto"))
        settle(self, max_degree=whole("max-degree", self.max_degree, 0, MAX_DEGREE))
        one_of("solver", self.solver, SOLVERS)
        one_of("robust", self.robust, TUNING, optional=True)
        one_of("criterion", self.criterion, CRITERIA)
        one_of("x-transform", self.x_transform, TRANSFORMS, optional=True)
        one_of("y-transform", self.y_transform, TRANSFORMS, optional=True)
        one_of("weight", self.weight_formula, WEIGHT_FORMULAS, optional=True)
        settle(self, x_range=spans("x-range", self.x_range))
        if self.tuning is not None:
            settle(self, tuning=_tuning(self.tuning, self.robust))
        if self.through is not None:
            settle(self, through=_point(self.through))
            for value, name in zip(self.through, (self.x_transform, self.y_transform), strict=True):
                if name and not (
                    value != 0
                    if name == "reciprocal"
                    else value > 0 or (value, name) == (0, "sqrt")
                ):
                    raise UsageError(
                        f"--through is in the units of the data, and {value} has no {name}: "
                        "choose another point, or --no-intercept for the fitted scale's origin"
                    )
        if self.top_degree < self.lowest_degree:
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
            is_transformed = "x_transform" in given or "y_transform" in given
            given |= {"no_intercept": True} if is_transformed else {"through": (0.0, 0.0)}
        for name, flag in (("max_degree", "--max-degree"), ("criterion", "--criterion")):
            if name in given and given.get("degree") != "auto":
                raise UsageError(f"{flag} is for --degree auto: add that, or leave it out")
        return cls(**given)

    @property
    def top_degree(self) -> int:
        return self.max_degree if self.degree == "auto" else self.degree

    @property
    def lowest_degree(self) -> int:
        """A fixed point takes the place of one coefficient."""
        return 1 if self.through or self.no_intercept else 0

    @property
    def k(self) -> float:
        """The constant of a robust fit."""
        return TUNING[str(self.robust)] if self.tuning is None else self.tuning

    def check_weighting(self, *, weight: bool, sigma: bool) -> None:
        if (weight or self.weight_formula) and sigma:
            raise UsageError("--weight and --sigma both set the weights: give only one of the two")
        if sigma and self.robust:
            raise UsageError(
                "--robust estimates the scale of the noise, which --sigma declares as known: "
                "pass 1/sigma² as --weight instead"
            )


def _tuning(value: Any, robust: str | None) -> float:
    if robust is None:
        raise UsageError("--tuning is the constant of a --robust fit: add that, or leave it out")
    k = number(value)
    if k is None or k < 0 or (k == 0 and robust != "baseline"):
        raise UsageError(f"--tuning must be a positive number, not {value!r}")
    return k


def _point(value: Any) -> tuple[float, float]:
    try:
        x, y = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        x = y = math.nan
    if not (math.isfinite(x) and math.isfinite(y)):
        raise UsageError(f"--through takes two finite numbers, such as 0,1.5, not {value!r}")
    return x, y
