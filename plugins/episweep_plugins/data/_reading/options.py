"""The options of `data=file`."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from episweep import ConfigError
from episweep_plugins._types import Positive


@dataclass
class FileOptions:
    path: str | None = None
    time: str | list[str] | None = None
    observe: dict[str, str | list[str] | None] = field(default_factory=dict)
    t0: float | str | None = None
    start: float | str | None = None
    end: float | str | None = None
    region_column: str | None = None
    region: str | None = None
    population_column: str | None = None
    populations: dict[str, Positive] | str | None = None
    truth: dict[str, str] = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    time_format: str | None = None
    missing: list[str] = field(default_factory=list)
    duplicates: Literal["error", "sum", "first", "last"] | None = None
    gaps: Literal["missing", "zero", "accumulate"] | None = None
    negative: Literal["missing", "subtract", "zero", "keep", "error"] = "missing"
    interval: Positive | None = None
    dated: Literal["start", "end"] | None = None
    where: dict[str, Any] = field(default_factory=dict, metadata={"added": True})
    line_list: bool = field(default=False, metadata={"added": True})

    @property
    def time_columns(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time or []

    @property
    def filters(self) -> dict[str, list[str]]:
        """The values to keep, per column. A null takes a preset's filter away."""
        return dict(_flattened(self.where, prefix=""))

    @property
    def observed(self) -> dict[str, list[str]]:
        """The columns of each observable. A null takes a preset's observable away."""
        return {
            name: [given] if isinstance(given, str) else given
            for name, given in self.observe.items()
            if given
        }


def _flattened(where: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, list[str]]]:
    """Hydra turns a name with dots, such as age.group, into nested mappings."""
    for name, given in where.items():
        if isinstance(given, Mapping):
            yield from _flattened(given, prefix=f"{prefix}{name}.")
        elif given is not None:
            yield f"{prefix}{name}", list(map(str, given if isinstance(given, list | tuple) else [given]))


def ordinal(setting: str, date: str) -> float:
    try:
        return float(datetime.date.fromisoformat(date).toordinal())
    except ValueError:
        raise ConfigError(
            f"data.{setting}={date} is not a date. Write it as 2020-03-23 or 2020-W13."
        ) from None
