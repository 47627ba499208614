"""The polynomial that a job asks for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from bulkfit.errors import UsageError
from bulkfit.spec.checks import one_of, settle, whole

MAX_DEGREE = 30
SOLVERS = ("auto", "normal", "givens")
LOSSES = ("huber", "tukey")


class ModelOptions(TypedDict, total=False):
    degree: int | Literal["auto"] | None
    max_degree: int | None
    solver: Literal["auto", "normal", "givens"] | None
    no_intercept: bool | None
    through: tuple[float, float] | None
    robust: Literal["huber", "tukey"] | None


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
            settle(self, degree=whole("degree", self.degree, 0, MAX_DEGREE, " or auto"))
        settle(self, max_degree=whole("max-degree", self.max_degree, 0, MAX_DEGREE))
        one_of("solver", self.solver, SOLVERS)
        one_of("robust", self.robust, LOSSES, optional=True)
        if self.through is not None:
            settle(self, through=_point(self.through))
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


def _point(value: Any) -> tuple[float, float]:
    try:
        x, y = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        x = y = math.nan
    if not (math.isfinite(x) and math.isfinite(y)):
        raise UsageError(f"--through takes two finite numbers, such as 0,1.5, not {value!r}")
    return x, y
