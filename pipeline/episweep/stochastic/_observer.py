"""A problem's streams as a filter meets them, one time after the other."""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep._arrays import Array, Indices
from episweep._problem.problem import Problem, shared_by_replicates
from episweep._solver.native import formula_callback
from episweep._solver.schedule import NO_REGISTER, PLAIN, Schedule
from episweep._system.dynamics import Dynamics
from episweep._system.readout import Readout
from episweep._system.record import all_values, structure_of


class Observer:
    """`further` states of the filter's own come after the counters. Points are (sets, unknowns)."""

    def __init__(self, problem: Problem, further: int) -> None:
        if any(stream.is_total for stream in problem.streams.values()):
            raise ValueError("a filter needs independent rows; give it problem.with_increments()")
        system, model = problem.system, problem.model
        readout = Readout(system, problem.observations, problem.rows, problem.unknowns)
        moving = {quantity.name for quantity in structure_of(system).dynamic}
        self.dynamics = Dynamics(
            system, readout.counted, readout.grid, [n for n in problem.unknowns if n in moving]
        )
        self.counters = np.maximum(model.stoichiometry[list(readout.counted)], 0)
        self.streams = [reader.stream for reader in readout.readers]
        self._readers, self._unknowns, self._known = readout.readers, problem.unknowns, all_values(system)
        self._shares = [reader.shares() for reader in readout.readers]
        self.schedule, self._order = self._plan(problem, readout, further)
        reshaping = {name for stream in self.streams for name in (*stream.delay.quantities, *stream.weekdays)}
        self.has_fixed_weights = not reshaping & set(problem.unknowns)
        self._fixed_weights = self._weights(self._known) if self.has_fixed_weights else None

    @staticmethod
    def of(problem: Problem, further: int = 0) -> "Observer":
        return shared_by_replicates(
            problem, ("observer", further), lambda: Observer(problem, further), by_rows=True
        )

    def vectors(self, points: Array) -> Array:
        return self.dynamics.vectors(points[:, : len(self.dynamics.unknowns)])

    def weights(self, points: Array) -> Array:
        """(sets or 1, shares)."""
        return self._weights(self._values(points)) if self._fixed_weights is None else self._fixed_weights

    def scales(self, points: Array) -> Array:
        """(sets, streams): their fractions."""
        values, scales = self._values(points), np.ones((len(points), len(self.streams)))
        for i, stream in enumerate(self.streams):
            if stream.fraction:
                scales[:, i] = values[stream.fraction]
        return scales

    def _values(self, points: Array) -> dict[str, Any]:
        return self._known | dict(zip(self._unknowns, points.T, strict=True))

    def _weights(self, values: Mapping[str, Any]) -> Array:
        parts = [
            reader.share_weights(rows, pieces, lags, values)
            for reader, (rows, _, pieces, lags) in zip(self._readers, self._shares, strict=True)
        ]
        sets = max(map(len, parts))
        joined = np.hstack([np.broadcast_to(part, (sets, part.shape[1])) for part in parts])
        return np.array(joined[:, self._order], order="C")

    def _plan(self, problem: Problem, readout: Readout, further: int) -> tuple[Schedule, Indices]:
        """The schedule, and the order in which it takes the shares."""
        model, times = problem.model, readout.grid.size
        states = len(model.compartments) + len(readout.counted)
        widest = max(max(len(reader.entries) for reader in self._readers), 1)
        ends: list[Indices] = []
        row_streams: list[int] = []
        formulas, variables, share_rows, share_nodes = [], [], [], []
        for i, (reader, (rows, nodes, _, _)) in enumerate(zip(self._readers, self._shares, strict=True)):
            used, nodes = np.unique(nodes, return_inverse=True)
            share_rows.append(rows + len(row_streams))
            share_nodes.append(nodes + sum(map(len, ends)))
            row_streams += [i] * (rows.max() + 1)
            ends.append(np.searchsorted(readout.grid, reader.ends[used]))
            address = (
                PLAIN if reader.measure.is_plain else formula_callback(model, reader.stream.formula).address
            )
            formulas.append(np.full(used.size, address))
            variables.append(np.full((used.size, widest, 2), NO_REGISTER))
            for v, (entry, subtracted) in enumerate(reader.entries):
                variables[-1][:, v, 0] = entry[used] % states
                if subtracted is not None:  # For now, its place in a solution on the whole grid.
                    variables[-1][:, v, 1] = subtracted[used]
        end, variable = np.concatenate(ends), np.concatenate(variables)
        row_of, node_of = np.concatenate(share_rows), np.concatenate(share_nodes)

        is_copy = variable[..., 1] != NO_REGISTER
        copied, copy_of = np.unique(variable[is_copy, 1], return_inverse=True)
        last_uses = _span(copy_of, end[np.nonzero(is_copy)[0]], copied.size)[1]
        copies = states + further + _allocate(copied // states, last_uses)
        variable[is_copy, 1] = copies[copy_of]
        opens, closes = _span(row_of, end[node_of], len(row_streams))
        sums = copies.max(initial=states + further - 1) + 1 + _allocate(opens, closes)

        node_order, row_order = np.argsort(end, kind="stable"), np.argsort(closes, kind="stable")
        place_of_node = np.argsort(node_order)[node_of]
        share_order = np.argsort(place_of_node, kind="stable")
        schedule = Schedule(
            grid=np.array(readout.grid),
            registers=int(sums.max()) + 1,
            first_copy=_firsts(copied // states, times),
            copies=np.column_stack([copied % states, copies]),
            first_node=_firsts(end, times),
            formulas=np.concatenate(formulas)[node_order],
            variables=variable[node_order],
            first_share=_firsts(place_of_node, end.size),
            share_sums=sums[row_of[share_order]],
            first_row=_firsts(closes, times),
            rows=np.column_stack([row_order, sums[row_order], np.array(row_streams)[row_order]]),
        )
        return schedule, share_order


def _firsts(owners: Indices, count: int) -> Indices:
    """Where each owner's items begin, once they are sorted by owner, and where the last one's end."""
    return np.append(0, np.cumsum(np.bincount(owners, minlength=count)))


def _span(owners: Indices, times: Indices, count: int) -> tuple[Indices, Indices]:
    """Each owner's first and last time."""
    first, last = np.full(count, np.iinfo(np.int64).max), np.zeros(count, np.int64)
    np.minimum.at(first, owners, times)
    np.maximum.at(last, owners, times)
    return first, last


def _allocate(opens: Indices, closes: Indices) -> Indices:
    """A register for each span of times, numbered from 0. One that has been closed is used again."""
    registers = np.empty(opens.size, np.int64)
    in_use: list[tuple[int, int]] = []
    for i in np.argsort(opens, kind="stable"):
        registers[i] = heapq.heappop(in_use)[1] if in_use and in_use[0][0] < opens[i] else len(in_use)
        heapq.heappush(in_use, (closes[i], registers[i]))
    return registers
