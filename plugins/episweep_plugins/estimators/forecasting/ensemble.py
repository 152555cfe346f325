import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Le

from episweep import ConfigError, Estimate, Estimator, Needs, Problem, Regions, create_estimator
from episweep.stats import UnsuitableData
from episweep_plugins._types import Array
from episweep_plugins.estimators._future import SAMPLES
from episweep_plugins.estimators.forecasting.trend import CHECK_SETTINGS, NO_HORIZON
from episweep_plugins.metrics.forecast_score import LEVELS, weighted_interval_score

Forecasts = dict[str, Mapping[str, Array]]  # By region.
_FEWEST_ROWS = 8  # Before a trial's origin.
_EVIDENCE = 0.5  # The power of a member's error in the trials, by which its weight is divided.


def _usual_members() -> list[str | dict[str, Any]]:
    # A forecast hardly depends on the generation interval: it turns growth into Rt, and Rt back into growth.
    return [{"name": "trend", "weight": 4}, {"name": "renewal", "generation_interval": {"mean": 5, "sd": 3}}]


@dataclass
class Ensemble(Estimator):
    """A mixture of forecasts, by default of trend and renewal, which both expect recent growth to fade.

    members: per member its name, or a mapping with its `name`, its options and a `weight` (default 1).
    trials: each member also forecasts from so many earlier rows, and its weight is divided by the root of
        its score there. Those rows are taken as they stand at the origin.
    """

    name = "ensemble"
    check_settings = CHECK_SETTINGS
    tolerance = 0.1
    takes_likelihoods = takes_priors = True  # Each member answers for itself.
    members: list[str | dict[str, Any]] = field(default_factory=_usual_members)
    trials: Annotated[int, Ge(0), Le(50)] = 1

    def __post_init__(self) -> None:
        given = [{"name": each} if isinstance(each, str) else dict(each) for each in self.members]
        weights = [each.pop("weight", 1) for each in given]
        are_positive = all(isinstance(weight, int | float) and 0 < weight < np.inf for weight in weights)
        if not (given and are_positive and all("name" in each for each in given)):
            raise ConfigError(
                "estimator.members takes a list like [trend,{name:kalman,vary:[beta],weight:2}]."
            )
        self._members, self._weights = [create_estimator(**each) for each in given], np.array(weights, float)

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return Needs(model=any(member.needs.model for member in self._members), regions=True)

    def unmet(self, problem: Problem) -> str | None:
        if problem.horizon is None:
            return NO_HORIZON
        reasons = [member.unmet(problem) for member in self._members]
        return f"has no member that applies: {self._members[0].name} {reasons[0]}" if all(reasons) else None

    def prepare(self, problem: Problem) -> None:
        for member in self._members:
            if not member.unmet(problem):
                member.prepare(problem)

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        return self.fit_regions(Regions({"only": problem}), rng)["only"]

    def fit_regions(self, regions: Regions, rng: np.random.Generator) -> Mapping[str, Estimate]:
        found = [_forecasts(member, regions.problems, rng) for member in self._members]
        weights = self._weights * self._errors(regions.problems, rng) ** -_EVIDENCE
        weights /= weights.sum()
        names = [member.name for member in self._members]
        labels = [name if names.count(name) == 1 else f"{name}_{k + 1}" for k, name in enumerate(names)]
        diagnostics = {
            f"weight.{label}": float(weight) for label, weight in zip(labels, weights, strict=True)
        }
        estimates = {}
        for region, problem in regions.problems.items():
            own = [forecasts.get(region, {}) for forecasts in found]
            mixed = {
                name: _mixed([each.get(name) for each in own], weights, rng)
                for name in problem.streams
                if any(name in each for each in own)
            }
            absent = ", ".join(label for label, each in zip(labels, own, strict=True) if not each)
            message = f"no forecast came from {absent}; run it alone to see why" if absent else ""
            estimates[region] = Estimate(
                status="ok" if mixed else "failed", message=message, forecast=mixed, diagnostics=diagnostics
            )
        return estimates

    def _errors(self, problems: Mapping[str, Problem], rng: np.random.Generator) -> Array:
        """Each member's score in the trials, on the log scale and on the targets that all have answered."""
        scores: list[list[float]] = []
        for trial in range(1, self.trials + 1 if self._members[1:] else 0):
            earlier = {
                region: cut for region, problem in problems.items() if (cut := _earlier(problem, trial))
            }
            found = [_forecasts(member, earlier, rng) for member in self._members]
            for region, cut in earlier.items():
                assert cut.horizon is not None
                rows = slice(
                    cut.observations.times.size, cut.observations.times.size + cut.horizon.times.size
                )
                for name, values in problems[region].observations.values.items():
                    if all(name in each.get(region, {}) for each in found) and (values[rows] >= 0).all():
                        scores.append([_log_score(each[region][name], values[rows]) for each in found])
        return np.mean(scores, axis=0) + 1e-3 if scores else np.ones(len(self._members))


def _forecasts(member: Estimator, problems: Mapping[str, Problem], rng: np.random.Generator) -> Forecasts:
    suitable = {region: problem for region, problem in problems.items() if not member.unmet(problem)}
    batches = [suitable] if member.needs.regions else [{region: each} for region, each in suitable.items()]
    found: Forecasts = {}
    for batch in filter(None, batches):
        try:
            estimates = member.fit_regions(Regions(batch), rng)
        except UnsuitableData:
            continue
        for region in batch:
            forecast = estimates[region].forecast
            if estimates[region].status == "ok" and all(
                np.isfinite(x).all() and len(x) for x in forecast.values()
            ):
                found[region] = forecast
    return found


def _earlier(problem: Problem, trial: int) -> Problem | None:
    """The problem so many horizons ago."""
    assert problem.horizon is not None
    data, length = problem.observations, problem.horizon.times.size
    seen = data.times.size - trial * length
    if seen < _FEWEST_ROWS:
        return None
    plain = dataclasses.replace(data, reports={}, as_of=None)
    hidden = plain.rows(np.arange(seen, seen + length))
    horizon = hidden.with_values(dict.fromkeys(hidden.values, np.full(length, np.nan)))
    return dataclasses.replace(problem, observations=plain.rows(np.arange(seen)), horizon=horizon)


def _log_score(samples: Array, actual: Array) -> float:
    quantiles = np.log1p(np.maximum(np.quantile(samples, LEVELS, axis=0), 0))
    return float(weighted_interval_score(quantiles, np.log1p(actual)).mean())


def _mixed(samples: list[Array | None], weights: Array, rng: np.random.Generator) -> Array:
    shares = weights * [each is not None for each in samples]
    counts = np.diff(np.round(np.append(0, shares.cumsum()) / shares.sum() * SAMPLES)).astype(int)
    parts = [
        rng.choice(each, count, replace=count > len(each))
        for each, count in zip(samples, counts, strict=True)
        if each is not None
    ]
    return rng.permutation(np.concatenate(parts))
