"""A region's population: from a column, a mapping or a file of its own."""

import numpy as np

from episweep import ConfigError
from episweep_plugins.data._reading import names
from episweep_plugins.data._reading.advice import listed
from episweep_plugins.data._reading.entries import POPULATION
from episweep_plugins.data._reading.numbers import parse_numbers
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.series import Series
from episweep_plugins.data._reading.source import folded
from episweep_plugins.data._reading.table import Table, open_table


def population(series: Series, options: FileOptions) -> float | None:
    if POPULATION in series.values:
        counts = series.values[POPULATION][series.values[POPULATION] > 0]
        if not counts.size:
            raise series.error(
                0, f"{options.population_column} holds no population. Fill it in, or use model.population."
            )
        return float(counts[0])
    if options.populations is None or not series.region:
        return None
    if isinstance(options.populations, str):
        return _from_file(options.populations, series, options)
    for name, count in options.populations.items():
        if folded(name) == folded(series.region):
            return count
    raise ConfigError.unknown("region in data.populations:", series.region, options.populations)


def _from_file(path: str, series: Series, options: FileOptions) -> float:
    table = open_table(path, encoding=None, sheet=None, columns=[])
    if len(table.header) < 2:
        raise ConfigError(f"data.populations '{path}' needs two columns: the region and its population.")
    columns = table.columns(range(len(table.header)))
    people = columns[_population_position(table, options.population_column)]
    counts = parse_numbers(table, people, None, are_counts=True)[0]
    others = [column for column in columns if column is not people]
    # A column named as in the data comes first: a county may have the name of a state.
    others.sort(key=lambda column: folded(column.name) != folded(options.region_column or ""))
    for column in others:
        codes = [code for code, text in enumerate(column.texts) if folded(text) == folded(series.region)]
        rows = np.flatnonzero(np.isin(column.codes, codes) & (counts > 0))
        if np.unique(counts[rows]).size > 1:
            raise table.error(rows[1], f"{series.region} has several populations. Keep one row per region.")
        if rows.size:
            return float(counts[rows[0]])
    raise ConfigError.unknown("region in data.populations:", series.region, others[0].texts)


def _population_position(table: Table, chosen: str | None) -> int:
    if chosen:
        return table.position(chosen, "data.population_column")
    not_people = (names.CODE, names.IDENTIFIER, names.RATE, names.YEAR, names.COORDINATE)
    possible = [k for k, name in enumerate(table.header) if not any(kind.fits(name) for kind in not_people)]
    named = [k for k in possible if names.POPULATION.fits(table.header[k])]
    exact = [k for k in named if folded(table.header[k]) == "population"]
    if len(exact or named) == 1:
        return (exact or named)[0]
    if sum(map(bool, table.header)) <= 2 and 1 in possible:
        return 1
    raise ConfigError(
        f"Which column of '{table.path}' holds the population? Name it with data.population_column. "
        f"Valid choices: {listed(table.header)}."
    )
