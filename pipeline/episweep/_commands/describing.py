"""`episweep read` before the settings say what to read: what the source holds, and the next command."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from episweep._config.compose import Composer
from episweep._config.overrides import as_value, key_of, parse
from episweep._errors import ConfigError
from episweep._runner.cell import Cell
from episweep._text import printable


def print_description(composer: Composer, overrides: Sequence[str], config_dir: str | None) -> bool:
    """False if the data generator has nothing to describe, as its options are complete."""
    configs, _ = composer.cells(overrides, multirun=False)
    description = Cell(configs[0]).generator.describe()
    if description is None:
        return False
    lines, changes = description
    added = list(_overrides("data", changes))
    kept = [typed for typed in overrides if key_of(typed) not in map(key_of, added)]
    folder = ["--config-dir", config_dir] if config_dir else []
    command = shlex.join(["episweep", "read", *folder, *kept, *added])
    next_step = ["", "To see the series, run:", command] if changes else []
    for line in [*lines, *next_step]:
        print(one_line(line))
    return True


def one_line(text: str) -> str:
    return printable(text).replace("\n", r"\n")


def _overrides(key: str, value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, entry in value.items():
            yield from _overrides(f"{key}.{name}", entry)
    elif isinstance(value, bool):
        yield f"{key}={str(value).lower()}"
    else:
        plain = f"{key}=[{','.join(map(str, value))}]" if isinstance(value, list) else f"{key}={value}"
        yield plain if _stands_for(plain, value) else f"{key}={as_value(value)}"


def _stands_for(typed: str, value: Any) -> bool:
    try:
        return "${" not in typed and bool(parse(typed).value() == value)
    except ConfigError:
        return False
