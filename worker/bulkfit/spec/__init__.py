"""What a job asks for: the model to fit, and how to read its files.

A spec is stored with its job as JSON, and a queued job can outlive the release that accepted it.
So an option may be added, with a default that keeps the old meaning, but never renamed or removed.
The Python API's keyword for each option is declared and documented in `bulkfit.api.keywords`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from bulkfit.errors import UsageError
from bulkfit.spec.model import Model
from bulkfit.spec.read_options import ReadOptions

__all__ = ["Model", "ReadOptions", "Spec"]

_MODEL_OPTIONS = frozenset(field.name for field in fields(Model))
_ALL_OPTIONS = _MODEL_OPTIONS | {field.name for field in fields(ReadOptions)}

# The options that are stored as a JSON list, and as a JSON boolean. Any other is a single value.
_LIST_OPTIONS = ("y", "by", "missing", "through", "x_range")
_BOOLEAN_OPTIONS = ("no_intercept", "ignore_flags", "combine")


@dataclass(frozen=True)
class Spec:
    """All the options of a job, checked against each other."""

    model: Model
    read_options: ReadOptions

    def __post_init__(self) -> None:
        """Check that the columns of weights suit the model."""
        self.model.check_weighting(
            weight=self.read_options.weight is not None, sigma=self.read_options.sigma is not None
        )

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Spec:
        """Build a spec from a user's options, in which None means the default."""
        if unknown := sorted(options.keys() - _ALL_OPTIONS):
            raise UsageError(
                f"unknown option {unknown[0]!r}; choose from {', '.join(sorted(_ALL_OPTIONS))}"
            )
        values = {name: value for name, value in options.items() if value is not None}
        return cls(
            Model.from_options(**{name: values[name] for name in values.keys() & _MODEL_OPTIONS}),
            ReadOptions(**{name: values[name] for name in values.keys() - _MODEL_OPTIONS}),
        )

    @classmethod
    def from_stored(cls, options: Mapping[str, Any]) -> Spec:
        """Build a spec from the options that any release stored with a job.

        They were valid when the job was accepted. So if this release does not know an option or a
        value, a newer release submitted the job, and the UsageError says so and names the option.
        """
        # The first release stored no criterion, and always chose the degree by plain BIC.
        defaults = {"criterion": "bic"} if options.get("degree") == "auto" else {}
        try:
            for name, value in options.items():
                _check_stored_option(name, value)
            return cls.from_options({**defaults, **options})
        except UsageError as error:
            raise UsageError(
                f"this job was submitted by a newer bulkfit ({error}): upgrade bulkfit here"
            ) from None

    def to_stored(self) -> dict[str, Any]:
        """Return the options in the form that is stored as JSON. Unset options are left out."""
        options = asdict(self.model) | asdict(self.read_options)
        if self.model.degree != "auto":
            del options["max_degree"], options["criterion"]
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in options.items()
            if value is not None and value != ()
        }


def _check_stored_option(name: str, value: object) -> None:
    """Refuse a stored option that is unknown, or whose JSON type this release never writes.

    The checks on a user's options would coerce such a value, and so change the job's meaning.
    """
    if name not in _ALL_OPTIONS:
        raise UsageError(f"the option {name!r} is unknown")
    if name in _BOOLEAN_OPTIONS:
        is_known = isinstance(value, bool | None)
    else:
        items = value if name in _LIST_OPTIONS and isinstance(value, list) else [value]
        is_known = not any(isinstance(item, list | dict) for item in items)
    if not is_known:
        raise UsageError(f"the option {name!r} has the unknown value {value!r}")
