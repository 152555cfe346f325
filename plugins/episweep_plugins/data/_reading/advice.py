"""Errors that know which settings are likely to mend them."""

from collections.abc import Mapping, Sequence
from typing import Any

from episweep import ConfigError

_MOST_LISTED = 8


class Unsettled(ConfigError):
    """The file can be read in several ways. `likely` holds the likeliest options, and `why` the reason."""

    def __init__(self, message: str, likely: Mapping[str, Any] | None = None, why: str = "") -> None:
        super().__init__(message)
        self.likely, self.why = likely or {}, why


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    shown = ", ".join(name or "(blank)" for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
