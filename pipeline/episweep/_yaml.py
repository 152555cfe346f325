"""Measures a YAML file before anything is built from it: a few aliases can stand for gigabytes."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import yaml

from episweep._errors import ConfigError
from episweep._limits import MAX_CHARACTERS, MAX_NESTING, MAX_VALUES


@dataclass
class _Size:
    values: int = 1
    characters: int = 0
    depth: int = 0


def bounded_yaml(path: Path) -> bytes:
    """The content of a file that is valid YAML and within the limits."""
    with path.open("rb") as file:
        content = file.read(MAX_CHARACTERS + 1)
    if len(content) > MAX_CHARACTERS:
        raise ConfigError(f"'{path}' is larger than the limit of {MAX_CHARACTERS:,} bytes. Check the path.")
    stream = io.BytesIO(content)  # Errors from a stream do not quote the line, which may hold a password.
    stream.name = str(path)
    try:
        _measure(yaml.parse(stream, Loader=yaml.SafeLoader), path)
    except yaml.YAMLError as error:
        raise ConfigError(f"'{path}' is not valid YAML: {' '.join(str(error).split())}") from None
    return content


def _measure(events: Iterable[yaml.Event], path: Path) -> None:
    anchored: dict[str | None, _Size] = {}
    unfinished = [_Size(values=0)]
    for event in events:
        if isinstance(event, yaml.CollectionStartEvent):
            anchored[event.anchor] = _Size(depth=1)
            unfinished.append(anchored[event.anchor])
            _check(_Size(depth=len(unfinished) - 1), path)
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            size = unfinished.pop()
        elif isinstance(event, yaml.ScalarEvent):
            size = anchored[event.anchor] = _Size(characters=len(event.value))
        elif isinstance(event, yaml.AliasEvent):
            size = anchored.get(event.anchor, _Size())  # The loader reports an unknown alias.
            if any(size is outer for outer in unfinished):
                raise ConfigError(f"In '{path}', the alias *{event.anchor} holds itself. Remove it.")
        else:
            continue
        parent = unfinished[-1]
        parent.values += size.values
        parent.characters += size.characters
        parent.depth = max(parent.depth, size.depth + 1)
        _check(_Size(parent.values, parent.characters, size.depth), path)


def _check(size: _Size, path: Path) -> None:
    for amount, limit, unit in (
        (size.values, MAX_VALUES, "keys and values"),
        (size.characters, MAX_CHARACTERS, "characters"),
        (size.depth, MAX_NESTING, "levels of nesting"),
    ):
        if amount > limit:
            raise ConfigError(
                f"'{path}', with any aliases written out, is past the limit of {limit:,} {unit}. Simplify it."
            )
