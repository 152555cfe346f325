"""The checks for each kind of answer: Rt, a forecast or a nowcast. A method without it passes."""

from collections.abc import Sequence

import numpy as np

from episweep._analysis import plausibility
from episweep._arrays import Array
from episweep._authoring.problems import FORECASTS, LATE_REPORTS, cell_for, require, run_without_faults
from episweep._problem.outcome import Outcome
from episweep._problem.stages import Estimator

_NOISE = "noise=negative_binomial noise.level=0.01 replicates=3"
_FEWEST_SAMPLES = 40  # Below this, the ends of a 95% interval are the extremes.
_LEAST_COVERAGE = 0.7  # Of 95% intervals. Neighbouring rows err alike, so chance alone moves it far.
_WIDEST = 30.0  # The ratio of an interval's ends, on counts that change by 2% a day.
_FLAT = 0.1  # A forecast may move so much against the counts, as a share of their own change.
_RT_STEP = (
    "data.truth.Rt='piecewise(0.8,t>=45,1.2)' forecast.days=0 data.end=90 model.initial.I=2e3 noise=poisson"
)
_SETTLING_DAYS, _RT_ERROR = 15, 0.1
_WITHOUT = "it gives none"


def _outcomes(estimator: Estimator, problems: Sequence[str], more: str) -> list[Outcome]:
    cells = [cell_for(estimator, f"{overrides} {more}") for overrides in problems]
    return [run_without_faults(cell).outcome for cell in cells if not cell.unmet]


def _forecasts(estimator: Estimator) -> list[tuple[Array, Array, Array]]:
    """Samples, with the values that came and their means. The runner's own forecast of a fit is left out."""
    if estimator.needs.model and not estimator.needs.horizon:
        return []
    found = []
    for outcome in _outcomes(estimator, FORECASTS, _NOISE):
        require(outcome.ok or not estimator.needs.horizon, f"it fails: {outcome.fits[0].estimate.message}")
        for fit in outcome.ok:
            require(fit.estimate.forecast or not estimator.needs.horizon, "it returns no forecast")
            for name, samples in fit.estimate.forecast.items():
                ahead = slice(-np.shape(samples)[1], None)
                means = outcome.dataset.observations.values[name]
                found.append((np.asarray(samples), fit.final[name][ahead], means[ahead]))
    return found


def forecast_shape(estimator: Estimator) -> str:
    if not (forecasts := _forecasts(estimator)):
        return _WITHOUT
    shares = []
    for samples, _, means in forecasts:
        own, true = (
            np.polyfit(np.arange(x.size), np.log(x + 1), 1)[0] for x in (np.median(samples, axis=0), means)
        )
        shares.append(own / true)
    require(
        np.median(shares) > -_FLAT,
        "its forecast falls where the counts rise, and rises where they fall; column k of the samples is row "
        "k of problem.horizon",
    )
    return f"its path has {np.median(shares):.0%} of the counts' slope"


def forecast_width(estimator: Estimator) -> str:
    forecasts = _forecasts(estimator)
    if forecasts and not estimator.needs.horizon:
        return "it is no forecaster"
    return _width([(samples, later) for samples, later, _ in forecasts]) if forecasts else _WITHOUT


def nowcasts(estimator: Estimator) -> str:
    if estimator.needs.model and not estimator.needs.reports:
        return _WITHOUT
    pairs = []
    for outcome in _outcomes(estimator, LATE_REPORTS, "noise.level=0.01 replicates=3"):
        for fit in outcome.ok:
            for remark in fit.estimate.remarks:
                require(remark.kind != plausibility.NOWCAST, remark)
            for name, samples in fit.estimate.nowcast.items():
                pairs.append((np.asarray(samples), fit.final[name][-np.shape(samples)[1] :]))
    # The earlier rows are nearly complete, and any method covers them.
    return _width([(samples[:, -5:], final[-5:]) for samples, final in pairs]) if pairs else _WITHOUT


def _width(pairs: list[tuple[Array, Array]]) -> str:
    fewest = min(len(samples) for samples, _ in pairs)
    require(fewest >= _FEWEST_SAMPLES, f"it gives {fewest} samples, which have no width; give some hundreds")
    low, high = np.hstack([np.quantile(samples, [0.025, 0.975], axis=0) for samples, _ in pairs])
    later = np.concatenate([values for _, values in pairs])
    covered, ratio = (
        np.mean((low <= later) & (later <= high)),
        np.median((high + 1) / (np.maximum(low, 0) + 1)),
    )
    require(
        covered >= _LEAST_COVERAGE,
        f"its 95% intervals hold {covered:.0%} of the values that came; add the noise of the reports",
    )
    require(ratio <= _WIDEST, f"its 95% intervals span a factor of {ratio:.3g}, and so say nothing")
    return f"its 95% intervals hold {covered:.0%}, and span a factor of {ratio:.2g}"


def follows_rt(estimator: Estimator) -> str:
    """On counts that grow, and then fall."""
    if estimator.needs.model or estimator.needs.horizon or estimator.needs.reports:
        return _WITHOUT
    for outcome in _outcomes(estimator, FORECASTS[:1], _RT_STEP):
        estimate = outcome.fits[0].estimate
        if (curve := estimate.curves.get("Rt")) is None:
            continue
        for remark in estimate.remarks:
            require(remark.kind != plausibility.RT, remark)
        times = np.asarray(curve.times)
        truth = np.interp(times, outcome.dataset.observations.times, outcome.true_curves["Rt"])
        is_settled = (
            (times > _SETTLING_DAYS) & (np.abs(times - 45) > _SETTLING_DAYS) & np.isfinite(curve.values)
        )
        error = float(np.mean(np.abs(curve.values - truth)[is_settled]))
        require(error <= _RT_ERROR, f"Rt is off by {error:.2g} on average, away from a sudden fall")
        if curve.lower is not None and curve.upper is not None:
            is_inside = (curve.lower <= curve.values) & (curve.values <= curve.upper)
            require(
                is_inside[is_settled].all(),
                "Rt lies outside its own band; give Curve(times, values, lower, upper)",
            )
        return f"it follows a sudden fall, with a mean error of {error:.2g}"
    return _WITHOUT
