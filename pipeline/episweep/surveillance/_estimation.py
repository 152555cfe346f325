"""An estimator between its usable counts and its forecast."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from episweep._arrays import FrozenDict, replaced
from episweep._problem.estimate import Estimate
from episweep._problem.problem import Problem, replicate_of
from episweep._problem.regions import Regions
from episweep._problem.remarks import LATE_REPORTS, NARROW_INTERVALS, Remark
from episweep._problem.stages import Estimator
from episweep.stats import UnsuitableData
from episweep.surveillance._counts import Counts, as_reported, usable_counts
from episweep.surveillance._predict import forecast

Problems = Mapping[str, Problem]
Estimates = Mapping[str, Estimate]
_UNCERTAIN_COUNTS = Remark(NARROW_INTERVALS, "the last counts are nowcasts, whose uncertainty is left out")


def estimate_with(estimator: Estimator, problems: Problems, rng: np.random.Generator) -> dict[str, Estimate]:
    """Runs another estimator as the runner would, for a method that combines several.

    problems: by region, with the counts as reported. Declare `Needs(raw_counts=True)` to get those.

    Returns an estimate for each region. It rests on the counts that this estimator asks for, and has its
    forecast and its remarks. Where the estimator does not apply, the status is "skipped" or "failed".
    """
    estimates = {}
    for region, problem in problems.items():
        try:
            if reason := estimator.unmet(counts_for(estimator, problem).problem):
                estimates[region] = Estimate(status="skipped", message=reason)
        except UnsuitableData as reason:
            estimates[region] = Estimate(status="failed", message=str(reason))

    def fit(given: Problems, rng: np.random.Generator) -> Estimates:
        if estimator.needs.regions:
            return estimator.fit_regions(Regions(given), rng)
        return {region: estimator.fit(problem, rng) for region, problem in given.items()}

    suitable = {region: problem for region, problem in problems.items() if region not in estimates}
    batches = [suitable] if estimator.needs.regions else [{region: each} for region, each in suitable.items()]
    for batch in filter(None, batches):
        try:
            counts, found = on_usable_counts(estimator, batch, fit, rng)
        except UnsuitableData as reason:
            estimates |= dict.fromkeys(batch, Estimate(status="failed", message=str(reason)))
        else:
            estimates |= {r: with_forecast(batch[r], counts[r], found[r], rng) for r in batch}
    return {region: estimates[region] for region in problems}


def counts_for(estimator: Estimator, problem: Problem) -> Counts:
    needs = estimator.needs
    if needs.raw_counts or needs.reports:
        return Counts(problem)
    return usable_counts(problem, for_a_likelihood=needs.model)


def on_usable_counts(
    estimator: Estimator,
    problems: Problems,
    fit: Callable[[Problems, np.random.Generator], Estimates],
    rng: np.random.Generator,
) -> tuple[dict[str, Counts], Estimates]:
    """What `fit` was given, and what it returned.

    A method that fits no model may also ask for the reports by reading them. It would correct the counts a
    second time, so it then runs again, on the counts as reported.
    """
    counts = {region: counts_for(estimator, problem) for region, problem in problems.items()}
    given = {region: each.problem for region, each in counts.items()}
    corrected = [
        r for r, problem in problems.items() if problem.observations.reports and given[r] is not problem
    ]
    if estimator.needs.model or not corrected:
        return counts, fit(given, rng)
    watched = {region: _WatchedReports(given[region].observations.reports) for region in corrected}
    for region, reports in watched.items():
        problem = given[region]
        given[region] = replicate_of(problem, replaced(problem.observations, reports=reports), problem.start)
    unused = copy.deepcopy(rng)
    try:
        return counts, fit(given, rng)
    except _ReportsWereRead:
        return {region: Counts(problem) for region, problem in problems.items()}, fit(problems, unused)


class _ReportsWereRead(BaseException):
    """Not an Exception, so that a plugin's own handlers let it pass."""


class _WatchedReports(FrozenDict):
    def _stop(self, *args: Any, **kwargs: Any) -> Any:
        raise _ReportsWereRead

    __getitem__ = get = items = values = _stop


def with_forecast(problem: Problem, counts: Counts, estimate: Estimate, rng: np.random.Generator) -> Estimate:
    """With the remarks on its counts too. `problem` has the counts as reported."""
    remarks = list(counts.remarks)
    if "Rt" in estimate.curves and not estimate.parameters.keys() & problem.unknowns:
        remarks = [_UNCERTAIN_COUNTS if remark.kind == LATE_REPORTS else remark for remark in remarks]
    estimate = estimate.with_remarks(*remarks)
    if problem.horizon is None or estimate.status not in ("ok", "not_converged"):
        return estimate
    samples = estimate.forecast or forecast(counts.problem, estimate, rng)
    samples = as_reported(
        problem, samples, rng, moves_cases=counts.problem is not problem or not estimate.forecast
    )
    shares = [name for name in samples if _is_a_share(problem, name) and np.max(samples[name], initial=0) > 1]
    if any(np.quantile(samples[name], 0.975, axis=0).max() > 1 for name in shares):
        text = "all values lie between 0 and 1, so the forecast is taken to be of a share, and stops at 1"
        estimate = estimate.with_remarks(Remark("share", text, "if it is a rate, multiply the column by 100"))
    return replaced(estimate, forecast=samples | {name: np.minimum(samples[name], 1.0) for name in shares})


def _is_a_share(problem: Problem, name: str) -> bool:
    values = problem.observations.values.get(name, np.zeros(0))
    known = values[np.isfinite(values)]
    return bool(
        ((known >= 0) & (known <= 1)).all() and (known % 1 > 0).any() and not problem.streams[name].is_total
    )
