"""Writes exported files, over none but those that an earlier export left unchanged."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from episweep._errors import ConfigError
from episweep._files import digest, replacing
from episweep._results.folder import Folder


def write_export(folder: Folder, to: Path, files: Mapping[str, bytes]) -> None:
    """Nothing is written if a file is in the way. What the last export there wrote besides is removed."""
    try:
        exports = json.loads(folder.exported.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        exports = {}
    place = os.path.relpath(to.absolute(), folder.path)
    earlier = {
        name
        for name, content in exports.get(place, {}).items()
        if name == Path(name).name and (to / name).is_file() and digest((to / name).read_bytes()) == content
    }
    for name, content in files.items():
        path = to / name
        if (
            os.path.lexists(path)
            and name not in earlier
            and not (path.is_file() and path.read_bytes() == content)
        ):
            raise ConfigError(f"{path} exists, and differs. Remove it, or choose another folder with --to.")
    to.mkdir(parents=True, exist_ok=True)
    for name in earlier - files.keys():
        (to / name).unlink()
    for name, content in files.items():
        (to / name).write_bytes(content)
    folder.exported.parent.mkdir(exist_ok=True)
    with replacing(folder.exported) as file:
        json.dump(exports | {place: {name: digest(content) for name, content in files.items()}}, file)
