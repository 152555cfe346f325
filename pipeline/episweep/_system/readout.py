"""The observation model: from a solution on a grid to the numbers that are reported.

Reports are linear in the solution. A sparse matrix cuts delayed inflows into pieces of at most a day
(or a whole period, without a weekday effect), each piece is scaled by the reporting fraction and its
weekday's factor, and a second matrix adds the pieces up into rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep._arrays import Array
from episweep._data.observations import Observations
from episweep._errors import ConfigError
from episweep._models.model import Model
from episweep._system.system import WEEKDAYS, System

_NOT_REPORTED = 7  # In place of a weekday, for pieces that are a compartment's size.
_SLACK = 1e-9


def observables(model: Model) -> dict[str, tuple[str, int]]:
    """Each valid name, with its kind ("", "new_" or "cum_") and its compartment's position."""
    entered = [i for i, row in enumerate(model.stoichiometry) if model.has_flows and row.max() > 0]
    flows = {kind + model.compartments[i]: (kind, i) for kind in ("new_", "cum_") for i in entered}
    return {name: ("", i) for i, name in enumerate(model.compartments)} | flows


def covered(system: System, like: Observations, name: str) -> NDArray[np.bool_]:
    """The rows that a model which starts at t0 can speak about."""
    valid = observables(system.model)
    if name not in valid:
        raise ConfigError.unknown("observable in data.observe", name, valid)
    begins = {"": like.times, "new_": like.periods[:, 0], "cum_": like.periods[:, 1]}[valid[name][0]]
    return begins >= system.t0 - _SLACK


class Readout:
    """Reads the chosen rows of each observable, one observable after the other, into one vector."""

    def __init__(
        self,
        system: System,
        like: Observations,
        rows: Mapping[str, NDArray[np.bool_]] | None = None,
        daily: bool = False,
    ) -> None:
        self._like = like
        self.rows = rows or {name: covered(system, like, name) for name in like.values}
        kinds = {name: observables(system.model)[name] for name in self.rows}
        self.counted = tuple(sorted({i for kind, i in kinds.values() if kind}))
        self._states = len(system.model.compartments) + len(self.counted)
        if self.counted:
            daily = daily or any(system.values.get(day, 1.0) != 1.0 for day in WEEKDAYS)
            self._build(system, kinds, daily)
        else:
            self.grid = like.times
            self._picks = np.concatenate(
                [np.flatnonzero(self.rows[name]) * self._states + i for name, (_, i) in kinds.items()]
            )

    def _build(self, system: System, kinds: Mapping[str, tuple[str, int]], daily: bool) -> None:
        from scipy import sparse

        like, lags = self._like, np.flatnonzero(system.delay)
        delay = np.asarray(system.delay)[lags]
        times, columns, weights, owners, weekdays, sums, offsets = [], [], [], [], [], [], []
        pieces = 0
        for name, (kind, i) in kinds.items():
            keep = self.rows[name]
            if not kind:
                at, weight, column = like.times[keep, None], np.ones(1), i
                weekday, total = np.full(len(at), _NOT_REPORTED), sparse.identity(len(at))
            else:
                ends = like.periods[keep, 1]
                begins = like.periods[keep, 0] if kind == "new_" else np.full(ends.size, system.t0)
                cuts = np.unique(np.concatenate([begins, ends]))
                if daily and cuts.size:
                    cuts = np.union1d(cuts, np.arange(np.ceil(cuts[0]), cuts[-1]))
                at = np.hstack([cuts[1:, None] - lags, cuts[:-1, None] - lags])
                weight, column = (
                    np.append(delay, -delay),
                    len(system.model.compartments) + self.counted.index(i),
                )
                first_day = like.origin.weekday() if like.origin else 0
                weekday = (np.ceil(cuts[1:] - _SLACK).astype(int) + first_day) % 7
                total = sparse.csr_array(
                    (cuts[:-1] >= begins[:, None]) & (cuts[1:] <= ends[:, None]), dtype=float
                )
            times.append(at.ravel())
            columns.append(np.full(at.size, column))
            weights.append(np.tile(weight, len(at)))
            owners.append(pieces + np.repeat(np.arange(len(at)), weight.size))
            weekdays.append(weekday)
            sums.append(total)
            offsets.append(np.full(keep.sum(), like.baseline.get(name, 0.0)))
            pieces += len(at)
        needed = np.maximum(np.concatenate([*times, [system.t0]]), system.t0)
        self.grid, position = np.unique(needed, return_inverse=True)
        entries = (np.concatenate(owners), position[:-1] * self._states + np.concatenate(columns))
        self._cut = sparse.csr_array(
            (np.concatenate(weights), entries), (pieces, self.grid.size * self._states)
        )
        self._sum = sparse.block_diag(sums, format="csr")
        self._weekday, self._offset = np.concatenate(weekdays), np.concatenate(offsets)

    def _scales(self, reporting: Array) -> Array:
        """(pieces, sets) from (7, sets) values of the fraction and the six weekdays."""
        ones = np.ones((1, reporting.shape[1]))
        week = np.vstack([ones, reporting[1:]])
        scales: Array = np.vstack([reporting[0] * week / week.mean(axis=0), ones])[self._weekday]
        return scales

    def read(self, solution: Array, reporting: Array, sensitivities: bool = False) -> Array:
        """(rows, columns) from a solution (grid * states, columns), with `reporting` as in `_scales`."""
        if not self.counted:
            return solution.take(self._picks, axis=0)
        reports: Array = self._sum @ (self._scales(reporting) * (self._cut @ solution))
        reports[:, : 1 if sensitivities else None] += self._offset[:, None]
        return reports

    def by_reporting(self, state: Array, reporting: Array) -> Array:
        """(rows, 7): the derivatives by the fraction and the six weekdays."""
        week = np.append(1.0, reporting[1:])
        slopes = np.zeros((8, 7))
        slopes[:7, 0] = week / week.mean()
        slopes[:7, 1:] = reporting[0] * (np.eye(7) - week[:, None] / week.sum())[:, 1:] / week.mean()
        derivatives: Array = self._sum @ (slopes[self._weekday] * (self._cut @ state)[:, None])
        return derivatives

    def transpose(self, weights: Array, reporting: Array) -> Any:
        """The derivative of `weights @ read(solution)` by the solution."""
        if not self.counted:
            return np.bincount(self._picks, weights, self.grid.size * self._states)
        return self._cut.T @ (self._scales(reporting)[:, 0] * (self._sum.T @ weights))

    def unstack(self, stacked: Array) -> Observations:
        """The vector as series again, with NaN in the rows that were left out."""
        table = np.full((len(self.rows), self._like.times.size), np.nan)
        table[np.array(list(self.rows.values()))] = stacked
        return self._like.with_values(dict(zip(self.rows, table, strict=True)))
