"""data.where: the rows that hold given values."""

import re
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from episweep import ConfigError
from episweep_plugins.data._reading import names
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.source import folded
from episweep_plugins.data._reading.table import Column, Table

_MIDNIGHT = re.compile(r"[t ]00:00(:00(\.0+)?)?(z|\+00:00)?$")


def key_of(table: Table, position: int) -> str:
    """A column's name as an override can spell it: Age group is Age_group, and the last resort column_3."""
    key = _spelt_plainly(table.header[position])
    alike = [name for name in table.header if _spelt_plainly(name).lower() == key.lower()]
    return key if key[:1].isalpha() and len(alike) == 1 else f"column_{position + 1}"


def filtered_columns(table: Table, options: FileOptions) -> dict[int, list[str]]:
    """The values to keep, by the position of their column."""
    return {_position(table, name): values for name, values in options.filters.items()}


def kept_rows(table: Table, options: FileOptions) -> NDArray[np.bool_]:
    """Mask of the rows that pass every filter."""
    filters = filtered_columns(table, options)
    columns = table.columns(list(filters))
    kept = np.ones(table.lines.size, bool)
    for column, values in zip(columns, filters.values(), strict=True):
        present = np.unique(column.codes[kept]).tolist()
        kept &= np.isin(column.codes, [code for value in values for code in _codes(column, present, value)])
    return kept


def near_misses(column: Column, values: list[str]) -> list[str]:
    """Notes on cells that differ from a chosen value only in accents, or in a final stop or star."""
    exact, alike = set(map(folded, values)), _by_loose_spelling(column)
    return [
        f"rows with '{text}' in {column.name} were left out, though it is spelt almost like what you chose"
        for loose in dict.fromkeys(map(_loosely, values))
        for text in alike.get(loose, ())
        if folded(text) not in exact
    ]


@lru_cache(maxsize=8)
def _by_loose_spelling(column: Column) -> dict[str, list[str]]:
    alike: dict[str, list[str]] = {}
    for text in column.texts:
        alike.setdefault(_loosely(text), []).append(text)
    return alike


def _loosely(text: str) -> str:
    return names.without_accents(folded(text)).rstrip(".*")


def _spelt_plainly(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", names.without_accents(name)).strip("_")


def _position(table: Table, name: str) -> int:
    if table.has(name):
        return table.position(name, "data.where")
    keys = [key_of(table, position) for position in range(len(table.header))]
    for position, key in enumerate(keys):
        if _spelt_plainly(name).lower() in (key.lower(), f"column_{position + 1}"):
            return position
    raise ConfigError.unknown("column in data.where:", name, keys)


def _codes(column: Column, present: list[int], value: str) -> list[int]:
    """The text decides, so 01 is not 1. Only where no text matches are numbers and dates compared."""
    for form in (folded, _as_value):
        wanted = form(value)
        if codes := [code for code in present if form(column.texts[code]) == wanted]:
            return codes
    valid = dict.fromkeys(column.texts[code] or "''" for code in present)
    raise ConfigError.unknown(f"value of {column.name} in data.where:", value, valid)


def _as_value(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return _MIDNIGHT.sub("", folded(text))
