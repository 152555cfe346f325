"""The source of a stratified model's callbacks: one group's equations, in a loop over the groups.

Compartment k of group g is the state k * groups + g. The callbacks' arguments are those of `native`.
"""

from collections.abc import Sequence

import sympy

from episweep._models.functions import Expression
from episweep._models.model import Model, derivation_of
from episweep._models.printing import source

_INDENT = "    "


class GroupedSource:
    def __init__(self, model: Model, counted: Sequence[int]) -> None:
        strata, self._states = derivation_of(model).strata, len(model.compartments) + len(counted)
        assert strata is not None
        self._group = group = strata.one_group
        self._count = count = len(strata.groups)
        self._constants, self._columns_at = len(model.parameters) + 1, len(derivation_of(model).arguments)
        base = strata.base
        self._met = dict(
            zip(
                group.inputs[len(base.inputs) :], map(base.compartments.index, strata.infectious), strict=True
            )
        )
        # Where each symbol of one group lies: in y for a state, and else in p.
        self._places = {symbol: f"{k * count} + g" for k, symbol in enumerate(group.states)}
        for name, symbol in zip([*base.parameters, "N", *base.inputs], group.arguments, strict=False):
            first = derivation_of(model).arguments.index(strata.names(name)[0])
            self._places[symbol] = f"{first} + g" if name in strata.by_group else str(first)
        self._kinds = sorted({state // count for state in counted})
        slots = [
            [
                len(model.compartments) + counted.index(at) if at in counted else -1
                for at in range(k * count, (k + 1) * count)
            ]
            for k in self._kinds
        ]
        self._rows = [*group.rhs, *(group.inflows[k] for k in self._kinds)]
        self._by = [*group.states, *self._met, *group.parameters]
        self.constants = (
            f"from numpy import array\nMIXING = array({strata.mixing.tolist()})\n"
            f"SHARES = array({strata.shares.tolist()})\nCOUNTERS = array({slots or [[-1]]})\n"
        )

    def forward(self) -> list[str]:
        lines, values, slopes = self._shared()
        lines += [line for i, value in enumerate(values) for line in self._assign(i, "0", value)]
        column = [f"s = {self._states} * (j + 1)", f"d = {self._columns_at + 1} + {self._constants} * j"]
        used = {k for row in slopes for k in row}
        column += [line for k in sorted(used) for line in self._read(f"v{k}", self._by[k], "s", "d")]
        for i, row in enumerate(slopes):
            column += self._assign(i, "s", " + ".join(f"a{i}_{k} * v{k}" for k in row) or "0.0")
        return self._over_groups([*lines, f"for j in range(int(p[{self._columns_at}])):", *_indented(column)])

    def adjoint(self) -> list[str]:
        lines, _, slopes = self._shared()
        for i in range(len(self._rows)):
            at = self._row(i)
            lines.append(f"l{i} = y[{self._states} + {at}] if {at} >= 0 else 0.0")
        for k, symbol in enumerate(self._by):
            if not (terms := [f"l{i} * a{i}_{k}" for i, row in enumerate(slopes) if k in row]):
                continue
            lines.append(f"pull = {' + '.join(terms)}")
            if symbol in self._met:
                first = self._met[symbol] * self._count
                lines += [
                    f"for h in range({self._count}):",
                    f"{_INDENT}out[{first} + h] += pull * MIXING[g, h]",
                ]
            else:
                offset = 0 if symbol in self._group.states else self._states
                lines.append(f"out[{offset} + {self._places[symbol]}] += pull{self._share(symbol)}")
        cleared = [f"for i in range({self._states + self._constants}):", f"{_INDENT}out[i] = 0.0"]
        return [*cleared, *self._over_groups(lines)]

    def _shared(self) -> tuple[list[str], list[str], list[list[int]]]:
        """Lines that compute a{row}_{column}; each row's value; and per row the columns that are not 0."""
        width, count = len(self._by), len(self._rows)
        slopes = [row.diff(symbol) for row in self._rows for symbol in self._by]
        shared, reduced = sympy.cse([*self._rows, *slopes], symbols=sympy.numbered_symbols("c", real=True))
        symbols = [*self._group.states, *self._group.arguments]
        lines = [line for symbol in symbols for line in self._read(str(symbol), symbol, "0", "0")]
        lines += [f"{name} = {source(value)}" for name, value in shared]
        table = [reduced[count + i * width : count + (i + 1) * width] for i in range(count)]
        present = [[k for k, slope in enumerate(row) if slope != 0] for row in table]
        lines += [f"a{i}_{k} = {source(table[i][k])}" for i, row in enumerate(present) for k in row]
        return lines, list(map(source, reduced[:count])), present

    def _read(self, name: str, symbol: Expression, in_y: str, in_p: str) -> list[str]:
        if symbol in self._met:
            term = f"MIXING[g, h] * y[{in_y} + {self._met[symbol] * self._count} + h]"
            return [f"{name} = 0.0", f"for h in range({self._count}):", f"{_INDENT}{name} += {term}"]
        vector, offset = ("y", in_y) if symbol in self._group.states else ("p", in_p)
        return [f"{name} = {vector}[{offset} + {self._places[symbol]}]{self._share(symbol)}"]

    def _share(self, symbol: Expression) -> str:
        return " * SHARES[g]" if symbol == self._group.parameters[-1] else ""

    def _row(self, i: int) -> str:
        """Its position among the states, or -1 for an inflow that is not counted in this group."""
        compartments = len(self._group.states)
        return f"{i * self._count} + g" if i < compartments else f"COUNTERS[{i - compartments}, g]"

    def _assign(self, i: int, offset: str, value: str) -> list[str]:
        line = f"out[{offset} + {self._row(i)}] = {value}"
        return [line] if i < len(self._group.states) else [f"if {self._row(i)} >= 0:", _INDENT + line]

    def _over_groups(self, lines: list[str]) -> list[str]:
        return [f"for g in range({self._count}):", *_indented(lines)]


def _indented(lines: list[str]) -> list[str]:
    return [_INDENT + line for line in lines]
