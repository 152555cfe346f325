"""A long table with a row for each time and group, as one observable per group."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from episweep import ConfigError, Dataset, Observations, System
from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.assembly import read_dataset
from episweep_plugins.data._reading.entries import read_entries
from episweep_plugins.data._reading.options import FileOptions, ForSystem
from episweep_plugins.data._reading.source import folded


def read_groups(options: FileOptions, system: System) -> Dataset:
    model, column = system.model, str(options.group_column)
    if not model.groups:
        raise ConfigError("data.group_column needs a model with groups. Set model.strata, or use data.where.")
    for name in options.observed:
        if model.in_groups(name) == [name]:
            raise ConfigError(
                f"With data.group_column, observe what every group has, such as new_I; not {name}."
            )
    parts = [
        read_dataset(
            ForSystem.of(dataclasses.replace(options, where={**options.where, column: label}), system)
        )
        for label in model.groups
    ]
    first = parts[0].observations
    for label, part in zip(model.groups, parts, strict=True):
        if part.observations.origin != first.origin or not np.array_equal(
            part.observations.periods, first.periods
        ):
            raise ConfigError(
                f"The groups {model.groups[0]} and {label} have rows for different times. "
                "Set data.gaps=zero if absent rows had no cases, or choose data.start and data.end."
            )

    def merged(of: Callable[[Observations], Mapping[str, Array]]) -> dict[str, Array]:
        return {
            model.in_groups(name)[k]: value
            for k, part in enumerate(parts)
            for name, value in of(part.observations).items()
        }

    observations = dataclasses.replace(
        first,
        values=merged(lambda data: data.values),
        baseline={
            n: float(x)
            for n, x in merged(lambda data: {n: np.array(x) for n, x in data.baseline.items()}).items()
        },
        own_periods=merged(lambda data: data.own_periods),
        trials=merged(lambda data: data.trials),
        reports=merged(lambda data: data.reports),
        imported=merged(lambda data: data.imported),
        earlier=None,
    )
    notes = [*dict.fromkeys(note for part in parts for note in part.notes), *_left_out(options, model.groups)]
    # A column of populations would give one group's.
    return dataclasses.replace(parts[0], observations=observations, population=None, notes=tuple(notes))


def _left_out(options: FileOptions, groups: tuple[str, ...]) -> list[str]:
    table = read_entries(options).table
    (column,) = table.columns([table.position(str(options.group_column), "data.group_column")])
    others = [text for text in column.texts if folded(text) not in set(map(folded, groups))]
    return (
        [f"rows of {', '.join(others)} belong to no group of the model, and were left out"] if others else []
    )
