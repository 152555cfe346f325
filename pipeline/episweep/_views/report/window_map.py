"""The error of a lockdown's factor, and its bound, over the window's start and length."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from episweep._problem.estimate import Drawing
from episweep._results.record import Record, describe_cells
from episweep._views.drawing import as_text

_FEWEST_CELLS = 3
_MOST_LABELLED_COLUMNS = 14
# The relative errors at which the colour scale ends.
_LEAST_ERROR = 1e-12
_MOST_ERROR = 1e3


def window_maps(records: Sequence[Record]) -> list[Drawing]:
    """One map for each set of three or more cells that differ in their window alone."""
    names = describe_cells(records, ignore=("lockdown.window",))
    groups: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        window = record.config["lockdown"]["window"] or []
        if (
            len(window) == 2
            and all(isinstance(edge, float) for edge in window)
            and record.summary.get("f", {}).get("truth")
        ):
            groups.setdefault(names[record.cell], []).append(record)
    return [
        partial(_draw, ", ".join(filter(None, name)), cells)
        for name, cells in groups.items()
        if len(cells) >= _FEWEST_CELLS
    ]


def _draw(title: str, records: list[Record], figure: Any) -> None:
    from matplotlib.colors import LogNorm

    windows = np.array([record.config["lockdown"]["window"] for record in records])
    starts, columns = np.unique(windows[:, 0], return_inverse=True)
    lengths, rows = np.unique(np.round(windows[:, 1] - windows[:, 0], 9), return_inverse=True)
    tables = np.full((2, lengths.size, starts.size), np.nan)
    tables[0, rows, columns] = [r.metrics.get("rmse.f", np.nan) / r.summary["f"]["truth"] for r in records]
    tables[1, rows, columns] = [r.metrics.get("relative_crb.f", np.nan) for r in records]
    shades = np.clip(tables, _LEAST_ERROR, _MOST_ERROR)
    norm = (
        LogNorm(np.nanmin(shades, initial=_MOST_ERROR) / 1.01, np.nanmax(shades, initial=_LEAST_ERROR) * 1.01)
        if np.isfinite(shades).any()
        else LogNorm(1e-3, 1)
    )

    figure.set_size_inches(min(3 + 1.3 * starts.size, 16), min(2 + 0.45 * lengths.size, 9))
    figure.suptitle(as_text(f"The lockdown factor f: {title}"))
    panels = figure.subplots(1, 2, sharey=True)
    for panel, table, shade, name in zip(
        panels, tables, shades, ("Relative RMSE", "Cramér-Rao bound"), strict=True
    ):
        image = panel.imshow(shade, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
        panel.set(title=name, xlabel="start of the window")
        labelled = range(0, starts.size, -(-starts.size // _MOST_LABELLED_COLUMNS))
        panel.set_xticks(labelled, [f"{starts[column]:g}" for column in labelled])
        panel.set_yticks(range(lengths.size), [f"{value:g}" for value in lengths])
        for record, row, column in zip(records, rows, columns, strict=True):
            if not np.isnan(table[row, column]) and starts.size <= _MOST_LABELLED_COLUMNS:
                mark = "*" if "f" in record.undetermined else ""
                text = f"{table[row, column]:.2g}{mark}"
                panel.text(
                    column,
                    row,
                    text,
                    ha="center",
                    va="center",
                    size=8,
                    color="white" if norm(shade[row, column]) > 0.5 else "black",
                )
    panels[0].set_ylabel("length of the window")
    figure.supxlabel("* not identifiable", size=8, x=0.01, ha="left")
    figure.colorbar(image, ax=panels, format="{x:g}")
