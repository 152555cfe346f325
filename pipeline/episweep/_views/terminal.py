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

_MOST_CELLS = 40
_MOST_DETAILED_CELLS = 8  # A larger study shows the main estimates and one remark per cell.
_MOST_REMARKS = 3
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


class TerminalReporter(Reporter):
    """A bar on a terminal; a line per cell in a log."""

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
        if self._bar.disable:
            self.note(f"[{self._done}/{self._cells}] {record.cell}: {record.status}")


def number(value: float | None, digits: int = 6) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def interval(entry: dict[str, Any]) -> str:
    if entry["lower"] is not None:
        # Enough digits to tell the ends apart.
        digits = next(
            (d for d in range(4, 10) if number(entry["lower"], d - 1) != number(entry["upper"], d - 1)), 6
        )
        return f"{number(entry['lower'], digits)} to {number(entry['upper'], digits)}"
    return "" if entry["spread"] is None else f"none (spread {entry['spread']:.2g})"


def remarks(record: Record) -> list[str]:
    fits = sum(record.statuses.values())
    return [
        f"{text} ({count} of {fits} fits)" if count < fits else text
        for text, count in record.messages.items()
    ]


def mixed_versions(records: list[Record]) -> str:
    """A remark for a study whose cells were not all made by the same code."""
    versions = Counter(record.version for record in records)
    counts = ", ".join(f"{count} by {version}" for version, count in versions.items())
    return f"The cells were made by different versions of episweep: {counts}." if len(versions) > 1 else ""


def print_summary(records: list[Record], path: Path, out: Console) -> None:
    def say(text: str, style: str | None = None) -> None:
        out.print(printable(text), style=style, soft_wrap=True)

    names = describe_cells(records)
    scenarios: dict[str, list[Record]] = {}
    brief = len(records) > _MOST_DETAILED_CELLS
    most_remarks = 1 if brief else _MOST_REMARKS
    ranked = backtests(records)
    apart = {record.cell for each in ranked for standing in each.standings for record in standing.cells}
    shown = listed = [record for record in records if record.cell not in apart or record.status == "failed"]
    for backtest in ranked:
        say(f"\n{backtest.name}\n".rstrip("\n") + f"\nBacktest over {backtest.origins} origins", "bold")
        out.print(_ranking(backtest))
    if len(listed) > _MOST_CELLS:  # What went wrong comes first in a study too long to show.
        shown = sorted(listed, key=lambda record: record.status != "failed")[:_MOST_CELLS]
    for record in shown:
        scenarios.setdefault(names[record.cell].scenario, []).append(record)
    for scenario, cells in scenarios.items():
        say(f"\n{scenario}" if scenario else "", "bold")
        if any(record.summary for record in cells):
            out.print(_table(cells, names, brief=brief))
        for record in [] if brief else cells:
            if regional_names(record.regions, record.unknowns):
                out.print(_regions_table(record, names[record.cell].method))
        for note in dict.fromkeys(note for record in cells for note in record.notes):
            say(f"Data: {note}")
        for record in cells:
            status = "" if record.status == "ok" else f" {record.status}"
            for remark in remarks(record)[:most_remarks]:
                say(f"{names[record.cell].method}{status}: {remark}", "yellow")
    counts = ", ".join(f"{count} {status}" for status, count in Counter(r.status for r in records).items())
    more = f" The first {_MOST_CELLS} are shown." if len(listed) > _MOST_CELLS else ""
    say(f"\nCells: {counts or 'none finished'}.{more} {mixed_versions(records)}".rstrip())
    say(f"Results: {path}")


def _table(cells: list[Record], names: dict[str, CellName], brief: bool) -> Table:
    rows = []
    for record in cells:
        fits = sum(record.statuses.values())
        main = {name: entry for name, entry in record.summary.items() if name in (*record.unknowns, "R0")}
        for i, (name, entry) in enumerate(
            (main if brief and main and not record.regions else record.summary).items()
        ):
            is_first_row = i == 0
            shows_fits = is_first_row and (fits > 1 or record.status != "ok")
            coverage = record.metrics.get(f"coverage.{name}")
            rows.append(
                {
                    "method": names[record.cell].method if is_first_row else "",
                    "parameter": f"{name} (not identifiable)" if name in record.undetermined else name,
                    "truth": number(entry["truth"]),
                    "estimate": number(entry["estimate"]) + (f" ({entry['date']})" if entry["date"] else ""),
                    "95% interval": interval(entry),
                    "RMSE": number(record.metrics.get(f"rmse.{name}"), digits=2) if fits > 1 else "",
                    "covers": f"{coverage:.0%}" if fits > 1 and coverage is not None else "",
                    "fits ok": f"{record.statuses.get('ok', 0)}/{fits}" if shows_fits else "",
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


def with_interval(entry: dict[str, Any]) -> str:
    estimate = entry["date"] if entry["label"] and entry["date"] else number(entry["estimate"], 3)
    if entry["lower"] is None or estimate == entry["date"]:
        return str(estimate)
    return f"{estimate} ({number(entry['lower'], 3)} to {number(entry['upper'], 3)})"


def summary_text(records: list[Record], path: Path) -> str:
    text = io.StringIO()
    print_summary(records, path, console(text))
    return text.getvalue().strip("\n")
