"""The figures of a cell that holds all regions: a forest plot, and small multiples."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from episweep._analysis.residuals import Band
from episweep._data.observations import Observations
from episweep._problem.estimate import Curve, Drawing
from episweep._views.cell_figures import draw_band, draw_curve, draw_residuals, time_axis
from episweep._views.drawing import as_text, few_dates, small_multiples

Summary = Mapping[str, Mapping[str, Any]]  # As in a record.
Fitted = tuple[Observations, Mapping[str, Curve], Mapping[str, Band]]

_MOST_REGIONS, _MOST_PANELS, _MOST_QUANTITIES = 60, 30, 5
_WIDE_RANGE = 50  # The ratio of the estimates beyond which an axis is logarithmic.


def forest(regions: Mapping[str, Summary], common: Summary, names: Sequence[str], colour: str) -> Drawing:
    """Each region's estimates with their intervals, and in grey the mean of a pooled quantity."""
    shown, names = list(regions)[:_MOST_REGIONS], names[:_MOST_QUANTITIES]

    def draw(figure: Any) -> None:
        figure.set_size_inches(1.6 + 2.2 * len(names), 1.0 + 0.2 * len(shown))
        panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
        for name, axes in zip(names, panels, strict=True):
            entries = [regions[region].get(name, {}) for region in shown]
            value, lower, upper, truth = (
                np.array([entry.get(part) for entry in entries], dtype=float)
                for part in ("estimate", "lower", "upper", "truth")
            )
            rows = np.arange(len(shown))
            if dated := next((entry for entry in entries if entry.get("dates")), None):
                origin = np.datetime64(dated["date"]) - math.floor(dated["estimate"] + 0.5)
                axes.xaxis.set_major_formatter(partial(_as_day, origin))
                axes.locator_params(axis="x", nbins=3, integer=True)
            elif np.nanmin(value) > 0 and np.nanmax(value) > _WIDE_RANGE * np.nanmin(value):
                axes.set_xscale("log")
            else:
                axes.locator_params(axis="x", nbins=4)
            axes.hlines(rows, lower, upper, color=colour, lw=1.2)
            axes.plot(value, rows, "o", color=colour, ms=3.5)
            axes.plot(truth, rows, "|", color="black", ms=7)
            if mean := common.get(f"{name}_mean"):
                axes.axvline(mean["estimate"], color="#777777", lw=0.8)
                axes.axvspan(mean["lower"], mean["upper"], color="#888888", alpha=0.2, lw=0)
            axes.set_title(as_text(f"{name}, pooled" if mean else name))
        panels[0].set_yticks(range(len(shown)), map(as_text, shown))
        panels[0].set_ylim(len(shown) - 0.5, -0.5)
        _say_what_is_left_out(figure, len(shown), len(regions))

    return draw


def _as_day(origin: np.datetime64, time: float, _: object) -> str:
    return f"{(origin + round(time)).item():%d %b}"


def multiples(regions: Mapping[str, Fitted], colour: str) -> Drawing:
    """Each region's data and fit, for the first observable."""

    def panel(axes: Any, name: str, fitted: Fitted) -> None:
        data, curves, bands = fitted
        if name in bands and name in data.values:
            draw_band(axes, data, bands[name], colour)
        axes.plot(time_axis(data, data.times), data.values[name], ".", color="#444444", ms=2)
        if name in curves:
            draw_curve(axes, data, curves[name], colour)

    return partial(_each_region, regions, panel, "data and fit, with a band for 95% of new data")


def regional_residuals(regions: Mapping[str, Fitted]) -> Drawing:
    def panel(axes: Any, name: str, fitted: Fitted) -> None:
        data, _, bands = fitted
        if bands:
            draw_residuals(axes, data, bands.get(name) or next(iter(bands.values())))

    return partial(_each_region, regions, panel, "residuals")


def _each_region(
    regions: Mapping[str, Fitted], panel: Callable[[Any, str, Fitted], None], title: str, figure: Any
) -> None:
    shown = list(regions)[:_MOST_PANELS]
    columns = min(math.ceil(math.sqrt(len(shown))), 5)
    for region, axes in zip(shown, small_multiples(figure, len(shown), columns), strict=True):
        data = regions[region][0]
        name = next(iter(data.values))
        panel(axes, name, regions[region])
        axes.set_title(as_text(region))
        if data.origin:
            few_dates(axes)
    figure.text(0.01, 0.995, as_text(f"{name}: {title}"), va="top", weight="bold")
    _say_what_is_left_out(figure, len(shown), len(regions))


def _say_what_is_left_out(figure: Any, shown: int, count: int) -> None:
    if shown < count:
        figure.text(0.99, 0.995, f"the first {shown} of {count} regions", va="top", ha="right")
