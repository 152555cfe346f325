"""The stages of a cell, in order: data, noise, estimator, metrics."""

import dataclasses
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
from threadpoolctl import ThreadpoolController

from episweep._analysis import chance
from episweep._analysis.inference import Inference
from episweep._analysis.residuals import MISFIT, worst_miss
from episweep._analysis.truth import true_values
from episweep._arrays import settle
from episweep._data.horizon import extended
from episweep._data.observations import Observations
from episweep._problem.estimate import Estimate
from episweep._problem.incumbent import RUNNING, Incumbent
from episweep._problem.outcome import Fit, Outcome
from episweep._problem.problem import Problem, replicate_of
from episweep._runner.cell import FIT, GUESS, NOISE, SCENARIO, Cell
from episweep._runner.guard import FAULTS, TimeLimit, checked, time_limit
from episweep._runner.scoring import Scored, add_metrics
from episweep._views.digits import rounded
from episweep.stats import UnsuitableData

_WARM_UP_TOLERANCE = 1e-3
_MODEL_MISSES = "a delay, a ramp or another phase may be missing"
_DIFFERENCES_MISS = "this method fits the changes from row to row, and gauss_newton the curve itself"
_NO_FORECAST = "this fit gives no forecast (use estimator=ensemble)"


def run_cell(cell: Cell, advance: Callable[[], object] = lambda: None) -> Scored:
    inference = Inference(cell.problem)
    scored = blank(cell, inference)  # 1. The data generator's data, and the task that they pose.
    fits = scored.outcome.fits
    assert isinstance(fits, list)
    with quietly():
        refusal = prepare(cell, scored)
    with quietly():  # Anew, for the libraries that `prepare` has imported.
        for replicate in range(cell.settings.replicates):
            fits.append(
                Fit(refusal, cell.dataset.observations)
                if refusal
                else _fit(cell, replicate, inference, scored)
            )
            advance()
        if cell.unmet:
            scored.metrics["failure_rate"] = 1.0
        else:
            add_metrics(cell.metrics, scored)  # 4. The metrics.
    return scored


def blank(cell: Cell, inference: Inference) -> Scored:
    """An outcome that has no fits yet."""
    dataset, problem = cell.dataset, cell.problem
    truth, true_curves = true_values(dataset, problem)
    if cell.scenarios and dataset.truth:
        truth |= cell.scenarios.true_values(dataset.truth)
    outcome = Outcome(dataset, cell.noise, cell.estimator, problem, truth, true_curves, [])
    return Scored(outcome, (*problem.unknowns, *inference.derived.names))


@contextmanager
def quietly() -> Iterator[None]:
    """Also with one thread, so that results do not depend on the launcher and workers share the cores."""
    with (
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
        _thread_pools(len(sys.modules)).limit(limits=1),
    ):
        warnings.simplefilter("ignore")
        yield


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def _fit(cell: Cell, replicate: int, inference: Inference, scored: Scored) -> Fit:
    observations, seconds, stage = cell.dataset.observations, 0.0, f"noise={cell.noise.name}"
    try:
        problem, observations = pose_replicate(cell, replicate)  # 2. The noise model.
        stage = ""
        if replicate == 0:
            scored.outcome = dataclasses.replace(scored.outcome, problem=problem)
        rng, began = cell.stream(replicate, FIT), time.perf_counter()
        try:
            estimate = _within_the_limit(cell, problem, rng)  # 3. The estimator.
        finally:
            seconds = time.perf_counter() - began
        return finish(cell, replicate, problem, estimate, inference, observations, seconds)
    except UnsuitableData as reason:
        return Fit(Estimate(status="failed", message=str(reason)), observations, seconds)
    except FAULTS as error:
        return Fit(Estimate(status="failed", message=scored.note_fault(stage, error)), observations, seconds)


def _within_the_limit(cell: Cell, problem: Problem, rng: np.random.Generator) -> Estimate:
    if cell.settings.fit.time_limit is None:
        return cell.estimator.fit(problem, rng)
    token = RUNNING.set(best := Incumbent())
    try:
        with time_limit(cell.settings.fit.time_limit):
            return cell.estimator.fit(problem, rng)
    except TimeLimit as limit:
        if not (found := {name: x for name, x in best.parameters.items() if name in problem.bounds}):
            raise
        return Estimate(found, "not_converged", f"this is the best point so far: {limit}")
    finally:
        RUNNING.reset(token)


def finish(
    cell: Cell,
    replicate: int,
    problem: Problem,
    estimate: Estimate,
    inference: Inference,
    observations: Observations,
    seconds: float,
) -> Fit:
    """Checks what the estimator returned, and adds derived quantities, intervals and warnings."""
    estimate, is_written = checked(estimate, problem), replicate < max(cell.settings.series_replicates, 1)
    if cell.cautions:
        estimate = dataclasses.replace(
            estimate, message="; ".join(filter(None, [*cell.cautions, estimate.message]))
        )
    estimate, undetermined, on_bound = inference.complete(estimate)
    if cell.fears_chance and chance.is_too_sure(problem, estimate, cell.estimator.takes_likelihoods):
        settle(estimate, message="; ".join(filter(None, [estimate.message, chance.REMARK])))
    # A quick method's thousands of replicates rely on its own test of the residuals.
    if cell.estimator.needs.model and (is_written or cell.estimator.takes_likelihoods):
        _name_a_misfit(cell, problem, estimate)
    if cell.scenarios:
        keeps_curves = replicate < cell.settings.series_replicates
        estimate = cell.scenarios.added_to(estimate, cell.stream(replicate, SCENARIO), keeps_curves)
    if cell.settings.forecast.ahead and estimate.status == "ok" and not estimate.forecast:
        settle(estimate, message="; ".join(filter(None, [estimate.message, _NO_FORECAST])))
    if not is_written:
        settle(estimate, draws={}, nowcast={}, traces={}, figures={}, noise={})  # These are large.
    return Fit(estimate, observations, seconds, undetermined, on_bound)


def _name_a_misfit(cell: Cell, problem: Problem, estimate: Estimate) -> None:
    if estimate.status != "ok" or not (miss := worst_miss(problem, estimate)):
        return
    remark = f"{MISFIT} {miss.name}"
    # The details would keep the remarks of replicates and regions from being counted together.
    if cell.settings.replicates == 1 and not cell.is_a_member:
        begin, end = (problem.observations.date(time) or f"time {time:g}" for time in (miss.begin, miss.end))
        cause = _DIFFERENCES_MISS if cell.estimator.needs.linear_rates else _MODEL_MISSES
        remark += (
            f": from {begin} to {end} it averages {rounded(miss.fitted, is_prose=True)} where the data "
            f"average {rounded(miss.observed, is_prose=True)} ({cause})"
        )
    settle(estimate, message="; ".join(filter(None, [remark, estimate.message])))


def pose_replicate(cell: Cell, replicate: int) -> tuple[Problem, Observations]:
    """The replicate's problem, and its noisy data with any rows that are held out."""
    base = cell.problem
    noisy = cell.noise.apply(cell.dataset, cell.stream(replicate, NOISE)).observations
    seen = noisy if base.horizon is None else noisy.rows(np.arange(base.observations.times.size))
    guess = cell.generator.guess(cell.dataset, cell.stream(replicate, GUESS))
    start = {
        name: min(max(guess[name], low), high) for name, (low, high) in base.bounds.items() if name in guess
    }
    if base.horizon is not None and cell.settings.forecast.ahead:
        noisy = extended(noisy, base.horizon, cell.hindsight)
    return replicate_of(base, cell.shown(seen), start | dict(base.start)), noisy


def prepare(cell: Cell, scored: Scored) -> Estimate | None:
    """Compile and import before the clock starts. Returns what every replicate gets if none can be fitted."""
    if cell.unmet:
        return Estimate(status="skipped", message=f"{cell.estimator.name} {cell.unmet}")
    problem = cell.problem
    try:
        if cell.estimator.needs.model:
            middle = np.array([np.mean(limits) for limits in problem.search_ranges.values()])
            problem.predict(middle[None, :], _WARM_UP_TOLERANCE)
            problem.linearise(middle, _WARM_UP_TOLERANCE)
        cell.estimator.prepare(problem)
    except FAULTS as error:
        return Estimate(status="failed", message=scored.note_fault("prepare", error))
    return None
