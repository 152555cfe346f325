"""What a file seems to hold, and the options that read its likeliest series."""

import dataclasses
import datetime
from typing import Any, Literal, NamedTuple

import numpy as np

from episweep import ConfigError
from episweep_plugins.annotations import Array
from episweep_plugins.data._reading import names
from episweep_plugins.data._reading.advice import Unsettled, listed
from episweep_plugins.data._reading.assembly import read_dataset
from episweep_plugins.data._reading.clock import date_columns
from episweep_plugins.data._reading.corrections import LONG_RISE
from episweep_plugins.data._reading.dates import WEEK_NAME
from episweep_plugins.data._reading.entries import (
    NO,
    YES,
    Entries,
    has_dates_as_columns,
    read_entries,
    table_of,
)
from episweep_plugins.data._reading.labels import (
    Indices,
    Label,
    fewest_that_split,
    is_identifier,
    label_of,
    splitting_labels,
)
from episweep_plugins.data._reading.numbers import parse_numbers
from episweep_plugins.data._reading.options import FileOptions
from episweep_plugins.data._reading.repeats import likeliest_value
from episweep_plugins.data._reading.rhythms import commonest
from episweep_plugins.data._reading.selection import region_names
from episweep_plugins.data._reading.source import visible
from episweep_plugins.data._reading.table import Table
from episweep_plugins.data._reading.years import pattern_without_year

Kind = Literal["Counts", "Running totals", "Numbers at a time", "Other numbers"]
_OBSERVABLES: dict[Kind, str] = {
    "Counts": "new_I",
    "Running totals": "cum_I",
    "Numbers at a time": "I",
    "Other numbers": "I",
}
_MEANINGS = {
    "new_I": "new cases per row",
    "cum_I": "a running total of cases",
    "I": "how many are infectious at the time",
}
_NOT_MEASURED = (names.IDENTIFIER, names.CODE, names.COORDINATE, names.YEAR, names.MONTH, names.DAY)
_COMPARTMENTS = ("S", "E", "I", "R")
_MOST_ATTEMPTS = 20
_FEW_ROWS = 1 / 3  # Of all rows.
_MOST_REGIONS = 25
_FEW_FALLS = 0.1  # The share of a running total's changes that may be corrections.


class _Measure(NamedTuple):
    name: str
    values: Array  # One per entry.


def describe(options: FileOptions) -> tuple[list[str], dict[str, Any]]:
    survey = _Survey(options)
    if not (survey.wide or options.time or _likeliest_time(survey.table)):
        columns = ", ".join(map(visible, survey.table.header))
        return [f"Columns: {columns}", "None seems to hold times. If one does, name it with data.time."], {}
    survey.find_times()
    survey.find_series()
    survey.settle_the_rest()
    return [*survey.facts, *(f"Assumed: {guess}" for guess in survey.guesses)], survey.changes


class _Survey:
    """Gathers facts about a file, and changes the options until they read one series."""

    def __init__(self, options: FileOptions) -> None:
        self.options = options
        self.changes: dict[str, Any] = {}
        self.facts: list[str] = []
        self.guesses: list[str] = []
        self.table = table_of(options)
        self.wide = has_dates_as_columns(self.table, options)

    def find_times(self) -> None:
        if not self.wide and not self.options.time:
            time = _likeliest_time(self.table)
            self._set(time=time[0] if len(time) == 1 else time)
        if not self.wide and not self.options.time_format:
            sample = self.table.sample(self.table.position(self.options.time_columns[0], "data.time"))
            if pattern := pattern_without_year(sample):
                self._set(time_format=pattern)
        try:
            self.entries = self._read_entries()
        except Unsettled as unsettled:
            self._follow(unsettled)
            self.entries = self._read_entries()
        self.table = self.entries.table
        if not self.entries.rows.size:
            raise ConfigError(f"'{self.table.path}' has no rows of numbers. Check the file.")
        source = "the names of the columns" if self.wide else ", ".join(self.options.time_columns)
        self.facts.append(f"Times: {source}, {_range_and_rhythm(self.entries)}")
        dates = [self.table.header[k] for k in date_columns(self.table)]
        if not (self.wide or self.options.incomplete) and (flag := self._flag_of_the_last_rows()):
            self._set(incomplete=flag)
            self.guesses.append(f"{flag} marks the last rows, so they are still being reported")
            self.entries = self._read_entries()
        self._fact("Other dates", [name for name in dates if name not in self.entries.used])

    def _flag_of_the_last_rows(self) -> str | None:
        """A column of yes and no that is yes for the last few times, and for no other."""
        times = self.entries.times
        for column in self.table.columns(range(len(self.table.header))):
            texts = [
                column.texts[code].strip().lower() for code in np.unique(column.codes[self.entries.rows])
            ]
            if len(texts) == 2 and set(texts) <= {*YES, *NO} and not names.CASES.fits(column.name):
                is_yes = np.isin([text.strip().lower() for text in column.texts], YES)[
                    column.codes[self.entries.rows]
                ]
                if 0 < is_yes.mean() < _FEW_ROWS and times[is_yes].min() > times[~is_yes].max():
                    return visible(column.name)
        return None

    def find_series(self) -> None:
        entries = self.entries
        slots = np.unique(entries.times, return_inverse=True)[1]
        used = entries.used - {entries.regions.name} if entries.regions else entries.used
        labels = splitting_labels(self.table, entries.rows, slots, used)
        key, groups = fewest_that_split(labels, slots)
        measures = self._measures(labels)
        if self.options.line_list or not measures or self._lists_cases(measures, slots):
            self._fact(
                "Columns that split the rows", [f"{each.name} ({listed(each.values)})" for each in key]
            )
            if not self.options.line_list and slots.max() + 1 == slots.size and not self._has_an_id():
                raise ConfigError(
                    f"'{self.table.path}' has no column of numbers beside its times. "
                    "If each row is one case, set data.line_list=true."
                )
            self._set(line_list=True, observe={"new_I": "cases"})
            self.guesses.append("each row is one case")
            return

        likeliest = max(measures, key=lambda measure: names.likeness_to_new_cases(measure.name))
        self._choose_region(key, likeliest.values, slots)
        # Each row's series: the rows that share all labels.
        series = fewest_that_split(key, np.zeros_like(slots))[1]
        self._choose_measure(measures, series if groups.max() > slots.max() else np.zeros_like(slots))

    def settle_the_rest(self) -> None:
        """Reads the series, and follows the reader's own advice until that works."""
        for _ in range(_MOST_ATTEMPTS):
            try:
                dataset = read_dataset(self._of_one_region())
            except Unsettled as unsettled:
                self._follow(unsettled)
                continue
            (values,) = dataset.observations.values.values()
            if not self.options.line_list:
                self._explain_the_measure(values)
            break
        read_dataset(self._of_one_region())  # What is suggested must run.

    def _explain_the_measure(self, values: Array) -> None:
        ((observable, (column,)),) = self.options.observed.items()
        changes = np.diff(values[np.isfinite(values)])
        # In a long table, only the chosen rows show what kind of number they hold.
        chosen = [value for values in self.options.filters.values() for value in values]
        if chosen and column not in _COMPARTMENTS:
            observable = _OBSERVABLES[_kind(" ".join([column, *chosen]), changes, values)]
            self._observe(observable, column)
        guess = f"{'each cell' if self.wide else column} is {_MEANINGS[observable]} ({observable})"
        if observable == "new_I" and (changes >= 0).all():
            guess += ". It never falls: if it is a running total, observe cum_I"
        self.guesses.insert(0, guess)

    def _of_one_region(self) -> FileOptions:
        if self.options.region_column and self.options.region in (None, "all", "*"):
            return dataclasses.replace(self.options, region=next(iter(region_names(self.entries)), None))
        return self.options

    def _read_entries(self) -> Entries:
        observe: dict[str, Any] = {"new_I": "cases"} if self.wide else {}
        return read_entries(dataclasses.replace(self.options, observe=observe))

    def _measures(self, labels: list[Label]) -> list[_Measure]:
        if self.wide:
            return [_Measure("cases", self.entries.parts["new_I"][0].values)]
        rows, measures = self.entries.rows, []
        taken = self.entries.used | {label.name for label in labels} | set(self.options.filters)
        for column in self.table.columns(range(len(self.table.header))):
            name = column.name
            is_a_time = WEEK_NAME.search(name) and not names.CASES.fits(name)
            is_excluded = is_a_time or name in taken or any(kind.fits(name) for kind in _NOT_MEASURED)
            if is_excluded or not name or self.table.header.count(name) > 1:
                continue
            try:
                values, unreadable = parse_numbers(
                    self.table, column, self.options.decimal, self.options.missing
                )
            except ConfigError:  # Its decimal mark is unclear, which matters only once it is observed.
                values, unreadable = parse_numbers(self.table, column, "point", self.options.missing)
            if np.isfinite(values[rows]).sum() > unreadable[rows].sum():
                measures.append(_Measure(visible(name), values[rows]))
        people = [m.name for m in measures if names.POPULATION.fits(m.name) and _is_population(m)]
        self._fact("Populations", people)
        return [measure for measure in measures if measure.name not in people]

    def _lists_cases(self, measures: list[_Measure], slots: Indices) -> bool:
        """Rows come in uneven numbers per time, and no column seems to count cases."""
        if self.wide or np.ptp(np.bincount(slots)) == 0:
            return False
        if any(names.CASES.fits(m.name) or names.OUTCOME.fits(m.name) for m in measures):
            return False
        has_ages = any(names.AGE.fits(measure.name) for measure in measures)
        return has_ages or (self._has_an_id() and not any(names.AMOUNT.fits(m.name) for m in measures))

    def _has_an_id(self) -> bool:
        columns = self.table.columns(range(len(self.table.header)))
        return any(is_identifier(c, self.entries.rows) for c in columns if c.name not in self.entries.used)

    def _choose_region(self, key: list[Label], counts: Array, slots: Indices) -> None:
        region = next((label for label in key if names.REGION.fits(label.name)), None)
        if self.options.region_column:
            position = self.table.position(self.options.region_column, "data.region_column")
            region = label_of(self.table.columns([position])[0], position, self.entries.rows)
        if region:
            self.facts.append(f"Regions: {region.name} ({listed(region.values, _MOST_REGIONS)})")
        if region and not self.options.region:
            self._set(region_column=visible(region.name), region=likeliest_value(region, counts, slots))
            self.guesses.append(f"you want {self.options.region}; data.region=all reads every region")
        others = [label for label in key if not region or label.position != region.position]
        self._fact("Other columns that split the rows", [f"{o.name} ({listed(o.values)})" for o in others])

    def _choose_measure(self, measures: list[_Measure], series: Indices) -> None:
        order = np.lexsort((self.entries.times, series))
        follows = np.diff(series[order]) == 0
        kinds = {
            name: _kind(name, np.diff(values[order])[follows], values, series=int(series.max()) + 1)
            for name, values in measures
        }
        # Columns named S and I are a model's compartments. So is a lone I, unless it is dated as in EpiEstim.
        if "I" in kinds and ("S" in kinds or not self.entries.dated):
            kinds |= {name: "Numbers at a time" for name in kinds if name in _COMPARTMENTS}
        for kind in _OBSERVABLES:
            found = [name for name in kinds if kinds[name] == kind]
            self._fact(kind, ["the cells"] if self.wide and found else found)

        def rank(name: str) -> tuple[bool, int, bool, bool]:
            is_whole, is_count = kinds[name] != "Other numbers", kinds[name] == "Counts"
            is_present = names.PRESENT.fits(name)
            return is_whole, names.likeness_to_new_cases(name), name == "I" or is_present, is_count

        best = max(kinds, key=rank)
        self._observe(_OBSERVABLES[kinds[best]], best)

    def _observe(self, observable: str, column: str) -> None:
        self.options = dataclasses.replace(self.options, observe={observable: column})
        self.changes["observe"] = {observable: column}

    def _follow(self, unsettled: Unsettled) -> None:
        likely = dict(unsettled.likely)
        if "missing" in likely:
            likely["missing"] = [*self.options.missing, *likely["missing"]]
        is_news = [getattr(self.options, key) != value for key, value in likely.items()]
        overrules = any(key in likely and getattr(self.options, key) for key in ("duplicates", "gaps"))
        if overrules or not any(is_news):
            raise unsettled
        if where := likely.pop("where", None):
            self.changes["where"] = self.changes.get("where", {}) | where
            self.options = dataclasses.replace(self.options, where=self.options.where | where)
        if likely.get("line_list"):
            self._observe("new_I", "cases")
        self._set(**likely)
        self.guesses.append(unsettled.why)

    def _set(self, **changes: Any) -> None:
        self.options = dataclasses.replace(self.options, **changes)
        self.changes |= changes

    def _fact(self, title: str, items: list[str]) -> None:
        if items:
            self.facts.append(f"{title}: {', '.join(items)}")


def _likeliest_time(table: Table) -> list[str]:
    header = [visible(name) for name in table.header]
    if dates := [header[position] for position in date_columns(table)]:
        return [min(dates, key=_unlikeness_to_the_time)]
    year, month, day = (next(filter(k.fits, header), None) for k in (names.YEAR, names.MONTH, names.DAY))
    week = next((name for name in header if WEEK_NAME.search(name) and not names.CASES.fits(name)), None)
    if year and month and day:
        return [year, month, day]
    if week and all(len(text) == len("202011") for text in table.sample(header.index(week))):
        return [week]
    if year and (period := week or month):
        return [year, period]
    for position, name in enumerate(header):
        if pattern_without_year(table.sample(position)) or names.TIME.fits(name):
            return [name]
    return [period] if (period := week or month or year) else []


def _unlikeness_to_the_time(name: str) -> tuple[bool, ...]:
    return names.BIRTH.fits(name), names.VERSION.fits(name), not names.TIME.fits(name)


def _range_and_rhythm(entries: Entries) -> str:
    times = np.unique(entries.times)
    first, last = (
        datetime.date.fromordinal(int(time)).isoformat() if entries.dated else f"{time:g}"
        for time in times[[0, -1]]
    )
    if times.size == 1:
        return f"only {first}"
    steps = np.diff(times)
    usual = commonest(steps)
    rhythm = f"every {usual:g}"
    is_usual = np.isclose(steps, usual)
    if entries.dated and 28 <= usual <= 31:
        rhythm, is_usual = "monthly", (steps >= 28) & (steps <= 31)
    elif entries.dated:
        rhythm = {1: "daily", 7: "weekly"}.get(int(usual), f"{rhythm} days")
    exceptions = "" if is_usual.all() else f", but for {np.sum(~is_usual)} of {steps.size} steps"
    return f"from {first} to {last}, {rhythm}{exceptions}"


def _is_population(measure: _Measure) -> bool:
    return not any(kind.fits(measure.name) for kind in (names.CASES, names.OUTCOME, names.RATE, names.NEW))


def _kind(name: str, changes: Array, values: Array, *, series: int = 1) -> Kind:
    """`changes` are those from row to row within each series, and `series` is their number."""
    has_fractions = np.nansum(values % 1) > 0
    if names.RATE.fits(name) or names.DERIVED.fits(name) or (has_fractions and not names.CASES.fits(name)):
        return "Other numbers"
    rises, falls = np.sum(changes > 0), np.sum(changes < 0)
    hardly_falls = rises > 0 and falls <= _FEW_FALLS * (rises + falls)
    rises_for_long = np.isfinite(values).sum() / series > LONG_RISE and not names.NEW.fits(name)
    if names.PRESENT.fits(name) and not names.NEW.fits(name):
        return "Numbers at a time"
    if hardly_falls and (names.RUNNING.fits(name) or rises_for_long):
        return "Running totals"
    return "Counts"
