"""Load the settings, which say where bulkfit keeps things and how long workers wait."""

from __future__ import annotations

import math
import os
import re
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from bulkfit import system
from bulkfit.errors import StoreError, UsageError

_SECRETS = re.compile(
    r"://[^:/]*:(.+)@|[?&#][\w-]*(?:password|secret|token|sig|credential)[\w-]*=([^&]+)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Settings:
    """The settings, as config/bulkfit.toml describes them. No URL means the embedded service."""

    home: Path
    database_url: str | None = field(default=None, repr=False)
    broker_url: str | None = field(default=None, repr=False)
    data_url: str | None = field(default=None, repr=False)
    lease_seconds: float = 30.0
    task_seconds: float = 3600.0
    shutdown_seconds: float = 10.0

    @classmethod
    def load(cls, config: str | os.PathLike[str] | None = None, **arguments: object) -> Settings:
        """Take each setting from the arguments, the environment, the TOML file or its default."""
        names = [setting.name for setting in fields(cls)]
        values: dict[str, Any] = {
            name: value for name in names if (value := os.environ.get(_variable(name)))
        }
        values |= {name: value for name, value in arguments.items() if value is not None}
        if config_path := config or os.environ.get("BULKFIT_CONFIG"):
            values = _read_file(Path(config_path), names) | values
        elif os.path.isfile(path := _home(values) / "bulkfit.toml"):  # noqa: PTH113 - never raises
            values = _read_file(path, names) | values
        values["home"] = _home(values)
        for name in values.keys() & {"lease_seconds", "task_seconds", "shutdown_seconds"}:
            values[name] = _parse_seconds(name, values[name])
        return cls(**values)

    def environment(self) -> dict[str, str]:
        """Return the variables that give a child process these settings, which `ps` cannot see."""
        values = vars(self) | {"config": os.devnull}
        return {_variable(name): str(value) for name, value in values.items() if value is not None}

    def folder(self, name: str = "") -> Path:
        """Return a private folder under the home, which is created if need be."""
        try:
            self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            (self.home / name).mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise StoreError(
                f"cannot create {self.home / name} ({error.strerror}): "
                "set BULKFIT_HOME to a directory that you can write to"
            ) from None
        return self.home / name

    def redact(self, message: object) -> str:
        """Remove the passwords of these URLs from a message, however a driver has quoted them."""
        text = str(message)
        for url in (self.database_url, self.broker_url, self.data_url):
            for match in _SECRETS.finditer(url or ""):
                secret = match[1] or match[2]
                text = text.replace(match[0], match[0].replace(secret, "***"))
                # An unescaped @ in a password turns its tail into a host name, in drivers' errors.
                variants = {secret, unquote(secret), secret.replace(";", "%3B")}
                for part in (*variants, *secret.split("@")[1:]):
                    text = re.sub(rf"(?<!\w){re.escape(part)}(?!\w)", "***", text) if part else text
        return text


def absolute_path(path: str | os.PathLike[str]) -> Path:
    """Return a path from the settings as an absolute one, with any `~` expanded."""
    try:
        return Path(path).expanduser().absolute()
    except RuntimeError:
        raise UsageError(
            f"cannot expand ~ in {path}, since that user has no home directory: give a full path"
        ) from None


def _home(values: dict[str, Any]) -> Path:
    """Return the home that the settings name, or else the user's default one."""
    if "home" in values:
        return absolute_path(values["home"])
    if (folder := system.user_data_folder()) is None:
        raise UsageError(
            "this user has no home directory in which to keep jobs: set BULKFIT_HOME to a "
            "directory that you can write to, or use `bulkfit fit --no-store`"
        )
    return absolute_path(folder / "bulkfit")


def _variable(name: str) -> str:
    """Return the name of a setting's environment variable."""
    return f"BULKFIT_{name.upper()}"


def _read_file(path: Path, names: list[str]) -> dict[str, Any]:
    """Read a TOML file that may hold the settings with these names."""
    try:
        values = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read the settings in {path}: {error}") from None
    for name, value in values.items():
        if name not in names:
            raise UsageError(f"{path}: {name!r} is no setting; choose from {', '.join(names)}")
        if not name.endswith("_seconds") and not isinstance(value, str):
            raise UsageError(f"{path}: put the value of {name} in quotes")
    return values


def _parse_seconds(name: str, value: Any) -> float:
    """Convert a setting to a positive number of seconds."""
    try:
        seconds = float(value)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise UsageError(f"{_variable(name)} must be a positive number of seconds, not {value!r}")
    return seconds
