"""Finds rows that are the total of other rows, so that nothing is counted twice."""

from typing import Literal, NamedTuple

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.data._reading import names
from episweep_plugins.data._reading.labels import Indices, Label

_FEWEST_TIMES = 3  # With fewer, a match may well be chance.
_MOST_LEVELS = 5  # As in world, continent, country, state and county.
_CLOSE = 0.03  # The share by which a total may differ from its parts.
_VERY_CLOSE = 0.01  # The same for nested totals, where chance has more ways to match.
# Small counts may differ by a larger share, if that is far less than independent counts would (0.8 sd).
_CLOSE_IF_SMALL, _STANDARD_DEVIATIONS = 0.1, 0.25
_CLEARLY_BETTER = 0.25  # A total misses its parts by at most this share of what a simpler account misses.
_NEARLY_ALL = 0.9
_MOST_CANDIDATES, _MOST_PARTS, _MOST_CELLS = 12, 300, 20_000_000


class Total(NamedTuple):
    """`row` is the index of one of its rows. A total is `certain` if it is exact, or is named as one."""

    row: int
    certain: bool
    label: Label | None = None

    @property
    def value(self) -> str:
        return self.label.values[self.label.codes[self.row]] if self.label else ""


def find_total(counts: Array, slots: Indices, labels: list[Label]) -> Total | None:
    """`slots` numbers each row's time from 0, in order."""
    counts = np.nan_to_num(counts)
    for label in labels:
        if total := total_among(label, counts, slots):
            return total
    ranks = np.arange(slots.size) - np.searchsorted(slots, slots)
    by_size = np.lexsort((-counts, slots))
    table = _summed(counts[by_size], slots, ranks)
    if table is None or not (match := _largest_is_total(table)):
        return None
    return Total(int(counts.argmax()), certain=match == "exact")


def total_among(label: Label, counts: Array, slots: Indices) -> Total | None:
    """The value of this label that stands for all of the others, or for some of them."""
    counts = np.nan_to_num(counts)
    sizes = np.bincount(label.codes, weights=counts)
    order = np.argsort(-sizes, kind="stable")

    def total(rank: int, *, certain: bool) -> Total:
        return Total(int(np.argmax(label.codes == order[rank])), certain, label)

    for rank, code in enumerate(order[:_MOST_CANDIDATES]):
        if names.WHOLE.fits(label.values[code]) and sizes[code] >= sizes.max() / 2:
            return total(rank, certain=True)
    table = _summed(counts, slots, label.codes)
    if table is None:
        return None
    table = table[:, order]
    if match := _largest_is_total(table):
        return total(0, certain=match == "exact")
    subtotal = _subtotal(table)
    return None if subtotal is None else total(subtotal, certain=False)


def _summed(counts: Array, slots: Indices, groups: Indices) -> Array | None:
    """The counts by time and group, unless there are too few groups to hold a total or too many to try."""
    shape = int(slots.max()) + 1, int(groups.max()) + 1
    if shape[1] < 3 or shape[0] * shape[1] > _MOST_CELLS:
        return None
    table = np.zeros(shape)
    np.add.at(table, (slots, groups), counts)
    return table


def _largest_is_total(table: Array) -> Literal["exact", "close"] | None:
    """How well the other columns add up to the first, once or once per level of nesting, if at all."""
    table = table[table[:, 0] > 0]
    if len(table) < _FEWEST_TIMES:
        return None
    total, parts = table[:, 0], table[:, 1:].sum(axis=1)
    if np.mean(total == parts) > _NEARLY_ALL:
        return "exact"
    levels = round(parts.sum() / total.sum())
    if levels == 1:
        # Men are about as many as women and the unknown together, but also as women alone.
        simpler = np.abs(total - table[:, 1]).sum()
        beats_one_part = np.abs(total - parts).sum() <= _CLEARLY_BETTER * simpler
        return "close" if beats_one_part and _are_close(total, parts) else None
    can_nest = 1 < levels < _MOST_LEVELS and table.shape[1] >= 2 * (levels + 1)
    return "close" if can_nest and np.abs(total - parts / levels).sum() <= _VERY_CLOSE * total.sum() else None


def _subtotal(table: Array) -> int | None:
    """A column that some of the smaller ones, to its right, add up to."""
    from scipy.optimize import nnls

    if (
        np.diff(table, axis=0) >= 0
    ).mean() > _NEARLY_ALL:  # Running totals all look alike; their steps do not.
        table = np.diff(table, axis=0)
    for rank in range(min(table.shape[1] - 2, _MOST_CANDIDATES)):
        total, smaller = table[:, rank], table[:, rank + 1 : rank + 1 + _MOST_PARTS]
        if np.count_nonzero(total) < 2 * _FEWEST_TIMES or total.sum() <= 0:
            continue
        try:
            is_part = nnls(smaller, total)[0] > 0.5
        except RuntimeError:  # It did not converge, which a true total does at once.
            continue
        parts = smaller[:, is_part]
        if parts.shape[1] < 2 or parts[:, 0].sum() <= 0:
            continue
        # Series of one shape add up to each other by chance.
        simpler = np.abs(total - parts[:, 0] * total.sum() / parts[:, 0].sum()).sum()
        missed = np.abs(total - parts.sum(axis=1)).sum()
        if missed + 1 < _CLEARLY_BETTER * simpler and missed <= _CLOSE * total.sum():
            return rank
    return None


def _are_close(total: Array, parts: Array) -> bool:
    missed = np.abs(total - parts)
    if missed.sum() <= _CLOSE * total.sum():
        return True
    below_chance = np.mean(missed / np.sqrt(np.abs(total + parts) + 1)) < _STANDARD_DEVIATIONS
    return bool(below_chance and missed.sum() <= _CLOSE_IF_SMALL * total.sum())
