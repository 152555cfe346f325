"""Several rows for one time: how they are combined, and what to advise where no setting says."""

import dataclasses
import re
import shlex
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from episweep import ConfigError
from episweep_plugins.annotations import Array
from episweep_plugins.data._reading import names
from episweep_plugins.data._reading.advice import listed
from episweep_plugins.data._reading.filters import filtered_columns, key_of
from episweep_plugins.data._reading.labels import (
    Indices,
    Label,
    combined,
    fewest_that_split,
    is_identifier,
    label_of,
    splitting_labels,
)
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.series import Series
from episweep_plugins.data._reading.totals import Total, find_total, total_among

_AS_LINE_LIST = "If each row is one case, set data.line_list=true."
_FEW = 0.1  # The share of rows that may be copies in a table that is otherwise in order.


def one_row_per_time(series: Series, options: FileOptions, matters: NDArray[np.bool_]) -> Series:
    """`matters` masks the rows that the result depends on. Elsewhere, an unsettled time becomes missing."""
    times, firsts, counts = np.unique(series.times, return_index=True, return_counts=True)
    if counts.max() == 1:
        return series
    rule = options.duplicates or ("sum" if _are_parts_of_a_region(series, firsts) else "error")
    notes = list(series.notes)
    if (counts[matters[firsts]] > 1).any():
        repeats = _Repeats(_only(series, matters), options)
        if rule == "error":
            raise repeats.advice()
        if rule == "sum":
            notes += repeats.check_sum()
        across = f" across {listed([label.name for label in repeats.key])}" if repeats.key else ""
        notes.append(f"up to {counts.max()} rows per time were combined{across} (data.duplicates={rule})")

    kept = firsts + counts - 1 if rule == "last" else firsts

    def merged(column: Array) -> Array:
        if rule == "sum":
            return np.add.reduceat(column, firsts)
        return np.where(counts > 1, np.nan, column[kept]) if rule == "error" else column[kept]

    values = {name: merged(column) for name, column in series.values.items()}
    return dataclasses.replace(series, rows=series.rows[kept], times=times, values=values, notes=notes)


def _only(series: Series, mask: NDArray[np.bool_]) -> Series:
    values = {name: column[mask] for name, column in series.values.items()}
    return dataclasses.replace(series, rows=series.rows[mask], times=series.times[mask], values=values)


def _are_parts_of_a_region(series: Series, firsts: Indices) -> bool:
    """A wide table lists a country's provinces. They add up, unless one is their total or a copy."""
    if not (series.entries.wide and series.region) or np.ptp(np.diff(firsts, append=series.times.size)):
        return False
    table = np.nan_to_num(next(iter(series.values.values()))).reshape(firsts.size, -1)
    if np.isclose(2 * table, table.sum(axis=1, keepdims=True), rtol=0.02).all(axis=0).any():
        return False
    slots = np.repeat(np.arange(firsts.size), table.shape[1])
    labels = splitting_labels(series.entries.table, series.rows, slots, series.entries.used)
    return not any(names.INDICATOR.fits(label.name) or label.names_measures for label in labels)


class _Repeats:
    """What the rest of the table says about the rows that share a time."""

    def __init__(self, series: Series, options: FileOptions) -> None:
        self.series, self.options, self.table = series, options, series.entries.table
        self.counts = next(iter(series.values.values()))
        self.slots = np.unique(series.times, return_inverse=True)[1]
        self.labels = splitting_labels(self.table, series.rows, self.slots, series.entries.used)
        self.key, groups = fewest_that_split(self.labels, self.slots)
        self.unexplained = self.slots.size - int(groups.max()) - 1  # Rows that share their time and key.
        self.second = int(np.argmax(np.diff(self.slots) == 0)) + 1  # The first row that repeats a time.

    @cached_property
    def copies(self) -> int:
        """How many rows repeat an earlier one in every cell."""
        if not self.unexplained:
            return 0
        groups = self.slots
        for position, column in enumerate(self.table.columns(range(len(self.table.header)))):
            groups = combined(groups, label_of(column, position, self.series.rows))
        return self.slots.size - int(groups.max()) - 1

    @cached_property
    def total(self) -> Total | None:
        found = (
            find_total(self.series.values[name], self.slots, self.labels) for name in self.options.observed
        )
        return next(filter(None, found), None)

    def check_sum(self) -> list[str]:
        """Refuses a sum that would be wrong, and returns notes on one that may be."""
        if error := self._observes_an_id():
            raise error
        chosen = filtered_columns(self.table, self.options)
        for label in self.key:
            holds_versions = label.holds_dates and names.VERSION.fits(label.name) and self._repeat_counts()
            if (label.names_measures or holds_versions) and label.position not in chosen:
                raise self._advise_to_choose("a sum would mix different counts")
        notes = []
        if total := self.total:
            listed_by_hand = total.label and total.label.position in chosen
            if total.certain or not listed_by_hand:
                raise self._refuse_total(total)
            notes.append(f"'{total.value}' looks like a total of other rows, but data.where lists it")
        if self.copies:
            if self.key and self.copies == self.unexplained <= _FEW * self.slots.size and self._is_a_grid():
                raise self.series.error(
                    self.second,
                    f"{self.copies} rows are identical to others, so a sum would count them twice. Delete "
                    "them, or keep one series with data.where and set data.duplicates=first.",
                )
            notes.append(f"{self.copies} rows are identical to others, and were added too")
        return notes

    def advice(self) -> ConfigError:
        if error := self._observes_an_id():
            return error
        line = self.table.lines[self.series.rows[self.second - 1]]
        problem = f"{self.series.when(self.second)} has several rows (also line {line})"
        if (self.counts == 1).all():
            return self._ask(f"{problem}. {_AS_LINE_LIST}", "every count is 1", line_list=True)
        if self.key:
            return self._advise_to_choose(problem)
        if self.copies == self.unexplained:
            return self._ask(
                f"{problem}, and they are identical. Set data.duplicates=first to count each once.",
                "some rows are repeated exactly",
                duplicates="first",
            )
        return self.series.error(self.second, f"{problem}, and {self._advice_without_labels()}")

    def _advice_without_labels(self) -> str:
        if self.total:
            return "one is the total of the others. Add a column that names them, and use data.where."
        if self._has_an_id():
            return f"each has its own id. {_AS_LINE_LIST}"
        if self.copies:
            return "some are identical. Delete the wrong ones, or set data.duplicates to first or last."
        return (
            "no column tells them apart. Set data.duplicates=last if a later row corrects an earlier one, "
            "or sum if each row counts other cases."
        )

    def _advise_to_choose(self, problem: str) -> ConfigError:
        label = min(self.key, key=self._divides_people)  # Those may be added once the others are chosen.
        splits = "; ".join(f"{each.name} ({listed(each.values)})" for each in self.key)
        value = likeliest_value(label, self.counts, self.slots)
        advice = f"Keep one with data.where, as in {self._where(label, value)}."
        if names.REGION.fits(label.name) and not self.series.region:
            advice += f" For regions, set {shlex.quote(f'data.region_column={label.name}')} and data.region."
        if self.unexplained > self.copies and self._has_an_id():
            advice += f" {_AS_LINE_LIST}"
        likely: dict[str, object] = {"where": {key_of(self.table, label.position): value}}
        why = f"{label.name} splits the rows, and '{value}' is kept"
        if len(self.key) == 1 and (rule := self._rule_for_versions(label)):
            advice = f"Set data.duplicates={rule} for the latest of each."
            likely, why = {"duplicates": rule}, f"the latest {label.name} of each time is kept"
        elif self._can_be_added():
            advice += " If they count different people, data.duplicates=sum adds them."
            likely, why = {"duplicates": "sum"}, f"the rows of each {label.name} are added"
        return self._ask(f"{problem}, split by {splits}. {advice}", why, **likely)

    def _rule_for_versions(self, label: Label) -> str | None:
        """The rule that keeps the latest version, if the rows are in the order of their ISO dates."""
        if not (label.holds_dates and names.VERSION.fits(label.name) and label.values[0][:4].isdecimal()):
            return None
        age = np.argsort(np.argsort(label.values))[label.codes]
        steps = np.diff(age)[np.diff(self.slots) == 0]
        if (steps > 0).all():
            return "last"
        return "first" if (steps < 0).all() else None

    def _can_be_added(self) -> bool:
        """Only whole counts of groups that divide people, with no total or copy among them."""
        observed = [column.name for each in self.series.entries.parts.values() for column, _, _ in each]
        are_counts = not np.nansum(self.counts % 1) and not any(map(names.RATE.fits, observed))
        return (
            are_counts and all(map(self._divides_people, self.key)) and not (self.unexplained or self.total)
        )

    def _divides_people(self, label: Label) -> bool:
        if label.holds_dates:
            return names.REPORT.fits(label.name) and not self._repeat_counts()
        # A large group beyond those expected may be a total by a name that is not known here.
        sizes = np.bincount(label.codes, weights=np.nan_to_num(self.counts))
        large = [value for value, size in zip(label.values, sizes, strict=True) if size > sizes.max() / 3]
        if names.AGE.fits(label.name):
            return all(re.search(r"\d", value) for value in large) and not names.ages_overlap(label.values)
        return names.SEX.fits(label.name) and len(large) <= 2

    def _repeat_counts(self) -> bool:
        """Whether a time's rows are versions of one count, which are alike, and not late reports."""
        shares_time = np.diff(self.slots) == 0
        earlier, later = self.counts[:-1][shares_time], self.counts[1:][shares_time]
        is_known = earlier + later > 0
        are_alike = np.abs(later - earlier) < (earlier + later) / 4
        return bool(are_alike[is_known].sum() >= is_known.sum() * 2 / 3)

    def _is_a_grid(self) -> bool:
        """Whether nearly every time has every key, unlike a list of single reports."""
        keys = fewest_that_split(self.key, np.zeros_like(self.slots))[1].max() + 1
        return bool(self.slots.size - self.unexplained >= (1 - _FEW) * keys * (self.slots.max() + 1))

    def _refuse_total(self, total: Total) -> ConfigError:
        if total.label is None:
            return self.series.error(
                total.row,
                "this row is the total of the others of its time, so a sum would double it. "
                "Keep it alone with data.where.",
            )
        return self.series.error(
            total.row,
            f"'{total.value}' in {total.label.name} is the total of other rows, so a sum would double them. "
            f"Keep it alone with {self._where(total.label, total.value)}, or list the rows to add, as in "
            f"'data.where.{key_of(self.table, total.label.position)}=[A,B]'.",
        )

    def _observes_an_id(self) -> ConfigError | None:
        column = next(iter(self.series.entries.parts.values()))[0][0]
        if self.series.entries.wide or not is_identifier(column, self.series.rows):
            return None
        if not names.IDENTIFIER.fits(column.name) and self.options.duplicates == "sum":
            return None
        message = f"{column.name} numbers the rows, and counts nothing. {_AS_LINE_LIST}"
        return self._ask(message, "each row is one case", line_list=True)

    def _has_an_id(self) -> bool:
        columns = self.table.columns(range(len(self.table.header)))
        return any(is_identifier(column, self.series.rows) for column in columns)

    def _where(self, label: Label, value: str) -> str:
        return shlex.quote(f"data.where.{key_of(self.table, label.position)}={value}")

    def _ask(self, message: str, why: str, **likely: object) -> ConfigError:
        return self.series.unsettled(self.second, message, likely=likely, why=why)


def likeliest_value(label: Label, counts: Array, slots: Indices) -> str:
    """The one to keep: new cases among indicators, else the total, else the one with the most."""
    cases = [value for value in label.values if names.CASES.fits(value)]
    if cases and not names.REGION.fits(label.name):
        return max(cases, key=names.likeness_to_new_cases)
    if total := total_among(label, counts, slots):
        return total.value
    sizes = np.bincount(label.codes, weights=np.nan_to_num(counts))
    return label.values[int(sizes.argmax())]
