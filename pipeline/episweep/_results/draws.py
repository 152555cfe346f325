"""draws.csv: a column per quantity, between the draw's number in its chain and the chain's."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from episweep._arrays import Array
from episweep._results.tables import write_table

_FILE, _CHAIN = "draws.csv", "chain"


def write_draws(folder: Path, draws: Mapping[str, Array], chains: int) -> None:
    if draws:
        columns = [np.asarray(column, float).tolist() for column in draws.values()]
        length = max(map(len, columns)) // chains
        rows = (
            [i % length, *(column[i] if i < len(column) else None for column in columns), i // length]
            for i in range(length * chains)
        )
        write_table(folder / _FILE, ["draw", *draws, _CHAIN], rows)


def has_draws(folder: Path) -> bool:
    return (folder / _FILE).is_file()


def read_draws(folder: Path) -> dict[str, Array]:
    """(chains, draws) by name. A file without a column of chains holds one."""
    with (folder / _FILE).open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    columns = np.array([[float(cell or "nan") for cell in row] for row in rows]).T
    chains = 1
    if names[-1] == _CHAIN:
        names, chains = names[:-1], int(columns[-1].max()) + 1
    return {name: column.reshape(chains, -1) for name, column in zip(names[1:], columns[1:], strict=False)}
