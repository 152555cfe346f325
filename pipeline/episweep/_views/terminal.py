"""Progress while a study runs, and the table of estimates after it."""

import io
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from episweep._results.record import CellName, Record, describe_cells, regional_names
from episweep._text import printable
from episweep._views.backtests import Backtest, backtests
from episweep._views.digest import MOST_DETAILED_CELLS, Line, digest_of
from episweep._views.digits import estimate, interval, number, with_interval

_MOST_CELLS = 40
_MOST_LINES = 14  # In each section.
_WIDE = 110  # Characters, from which a table has room for labels.
_MOST_REGIONAL_COLUMNS = 4


def console(file: Any = None) -> Console:
    """Prints users' text as it is, and does not fold lines that go to a file."""
    file = file or sys.stdout
    return Console(
        file=file,
        markup=False,
        highlight=False,
        emoji=False,
        width=None if file.isatty() else 200,
        force_jupyter=False,
    )


class Reporter:
    """Says nothing but warnings, as a library should."""

    def warn(self, message: str) -> None:
        print(f"Warning: {printable(message)}", file=sys.stderr)

    def note(self, message: str) -> None:
        pass

    @contextmanager
    def running(self, cells: int, fits: int) -> Iterator[None]:
        yield

    def fitted(self, count: int = 1) -> None:
        pass

    def finished(self, record: Record) -> None:
        pass

    def summarise(self, records: list[Record], tuning: str = "") -> None:
        pass


class TerminalReporter(Reporter):
    """A bar on a terminal; a line per cell in a log."""

    def __init__(self) -> None:
        self._bar = Progress(disable=True)
        self._said: set[str] | None = None  # The remarks in the summary, once that has been printed.

    def note(self, message: str) -> None:
        print(printable(message), file=sys.stderr)

    @contextmanager
    def running(self, cells: int, fits: int) -> Iterator[None]:
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        self._bar = Progress(
            *columns, console=console(sys.stderr), transient=True, disable=not sys.stderr.isatty()
        )
        self._cells, self._done = cells, 0
        self._task = self._bar.add_task(f"0/{cells} cells", total=fits)
        with self._bar:
            yield

    def fitted(self, count: int = 1) -> None:
        if not self._bar.disable:
            self._bar.advance(self._task, count)

    def finished(self, record: Record) -> None:
        self._done += 1
        self._bar.update(self._task, description=f"{self._done}/{self._cells} cells")
        if self._bar.disable and self._said is None:
            self.note(f"[{self._done}/{self._cells}] {record.cell}: {record.status}")

    def summarise(self, records: list[Record], tuning: str = "") -> None:
        """A single cell comes here before it is drawn, and again after. Only new faults are then told."""
        messages = {message for record in records for message in record.messages}
        if self._said is None:
            if not self._bar.disable:
                self._bar.stop()
            print_summary(records, console(), tuning)
            sys.stdout.flush()
        for message in sorted(messages - self._said) if self._said is not None else ():
            self.warn(message)
        self._said = messages


def mixed_versions(records: list[Record]) -> str:
    """A remark for a study whose cells were not all made by the same code."""
    versions = Counter(record.version for record in records)
    counts = ", ".join(f"{count} by {version}" for version, count in versions.items())
    return f"The cells were made by different versions of episweep: {counts}." if len(versions) > 1 else ""


def print_summary(records: list[Record], out: Console, tuning: str = "") -> None:
    def say(text: str, style: str | None = None) -> None:
        out.print(printable(text), style=style, soft_wrap=not out.is_terminal)

    names = describe_cells(records)
    scenarios: dict[str, list[Record]] = {}
    brief = len(records) > MOST_DETAILED_CELLS
    ranked = backtests(records)
    apart = {record.cell for each in ranked for standing in each.standings for record in standing.cells}
    listed = [record for record in records if record.cell not in apart and record.status != "skipped"]
    for backtest in ranked:
        say(f"\n{backtest.name}\n".rstrip("\n") + f"\nBacktest over {backtest.origins} origins", "bold")
        out.print(_ranking(backtest))
    for record in listed[:_MOST_CELLS]:
        scenarios.setdefault(names[record.cell].scenario, []).append(record)
    for scenario, cells in scenarios.items():
        if any(record.summary or record.regions for record in cells):
            say(f"\n{scenario}" if scenario else "", "bold")
        if any(record.summary for record in cells):
            out.print(_table(cells, names, brief=brief, has_room=out.width >= _WIDE))
        for record in [] if brief else cells:
            if regional_names(record.regions, record.unknowns):
                out.print(_regions_table(record, names[record.cell].method))
    if len(listed) > _MOST_CELLS:
        say(f"The first {_MOST_CELLS} of {len(listed)} cells are shown.")

    digest = digest_of(records)
    sections: tuple[tuple[str, list[Line], list[Line]], ...] = (
        ("The answer, with 95% intervals in brackets", digest.answers, []),
        ("What was assumed", digest.assumptions, []),
        ("What the reader changed", digest.notes, []),
        ("How far to trust it", digest.checks, digest.warnings),
    )
    for title, plain, warnings in sections:
        if lines := [*((line, None) for line in plain), *((line, "yellow") for line in warnings)]:
            say(f"\n{title}", "bold")
        for line, style in lines[:_MOST_LINES]:
            say(f"- {line.who}: {line.text}" if line.who else f"- {line.text}", style)
        if len(lines) > _MOST_LINES:
            say(f"- The report has {len(lines) - _MOST_LINES} more.")
    if tuning:
        say(f"\n{tuning}", "bold")


def closing_lines(records: list[Record], path: Path) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in Counter(r.status for r in records).items())
    cells = f"\nCells: {counts or 'none finished'}. {mixed_versions(records)}".rstrip()
    return f"{cells}\n{printable(f'Results: {path}')}"


def _table(cells: list[Record], names: dict[str, CellName], brief: bool, has_room: bool) -> Table:
    rows = []
    for record in cells:
        fits = sum(record.statuses.values())
        main = {name: entry for name, entry in record.summary.items() if name in (*record.unknowns, "R0")}
        for i, (name, entry) in enumerate(
            (main if brief and main and not record.regions else record.summary).items()
        ):
            is_first_row = i == 0
            shows_fits = is_first_row and (fits > 1 or record.status != "ok")
            is_explained = fits == 1 and entry["truth"] is None and not brief
            coverage = record.metrics.get(f"coverage.{name}")
            rows.append(
                {
                    "method": names[record.cell].method if is_first_row else "",
                    "parameter": f"{name} (not identifiable)" if name in record.undetermined else name,
                    "truth": number(entry["truth"]),
                    "estimate": estimate(entry),
                    "95% interval": interval(entry),
                    "unit": entry.get("unit", "") if is_explained else "",
                    "RMSE": number(record.metrics.get(f"rmse.{name}"), digits=2) if fits > 1 else "",
                    "covers": f"{coverage:.0%}" if fits > 1 and coverage is not None else "",
                    "fits ok": f"{record.statuses.get('ok', 0)}/{fits}" if shows_fits else "",
                    "meaning": entry.get("label", "") if is_explained and has_room else "",
                }
            )
    several = any(sum(record.statuses.values()) > 1 for record in cells)
    caption = "Estimates and intervals are medians over the replicates." if several else None
    table = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
        caption=caption,
        caption_justify="left",
    )
    used = [column for column in rows[0] if any(row[column] for row in rows)]
    for column in used:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(printable(row[column]) for column in used))
    return table


def _ranking(backtest: Backtest) -> Table:
    caption = "Skill is the weighted interval score over that of no change; lower is better."
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, caption=caption, caption_justify="left"
    )
    for column in ("method", "skill", "on the log scale", "in the 95% interval", "targets"):
        table.add_column(column, overflow="fold")
    for each in backtest.standings:
        covered = each.mean("forecast_coverage_95")
        skills = number(each.skill(), 2), number(each.skill("wis_log"), 2)
        table.add_row(
            printable(each.method), *skills, "" if covered is None else f"{covered:.0%}", str(each.targets)
        )
    return table


def _regions_table(record: Record, method: str) -> Table:
    names = regional_names(record.regions, [*record.config["fit"].get("pooled", []), *record.unknowns])
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in (f"{method}, by region", *names[:_MOST_REGIONAL_COLUMNS]):
        table.add_column(printable(column), overflow="fold")
    for region, summary in list(record.regions.items())[:_MOST_CELLS]:
        entries = [summary.get(name) for name in names[:_MOST_REGIONAL_COLUMNS]]
        table.add_row(printable(region), *(with_interval(entry) if entry else "" for entry in entries))
    return table


def summary_text(records: list[Record], path: Path) -> str:
    text = io.StringIO()
    print_summary(records, console(text))
    return (text.getvalue() + closing_lines(records, path)).strip("\n")
