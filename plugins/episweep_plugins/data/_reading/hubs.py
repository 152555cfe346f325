"""A forecast hub's own file of target data, whose columns go by other names than experiment=hub gives."""

import dataclasses
from typing import TypeVar

import numpy as np

from episweep import ConfigError
from episweep_plugins.data._reading.entries import table_of
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.table import Table

Options = TypeVar("Options", bound=FileOptions)
_TIME, _REGION, _VALUE, _VERSION, _TARGET = "date", "location", "value", "as_of", "target"
_OTHER_NAMES = {_TIME: ("target_end_date", "truth_date", "time_idx"), _VALUE: ("observation",)}


def as_in_a_hub(options: Options) -> tuple[Options, list[str]]:
    """The options for this file, and notes. Only those that ask for a hub's usual columns are changed."""
    if (options.time, options.region_column, options.version) != (_TIME, _REGION, _VERSION):
        return options, []
    table = table_of(options)

    def named(usual: str) -> str:
        return next((name for name in (usual, *_OTHER_NAMES[usual]) if table.has(name)), usual)

    changed = dataclasses.replace(
        options,
        time=named(_TIME),
        observe={
            name: named(_VALUE) if given == _VALUE else given for name, given in options.observe.items()
        },
        version=_VERSION if table.has(_VERSION) else None,
        gaps=options.gaps or "missing",  # A hub's row is one period, whatever went before.
    )
    notes = [] if changed.version else ["the file has no column as_of, so a backtest sees the revised values"]
    if table.has(_TARGET) and _TARGET not in options.filters and table.has(named(_VALUE)):
        key = f"targets of {named(_VALUE)}"
        if key not in table.understood:
            table.understood[key] = _targets(table, named(_VALUE))
        chosen, others = table.understood[key]
        if others:
            changed = dataclasses.replace(changed, where={**options.where, _TARGET: chosen})
            notes.append(f"the target '{chosen}' was read, and not '{', '.join(others)}' (data.where.target)")
    return changed, notes


def _targets(table: Table, values: str) -> tuple[str, list[str]]:
    """The only one that counts cases, and the others."""
    targets, numbers = table.columns([table.position(name, "data.observe") for name in (_TARGET, values)])
    is_fraction = np.array([_is_fraction(text) for text in numbers.texts])[numbers.codes]
    names = {name: code for code, name in enumerate(targets.texts) if name}
    counts = [name for name, code in names.items() if not is_fraction[targets.codes == code].any()]
    if len(names) <= 1:
        return "", []
    if len(counts) != 1:
        listed = ", ".join(f"'{name}'" for name in names)
        raise ConfigError(f"'{table.path}' holds the targets {listed}. Choose one with data.where.target.")
    return counts[0], [name for name in names if name != counts[0]]


def _is_fraction(text: str) -> bool:
    try:
        return float(text) % 1 > 0
    except ValueError:
        return False
