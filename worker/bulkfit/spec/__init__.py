"""What a job asks for: the model to fit, and how to read its files.

A spec is stored with its job as JSON. A field may be added, with a default that keeps the old
meaning, but never renamed or removed: queued jobs outlive the release that accepted them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from bulkfit.errors import UsageError
from bulkfit.spec.model import Model, ModelKeywords
from bulkfit.spec.read_options import ReadKeywords, ReadOptions

__all__ = ["JobKeywords", "Model", "ReadOptions", "Spec"]


class JobKeywords(ModelKeywords, ReadKeywords, total=False):
    """The fit options of the command line, with underscores. None means the default."""


@dataclass(frozen=True)
class Spec:
    model: Model
    read_options: ReadOptions

    def __post_init__(self) -> None:
        self.model.check_weighting(
            weight=self.read_options.weight is not None, sigma=self.read_options.sigma is not None
        )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Spec:
        """Build a spec from users' options, in which None means the default."""
        for_model = {field.name for field in fields(Model)}
        known = for_model | {field.name for field in fields(ReadOptions)}
        if unknown := sorted(options.keys() - known):
            raise UsageError(
                f"unknown option {unknown[0]!r}; choose from {', '.join(sorted(known))}"
            )
        given = {name: value for name, value in options.items() if value is not None}
        return cls(
            Model.of(**{name: given[name] for name in given.keys() & for_model}),
            ReadOptions(**{name: given[name] for name in given.keys() - for_model}),
        )

    @classmethod
    def stored(cls, options: Mapping[str, Any]) -> Spec:
        """Build a spec from what `options` gave in any release. The first knew only BIC."""
        return cls.of({"criterion": "bic" if options.get("degree") == "auto" else None, **options})

    def options(self) -> dict[str, Any]:
        """The options that `of` turns back into this spec."""
        options = asdict(self.model) | asdict(self.read_options)
        if self.model.degree != "auto":
            del options["max_degree"], options["criterion"]
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in options.items()
            if value is not None and value != ()
        }
