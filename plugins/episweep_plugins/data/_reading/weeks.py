"""ISO weeks start on Monday and MMWR weeks on Sunday. They also differ in which years have a week 53."""

import datetime
import re
from collections.abc import Collection
from typing import NamedTuple

import epiweeks

ISO, MMWR = "week", "mmwr_week"  # As data.time_format names them.
TITLES = {ISO: "ISO", MMWR: "MMWR"}
_NAMED = {ISO: re.compile(r"(?<![a-z])iso|yearweekiso"), MMWR: re.compile(r"mmwr|cdc")}
_USUALLY_MMWR = re.compile(r"epi[\W_]?(week|wk)")


class WeekSystem(NamedTuple):
    name: str
    note: str | None = None


def first_day(year: int, week: int, system: str) -> datetime.date:
    """Raises ValueError for a week that the year does not have."""
    day: datetime.date = epiweeks.Week(year, week, "iso" if system == ISO else "cdc").startdate()
    return day


def decide(
    weeks: Collection[tuple[int, int]], *, column: str, time_format: str | None, iso_notation: bool
) -> WeekSystem:
    """`weeks` are pairs of year and week. The setting decides, then the column's name, then week 53."""
    if time_format in TITLES:
        return WeekSystem(time_format)
    for system, pattern in _NAMED.items():
        if pattern.search(column.lower()):
            return WeekSystem(system, _note(system, "as the column's name says"))
    for year, week in sorted(weeks):
        if week == 53 and len(systems := _with_week_53(year)) == 1:
            return WeekSystem(systems[0], _note(systems[0], f"as only they have a week 53 in {year}"))
    for year, week in sorted(weeks):
        skips_53 = week == 52 and (year + 1, 1) in weeks
        if skips_53 and not iso_notation and len(systems := _with_week_53(year)) == 1:
            return _assumed(ISO if systems == [MMWR] else MMWR, f"as {year} ends with week 52")
    if _USUALLY_MMWR.search(column.lower()):
        return _assumed(MMWR, "as is usual for epi weeks")
    return _assumed(ISO, "as nothing in the file decides")


def _with_week_53(year: int) -> list[str]:
    if not datetime.MINYEAR < year < datetime.MAXYEAR:
        return []
    weeks_in = {ISO: epiweeks.Year(year, "iso").totalweeks(), MMWR: epiweeks.Year(year, "cdc").totalweeks()}
    return [system for system, count in weeks_in.items() if count == 53]


def _note(system: str, reason: str) -> str:
    return f"the weeks were read as {TITLES[system]} weeks, {reason} (data.time_format={system})"


def _assumed(system: str, reason: str) -> WeekSystem:
    other = ISO if system == MMWR else MMWR
    return WeekSystem(
        system,
        f"{TITLES[system]} weeks were assumed, {reason}; "
        f"for {TITLES[other]} weeks set data.time_format={other}",
    )
