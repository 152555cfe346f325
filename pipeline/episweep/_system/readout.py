"""The observation model: from the state on a grid to the numbers that are reported."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from episweep._arrays import Array, Mask
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._system.record import SystemRecord
from episweep._system.stream_reader import SLACK, StreamReader
from episweep._system.structure import START


def covered(system: SystemRecord, like: Observations, name: str) -> Mask:
    """Mask of the rows at or after t0 that can be predicted.

    Where t0 is a quantity, earlier ones count too.
    """
    if name not in system.observables and name not in system.differenced:
        unknown = ConfigError.unknown("observable in data.observe", name, system.observables)
        raise ConfigError(f"{unknown} For a new one, set streams.{name}.formula.")
    stream, periods = system.stream(name), like.periods_of(name)
    begins = periods[:, 1] if stream.is_total else periods[:, 0] if stream.counts else like.times
    rows: Mask = begins >= system.t0 - SLACK
    if START in system.extras and name not in like.baseline:
        rows = np.ones(begins.size, bool)
    return rows & (like.trials[name] > 0) if name in like.trials else rows


class Readout:
    """Reads the chosen rows of each observable, one observable after the other, into one vector.

    A solution has the shape (grid * states, columns), and `values` is as for `StreamReader`.
    """

    def __init__(
        self,
        system: SystemRecord,
        like: Observations,
        rows: Mapping[str, Mask] | None = None,
        unknowns: Collection[str] = (),
    ) -> None:
        self._like = like
        self.rows = rows or {name: covered(system, like, name) for name in like.values}
        self.readers = [
            StreamReader(system, name, like, keep, unknowns) for name, keep in self.rows.items() if keep.any()
        ]
        self.counted = tuple(sorted(set().union(*(reader.counted for reader in self.readers))))
        self.grid = np.unique(np.concatenate([[system.t0], *(reader.times for reader in self.readers)]))
        for reader in self.readers:
            reader.locate(self.grid, self.counted)
        self._stops = np.cumsum([keep.sum() for keep in self.rows.values() if keep.any()], dtype=int)
        # The usual case of compartments' sizes takes one step.
        self._picks = None
        if all(reader.is_a_state for reader in self.readers):
            self._picks = np.concatenate(
                [np.empty(0, int), *(reader.entries[0][0] for reader in self.readers)]
            )

    def read(self, solution: Array, values: Mapping[str, Any]) -> Array:
        if self._picks is not None:
            return solution.take(self._picks, axis=0)
        parts = [reader.read(solution, values) for reader in self.readers]
        columns = max(part.shape[1] for part in parts)
        return (
            np.concatenate([np.broadcast_to(part, (len(part), columns)) for part in parts])
            if parts[1:]
            else parts[0]
        )

    def read_with_slopes(self, solution: Array, values: Mapping[str, Any]) -> Array:
        if self._picks is not None:
            return solution.take(self._picks, axis=0)
        return np.concatenate([reader.read_with_slopes(solution, values) for reader in self.readers])

    def transpose(self, weights: Array, solution: Array, values: Mapping[str, Any]) -> Array:
        """The derivative of `weights @ read(solution)` by the solution."""
        if self._picks is not None:
            return np.bincount(self._picks, weights, len(solution)).astype(float, copy=False)
        parts = zip(self.readers, np.split(weights, self._stops[:-1]), strict=True)
        total: Array = np.sum([reader.transpose(part, solution, values) for reader, part in parts], axis=0)
        return total

    def as_matrix(self, states: int, values: Mapping[str, Any]) -> tuple[Any, Array]:
        from scipy import sparse

        parts = [reader.as_matrix(self.grid.size * states, values) for reader in self.readers]
        offsets = np.concatenate([np.full(matrix.shape[0], offset) for matrix, offset in parts])
        return sparse.vstack([matrix for matrix, _ in parts], format="csr"), offsets

    def unstack(self, stacked: Array) -> Observations:
        """The vector as series again, with NaN in the rows that were left out."""
        table = np.full((len(self.rows), self._like.times.size), np.nan)
        table[np.array(list(self.rows.values()))] = stacked
        return self._like.with_values(dict(zip(self.rows, table, strict=True)))
