"""The two figures that every cell gets: its fit, and its losses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep._analysis.curves import fitted_curves
from episweep._analysis.misfit import COMMON_LOSS
from episweep._analysis.residuals import Band
from episweep._data.observations import Observations
from episweep._problem.estimate import Curve, Drawing, is_loss
from episweep._problem.outcome import Outcome
from episweep._problem.problem import Problem
from episweep._views.drawing import as_text, few_dates, fixed_grid, panels_with_strips

_SMOOTH_POINTS = 200
_MOST_PANELS = 20
_LONGEST_LABEL = 26
_PAST_SHOWN = 4  # Beside a forecast, in its lengths.
_HEADROOM, _MOST_HEADROOM = 1.05, 3.0
_DATA = "#444444"
_RIM = 4.5
_FEW_POINTS = 60  # Fewer than this get larger or separate markers.
_SECONDS_PER_DAY = 86400
_RT_HEADROOM = 1.4  # The top of the axis, relative to the highest trusted value.
_MINOR_TICKS_RATIO = 8  # A logarithmic axis that spans more than this has enough major ticks.


def fit_figure(
    outcome: Outcome,
    fitted: Mapping[str, Curve],
    bands: Mapping[str, Band],
    columns: Mapping[str, str],
    colour: str,
) -> Drawing:
    """The first replicate's data, fit, residuals and truth, with the lockdown shaded."""

    def draw(figure: Any) -> None:
        fit, problem, true_system = outcome.fits[0], outcome.problem, outcome.dataset.truth
        data, clean, curves = fit.observations, outcome.dataset.observations, _smoother(outcome, fitted)
        truths = {**(clean.values if true_system else {}), **outcome.true_curves}
        points = dict(data.values)
        panel_bands = _add_increments(problem, data, points, curves, bands)
        names = list(dict.fromkeys([*points, *curves]))[:_MOST_PANELS]
        system = true_system or problem.system.with_values(
            {n: v for n, v in fit.estimate.parameters.items() if n in problem.unknowns}
        )
        edges = [system.values.get(name, math.nan) for name in system.edges]

        legend: dict[str, Any] = {}
        views = _views(names, outcome, panel_bands)
        panels = panels_with_strips(figure, [name in panel_bands and since is None for name, since in views])
        for (name, since), (axes, strip) in zip(views, panels, strict=True):
            if name in panel_bands:
                draw_band(axes, data, panel_bands[name], colour)
            if strip:
                draw_residuals(strip, data, panel_bands[name])
                strip.set_ylabel("residual")
            if name in points:
                size = 5 if data.times.size < _FEW_POINTS else 3
                axes.plot(time_axis(data, data.times), points[name], ".", color=_DATA, ms=size, label="data")
            if name in curves:
                draw_curve(axes, data, curves[name], colour)
            if (plain := name.partition("@")[0]) != name and plain in curves:  # Beside a scenario.
                axes.plot(
                    time_axis(data, curves[plain].times),
                    curves[plain].values,
                    color="#888888",
                    lw=1,
                    label="as it was",
                )
            if name in truths:
                axes.plot(time_axis(data, clean.times), truths[name], "k--", lw=1, label="truth")
            if name == "Rt" and name in curves:
                axes.axhline(1, color="#999999", lw=0.7)
                _frame_rt(axes, curves[name], truths.get(name))
            _shade_lockdown(axes, data, edges)
            if name in fit.estimate.forecast and name in curves and name in points:
                _frame_forecast(axes, data, curves[name], points[name], since)
            axes.set_ylabel(as_text(f"{name}: {columns[name][:_LONGEST_LABEL]}" if name in columns else name))
            if data.origin:
                few_dates(strip or axes, most=7)
            else:
                (strip or axes).set_xlabel("time")
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
        status = "" if fit.estimate.status == "ok" else fit.estimate.status.replace("_", " ")
        title = [outcome.estimator.name, outcome.dataset.region, status]
        figure.text(0.01, 0.99, as_text(", ".join(filter(None, title))), va="top", weight="bold")
        figure.legend(
            legend.values(),
            legend,
            loc="upper right",
            ncols=len(legend),
            bbox_to_anchor=(1, 1 - 0.15 / figure.get_figheight()),
            borderaxespad=0.2,
            columnspacing=1.0,
            handlelength=1.4,
        )

    return draw


def _views(names: list[str], outcome: Outcome, bands: Mapping[str, Band]) -> list[tuple[str, float | None]]:
    """Each panel's name, and the time from which it shows a forecast that a long series would squeeze."""
    views: list[tuple[str, float | None]] = []
    horizon, times = outcome.problem.horizon, outcome.problem.observations.times
    since = times[-1] - _PAST_SHOWN * (horizon.times[-1] - times[-1]) if horizon else -math.inf
    for name in names:
        is_squeezed = name in outcome.fits[0].estimate.forecast and since > (times[0] + times[-1]) / 2
        if name in bands or not is_squeezed:
            views.append((name, None))
        if is_squeezed:
            views.append((name, float(since)))
    return views


def _frame_forecast(axes: Any, data: Observations, curve: Curve, points: Any, since: float | None) -> None:
    """The upper end of a forecast must not flatten the data."""
    if since is not None:
        axes.set_xlim(*time_axis(data, np.array([since, curve.times[-1]])))
    is_shown = np.asarray(curve.times) >= (-math.inf if since is None else since)
    central = np.append(np.asarray(curve.values)[is_shown], points[data.times >= (since or -math.inf)])
    ends = np.concatenate(
        [central, *(np.asarray(e)[is_shown] for e in (curve.lower, curve.upper) if e is not None)]
    )
    if np.nanmin(ends) >= 0 and np.nanmax(central) > 0:
        axes.set_ylim(0, min(_HEADROOM * np.nanmax(ends), _MOST_HEADROOM * np.nanmax(central)))


def _smoother(outcome: Outcome, fitted: Mapping[str, Curve]) -> dict[str, Curve]:
    """Between a few rows, the model's own course shows more than straight lines."""
    fit, problem, data = outcome.fits[0], outcome.problem, outcome.fits[0].observations
    is_smooth = not data.trials and not any(s.counts or s.weekdays for s in problem.streams.values())
    if data.times.size >= _SMOOTH_POINTS / 3 or not is_smooth:
        return dict(fitted)
    times = np.linspace(min(problem.system.t0, data.times[0]), data.times[-1], _SMOOTH_POINTS)
    return fitted_curves(problem, fit.estimate, Observations(times, dict.fromkeys(data.values, times)))


def draw_band(axes: Any, data: Observations, band: Band, colour: str) -> None:
    times = time_axis(data, band.times)
    axes.fill_between(times, band.lower, band.upper, color=colour, alpha=0.13, lw=0, label="95% of new data")


def draw_residuals(axes: Any, data: Observations, band: Band) -> None:
    """The band's ends are at 2. A residual that is out of sight stays at the rim."""
    residuals = np.clip(band.residuals, -_RIM, _RIM)
    axes.plot(time_axis(data, band.times), residuals, ".", color=_DATA, ms=2.5, clip_on=False)
    axes.axhspan(-2, 2, color="#eeeeee", lw=0, zorder=0)
    axes.axhline(0, color="#999999", lw=0.7, zorder=1)
    axes.set(ylim=(-_RIM, _RIM), yticks=[-2, 2])


def _add_increments(
    problem: Problem,
    data: Observations,
    points: dict[str, Any],
    curves: dict[str, Curve],
    bands: Mapping[str, Band],
) -> dict[str, Band]:
    """A running total hides a misfit, so its differences get a panel too. Returns the bands by panel."""
    by_panel = dict(bands)
    for stream in problem.streams.values():
        if not stream.is_total:
            continue
        total = stream.name
        counts = f"{total}, per row" if stream.increments == total else stream.increments
        points.setdefault(counts, np.diff(data.values[total], prepend=np.nan))
        if stream.increments in by_panel:
            by_panel[counts] = by_panel.pop(stream.increments)
        if total in curves and len(curves[total].times) == data.times.size:
            fitted = np.diff(curves[total].values, prepend=np.nan)
            curves.setdefault(counts, Curve(data.times, fitted, flags=curves[total].flags))
    return by_panel


def _shade_lockdown(axes: Any, data: Observations, edges: list[float]) -> None:
    """Neighbouring phases differ in shade."""
    spans = np.clip(np.column_stack([edges[:-1], edges[1:]]), data.times[0], data.times[-1])
    for phase, span in enumerate(spans):
        if np.isfinite(span).all():
            shade = 0.13 + 0.1 * (phase % 3)
            axes.axvspan(*time_axis(data, span), color="#888888", alpha=shade, lw=0, label="lockdown")


def time_axis(data: Observations, times: Any) -> Any:
    if data.origin is None:
        return times
    return np.datetime64(data.origin) + (np.asarray(times) * _SECONDS_PER_DAY).astype("timedelta64[s]")


def draw_curve(axes: Any, data: Observations, curve: Curve, colour: str) -> None:
    times = time_axis(data, curve.times)
    flags = np.array([""] * len(times) if curve.flags is None else curve.flags, dtype=str)
    if np.isfinite(trusted := np.where(flags == "", curve.values, np.nan)).any():
        axes.plot(times, trusted, color=colour, lw=1.6, label="fit")
    for label, flagged in (
        ("forecast", flags == "forecast"),
        ("uncertain", (flags != "") & (flags != "forecast")),
    ):
        if flagged.any():
            joined = np.convolve(flagged, [1, 1, 1])[1:-1] > 0
            axes.plot(times, np.where(joined, curve.values, np.nan), ":", color=colour, lw=1.6, label=label)
    if curve.spread is not None:
        low, high = curve.values - curve.spread, curve.values + curve.spread
        axes.fill_between(times, low, high, color=colour, alpha=0.2, lw=0, label="spread over fits")
    if curve.lower is not None and curve.upper is not None:
        axes.fill_between(
            times, curve.lower, curve.upper, color=colour, alpha=0.25, lw=0, label="95% interval"
        )


def _frame_rt(axes: Any, curve: Curve, truth: Any) -> None:
    """The wide intervals of the first days must not flatten the rest."""
    trusted = np.asarray(curve.values)
    if curve.flags is not None:
        trusted = trusted[np.array(curve.flags) == ""]
    highest = np.nanmax(np.concatenate([trusted, [1.0], [] if truth is None else truth]))
    axes.set_ylim(0, min(axes.get_ylim()[1], _RT_HEADROOM * highest))


def loss_figure(traces: Mapping[str, Any], colour: str) -> Drawing:
    """Losses on a logarithmic axis, and a panel for each other trace, such as a parameter's path."""

    def draw(figure: Any) -> None:
        losses = [name for name in traces if is_loss(name) and name != COMMON_LOSS]
        paths = [[name] for name in traces if not is_loss(name)]
        common = [name for name in traces if name == COMMON_LOSS]
        groups = list(filter(None, [losses, common, *paths]))[:_MOST_PANELS]
        for names, axes in zip(groups, fixed_grid(figure, len(groups), columns=3, top=0.05), strict=True):
            for name in names:
                style = {"color": colour} if len(names) == 1 else {}
                values = np.asarray(traces[name], float)
                steps = np.flatnonzero(~np.isnan(values))
                axes.plot(
                    steps,
                    values[steps],
                    ".-" if values.size < _FEW_POINTS else "-",
                    label=as_text(name),
                    **style,
                )
            if is_loss(names[0]) and any((np.asarray(traces[name]) > 0).any() for name in names):
                axes.set_yscale("log", nonpositive="mask")
                axes.yaxis.set_major_formatter("{x:.3g}")
                low, high = axes.get_ylim()
                axes.yaxis.set_minor_formatter("{x:.4g}")
                if high > _MINOR_TICKS_RATIO * low:
                    axes.minorticks_off()
            axes.set(xlabel="iteration", ylabel=as_text(names[0]) if len(names) == 1 else "loss")
            axes.xaxis.get_major_locator().set_params(integer=True)
            if len(names) > 1:
                axes.legend()

    return draw
