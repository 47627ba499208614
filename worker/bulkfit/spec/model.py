"""The options that say which polynomial to fit and how, with their checks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

from bulkfit.errors import UsageError
from bulkfit.spec.checks import (
    check_choice,
    parse_finite_float,
    parse_int,
    parse_ranges,
    set_fields,
)

SolverName = Literal["auto", "normal", "givens"]
CriterionName = Literal["bicc", "bic"]
TransformName = Literal["log", "log10", "reciprocal", "sqrt"]
RangeLike = str | tuple[Any, Any]  # a range: "LOW..HIGH", or its two ends with None for an open one

MAX_DEGREE = 30
SOLVERS: tuple[str, ...] = get_args(SolverName)
CRITERIA: tuple[str, ...] = get_args(CriterionName)
TRANSFORMS: tuple[str, ...] = get_args(TransformName)
WEIGHT_FORMULAS = ("1/x", "1/x^2", "1/y", "1/y^2")
# The robust methods, each with the default of its tuning constant.
DEFAULT_TUNING = {"huber": 1.345, "tukey": 4.685, "clip": 3.0, "baseline": 1.0}


@dataclass(frozen=True)
class Model:
    """The polynomial to fit, and the method that finds it. The field names are stored."""

    degree: int | Literal["auto"] = 1
    max_degree: int = 8  # the highest degree that "auto" tries
    solver: str = "auto"
    through: tuple[float, float] | None = None  # a point on the curve, in the units of the data
    robust: str | None = None  # a key of DEFAULT_TUNING, or None for plain least squares
    tuning: float | None = None  # None means the robust method's default
    criterion: str = "bicc"  # what degree "auto" minimises
    x_transform: str | None = None
    y_transform: str | None = None
    x_range: tuple[str, ...] = ()  # each is "LOW..HIGH"; with none, all rows are fitted
    weight_formula: str | None = None  # set when --weight is a formula and names no column
    # Set only together with a transform, since the origin of the transformed scale may not be a
    # point in the units of the data. Without a transform, --no-intercept is `through=(0, 0)`.
    no_intercept: bool | None = None

    def __post_init__(self) -> None:
        """Normalise and check each option, and then check them against each other."""
        if self.degree != "auto":
            set_fields(self, degree=parse_int("degree", self.degree, 0, MAX_DEGREE, " or auto"))
        set_fields(self, max_degree=parse_int("max-degree", self.max_degree, 0, MAX_DEGREE))
        check_choice("solver", self.solver, SOLVERS)
        check_choice("robust", self.robust, DEFAULT_TUNING, optional=True)
        check_choice("criterion", self.criterion, CRITERIA)
        check_choice("x-transform", self.x_transform, TRANSFORMS, optional=True)
        check_choice("y-transform", self.y_transform, TRANSFORMS, optional=True)
        check_choice("weight", self.weight_formula, WEIGHT_FORMULAS, optional=True)
        set_fields(self, x_range=parse_ranges("x-range", self.x_range))
        if self.tuning is not None:
            set_fields(self, tuning=_parse_tuning(self.tuning, self.robust))
        if self.through is not None:
            x, y = _parse_point(self.through)
            _check_domain(x, self.x_transform)
            _check_domain(y, self.y_transform)
            set_fields(self, through=(x, y))
        if self.highest_degree < self.lowest_degree:
            raise UsageError(
                "degree 0 through a fixed point leaves nothing to fit: use degree 1 or more"
            )
        if self.robust and self.degree == "auto":
            raise UsageError(
                "--degree auto compares least-squares likelihoods, which a --robust fit does not "
                "have: give the degree as a number"
            )

    @classmethod
    def from_options(cls, *, no_intercept: bool = False, **options: Any) -> Model:
        """Build a model from a user's options, in which None means the default."""
        values = {name: value for name, value in options.items() if value is not None}
        if no_intercept:
            if "through" in values:
                raise UsageError("--no-intercept means --through 0,0: give only one of the two")
            is_transformed = "x_transform" in values or "y_transform" in values
            values |= {"no_intercept": True} if is_transformed else {"through": (0.0, 0.0)}
        for name, flag in (("max_degree", "--max-degree"), ("criterion", "--criterion")):
            if name in values and values.get("degree") != "auto":
                raise UsageError(f"{flag} is for --degree auto: add that, or leave it out")
        return cls(**values)

    @property
    def highest_degree(self) -> int:
        """The highest degree that a fit can have."""
        return self.max_degree if self.degree == "auto" else self.degree

    @property
    def lowest_degree(self) -> int:
        """The lowest degree that a fit can have: 1 if a fixed point replaces one coefficient."""
        return 1 if self.through or self.no_intercept else 0

    @property
    def tuning_constant(self) -> float:
        """The tuning constant in effect. Only a robust model has one."""
        return DEFAULT_TUNING[str(self.robust)] if self.tuning is None else self.tuning

    def check_weighting(self, *, weight: bool, sigma: bool) -> None:
        """Refuse sigmas together with weights or a robust fit.

        `weight` and `sigma` say whether the data comes with each.
        """
        if (weight or self.weight_formula) and sigma:
            raise UsageError("--weight and --sigma both set the weights: give only one of the two")
        if sigma and self.robust:
            raise UsageError(
                "--robust estimates the scale of the noise, which --sigma declares as known: "
                "pass 1/sigma² as --weight instead"
            )


def _parse_tuning(value: Any, robust: str | None) -> float:
    """Return the tuning constant as a float. It must be positive, or zero for a baseline."""
    if robust is None:
        raise UsageError("--tuning is the constant of a --robust fit: add that, or leave it out")
    constant = parse_finite_float(value)
    if constant is None or constant < 0 or (constant == 0 and robust != "baseline"):
        raise UsageError(f"--tuning must be a positive number, not {value!r}")
    return constant


def _parse_point(value: Any) -> tuple[float, float]:
    """Return the point of --through, which is given as a pair or as the text ``X,Y``."""
    try:
        x, y = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        x = y = math.nan
    if not (math.isfinite(x) and math.isfinite(y)):
        raise UsageError(f"--through takes two finite numbers, such as 0,1.5, not {value!r}")
    return x, y


def _check_domain(coordinate: float, transform: str | None) -> None:
    """Refuse a coordinate of --through that lies outside the domain of its axis' transform."""
    if transform is None:
        return
    if transform == "reciprocal":
        is_inside = coordinate != 0
    elif transform == "sqrt":
        is_inside = coordinate >= 0
    else:
        is_inside = coordinate > 0
    if not is_inside:
        raise UsageError(
            f"--through is in the units of the data, and {coordinate} has no {transform}: "
            "choose another point, or --no-intercept for the fitted scale's origin"
        )
