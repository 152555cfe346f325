"""manifest.json: what a study consists of."""

import dataclasses
import json
import shlex
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from episweep._errors import ConfigError
from episweep._files import replacing
from episweep._secrets import redacted, redacted_command

FORMAT_VERSION = 1
_REQUIRED = {"format_version", "study", "name", "commands", "tracking", "cells"}


@dataclass
class Manifest:
    """tracking: the `experiment`, and the store's `uri`, or where that holds a secret its `redacted` form.
        `beside` is the path from the folder to an SQLite store, by which it is found after a move.
    files: the figures that episweep wrote beside the tables. None where they were not recorded.
    gathered: whether the tables hold all finished cells. False while a command runs, and after a kill.
    tuning: what the last Optuna sweep found, in words.
    about: what the study's preset says of it, with `changed`, the settings that commands have overruled.
    """

    format_version: int = FORMAT_VERSION
    study: str = field(default_factory=lambda: uuid.uuid4().hex)
    name: str = "episweep"
    commands: list[str] = field(default_factory=list)
    tracking: dict[str, str | None] = field(default_factory=dict)
    cells: list[str] = field(default_factory=list)
    files: list[str] | None = field(default_factory=list)
    gathered: bool = True
    tuning: str = ""
    about: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            if stored["format_version"] > FORMAT_VERSION:
                raise ConfigError(
                    f"{path.parent} has format version {stored['format_version']}. Upgrade episweep."
                )
            optional = {"files": stored.get("files"), "gathered": stored.get("gathered", True)}
            manifest = cls(**{key: stored[key] for key in _REQUIRED}, **optional)
            manifest.tuning = str(stored.get("tuning", ""))
            manifest.about = dict(stored.get("about") or {})
            # The first release let some secrets through.
            manifest.commands = [redacted_command(shlex.split(command)) for command in manifest.commands]
        except (OSError, ValueError, TypeError, KeyError):
            raise ConfigError(
                f"{path.parent} has no readable manifest.json. Name the output folder of a run."
            ) from None
        if uri := manifest.tracking.get("uri"):
            manifest.tracking |= address_entries(uri)
        return manifest

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            json.dump(dataclasses.asdict(self), file, indent=1, ensure_ascii=False)


def address_entries(uri: str) -> dict[str, str | None]:
    """An output folder gets passed around, so it keeps no address that holds a secret."""
    return {"uri": uri} if redacted(uri) == uri else {"uri": None, "redacted": redacted(uri)}
